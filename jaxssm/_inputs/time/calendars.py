"""Calendars: the endless, numbered time points on which the rows of a series lie."""

import abc
import dataclasses

import numpy as np

from ..._base.extras import Foreign, Index
from .clock import DAY, Clock, has_zone, is_dated, is_periods, pandas
from .patterns import Pattern, Placement

# Decimals are rounded when they are saved, so they may miss their slot by this share of a step.
_ROUNDING_SHARE = 0.2


class Calendar(abc.ABC):
    """An endless sequence of time points, which are numbered by slots."""

    @abc.abstractmethod
    def labels(self, start: int, stop: int) -> Index:
        """Return the labels of the slots from `start` up to, but not including, `stop`."""

    @abc.abstractmethod
    def place(self, index: Index) -> Placement | None:
        """Find the slots of some labels, or return None if they are of another kind.

        No label may be missing.
        """


@dataclasses.dataclass(frozen=True)
class TickCalendar(Calendar):
    """A pattern in the ticks of a clock, for durations and for dates closer than a day."""

    name: str
    clock: Clock
    pattern: Pattern

    def labels(self, start: int, stop: int) -> Index:
        return self.clock.index(self.pattern.at(np.arange(start, stop)))

    def place(self, index: Index) -> Placement | None:
        if is_periods(index):
            index = index.to_timestamp()
        if index.dtype.kind != self.clock.kind or has_zone(index) != (self.clock.zone is not None):
            return None
        return self.pattern.place(self.clock.ticks(index))


@dataclasses.dataclass(frozen=True)
class DayCalendar(Calendar):
    """A pattern of days.

    Attributes:
        time: The time of day of its labels, in ticks from midnight.
        day_start: When a day begins. It is before midnight if rows fall on both sides of that.
    """

    name: str
    clock: Clock
    pattern: Pattern
    time: int = 0
    day_start: int = 0

    def labels(self, start: int, stop: int) -> Index:
        days = self.pattern.at(np.arange(start, stop))
        return self.clock.index(days * DAY + self.time)

    def place(self, index: Index) -> Placement | None:
        if is_periods(index):
            index = index.to_timestamp()
        if index.dtype.kind != "M":
            return None
        # Midnights in another zone, or in none, stand for dates and are not converted.
        as_written = Clock(kind="M", unit=index.unit).ticks(index)
        only_dates = str(index.tz) != str(self.clock.zone) and not np.any(as_written % DAY)
        ticks = as_written if only_dates else self.clock.ticks(index)
        return self.pattern.place((ticks - self.day_start) // DAY)


@dataclasses.dataclass(frozen=True)
class NumberCalendar(Calendar):
    """Evenly spaced numbers."""

    origin: float
    step: float

    def labels(self, start: int, stop: int) -> Index:
        first = self.origin + start * self.step
        if isinstance(first, int):
            return pandas().RangeIndex(first, self.origin + stop * self.step, self.step)
        return pandas().Index(self.origin + np.arange(start, stop) * self.step)

    def place(self, index: Index) -> Placement | None:
        if index.dtype.kind not in "iuf":
            return None
        if index.dtype.kind != "f" and isinstance(self.step, int):
            return _place_integers(np.asarray(index, np.int64) - int(self.origin), self.step)
        steps = (np.asarray(index, float) - self.origin) / self.step
        slots = np.rint(steps).astype(np.int64)
        tolerance = 0 if isinstance(self.step, int) else _ROUNDING_SHARE
        on = abs(steps - slots) <= tolerance
        return Placement(slots, on=on, near=on)


@dataclasses.dataclass(frozen=True)
class PeriodCalendar(Calendar):
    """Pandas periods, counted from the one whose ordinal is `origin`."""

    freq: Foreign
    origin: int

    def labels(self, start: int, stop: int) -> Index:
        ordinals = self.origin + np.arange(start, stop) * self.freq.n
        return pandas().PeriodIndex.from_ordinals(ordinals, freq=self.freq)

    def place(self, index: Index) -> Placement | None:
        if not is_dated(index) or index.dtype.kind == "m":
            return None
        if not is_periods(index):
            index = index.tz_localize(None).to_period(self.freq)
        elif index.freq != self.freq:
            index = index.asfreq(self.freq, "start")
        return _place_integers(index.asi8 - self.origin, self.freq.n)


@dataclasses.dataclass(frozen=True)
class FrequencyCalendar(Calendar):
    """The pandas frequency that an index declares.

    Attributes:
        origin: The index's last label, which is slot 0.
        zone: The name of its time zone, since pandas compares labels as mere instants.
    """

    freq: Foreign
    origin: Foreign
    zone: str = ""

    def labels(self, start: int, stop: int) -> Index:
        from_origin = self._range(start=self.origin, periods=max(stop, 0))
        if start >= 0:
            return from_origin[start:]
        before_origin = self._range(end=self.origin, periods=1 - start)[:-1]
        return before_origin.append(from_origin)[: stop - start]

    def place(self, index: Index) -> Placement | None:
        """Find the slots of exact labels from the origin on. Any other label gets -1."""
        example = self.labels(0, 1)
        if index.dtype.kind != example.dtype.kind or has_zone(index) != has_zone(example):
            return None
        end = index.max() if index.max() > self.origin else self.origin
        if has_zone(example):
            end = end.tz_convert(self.origin.tz)
        slots = self._range(start=self.origin, end=end.as_unit(self.origin.unit)).get_indexer(index)
        return Placement(slots, on=slots >= 0, near=slots >= 0)

    def _range(self, periods: int | None = None, **ends: Foreign) -> Index:
        """Return labels at this frequency, given two of `start`, `end` and `periods`."""
        try:
            return self._range_in_unit(self.origin.unit, periods, ends)
        except (pandas().errors.OutOfBoundsDatetime, OverflowError):
            # Nanoseconds reach only from 1677 to 2262.
            coarser_ends = {name: end.as_unit("us") for name, end in ends.items()}
            return self._range_in_unit("us", periods, coarser_ends)

    def _range_in_unit(self, unit: str, periods: int | None, ends: dict[str, Foreign]) -> Index:
        """Return those labels in this resolution. Before pandas 3, the default is nanoseconds."""
        is_date = hasattr(self.origin, "tz")
        make_range = pandas().date_range if is_date else pandas().timedelta_range
        try:
            return make_range(**ends, periods=periods, freq=self.freq, unit=unit)
        except ValueError:
            if not has_zone(self.origin):
                raise
        # pandas refuses a local time that a change of the clock skips or repeats.
        naive_ends = {name: end.tz_localize(None) for name, end in ends.items()}
        naive = make_range(**naive_ends, periods=periods, freq=self.freq, unit=unit)
        clock = Clock(kind="M", unit=unit, zone=self.origin.tz)
        return clock.index(clock.ticks(naive))


def _place_integers(distances: np.ndarray, step: int) -> Placement:
    """Find the slots of integers from their distances to slot 0."""
    slots, remainder = np.divmod(distances, step)
    return Placement(slots, on=remainder == 0, near=remainder == 0)
