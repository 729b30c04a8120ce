"""Patterns of integers, such as every seventh day or each month's last. Slots number them."""

import dataclasses
from typing import NamedTuple, TypeAlias

import numpy as np


class Placed(NamedTuple):
    """The slot that is nearest to each point, and whether the point is `on` it or at least `near`.

    What is only near may be a row that a holiday moved, but is no evidence of the same calendar.
    """

    slots: np.ndarray
    on: np.ndarray
    near: np.ndarray


@dataclasses.dataclass(frozen=True)
class Repeating:
    """Points at the same `offsets` in every `period`.

    Attributes:
        slack: How far from its place a point may be and still be on it.
        reach: How far it may be moved.
        lean: Shifts the borders between slots, which are otherwise halfway.
    """

    origin: int
    period: int
    offsets: tuple[int, ...] = (0,)
    slack: int = 0
    reach: int = 0
    lean: int = 0

    def at(self, slots: np.ndarray) -> np.ndarray:
        """The point of each slot."""
        turn, place = np.divmod(slots, len(self.offsets))
        return self.origin + turn * self.period + np.array(self.offsets)[place]

    def place(self, points: np.ndarray) -> Placed:
        """The slot of each point."""
        turn, rest = np.divmod(points - self.lean - self.origin, self.period)
        around = self.at(np.arange(-1, len(self.offsets) + 1)) - self.origin
        slots = turn * len(self.offsets) + _nearest(around, rest) - 1
        distance = abs(points - self.at(slots))
        return Placed(slots, distance <= self.slack, distance <= max(self.slack, self.reach))


class Pick(NamedTuple):
    """One day of any month.

    A "date" is the `number`-th day, or the last of a month that is too short. The other kinds count
    the days of a week mask from the start of the month, or from its end if `number` is -1.
    """

    number: int
    weekmask: str = "date"

    def of(self, months: np.ndarray) -> np.ndarray:
        """That day in each month. Both are counted from 1970."""
        first, following = first_days(months), first_days(months + 1)
        if self.weekmask == "date":
            return np.minimum(first + self.number - 1, following - 1)
        start, count = (following, -1) if self.number < 0 else (first, self.number - 1)
        found = np.busday_offset(start.astype("M8[D]"), count, "forward", self.weekmask)
        return found.astype(np.int64)


@dataclasses.dataclass(frozen=True)
class Months:
    """Some days of every `step`-th month. With a single pick, any day of the period is on it.

    Attributes:
        phase: The remainder of those months, on division by `step`.
        lead: Days to add before taking the month, for rows that fall either side of its turn.
    """

    picks: tuple[Pick, ...]
    step: int = 1
    phase: int = 0
    lead: int = 0

    def at(self, slots: np.ndarray) -> np.ndarray:
        """The day of each slot."""
        turn, place = np.divmod(slots, len(self.picks))
        return np.choose(place, [pick.of(turn * self.step + self.phase) for pick in self.picks])

    def place(self, days: np.ndarray) -> Placed:
        """The slot of each day."""
        months, count = months_of(days + self.lead), len(self.picks)
        if count > 1:
            around = np.arange(
                months.min(initial=0) * count - 1, (months.max(initial=0) + 2) * count
            )
            slots = around[_nearest(self.at(around), days)]
            distance = abs(days - self.at(slots))
            return Placed(slots, distance <= 1, distance <= 4)
        # Quarters and years are those of the civil calendar, whichever month names them.
        slots = (months - (self.phase if 12 % self.step else 0)) // self.step
        anywhere = np.ones(len(days), bool)
        return Placed(slots, anywhere, anywhere)


Pattern: TypeAlias = Repeating | Months


def months_of(days: np.ndarray) -> np.ndarray:
    """The month of each day."""
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def first_days(months: np.ndarray) -> np.ndarray:
    """The first day of each month."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


# The first Monday of 1970.
MONDAY = 4


def weekdays_of(days: np.ndarray) -> np.ndarray:
    """0 for Monday to 6 for Sunday."""
    return (days - MONDAY) % 7


def commonest(values: np.ndarray) -> int:
    """The most frequent value, and of several the smallest."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[np.argmax(counts)])


def common_step(points: np.ndarray) -> int:
    """The largest step of a grid that holds all the points."""
    return int(np.gcd.reduce(np.diff(points)))


def _nearest(ordered: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered[:-1] + np.diff(ordered) // 2, points)
