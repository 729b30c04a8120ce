"""Find the coarsest calendar on which some dates lie, and describe a calendar in words."""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from .calendars import (
    Calendar,
    DayCalendar,
    FrequencyCalendar,
    NumberCalendar,
    PeriodCalendar,
    TickCalendar,
)
from .clock import (
    DAY,
    HOUR,
    MILLISECOND,
    MINUTE,
    Clock,
    describe_count,
    describe_duration,
    is_periods,
    pandas,
)
from .days import pattern_of_days
from .hours import even_grid, opening_hours, time_of_day
from .numbers import are_years
from .patterns import Repeating, common_step, commonest, neighbours_differ

# So many labels of a declared frequency are enough to show its pattern.
_LABELS_TO_DETECT = 40


class Detection(NamedTuple):
    """A calendar that holds some increasing labels.

    Attributes:
        slots: The slot of each label.
        exact: Whether each label equals that of its slot.
        warning: What to tell the user, if another calendar is as likely.
    """

    calendar: Calendar
    slots: np.ndarray
    exact: bool = True
    warning: str = ""

    @property
    def size(self) -> int:
        """The number of time points from the first label to the last."""
        return int(self.slots[-1] - self.slots[0]) + 1

    @property
    def dense(self) -> bool:
        """Whether a single step is the most frequent gap."""
        return self.size == len(self.slots) or commonest(np.diff(self.slots)) == 1


def declared_calendar(index: Index) -> Calendar | None:
    """Return the calendar that an increasing index states by its type or frequency, if any."""
    if isinstance(index, pandas().RangeIndex):
        return NumberCalendar(origin=index.start, step=index.step) if index.step > 0 else None
    if not len(index):
        return None
    if is_periods(index):
        return PeriodCalendar(freq=index.freq, origin=int(index.asi8[0]))
    freq = getattr(index, "freq", None)
    if freq is None or freq.n <= 0:
        return None
    # Before pandas 3, a daily frequency outlives a change of zone that makes it untrue.
    offsets = pandas().offsets
    may_be_stale = isinstance(freq, offsets.Day) and isinstance(freq, offsets.Tick)
    if may_be_stale and len(index) > 1 and getattr(index, "tz", None):
        return None
    return FrequencyCalendar(freq=freq, origin=index[-1], zone=str(getattr(index, "tz", "")))


def detect_calendar(index: Index) -> Detection:
    """Find the calendar of two or more increasing dates or durations."""
    kind = index.dtype.kind
    zone = getattr(index, "tz", None)
    utc_clock = Clock(kind=kind, unit=index.unit, zone=zone, local=False)
    utc_ticks = utc_clock.ticks(index)
    if index.unit == "ns" and np.diff(utc_ticks).min() < MILLISECOND:
        return _detect_in_nanoseconds(index)
    local_clock = Clock(kind=kind, unit=index.unit, zone=zone)
    if zone is None:
        return _detect_on_clock(local_clock, utc_ticks)

    # Rows with a time zone may follow either its clock changes or elapsed time.
    in_utc = _detect_on_clock(utc_clock, utc_ticks)
    local_ticks = local_clock.ticks(index)
    if np.any(np.diff(local_ticks) <= 0):
        return in_utc
    in_local = _detect_on_clock(local_clock, local_ticks)
    if _seems_local(in_local.calendar, local_ticks, utc_ticks):
        by_preference = [in_local, in_utc]
    else:
        by_preference = [in_utc, in_local]
    return min(by_preference, key=lambda detection: (detection.size, not detection.exact))


def _detect_in_nanoseconds(index: Index) -> Detection:
    """Find the even grid of labels that are too close to be counted in microseconds."""
    zone = getattr(index, "tz", None)
    clock = Clock(kind=index.dtype.kind, unit="ns", zone=zone, local=False, tick="ns")
    step = common_step(index.asi8)
    pattern = Repeating(origin=int(index.asi8[0]), period=step)
    calendar = TickCalendar(name=f"every {step / 1e9:g} seconds", clock=clock, pattern=pattern)
    return _place_ticks(calendar, index.asi8)


def _seems_local(calendar: Calendar, local_ticks: np.ndarray, utc_ticks: np.ndarray) -> bool:
    """Guess whether rows follow the local clock, for when no clock change shows it.

    They are taken to follow the clock whose midnights they meet.
    """
    pattern = calendar.pattern if isinstance(calendar, TickCalendar) else None
    if isinstance(pattern, Repeating) and len(pattern.offsets) == 1:
        step = pattern.period
        return step > HOUR and pattern.origin % step == 0 and bool(np.all(utc_ticks % step))
    return bool(np.any(utc_ticks % DAY) or not np.any(local_ticks % DAY))


def _detect_on_clock(clock: Clock, ticks: np.ndarray) -> Detection:
    """Find the calendar of increasing readings of one clock."""
    return _detect_days(clock, ticks) or _detect_times(clock, ticks)


