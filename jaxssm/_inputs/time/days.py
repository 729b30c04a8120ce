"""Find the pattern of rows that fall on different days."""

import calendar

import numpy as np

from .clock import DAY, counted, length
from .patterns import (
    MONDAY,
    Months,
    Pattern,
    Pick,
    Repeating,
    common_step,
    commonest,
    first_days,
    months_of,
    weekdays_of,
)

_WORKING = "1111100"
# By chance, so many dates all miss the weekend less than once in fifty times.
_ENOUGH_WEEKDAYS = 12
_LONGER = {3: "quarter", 12: "year"}


def pattern_of_days(days: np.ndarray) -> tuple[str, Pattern]:
    """The coarsest pattern that holds some increasing days, and its name.

    Exact patterns come before those that let a row move, since 28 days are not a month.
    """
    gaps, step = np.diff(days), common_step(days)
    spaced = np.median(gaps) >= 7
    monthly = _once_a_month(days) if spaced else None
    if monthly is not None and _is_exactly(monthly, days):
        return _named(monthly), monthly
    if step > 1 and commonest(gaps) == step:
        return _every(days[0], step)
    if monthly is not None:
        return _named(monthly), monthly
    found = (_several_a_month(days) or _once_a_week(days)) if np.median(gaps) >= 5 else None
    return found or (_some_weekdays(days) if step == 1 else None) or _every(days[0], step)


def _is_exactly(months: Months, days: np.ndarray) -> bool:
    """Whether a rule gives every day. A short run of four-week steps only seems to follow one."""
    four_weeks = months.picks[0].weekmask.count("1") == 1 and not np.ptp(np.diff(days))
    return not four_weeks and np.array_equal(months.at(months.place(days).slots), days)


def _every(origin: int, step: int) -> tuple[str, Pattern]:
    return f"every {length(step * DAY)}", Repeating(int(origin), step, reach=3 * (step % 7 == 0))


def _named(months: Months) -> str:
    if months.step % 12 == 0:
        return f"every {counted(months.step // 12, 'year')}"
    return f"every {_LONGER.get(months.step, counted(months.step, 'month'))}"


def _once_a_month(days: np.ndarray) -> Months | None:
    """One row a month, quarter or year: around the same day, or on any with few of them skipped."""
    date = days - first_days(months_of(days)) + 1
    early, late = date <= 6, date >= 25
    straddles = np.all(early | late) and early.any() and late.any()
    lead = 0 if not straddles else 12 if early.mean() >= 0.5 else -12
    months = months_of(days + lead)
    if not np.all(np.diff(months)):
        return None
    pick, step = _usual_day(days, months), common_step(months)
    steady = np.ptp(days - pick.of(months)) <= (7 if len(days) >= 6 else 3)
    for size in () if steady or len(days) < 6 else (12, 3):
        if size > step and _mostly_neighbours(months // size):
            return Months((pick,), size, commonest(months % size), lead)
    if steady or (_mostly_neighbours(months // step) and (len(days) >= 6 or step == 1)):
        return Months((pick,), step, int(months[0] % step), lead)
    return None


def _mostly_neighbours(slots: np.ndarray) -> bool:
    gaps = np.diff(slots)
    return bool(gaps.min() >= 1 and np.mean(gaps == 1) >= 0.7)


def _usual_day(days: np.ndarray, months: np.ndarray) -> Pick:
    """The rule that gives most of the days."""
    date = days - first_days(months) + 1
    usual = min(max(commonest(date), 1), 31)
    weekday = "".join(str(int(day == commonest(weekdays_of(days)))) for day in range(7))
    week = min(max(commonest((date - 1) // 7) + 1, 1), 4)
    picks = [Pick(31), Pick(usual), Pick(30), Pick(1, _WORKING), Pick(-1, _WORKING)]
    if len(days) >= 4:
        picks += [Pick(week, weekday), Pick(-1, weekday)]
    best, most = Pick(usual), 0
    for pick in picks:
        if (hits := int(np.sum(pick.of(months) == days))) > most:
            best, most = pick, hits
        if most == len(days):
            break
    return best


def _several_a_month(days: np.ndarray) -> tuple[str, Pattern] | None:
    """Two or three fixed dates a month, from which a weekend may move a row."""
    months = months_of(days)
    date = np.where(months_of(days + 1) > months, 31, days - first_days(months) + 1)
    counts = np.bincount(date, minlength=32)
    for count, name in ((2, "twice a month"), (3, "three times a month")):
        dates = np.sort(np.argsort(-counts, kind="stable")[:count])
        apart = np.diff(dates, append=dates[0] + 31).min() >= 24 // count
        used = counts[dates].min() >= max(2, len(days) / (4 * count))
        if apart and used and counts[dates].sum() > len(days) / 2:
            pattern = Months(tuple(Pick(int(number)) for number in dates))
            placed = pattern.place(days)
            if placed.near.all() and np.all(np.diff(placed.slots)):
                return name, pattern
    return None


def _once_a_week(days: np.ndarray) -> tuple[str, Pattern] | None:
    """Mostly on one weekday, or on any day of weeks that mostly follow each other."""
    weekday = commonest(weekdays_of(days))
    share, origin = np.mean(weekdays_of(days) == weekday), MONDAY + weekday
    weeks = Repeating(origin, 7).place(days).slots
    if share >= 0.7 and len(days) >= 5 and np.all(np.diff(weeks)):
        return _every(origin + 7 * weeks[0], 7 * common_step(weeks))
    if len(days) >= 8 and _mostly_neighbours((days - MONDAY) // 7):
        return "every week", Repeating(origin, 7, slack=6, lean=3 - weekday)
    return None


def _some_weekdays(days: np.ndarray) -> tuple[str, Pattern] | None:
    """Business days, or a few days that are kept apart in every week.

    A longer or another run of days, such as Monday to Saturday, is daily data with days missing.
    """
    weekdays, daily = weekdays_of(days), commonest(np.diff(days)) == 1
    used = tuple(np.unique(weekdays).tolist())
    if not daily and len(used) <= 3 and len(days) >= 4 * len(used):
        pattern = Repeating(MONDAY, 7, used)
        if len(days) >= 0.75 * (np.ptp(pattern.place(days).slots) + 1):
            return f"every {', '.join(calendar.day_name[day] for day in used)}", pattern
    skips_weekend = np.ptp((days - MONDAY) // 7) > 0
    if used[-1] < 5 and skips_weekend and (daily or len(days) >= _ENOUGH_WEEKDAYS):
        return "business days", Repeating(MONDAY, 7, (0, 1, 2, 3, 4))
    return None
