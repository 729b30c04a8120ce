"""Put labelled rows in order on their calendar."""

from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, show
from .calendars import Calendar, Counts, Periods
from .clock import is_dated, is_periods, pandas
from .counting import counts_time, on_steps, on_unknown_steps
from .detection import Found, declared, find_calendar
from .plausibility import check_far, check_parser, check_periods, check_spacing, check_swap
from .spellings import read_time

# So many rows without a time may be totals and notes. More are probably in an unknown spelling.
_MOST_LEFT_OUT = 3


class Timeline(NamedTuple):
    """The time points of a series.

    Attributes:
        index: The label of each: its row's own, or the calendar's where a row was absent.
        calendar: None if the labels are only names.
        rows: The given row at each time point, or -1. None if the rows stay as they are.
        doubts: What to tell the user, as sentences without their subject.
    """

    index: Index  # type: ignore[assignment]
    calendar: Calendar | None = None
    rows: np.ndarray | None = None
    doubts: tuple[str, ...] = ()


def arrange(given: Index, blank: np.ndarray, strict: bool, timed: bool = False) -> Timeline:
    """The timeline of some rows.

    Args:
        given: Their labels, in any spelling and order.
        blank: Which of them hold no values.
        strict: Refuse labels that lie on no calendar, instead of taking the rows as they come.
        timed: Whether numbers are known to count time.
    """
    times, doubt = read_time(given)
    if times is None or not len(times):
        return Timeline(given, None if times is None else declared(times), None, listed(doubt))
    kept, lost = np.arange(len(given)), ""
    try:
        kept, lost = with_times(given, times, blank, is_dated(given))
        line = _ordered(times[kept] if len(kept) < len(times) else times, timed)
    except UnreadableError as error:
        if strict:
            raise
        failure = f"{error} Until then its rows are taken in the order given, without gaps."
        line = Timeline(given[kept], doubts=(failure,))
    if given.dtype.kind == "M" and is_dated(given) and given.freq is None:
        doubt = check_parser(given[kept])
    if len(kept) < len(given):
        rows = kept if line.rows is None else np.where(line.rows < 0, -1, kept[line.rows])
        line = line._replace(rows=rows)
    elif line.calendar is None and not is_dated(times):
        line = line._replace(index=given)
    return line._replace(doubts=listed(doubt, lost, *line.doubts))


def arrange_on(calendar: Calendar, index: Index) -> Timeline | None:
    """The timeline of increasing dates or numbers on a known calendar, if they lie on it."""
    placed = calendar.place(index)
    if placed is None or not placed.on.all() or not np.all(np.diff(placed.slots) > 0):
        return None
    return _filled(index, Found(calendar, placed.slots, isinstance(calendar, Counts)), None)


def listed(*doubts: str) -> tuple[str, ...]:
    return tuple(filter(None, doubts))


def with_times(
    given: Index, times: Index, blank: np.ndarray, strict: bool
) -> tuple[np.ndarray, str]:
    """The rows that have a time, and a doubt if any other has a value."""
    if not times.hasnans:
        return np.arange(len(times)), ""
    absent = np.asarray(times.isna())
    kept, lost = np.flatnonzero(~absent), np.flatnonzero(absent & ~blank)
    if not len(kept) or (len(lost) and strict):
        raise UnreadableError(f"has no date in row {[*lost, 0][0]}. Drop that row.")
    if not len(lost):
        return kept, ""
    label = "nothing" if given[lost[:1]].isna()[0] else repr(given[lost[0]])
    others = f", like {len(lost) - 1} more" * (len(lost) > 1)
    if len(lost) > max(_MOST_LEFT_OUT, len(kept) / 20):
        raise UnreadableError(
            f"has {label} in row {lost[0]}{others}, which cannot be read as a date. Convert the "
            "labels with pandas.to_datetime(..., format=...), and drop any totals."
        )
    return kept, (
        f"has {label} in row {lost[0]}, which is no date or time. That row is left out{others}. "
        "Drop it if it is a total or a note, and otherwise correct its label."
    )


def _ordered(times: Index, timed: bool) -> Timeline:
    """The timeline of dates or numbers, of which none is missing."""
    dated = is_dated(times)
    if not is_periods(times) and (calendar := declared(times)) is not None:
        return Timeline(times, calendar)
    if not (dated or timed or counts_time(times)):
        found, doubt = on_unknown_steps(times)
        line = Timeline(times) if found is None else _filled(times, found, None)
        return line._replace(doubts=listed(doubt))
    if not times.is_unique:
        raise UnreadableError(_repeats(times))
    order, index = None, times
    if not times.is_monotonic_increasing:
        order = np.asarray(times.argsort())
        index = times[::-1] if times.is_monotonic_decreasing else times[order]
    if isinstance(calendar := declared(index), Periods):
        placed = calendar.place(index)
        if placed is None or not placed.on.all():
            raise UnreadableError("has periods that overlap. Give it periods of one step.")
        found = Found(calendar, placed.slots)
        return _filled(index, found, order)._replace(doubts=listed(check_periods(index, found)))
    if calendar is not None or (dated and len(index) == 1):
        return Timeline(index, calendar, order)
    found, swap = find_calendar(index) if dated else on_steps(index), ""
    if index.dtype.kind == "M" and (order is not None or found.size > len(index)):
        swap = check_swap(times, found.size)
    try:
        doubt = check_spacing(index, found)
    except UnreadableError as error:
        raise (UnreadableError(swap) if swap else error) from None
    return _filled(index, found, order)._replace(
        doubts=listed(swap or doubt or check_far(times, index, found))
    )


def _repeats(times: Index) -> str:
    label = times[times.duplicated()][0]
    hint = ""
    if times.dtype.kind == "M" and times.tz is None and label.hour in (1, 2, 3):
        hint = " If the clocks went back, give the index its zone with tz_localize()."
    noun = "date" if is_dated(times) else "time"
    return f"repeats the {noun} {show(label)}. Combine or drop those rows.{hint}"


def _filled(index: Index, found: Found, order: np.ndarray | None) -> Timeline:
    """Increasing labels with the time points between them."""
    calendar, slots = found.calendar, found.slots
    start = int(slots[0])
    size, rows, full = int(slots[-1]) + 1 - start, order, index
    own = np.full(size, -1)
    own[slots - start] = np.arange(len(index))
    if size > len(index) or (found.exact and isinstance(calendar, Counts)):
        full = calendar.stamps(start, start + size).rename(index.name)
    if size > len(index):
        rows = own if order is None else np.where(own < 0, -1, order[own])
        if not found.exact:
            full = index.append(full).take(np.where(own < 0, len(index) + np.arange(size), own))
    return Timeline(with_frequency(full) if found.exact else full, calendar, rows)


def with_frequency(index: Index) -> Index:
    """The index, with the frequency that pandas sees in it."""
    if index.dtype.kind not in "Mm" or index.freq is not None:
        return index
    kind = pandas().DatetimeIndex if index.dtype.kind == "M" else pandas().TimedeltaIndex
    return kind(index, freq="infer")
