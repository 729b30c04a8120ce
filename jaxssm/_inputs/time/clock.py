"""Dates and durations as integers, by the local clock or in elapsed time."""

import dataclasses
import datetime
from types import ModuleType

import numpy as np

from ..._base.extras import Index, require

# In microseconds, which reach far enough for any historical series.
SECOND = 10**6
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


def pandas() -> ModuleType:
    """The package, which only labelled rows need."""
    return require("pandas", "Reading dates")


def is_periods(index: Index) -> bool:
    """Whether an index holds periods."""
    return type(index).__name__ == "PeriodIndex"


def is_dated(index: Index | range | None) -> bool:
    """Whether an index holds dates, periods or durations."""
    if index is None or isinstance(index, range):
        return False
    return (index.dtype.kind in "Mm" and hasattr(index, "asi8")) or is_periods(index)


@dataclasses.dataclass(frozen=True)
class Clock:
    """A way to count time.

    Attributes:
        kind: NumPy's letter: "M" for dates and "m" for durations.
        unit: The resolution of the indexes that it makes.
        zone: Their time zone.
        local: Whether it follows that zone's clock changes. If not, it counts in UTC.
        tick: What it counts.
    """

    kind: str
    unit: str
    zone: datetime.tzinfo | None = None
    local: bool = True
    tick: str = "us"

    def ticks(self, index: Index) -> np.ndarray:
        """The reading of this clock at each entry."""
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert((self.zone or index.tz) if self.local else "UTC")
            index = index.tz_localize(None)
        return index.to_numpy().astype(f"{self.kind}8[{self.tick}]").view(np.int64)

    def index(self, ticks: np.ndarray) -> Index:
        """The inverse of `ticks`.

        A local time that occurs twice is the earlier one, and one that is skipped is the next.
        """
        index = pandas().Index(ticks.astype(f"{self.kind}8[{self.tick}]")).as_unit(self.unit)
        if self.zone is None:
            return index
        if not self.local:
            return index.tz_localize("UTC").tz_convert(self.zone)
        return index.tz_localize(self.zone, np.ones(len(index), bool), "shift_forward")


def length(ticks: int) -> str:
    """A duration in words, such as "15 minutes"."""
    units = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
    name = next((name for name, size in units.items() if ticks % size == 0), "second")
    return counted(ticks / units[name], name)


def counted(count: float, noun: str) -> str:
    """A number of things, or the bare noun for one."""
    return noun if count == 1 else f"{count:g} {noun}s"
