"""Convert dates and durations to integer ticks and back, in local or in elapsed time."""

import contextlib
import dataclasses
import datetime
from types import ModuleType

import numpy as np

from ..._base.extras import Index, require

# Ticks are microseconds, which reach far enough for any historical series.
MILLISECOND = 1000
SECOND = 1000 * MILLISECOND
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


def pandas() -> ModuleType:
    """Import pandas, which only labelled rows need."""
    return require("pandas", "Reading dates")


def is_periods(index: Index) -> bool:
    """Return whether an index holds periods."""
    return type(index).__name__ == "PeriodIndex"


def is_dated(index: Index | range | None) -> bool:
    """Return whether an index holds dates, periods or durations."""
    if index is None or isinstance(index, range):
        return False
    return (index.dtype.kind in "Mm" and hasattr(index, "asi8")) or is_periods(index)


def has_zone(times: object) -> bool:
    """Return whether an index or a single label has a time zone."""
    return getattr(times, "tz", None) is not None


@dataclasses.dataclass(frozen=True)
class Clock:
    """A way to count time in integer ticks.

    Attributes:
        kind: NumPy's letter: "M" for dates and "m" for durations.
        unit: The resolution of the indexes that it makes.
        zone: The time zone of those indexes.
        local: Whether it follows that zone's clock changes. If not, it counts in UTC.
        tick: The unit that it counts.
    """

    kind: str
    unit: str
    zone: datetime.tzinfo | None = None
    local: bool = True
    tick: str = "us"

    def ticks(self, index: Index) -> np.ndarray:
        """Return the reading of this clock at each label."""
        if has_zone(index):
            zone = (self.zone or index.tz) if self.local else "UTC"
            index = index.tz_convert(zone).tz_localize(None)
        return index.to_numpy().astype(self._dtype).view(np.int64)

    def index(self, ticks: np.ndarray) -> Index:
        """Return the labels at some readings of this clock.

        A local time that occurs twice is the earlier one, and one that is skipped is the next.
        """
        index = pandas().Index(ticks.astype(self._dtype))
        # Nanoseconds reach only from 1677 to 2262. Labels beyond keep the unit of the ticks.
        with contextlib.suppress(pandas().errors.OutOfBoundsDatetime):
            index = index.as_unit(self.unit)
        if self.zone is None:
            return index
        if not self.local:
            return index.tz_localize("UTC").tz_convert(self.zone)
        summer_time = np.ones(len(index), bool)
        return index.tz_localize(self.zone, ambiguous=summer_time, nonexistent="shift_forward")

    @property
    def _dtype(self) -> str:
        return f"{self.kind}8[{self.tick}]"


def describe_duration(ticks: int) -> str:
    """Return a duration in words, such as "15 minutes"."""
    units = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}
    unit = next((name for name, size in units.items() if ticks % size == 0), "second")
    return describe_count(ticks / units[unit], unit)


def describe_count(count: float, noun: str) -> str:
    """Return the words that follow "every": "3 days", or just "day" for a count of 1."""
    return noun if count == 1 else f"{count:g} {noun}s"
