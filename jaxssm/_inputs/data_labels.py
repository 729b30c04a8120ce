"""The record of what is known about the observations besides their numbers."""

import dataclasses

import numpy as np

from .._base.extras import Index
from .._base.labels import StaticRecord
from .time.calendars import Calendar


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DataLabels(StaticRecord):
    """The names of the series, and the times of the rows.

    Attributes:
        width: The number of series.
        single: Whether y came without a series axis.
        series: The names that the series came with, if any.
        index: The time of each row, after gaps were filled and the rows were sorted.
        calendar: The rule that continues the index, if one was found.
        rows: For each row, the given row that it came from, or -1 if it fills a gap. It is None
            if no row was moved or added.
        given: The labels that the rows came with, if those differ from `index`.
        sorted: Whether the rows came from a long frame, where they were not in the order of time.
        offset: How many rows an earlier run of the filter has already seen.
        past: The last labels of that run, from which an empty y is continued.
    """

    width: int = 1
    single: bool = False
    series: tuple[str, ...] | None = None
    index: Index | None = None
    calendar: Calendar | None = None
    rows: np.ndarray | None = None
    given: Index | None = None
    sorted: bool = False
    offset: int = 0
    past: Index | None = None

    @property
    def series_names(self) -> tuple[str, ...]:
        """The names of the series, or stand-ins for series that have none."""
        if self.series:
            return self.series
        return ("y",) if self.width == 1 else tuple(map(str, range(self.width)))
