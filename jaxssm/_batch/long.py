"""Split a long frame into its series, and find the timelines of many series at once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._base.extras import Frame, Index
from .._base.labels import choose
from .._base.notices import format_label, warn
from .._inputs.kinds import Series
from .._inputs.series import Data, read_with
from .._inputs.tables import as_index, as_pandas_frame
from .._inputs.time.calendars import Calendar
from .._inputs.time.clock import is_dated, pandas
from .._inputs.time.detection import describe_calendar
from .._inputs.time.spellings import read_time
from .._inputs.time.timeline import Timeline, arrange, arrange_on

# A series with no more rows than this says too little about its own calendar.
_FEW_ROWS = 3
# A series with more rows than this has a say in the calendar that such a short one is put on.
_ENOUGH_ROWS = 2 * _FEW_ROWS


class LongFrame(NamedTuple):
    """A frame with a row for each series and time point.

    Attributes:
        frame: The rows, indexed by time, and sorted by series and then by time.
        spans: The rows of each series, by its id, in the order in which the ids first appeared.
        reordered: The ids of the series whose rows did not come in the order of time.
    """

    frame: Frame
    spans: dict[Hashable, slice]
    reordered: frozenset[Hashable]

    def split(self, columns: Hashable | list[str]) -> dict[Hashable, Frame]:
        """Return one column or several for each series, by its id."""
        selected = self.frame[columns]
        return {name: selected.iloc[span] for name, span in self.spans.items()}


def read_long(frame: Frame, id: str, time: str) -> LongFrame:
    """Check and sort a long frame whose columns `id` and `time` identify its rows.

    The times are read together, so one series can settle an ambiguous spelling for all.
    """
    choose("id= column of the long frame", id, list(frame.columns))
    choose("time= column of the long frame", time, list(frame.columns))
    frame = as_pandas_frame(frame)
    has_no_values = frame.drop(columns=[id, time]).isna().all(axis=1)
    is_blank = frame[time].isna() & has_no_values
    # Messages give the numbers that the rows had before the blank ones were dropped.
    row_numbers = np.flatnonzero(~is_blank)
    frame = frame.iloc[row_numbers]
    if frame[id].isna().any():
        row = row_numbers[np.argmax(frame[id].isna())]
        raise ValueError(f"Column {id!r} is missing in row {row}.")
    times = _read_times(frame, time, row_numbers)

    series_codes, ids = pandas().factorize(frame[id])
    time_ranks, _ = pandas().factorize(times, sort=True)
    order = np.lexsort((time_ranks, series_codes))
    # Each of these compares a sorted row, from the second on, with the one before it.
    later_rows = order[1:]
    same_series = np.diff(series_codes[order]) == 0
    same_time = np.diff(time_ranks[order]) == 0
    came_earlier = np.diff(order) < 0

    repeats = later_rows[same_series & same_time]
    if len(repeats):
        name = ids.tolist()[series_codes[repeats[0]]]
        raise ValueError(
            f"Series {name!r} repeats the time {format_label(times[repeats[0]])}. Combine or "
            "drop those rows."
        )
    reordered_codes = np.unique(series_codes[later_rows[same_series & came_earlier]])
    edges = [0, *np.cumsum(np.bincount(series_codes)).tolist()]
    return LongFrame(
        frame=frame.iloc[order].set_axis(times[order].rename(time)),
        spans={name: slice(edges[i], edges[i + 1]) for i, name in enumerate(ids.tolist())},
        reordered=frozenset(ids[reordered_codes].tolist()),
    )


def _read_times(frame: Frame, time: str, row_numbers: np.ndarray) -> Index:
    """Read the time column of a long frame as dates, numbers or categories."""
    column = frame[time]
    times, doubt = read_time(as_index(column))
    if times is None and column.dtype.name == "category":
        times = as_index(column)
    elif times is None or times.hasnans:
        row = 0 if times is None else np.argmax(times.isna())
        raise ValueError(
            f"Column {time!r} has {column.iloc[row]!r} in row {row_numbers[row]}, which is no date "
            "or number. Correct or drop that row, or convert the text with pandas.to_datetime."
        )
    if doubt:
        warn(f"Column {time!r} {doubt}")
    return times


def read_many(ys: Mapping[Hashable, Series], *, timed: bool) -> list[Data]:
    """Read each series. Equal timelines are worked out once, and one warning covers all series.

    With `timed`, the series come from a long frame. Numbers in their indexes are then known to
    count time, and a very short series takes the calendar of the others.
    """
    timelines: dict[Hashable, Timeline] = {}

    def arrange_once(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        key = _timeline_key(given, blank)
        if key not in timelines:
            timelines[key] = arrange(given, blank, strict, timed)
        return timelines[key]

    series = []
    first_doubts = []
    for name, y in ys.items():
        data, doubts = read_with(arrange_once, y, f"series {name!r}", empty=True)
        series.append(data)
        if doubts:
            first_doubts.append(doubts[0])
    _warn_once(first_doubts)

    calendar = _common_calendar(series) if timed else None
    if calendar is None:
        return series

    def arrange_on_common(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        return arrange_on(calendar, given) or arrange_once(given, blank, strict)

    for i, column in enumerate(cast(Iterable[Frame], ys.values())):
        if len(column) <= _FEW_ROWS:
            series[i], _ = read_with(arrange_on_common, column, "", empty=True)
    return series


def _warn_once(doubts: Sequence[str]) -> None:
    """Warn of the doubt about the first series, and say how many more series have one."""
    if not doubts:
        return
    message = doubts[0]
    if len(doubts) > 1:
        message += f" There are doubts about the index of {len(doubts) - 1} more series."
    warn(message)


def _common_calendar(series: Sequence[Data]) -> Calendar | None:
    """Return the calendar of the longest series, if all that are long enough agree on its step."""
    calendars = {data.labels.calendar for data in series if len(data.values) > _ENOUGH_ROWS}
    steps = {describe_calendar(calendar) for calendar in calendars if calendar is not None}
    if len(steps) != 1:
        return None
    longest = max(series, key=lambda data: len(data.values))
    return longest.labels.calendar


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
