"""Calendars: the endless, numbered time points on which the rows of a series lie."""

import abc
import dataclasses

import numpy as np

from ..._base.extras import Foreign, Index
from .clock import DAY, Clock, is_dated, is_periods, pandas
from .patterns import Pattern, Placed


class Calendar(abc.ABC):
    """Time points, numbered by slots."""

    @abc.abstractmethod
    def stamps(self, start: int, stop: int) -> Index:
        """The labels of a run of slots."""

    @abc.abstractmethod
    def place(self, index: Index) -> Placed | None:
        """The slots of some labels, none of them missing. None if they are of another kind."""


@dataclasses.dataclass(frozen=True)
class Times(Calendar):
    """A pattern in the ticks of a clock: dates closer than a day, or durations."""

    name: str
    clock: Clock
    pattern: Pattern

    def stamps(self, start: int, stop: int) -> Index:
        return self.clock.index(self.pattern.at(np.arange(start, stop)))

    def place(self, index: Index) -> Placed | None:
        index = index.to_timestamp() if is_periods(index) else index
        zoned = getattr(index, "tz", None) is not None
        if index.dtype.kind != self.clock.kind or zoned != (self.clock.zone is not None):
            return None
        return self.pattern.place(self.clock.ticks(index))


@dataclasses.dataclass(frozen=True)
class Days(Calendar):
    """A pattern of days.

    Attributes:
        time: The time of day of its labels.
        dawn: When a day begins: before midnight, if rows fall on both sides of it.
    """

    name: str
    clock: Clock
    pattern: Pattern
    time: int = 0
    dawn: int = 0

    def stamps(self, start: int, stop: int) -> Index:
        return self.clock.index(self.pattern.at(np.arange(start, stop)) * DAY + self.time)

    def place(self, index: Index) -> Placed | None:
        index = index.to_timestamp() if is_periods(index) else index
        if index.dtype.kind != "M":
            return None
        # Midnights in another zone, or in none, are plain dates.
        written = Clock("M", index.unit).ticks(index)
        plain = str(index.tz) != str(self.clock.zone) and not np.any(written % DAY)
        ticks = written if plain else self.clock.ticks(index)
        return self.pattern.place((ticks - self.dawn) // DAY)


@dataclasses.dataclass(frozen=True)
class Counts(Calendar):
    """Evenly spaced numbers."""

    origin: float
    step: float

    def stamps(self, start: int, stop: int) -> Index:
        first, last = self.origin + start * self.step, self.origin + stop * self.step
        if isinstance(first, int):
            return pandas().RangeIndex(first, last, self.step)
        return pandas().Index(self.origin + np.arange(start, stop) * self.step)

    def place(self, index: Index) -> Placed | None:
        if index.dtype.kind not in "iuf":
            return None
        if index.dtype.kind != "f" and isinstance(self.step, int):
            slots, rest = np.divmod(np.asarray(index, np.int64) - int(self.origin), self.step)
            return Placed(slots, rest == 0, rest == 0)
        exact = (np.asarray(index, float) - self.origin) / self.step
        slots = np.rint(exact).astype(np.int64)
        # Decimals are rounded when they are saved.
        on = abs(exact - slots) <= (0 if isinstance(self.step, int) else 0.2)
        return Placed(slots, on, on)


@dataclasses.dataclass(frozen=True)
class Periods(Calendar):
    """Pandas periods, from the one whose ordinal is `origin`."""

    freq: Foreign
    origin: int

    def stamps(self, start: int, stop: int) -> Index:
        ordinals = self.origin + np.arange(start, stop) * self.freq.n
        return pandas().PeriodIndex.from_ordinals(ordinals, freq=self.freq)

    def place(self, index: Index) -> Placed | None:
        if not is_dated(index) or index.dtype.kind == "m":
            return None
        if not is_periods(index):
            index = index.tz_localize(None).to_period(self.freq)
        elif index.freq != self.freq:
            index = index.asfreq(self.freq, "start")
        slots, rest = np.divmod(index.asi8 - self.origin, self.freq.n)
        return Placed(slots, rest == 0, rest == 0)


@dataclasses.dataclass(frozen=True)
class Offsets(Calendar):
    """The frequency that an index declares, counted from the label `origin`, its last."""

    freq: Foreign
    origin: Foreign

    def stamps(self, start: int, stop: int) -> Index:
        before = self._run(end=self.origin, periods=1 - start)[:-1] if start < 0 else None
        after = self._run(start=self.origin, periods=max(stop, 0))
        return after[start:] if before is None else before.append(after)[: stop - start]

    def place(self, index: Index) -> Placed | None:
        """Only labels from the origin on are placed, and only exact ones."""
        own = self.stamps(0, 1)
        zoned = [getattr(x, "tz", None) is not None for x in (own, index)]
        if index.dtype.kind != own.dtype.kind or zoned[0] != zoned[1]:
            return None
        end = index.max() if index.max() > self.origin else self.origin
        end = end.tz_convert(self.origin.tz) if zoned[0] else end
        slots = self._run(start=self.origin, end=end).get_indexer(index)
        return Placed(slots, slots >= 0, slots >= 0)

    def _run(self, periods: int | None = None, **ends: Foreign) -> Index:
        dated = hasattr(self.origin, "tz")
        make = pandas().date_range if dated else pandas().timedelta_range
        try:
            return make(**ends, periods=periods, freq=self.freq)
        except ValueError:
            if getattr(self.origin, "tz", None) is None:
                raise
        # pandas refuses a local time that a change of the clock skips or repeats.
        ends = {name: end.tz_localize(None) for name, end in ends.items()}
        clock = Clock("M", self.origin.unit, self.origin.tz)
        return clock.index(clock.ticks(make(**ends, periods=periods, freq=self.freq)))
