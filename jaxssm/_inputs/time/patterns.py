"""Patterns of integers, such as every seventh day or the last day of each month.

The points of a pattern are numbered by slots. `at` maps slots to points, and `place` maps any
points to their nearest slots. Days and months are counted from the start of 1970.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np

# The first Monday of 1970.
MONDAY = 4

# With several fixed dates a month, a row is on its date or near it within so many days.
_ON_DATE_DAYS = 1
_NEAR_DATE_DAYS = 4


class Placement(NamedTuple):
    """Where some points fall in a pattern or on a calendar.

    Attributes:
        slots: The slot that is nearest to each point.
        on: Whether the point is on its slot.
        near: Whether it is at least near it. A point that is only near may be a row that a holiday
            moved, but is no evidence of the same calendar.
    """

    slots: np.ndarray
    on: np.ndarray
    near: np.ndarray


@dataclasses.dataclass(frozen=True)
class Repeating:
    """Points at the same `offsets` in every `period`, counted from `origin`.

    Attributes:
        on_within: How far from its slot a point may be and still count as on it.
        near_within: How far from its slot a point may be and still count as near it.
        border_shift: Moves the borders between slots, which are otherwise halfway.
    """

    origin: int
    period: int
    offsets: tuple[int, ...] = (0,)
    on_within: int = 0
    near_within: int = 0
    border_shift: int = 0

    def at(self, slots: np.ndarray) -> np.ndarray:
        """Return the point of each slot."""
        periods, position = np.divmod(slots, len(self.offsets))
        return self.origin + periods * self.period + np.array(self.offsets)[position]

    def place(self, points: np.ndarray) -> Placement:
        """Find the slot that is nearest to each point."""
        count = len(self.offsets)
        periods, remainder = np.divmod(points - self.border_shift - self.origin, self.period)
        # The nearest slot may be the last of the period before, or the first of the next.
        candidates = np.arange(-1, count + 1)
        position = candidates[_nearest(self.at(candidates) - self.origin, remainder)]
        slots = periods * count + position
        distance = abs(points - self.at(slots))
        return Placement(
            slots=slots,
            on=distance <= self.on_within,
            near=distance <= max(self.on_within, self.near_within),
        )


class DayOfMonth(NamedTuple):
    """A rule that picks one day of any month.

    Without a `weekmask`, it is the `number`-th day, or the last of a month that is too short. With
    one, in NumPy's form such as "1111100", only the days of the mask are counted: from the start of
    the month, or from its end if `number` is -1.
    """

    number: int
    weekmask: str | None = None

    def of(self, months: np.ndarray) -> np.ndarray:
        """Return that day in each month."""
        first = first_days(months)
        first_of_next = first_days(months + 1)
        if self.weekmask is None:
            return np.minimum(first + self.number - 1, first_of_next - 1)
        start = first_of_next if self.number < 0 else first
        offset = -1 if self.number < 0 else self.number - 1
        days = np.busday_offset(start.astype("M8[D]"), offset, "forward", self.weekmask)
        return days.astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Monthly:
    """Some days of every `step`-th month.

    Attributes:
        rules: Which days those are. With a single rule, any day of the period counts as on it.
        phase: The remainder of those months, on division by `step`.
        lead: Days to add before taking the month, for rows that fall either side of its start.
    """

    rules: tuple[DayOfMonth, ...]
    step: int = 1
    phase: int = 0
    lead: int = 0

    def at(self, slots: np.ndarray) -> np.ndarray:
        """Return the day of each slot."""
        periods, position = np.divmod(slots, len(self.rules))
        months = periods * self.step + self.phase
        return np.choose(position, [rule.of(months) for rule in self.rules])

    def place(self, days: np.ndarray) -> Placement:
        """Find the slot of each day."""
        months = months_of(days + self.lead)
        count = len(self.rules)
        if count > 1:
            start = months.min(initial=0) * count - 1
            stop = (months.max(initial=0) + 2) * count
            candidates = np.arange(start, stop)
            slots = candidates[_nearest(self.at(candidates), days)]
            distance = abs(days - self.at(slots))
            return Placement(slots, on=distance <= _ON_DATE_DAYS, near=distance <= _NEAR_DATE_DAYS)
        # Quarters and years are those of the civil calendar, whichever month names them.
        first_month = 0 if 12 % self.step == 0 else self.phase
        always = np.ones(len(days), bool)
        return Placement((months - first_month) // self.step, on=always, near=always)


Pattern: TypeAlias = Repeating | Monthly


def months_of(days: np.ndarray) -> np.ndarray:
    """Return the month of each day."""
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def first_days(months: np.ndarray) -> np.ndarray:
    """Return the first day of each month."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def weekdays_of(days: np.ndarray) -> np.ndarray:
    """Return the weekday of each day, from 0 for Monday to 6 for Sunday."""
    return (days - MONDAY) % 7


def weeks_of(days: np.ndarray) -> np.ndarray:
    """Return the week of each day. Weeks begin on Monday."""
    return (days - MONDAY) // 7


def commonest(values: np.ndarray) -> int:
    """Return the most frequent value, or the smallest of those that tie."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[np.argmax(counts)])


def common_step(points: np.ndarray) -> int:
    """Return the largest step of a grid that holds all the points."""
    return int(np.gcd.reduce(np.diff(points)))


def neighbours_differ(values: np.ndarray) -> bool:
    """Return whether no value equals the next. For sorted values, that means all are distinct."""
    return bool(np.all(np.diff(values)))


def _nearest(ordered: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the position in an increasing array that is nearest to each point."""
    midpoints = ordered[:-1] + np.diff(ordered) // 2
    return np.searchsorted(midpoints, points)