def _detect_days(clock: Clock, ticks: np.ndarray) -> Detection | None:
    """Find a calendar of days, if the rows are dates and no two share a day."""
    gaps = np.diff(ticks)
    if clock.kind != "M" or gaps.min() <= HOUR:
        return None
    usual = time_of_day(ticks)
    days = (ticks - usual.day_start) // DAY
    if not neighbours_differ(days):
        return None
    if not usual.steady and commonest(gaps) == common_step(ticks):
        # The time of day moves because the rows have an even step, such as 36 hours.
        return None
    name, pattern = pattern_of_days(days)
    calendar = DayCalendar(
        name=name, clock=clock, pattern=pattern, time=usual.time, day_start=usual.day_start
    )
    slots = pattern.place(days).slots
    exact = np.array_equal(pattern.at(slots) * DAY + usual.time, ticks)
    detection = Detection(calendar, slots, exact=exact)
    if usual.steady or detection.dense:
        return detection
    return detection._replace(
        warning=f"has uneven dates and times. They are read as one row {name}, whatever the "
        "time of day. To choose the step, use resample()."
    )


def _detect_times(clock: Clock, ticks: np.ndarray) -> Detection:
    """Find an even grid of times, or the opening hours to which the rows keep."""
    grid = even_grid(ticks)
    name = f"every {describe_duration(grid.period)}"
    on_grid = _place_ticks(TickCalendar(name=name, clock=clock, pattern=grid), ticks)
    if clock.kind == "m":
        return on_grid
    if not on_grid.exact:
        # Rows that keep exactly to a few times of day are not late stamps on some even step.
        finest_grid = Repeating(origin=int(ticks[0]), period=common_step(ticks))
        if hours := opening_hours(ticks, finest_grid):
            at_fixed_times = _place_ticks(_hours_calendar(clock, hours), ticks)
            if at_fixed_times.size <= on_grid.size:
                return at_fixed_times
    if on_grid.size != len(ticks) and (hours := opening_hours(ticks, grid)):
        return _choose_grid_or_hours(on_grid, clock, hours, ticks)
    return on_grid


def _choose_grid_or_hours(
    on_grid: Detection, clock: Clock, hours: Repeating, ticks: np.ndarray
) -> Detection:
    """Decide whether closed hours are missing time points, or no time points at all."""
    calendar = _hours_calendar(clock, hours)
    if hours.period == DAY and on_grid.dense:
        return on_grid._replace(
            warning=f"has rows only {calendar.name}. The other hours are filled in as missing, so "
            "a day keeps all its time points. Confirm that with asfreq(), or leave those hours out "
            "with a CustomBusinessHour frequency or by passing the values alone."
        )
    in_hours = _place_ticks(calendar, ticks)
    _, rows_per_time = np.unique(hours.at(in_hours.slots) % DAY, return_counts=True)
    if rows_per_time.min() * 8 <= np.median(rows_per_time):
        return in_hours._replace(
            warning=f"has a few rows outside its usual hours, so it is read as {calendar.name}. "
            "Drop those rows, or give the index a frequency with asfreq()."
        )
    return in_hours


def _hours_calendar(clock: Clock, hours: Repeating) -> TickCalendar:
    """Make the calendar of some opening hours, named like "every hour from 09:00 to 17:00"."""
    times = sorted({offset % DAY for offset in hours.offsets})
    if len(set(np.diff(times))) == 1:
        how_often = f"every {describe_duration(times[1] - times[0])}"
    else:
        how_often = f"{len(times)} times a day"
    name = f"{how_often} from {_format_time(times[0])} to {_format_time(times[-1])}"
    if hours.period > DAY:
        name += " on business days"
    return TickCalendar(name=name, clock=clock, pattern=hours)


def _format_time(time: int) -> str:
    return f"{time // HOUR:02}:{time % HOUR // MINUTE:02}"


def _place_ticks(calendar: TickCalendar, ticks: np.ndarray) -> Detection:
    slots = calendar.pattern.place(ticks).slots
    return Detection(calendar, slots, exact=np.array_equal(calendar.pattern.at(slots), ticks))


@functools.lru_cache(maxsize=256)
def as_detected(calendar: Calendar) -> Calendar:
    """Replace a declared frequency by the calendar that its dates alone would give.

    That calendar also places inexact dates. Other calendars are returned as they are.
    """
    if not isinstance(calendar, FrequencyCalendar):
        return calendar
    return detect_calendar(calendar.labels(1 - _LABELS_TO_DETECT, 1)).calendar


def describe_calendar(calendar: Calendar) -> str:
    """Describe a calendar in words. Calendars with the same step get the same description."""
    if isinstance(calendar, NumberCalendar):
        if isinstance(calendar.step, int) and are_years(np.array(calendar.origin)):
            return f"every {describe_count(calendar.step, 'year')}"
        return f"steps of {calendar.step:g}"
    if isinstance(calendar, PeriodCalendar):
        return describe_calendar(detect_calendar(calendar.labels(0, 12).to_timestamp()).calendar)
    detected = as_detected(calendar)
    assert isinstance(detected, TickCalendar | DayCalendar)
    return detected.name
