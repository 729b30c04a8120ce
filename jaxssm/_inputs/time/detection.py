"""Find the coarsest calendar on which some dates lie."""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from .calendars import Calendar, Counts, Days, Offsets, Periods, Times
from .clock import DAY, HOUR, Clock, counted, is_periods, length, pandas
from .days import pattern_of_days
from .hours import even_steps, opening_hours, time_of_day
from .numbers import are_years
from .patterns import Repeating, common_step, commonest


class Found(NamedTuple):
    """A calendar, and the slot of each date.

    Attributes:
        exact: Whether each date is its slot's own label.
        doubt: What to tell the user, if another reading is as likely.
    """

    calendar: Calendar
    slots: np.ndarray
    exact: bool = True
    doubt: str = ""

    @property
    def size(self) -> int:
        """The number of time points from the first date to the last."""
        return int(self.slots[-1] - self.slots[0]) + 1

    @property
    def dense(self) -> bool:
        """Whether no gap is more frequent than a single step."""
        return self.size == len(self.slots) or commonest(np.diff(self.slots)) == 1


def declared(index: Index) -> Calendar | None:
    """The calendar that an increasing index states by its type or its frequency."""
    if isinstance(index, pandas().RangeIndex):
        return Counts(index.start, index.step) if index.step > 0 else None
    if not len(index):
        return None
    if is_periods(index):
        return Periods(index.freq, int(index.asi8[0]))
    freq, offsets = getattr(index, "freq", None), pandas().offsets
    if freq is None or freq.n <= 0:
        return None
    # Before pandas 3, a daily frequency outlives a change of zone that makes it untrue.
    stale = isinstance(freq, offsets.Day) and isinstance(freq, offsets.Tick) and len(index) > 1
    return None if stale and getattr(index, "tz", None) else Offsets(freq, index[-1])


def find_calendar(index: Index) -> Found:
    """The calendar of two or more increasing dates or durations."""
    kind, zone = index.dtype.kind, getattr(index, "tz", None)
    elapsed = Clock(kind, index.unit, zone, local=False)
    ticks = elapsed.ticks(index)
    if index.unit == "ns" and np.diff(ticks).min() < 1000:
        clock, step = Clock(kind, "ns", zone, False, "ns"), common_step(index.asi8)
        pattern = Repeating(int(index.asi8[0]), step)
        return _found(Times(f"every {step / 1e9:g} seconds", clock, pattern), index.asi8)
    if zone is None:
        return _by(Clock(kind, index.unit), ticks)
    local = Clock(kind, index.unit, zone)
    shown, in_utc = local.ticks(index), _by(elapsed, ticks)
    if np.any(np.diff(shown) <= 0):
        return in_utc
    by_clock = _by(local, shown)
    both = [by_clock, in_utc] if _seems_local(by_clock, shown, ticks) else [in_utc, by_clock]
    return min(both, key=lambda found: (found.size, not found.exact))


def _seems_local(found: Found, shown: np.ndarray, utc: np.ndarray) -> bool:
    """Which clock rows follow when no change of it tells: the one whose midnights they meet."""
    pattern = getattr(found.calendar, "pattern", None)
    even = isinstance(found.calendar, Times) and isinstance(pattern, Repeating)
    if not even or not isinstance(pattern, Repeating) or len(pattern.offsets) > 1:
        return bool(np.any(utc % DAY) or not np.any(shown % DAY))
    step = pattern.period
    return step > HOUR and pattern.origin % step == 0 and bool(np.all(utc % step))


def _by(clock: Clock, ticks: np.ndarray) -> Found:
    gaps = np.diff(ticks)
    if clock.kind == "M" and gaps.min() > HOUR:
        time, dawn, steady = time_of_day(ticks)
        days = (ticks - dawn) // DAY
        if np.all(np.diff(days)) and (steady or commonest(gaps) != common_step(ticks)):
            name, pattern = pattern_of_days(days)
            slots = pattern.place(days).slots
            exact = np.array_equal(pattern.at(slots) * DAY + time, ticks)
            found = Found(Days(name, clock, pattern, time, dawn), slots, exact)
            if steady or found.dense:
                return found
            return found._replace(
                doubt=f"has uneven dates and times. They are read as one row {name}, whatever the "
                "time of day. To choose the step, use resample()."
            )
    grid = even_steps(ticks)
    even = _found(Times(f"every {length(grid.period)}", clock, grid), ticks)
    # Rows that keep exactly to a few times of day are not late stamps on some even step.
    finest = Repeating(int(ticks[0]), common_step(ticks))
    if clock.kind == "M" and not even.exact and (hours := opening_hours(ticks, finest)):
        fixed = _found(Times(_hours_name(hours), clock, hours), ticks)
        if fixed.size <= even.size:
            return fixed
    if clock.kind == "m" or even.size == len(ticks) or not (hours := opening_hours(ticks, grid)):
        return even
    return _within_hours(even, Times(_hours_name(hours), clock, hours), ticks)


def _within_hours(even: Found, hours: Times, ticks: np.ndarray) -> Found:
    """Rows that keep to some hours of the day."""
    found = _found(hours, ticks)
    if isinstance(hours.pattern, Repeating) and hours.pattern.period == DAY and even.dense:
        return even._replace(
            doubt=f"has rows only {hours.name}. The other hours are filled in as missing, so a "
            "day keeps all its time points. Confirm that with asfreq(), or leave those hours out "
            "with a CustomBusinessHour frequency or by passing the values alone."
        )
    counts = np.unique(hours.pattern.at(found.slots) % DAY, return_counts=True)[1]
    if counts.min() * 8 <= np.median(counts):
        return found._replace(
            doubt=f"has a few rows outside its usual hours, so it is read as {hours.name}. Drop "
            "those rows, or give the index a frequency with asfreq()."
        )
    return found


def _hours_name(hours: Repeating) -> str:
    times = sorted({offset % DAY for offset in hours.offsets})
    first, last = (f"{t // HOUR:02}:{t % HOUR * 60 // HOUR:02}" for t in (times[0], times[-1]))
    even = len(set(np.diff(times))) == 1
    often = f"every {length(times[1] - times[0])}" if even else f"{len(times)} times a day"
    return f"{often} from {first} to {last}" + " on business days" * (hours.period > DAY)


def _found(calendar: Times, ticks: np.ndarray) -> Found:
    slots = calendar.pattern.place(ticks).slots
    return Found(calendar, slots, np.array_equal(calendar.pattern.at(slots), ticks))


@functools.lru_cache(maxsize=256)
def inferred(calendar: Calendar) -> Calendar:
    """For a declared frequency, what its dates alone would give: that also places inexact ones."""
    if not isinstance(calendar, Offsets):
        return calendar
    return find_calendar(calendar.stamps(-39, 1)).calendar


def name_of(calendar: Calendar) -> str:
    """A calendar in words. Those with the same step have the same name."""
    if isinstance(calendar, Counts):
        years = isinstance(calendar.step, int) and are_years(np.array(calendar.origin))
        return f"every {counted(calendar.step, 'year')}" if years else f"steps of {calendar.step:g}"
    if isinstance(calendar, Periods):
        return name_of(find_calendar(calendar.stamps(0, 12).to_timestamp()).calendar)
    return str(vars(inferred(calendar))["name"])
