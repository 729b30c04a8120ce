"""Find the pattern of rows within the day, whose time stamps may be a little early or late.

Times are increasing ticks of a clock.
"""

from typing import NamedTuple

import numpy as np

from .clock import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from .patterns import (
    MONDAY,
    Repeating,
    common_step,
    commonest,
    neighbours_differ,
    weekdays_of,
    weeks_of,
)

# The steps that people choose, longest first.
_ROUND_STEPS = (
    *(HOUR * k for k in (24, 12, 8, 6, 4, 3, 2, 1)),
    *(unit * k for unit in (MINUTE, SECOND) for k in (30, 20, 15, 10, 5, 2, 1)),
    *(MILLISECOND * k for k in (500, 250, 200, 100, 50, 20, 10, 5, 2, 1)),
)
# The share of a step over which inexact stamps may scatter. It is smaller for few rows, which can
# lie near a grid by chance.
_JITTER = 0.3
_JITTER_OF_FEW_ROWS = 0.05
_ENOUGH_ROWS = 8
# Hours without rows are closed if they would stay empty by chance with less than this probability.
_CLOSED_CHANCE = 0.002
# A night is a long closed stretch, for which the evidence must be stronger.
_NIGHT_CHANCE = 1e-4
_SHORTEST_NIGHT = 4 * HOUR


class TimeOfDay(NamedTuple):
    """When in the day some rows fall, in ticks from midnight.

    Attributes:
        time: The usual time.
        day_start: When a day begins: at the noon before, if rows fall on both sides of midnight.
        steady: Whether all rows are near the usual time.
    """

    time: int
    day_start: int
    steady: bool


def time_of_day(ticks: np.ndarray) -> TimeOfDay:
    """Find the usual time of day of rows that are about a day or more apart."""
    phases = _phases(ticks, DAY)
    if np.ptp(phases) > 3 * HOUR:
        median_hour = int(np.median(ticks % DAY)) // HOUR
        return TimeOfDay(time=median_hour * HOUR, day_start=0, steady=False)
    time = _intended_phase(phases)
    if min(phases.min(), time) >= 0 and max(phases.max(), time) < DAY:
        return TimeOfDay(time=time, day_start=0, steady=True)
    half_day = DAY // 2
    return TimeOfDay(time=(time + half_day) % DAY - half_day, day_start=-half_day, steady=True)


def _phases(ticks: np.ndarray, period: int) -> np.ndarray:
    """Return each tick's position in a period, unwrapped to within half a period of the last's."""
    from_last = (ticks - ticks[-1] + period // 2) % period - period // 2
    return from_last + ticks[-1] % period


def _intended_phase(phases: np.ndarray) -> int:
    """Return the phase that some slightly different ones stand for."""
    changes = np.diff(phases)
    if np.all(np.isin(changes, (-HOUR, 0, HOUR))) and np.mean(changes != 0) <= 0.4:
        # The clock of another zone has changed, so the latest time holds.
        return int(phases[-1])
    usual = commonest(phases)
    if np.mean(phases == usual) > 0.5:
        return usual
    median = int(np.median(phases))
    spread = np.ptp(phases)
    for step in _ROUND_STEPS:
        rounded = round(median / step) * step
        if abs(rounded - median) <= 2 * spread:
            return rounded
    return median


def even_grid(ticks: np.ndarray) -> Repeating:
    """Find the coarsest even grid on which the ticks lie, exactly or nearly."""
    gaps = np.diff(ticks)
    exact_step = common_step(ticks)
    if commonest(gaps) != exact_step:
        for step in _likely_steps(gaps):
            if step > exact_step and (grid := _inexact_grid(ticks, step)):
                return grid
    return Repeating(origin=int(ticks[0]), period=exact_step, on_within=exact_step // 10)


def _inexact_grid(ticks: np.ndarray, step: int) -> Repeating | None:
    """Return a grid at a multiple of `step`, if each tick is near a point of its own."""
    jitter = _JITTER if len(ticks) >= _ENOUGH_ROWS else _JITTER_OF_FEW_ROWS
    phases = _phases(ticks, step)
    if np.ptp(phases) > jitter * step:
        return None
    grid = Repeating(origin=_intended_phase(phases), period=step)
    slots = grid.place(ticks).slots
    if not neighbours_differ(slots):
        return None
    return Repeating(
        origin=int(grid.at(slots[0])),
        period=step * common_step(slots),
        on_within=int(_JITTER * step),
    )


def _likely_steps(gaps: np.ndarray) -> list[int]:
    """List the steps to try, in order.

    Round steps close to the shortest gaps come first. Then comes the measured step, for a timer
    that drifts, and then the finer round steps.
    """
    short_gap = float(np.median(gaps[gaps <= 1.5 * gaps.min()]))
    measured = gaps.sum() / np.rint(gaps / short_gap).sum()
    rounded = {round(measured / unit) * unit for unit in (HOUR, MINUTE, SECOND)}
    steps = sorted({*_ROUND_STEPS, *rounded}, reverse=True)
    in_range = [step for step in steps if short_gap / 8 <= step <= 1.2 * short_gap]
    close = [step for step in in_range if step > 0.8 * short_gap]
    return [*close, round(measured), *in_range]


def opening_hours(ticks: np.ndarray, grid: Repeating) -> Repeating | None:
    """Find the times of day, on business days or on all, to which rows on an even grid keep."""
    step = grid.period
    days, times = np.divmod(grid.at(grid.place(ticks).slots), DAY)
    used_times = np.unique(times)
    day_count = len(np.unique(days))
    times_recur = len(used_times) <= 0.7 * len(ticks)
    if DAY % step or day_count < 2 or not times_recur:
        return None

    # After each used time comes a stretch of grid points that never have a row.
    empty_after = np.diff(used_times, append=used_times[0] + DAY) // step - 1
    missing_rate = max(1 - len(ticks) / (len(used_times) * day_count), 0.1)
    chance_empty = missing_rate ** (empty_after * (day_count - 1.0))
    skips_nights = np.any((chance_empty < _NIGHT_CHANCE) & (empty_after * step >= _SHORTEST_NIGHT))
    only_weekdays = weekdays_of(days).max() < 5
    skips_weekend = only_weekdays and day_count >= 5 and np.ptp(weeks_of(days)) > 0
    if not skips_nights and not skips_weekend:
        return None

    open_after = np.where(chance_empty < _CLOSED_CHANCE, 0, empty_after)
    stretches = [
        time + step * np.arange(1 + count)
        for time, count in zip(used_times, open_after, strict=True)
    ]
    open_times = np.sort(np.concatenate(stretches) % DAY)
    if not only_weekdays:
        offsets = tuple(open_times.tolist())
        return Repeating(origin=0, period=DAY, offsets=offsets, on_within=grid.on_within)
    offsets = tuple(np.add.outer(np.arange(5) * DAY, open_times).ravel().tolist())
    return Repeating(origin=MONDAY * DAY, period=7 * DAY, offsets=offsets, on_within=grid.on_within)
