"""Read many series at once, and lend a calendar to those that are too short to show their own."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import cast

import numpy as np

from .._base.extras import Index
from .._base.notices import warn
from .._inputs.kinds import Series
from .._inputs.not_numeric import read_all
from .._inputs.series import Arranger, Data, read_with
from .._inputs.time.calendars import Calendar
from .._inputs.time.clock import is_dated
from .._inputs.time.detection import as_detected, describe_calendar
from .._inputs.time.timeline import Timeline, arrange, arrange_on

# A series with no more rows than this says too little about its own calendar.
_FEW_ROWS = 3
# A series with more time points than this has a say in the calendar that a short one is put on.
_ENOUGH_POINTS = 2 * _FEW_ROWS


@dataclasses.dataclass
class _SharedCalendar:
    """A calendar, its step in words, and the number of series that lie on it."""

    calendar: Calendar
    step: str
    count: int = 0


def read_many(ys: Mapping[Hashable, Series], *, timed: bool) -> list[Data]:
    """Read each series. Equal timelines are worked out once, and one warning covers all series.

    With `timed`, the series come from a long frame. Numbers in their indexes are then known to
    count time, and a very short series takes a calendar of the others.
    """
    series: dict[Hashable, Data] = {}
    doubts: dict[Hashable, str] = {}

    def read(name: Hashable, arranger: Arranger) -> None:
        series[name], warnings = read_with(arranger, ys[name], f"series {name!r}", empty=True)
        if warnings:
            doubts[name] = warnings[0]

    def arrange_alone(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        return arrange(given, blank, strict, timed)

    is_short = {name: timed and len(cast(Sized, y)) <= _FEW_ROWS for name, y in ys.items()}
    alone = _remembering(arrange_alone)
    calendars: list[_SharedCalendar] | None = None

    def arrange_short(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        nonlocal calendars
        if calendars is None:
            lenders = [data for data in series.values() if len(data.values) > _ENOUGH_POINTS]
            calendars = _shared_calendars(lenders)
        return _arrange_on_shared(calendars, given) or alone(given, blank, strict)

    borrowing = _remembering(arrange_short)
    # The short series are read last, when the calendars of the others are known.
    in_order = sorted(ys, key=is_short.__getitem__)
    read_all(lambda name: read(name, borrowing if is_short[name] else alone), in_order)
    doubts |= _continue_single_dates(series)
    _warn_once([doubts[name] for name in ys if name in doubts])
    return [series[name] for name in ys]


def _remembering(arranger: Arranger) -> Arranger:
    """Return an arranger that works out each distinct timeline once."""
    timelines: dict[Hashable, Timeline] = {}

    def arrange_once(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        key = _timeline_key(given, blank)
        if key not in timelines:
            timelines[key] = arranger(given, blank, strict)
        return timelines[key]

    return arrange_once


def _timeline_key(index: Index, blank: np.ndarray) -> Hashable:
    """Return a key that two series share only if their timelines are the same.

    Which rows are blank can matter only where a label may be missing or unreadable.
    """
    kind = (type(index), str(index.dtype), tuple(index.names), getattr(index, "freq", None))
    if is_dated(index):
        return kind, index.asi8.tobytes(), blank.tobytes() if index.hasnans else None
    if index.dtype.kind in "iu" and isinstance(index.dtype, np.dtype):
        return kind, index.to_numpy().tobytes()
    return kind, tuple(index.tolist()), blank.tobytes()


def _shared_calendars(series: Iterable[Data]) -> list[_SharedCalendar]:
    """List the calendars of some series, the commonest first, and then that of the longest series.

    Calendars count as one if they have the same time points, wherever they start counting them.
    """
    shared: list[_SharedCalendar] = []
    known: dict[Calendar, _SharedCalendar] = {}
    for data in sorted(series, key=lambda data: -len(data.values)):
        calendar = data.labels.calendar
        if calendar is None or not len(data.values):
            continue
        if calendar not in known:
            step = describe_calendar(calendar)
            last = cast(Index, data.labels.index)[-1:]
            same = (other for other in shared if other.step == step and _holds(other, last))
            match = next(same, None)
            if match is None:
                match = _SharedCalendar(calendar=as_detected(calendar), step=step)
                shared.append(match)
            known[calendar] = match
        known[calendar].count += 1
    return sorted(shared, key=lambda entry: -entry.count)


def _holds(shared: _SharedCalendar, index: Index) -> bool:
    placement = shared.calendar.place(index)
    return placement is not None and bool(placement.on.all())


def _arrange_on_shared(calendars: Sequence[_SharedCalendar], index: Index) -> Timeline | None:
    """Put a short series on the commonest calendar that holds it, if any does.

    Unless that is the commonest of all, and no other step would do, the timeline has a warning.
    """
    holders = [shared for shared in calendars if _holds(shared, index)]
    timeline = arrange_on(holders[0].calendar, index) if holders else None
    if timeline is None:
        return None
    if {shared.step for shared in holders} == {calendars[0].step}:
        return timeline
    return timeline.with_warnings(_borrowing_warning(holders[0]))


def _continue_single_dates(series: dict[Hashable, Data]) -> dict[Hashable, str]:
    """Give a calendar of the others to each series of one date that has none, in place.

    Its forecasts would otherwise be numbered among the dates of the others.

    Returns:
        A warning for each series whose calendar is in doubt.
    """
    single = {
        name: data
        for name, data in series.items()
        if data.labels.calendar is None and len(data.values) == 1 and is_dated(data.labels.index)
    }
    calendars = _shared_calendars(series.values()) if single else []
    doubts = {}
    for name, data in single.items():
        index = cast(Index, data.labels.index)
        usable = [shared for shared in calendars if shared.calendar.place(index) is not None]
        holders = [shared for shared in usable if _holds(shared, index)]
        if not usable:
            continue
        chosen = (holders or usable)[0]
        series[name] = data._replace(labels=data.labels.replace(calendar=chosen.calendar))
        if {shared.step for shared in holders} != {usable[0].step}:
            doubts[name] = f"The index of series {name!r} {_borrowing_warning(chosen)}"
    return doubts


def _borrowing_warning(shared: _SharedCalendar) -> str:
    return (
        "has too few rows to show its calendar, and the other series do not settle it. It takes "
        f"that of {shared.count} of them ({shared.step}). To choose, give it more rows with NaN "
        "for their values."
    )


def _warn_once(doubts: Sequence[str]) -> None:
    """Warn of the doubt about the first series, and say how many more series have one."""
    if not doubts:
        return
    message = doubts[0]
    if len(doubts) > 1:
        message += f" There are doubts about the index of {len(doubts) - 1} more series."
    warn(message)
