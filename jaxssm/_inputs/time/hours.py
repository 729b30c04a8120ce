"""Find the pattern of rows within the day, whose stamps may be a little off."""

import numpy as np

from .clock import DAY, HOUR, MINUTE, SECOND
from .patterns import MONDAY, Repeating, common_step, commonest, weekdays_of

# The steps that people choose, longest first.
_ROUND = (
    *(HOUR * k for k in (24, 12, 8, 6, 4, 3, 2, 1)),
    *(unit * k for unit in (MINUTE, SECOND) for k in (30, 20, 15, 10, 5, 2, 1)),
    *(1000 * k for k in (500, 250, 200, 100, 50, 20, 10, 5, 2, 1)),
)


def around(ticks: np.ndarray, period: int) -> np.ndarray:
    """Each tick's place in a period, within half a period of the last one's."""
    return (ticks - ticks[-1] + period // 2) % period - period // 2 + ticks[-1] % period


def intended(places: np.ndarray) -> int:
    """The time that some slightly different ones stand for."""
    changes = np.diff(places)
    if np.all(np.isin(changes, (-HOUR, 0, HOUR))) and np.mean(changes != 0) <= 0.4:
        # The clock of another zone has changed, so the latest time holds.
        return int(places[-1])
    usual = commonest(places)
    if np.mean(places == usual) > 0.5:
        return usual
    middle, spread = int(np.median(places)), np.ptp(places)
    rounded = (round(middle / step) * step for step in _ROUND)
    return next((time for time in rounded if abs(time - middle) <= 2 * spread), middle)


def time_of_day(ticks: np.ndarray) -> tuple[int, int, bool]:
    """The usual time of day, when the day begins, and whether all rows are near that time."""
    places = around(ticks, DAY)
    if np.ptp(places) > 3 * HOUR:
        return int(np.median(ticks % DAY)) // HOUR * HOUR, 0, False
    time = intended(places)
    if min(places.min(), time) >= 0 and max(places.max(), time) < DAY:
        return time, 0, True
    return (time + DAY // 2) % DAY - DAY // 2, -DAY // 2, True


def even_steps(ticks: np.ndarray) -> Repeating:
    """The coarsest even grid on which the ticks lie, exactly or with stamps a little off."""
    gaps, exact = np.diff(ticks), common_step(ticks)
    if commonest(gaps) != exact:
        # Few rows can lie near a grid by chance.
        share = 0.3 if len(ticks) >= 8 else 0.05
        for step in _likely_steps(gaps):
            if step <= exact:
                continue
            places = around(ticks, step)
            if np.ptp(places) <= share * step:
                grid = Repeating(intended(places), step)
                slots = grid.place(ticks).slots
                if np.all(np.diff(slots)):
                    origin, every = int(grid.at(slots[0])), common_step(slots)
                    return Repeating(origin, step * every, slack=int(0.3 * step))
    return Repeating(int(ticks[0]), exact, slack=exact // 10)


def _likely_steps(gaps: np.ndarray) -> list[int]:
    """Round steps up to the shortest gaps, then their own length, for a timer that drifts."""
    short = float(np.median(gaps[gaps <= 1.5 * gaps.min()]))
    own = gaps.sum() / np.rint(gaps / short).sum()
    steps = {*_ROUND, *(round(own / unit) * unit for unit in (HOUR, MINUTE, SECOND))}
    likely = sorted((step for step in steps if short / 8 <= step <= 1.2 * short), reverse=True)
    return [step for step in likely if step > 0.8 * short] + [round(own)] + likely


def opening_hours(ticks: np.ndarray, grid: Repeating) -> Repeating | None:
    """The times of day, on business days or on all, to which rows on an even grid keep."""
    step = grid.period
    days, times = np.divmod(grid.at(grid.place(ticks).slots), DAY)
    seen, count = np.unique(times), len(np.unique(days))
    if DAY % step or count < 2 or len(seen) > 0.7 * len(ticks):
        return None
    # A stretch without rows is closed if it would hardly stay empty by chance.
    empty = np.diff(seen, append=seen[0] + DAY) // step - 1
    miss = max(1 - len(ticks) / (len(seen) * count), 0.1)
    chance = miss ** (empty * (count - 1.0))
    closed, nights = chance < 0.002, np.any((chance < 1e-4) & (empty * step >= 4 * HOUR))
    weekdays = weekdays_of(days).max() < 5
    if not nights and not (weekdays and count >= 5 and np.ptp((days - MONDAY) // 7) > 0):
        return None
    runs = [
        t + step * np.arange(1 + k * (not c)) for t, k, c in zip(seen, empty, closed, strict=True)
    ]
    hours = np.sort(np.concatenate(runs) % DAY)
    if not weekdays:
        return Repeating(0, DAY, tuple(hours.tolist()), grid.slack)
    offsets = np.add.outer(np.arange(5) * DAY, hours).ravel()
    return Repeating(MONDAY * DAY, 7 * DAY, tuple(offsets.tolist()), grid.slack)
