"""Split a long frame into its series."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._base.extras import Frame, Index
from .._base.labels import choose
from .._base.notices import format_label, warn
from .._inputs.arrays import has_repeated_columns
from .._inputs.tables import as_index, as_pandas_frame
from .._inputs.time.clock import pandas
from .._inputs.time.spellings import read_time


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
    if has_repeated_columns(frame[[id, time]]):
        raise ValueError(f"id={id!r} and time={time!r} must each name a column of its own.")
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
            f"drop those rows, or if they belong to different series, make {id!r} tell them apart."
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
