"""Find the pattern of rows that fall on different days: daily, weekly, monthly and so on.

Every function takes increasing days, counted from 1970.
"""

import calendar
from typing import NamedTuple

import numpy as np

from .clock import DAY, describe_count, describe_duration
from .patterns import (
    MONDAY,
    DayOfMonth,
    Monthly,
    Pattern,
    Repeating,
    common_step,
    commonest,
    first_days,
    months_of,
    neighbours_differ,
    weekdays_of,
    weeks_of,
)

_BUSINESS_DAYS = "1111100"
# As a day of the month, this stands for the last one.
_MONTH_END = 31
# By chance, so many dates all miss the weekend less than once in fifty times.
_ENOUGH_WEEKDAYS = 12
# With fewer rows than this, a monthly pattern must fit more closely.
_ENOUGH_MONTHS = 6
# The share of rows or gaps that counts as most of them.
_MOST = 0.7
# A holiday may move a weekly row by so many days.
_HOLIDAY_SHIFT = 3
# Rows on both sides of a month's start are moved by so many days, to bring them into one month.
_MONTH_LEAD = 12


class NamedPattern(NamedTuple):
    """A pattern of days and its description, such as "every quarter"."""

    name: str
    pattern: Pattern


def pattern_of_days(days: np.ndarray) -> NamedPattern:
    """Find the coarsest pattern that holds all the days.

    Exact patterns come before those that let a row move, since 28 days are not a month.
    """
    gaps = np.diff(days)
    median_gap = np.median(gaps)
    step = common_step(days)
    monthly = _once_a_month(days) if median_gap >= 7 else None
    if monthly is not None and _gives_every_day(monthly, days):
        return _name_monthly(monthly)
    if step > 1 and commonest(gaps) == step:
        return _every(days[0], step)
    if monthly is not None:
        return _name_monthly(monthly)
    if median_gap >= 5 and (spaced := _several_a_month(days) or _once_a_week(days)):
        return spaced
    if step == 1 and (weekdays := _some_weekdays(days)):
        return weekdays
    return _every(days[0], step)


def _gives_every_day(pattern: Monthly, days: np.ndarray) -> bool:
    """Return whether a monthly rule gives the days exactly."""
    weekmask = pattern.rules[0].weekmask
    on_one_weekday = weekmask is not None and weekmask.count("1") == 1
    # A short run of four-week steps only seems to follow a rule such as "the first Monday".
    if on_one_weekday and np.ptp(np.diff(days)) == 0:
        return False
    return np.array_equal(pattern.at(pattern.place(days).slots), days)


def _every(origin: int, step: int) -> NamedPattern:
    """Return the pattern of every `step`-th day."""
    near_within = _HOLIDAY_SHIFT if step % 7 == 0 else 0
    pattern = Repeating(origin=int(origin), period=step, near_within=near_within)
    return NamedPattern(f"every {describe_duration(step * DAY)}", pattern)


def _name_monthly(pattern: Monthly) -> NamedPattern:
    if pattern.step % 12 == 0:
        period = describe_count(pattern.step // 12, "year")
    elif pattern.step == 3:
        period = "quarter"
    else:
        period = describe_count(pattern.step, "month")
    return NamedPattern(f"every {period}", pattern)


def _once_a_month(days: np.ndarray) -> Monthly | None:
    """Find a pattern of one row a month, quarter or year.

    The rows must fall around the same day, or else skip few of those periods.
    """
    lead = _month_lead(days)
    months = months_of(days + lead)
    if not neighbours_differ(months):
        return None
    rule = _usual_day(days, months)
    step = common_step(months)
    enough_rows = len(days) >= _ENOUGH_MONTHS
    allowed_spread = 7 if enough_rows else 3
    around_same_day = np.ptp(days - rule.of(months)) <= allowed_spread
    if enough_rows and not around_same_day:
        # The rows may fall anywhere in their year or quarter.
        for period in (12, 3):
            if period > step and _mostly_consecutive(months // period):
                phase = commonest(months % period)
                return Monthly(rules=(rule,), step=period, phase=phase, lead=lead)
    if around_same_day or (_mostly_consecutive(months // step) and (enough_rows or step == 1)):
        return Monthly(rules=(rule,), step=step, phase=int(months[0] % step), lead=lead)
    return None


def _month_lead(days: np.ndarray) -> int:
    """Return the days to add so that rows around the start of a month fall on its usual side."""
    date = days - first_days(months_of(days)) + 1
    early = date <= 6
    late = date >= 25
    if not (np.all(early | late) and early.any() and late.any()):
        return 0
    return _MONTH_LEAD if early.mean() >= 0.5 else -_MONTH_LEAD


def _mostly_consecutive(slots: np.ndarray) -> bool:
    """Return whether slots increase, and mostly by one."""
    gaps = np.diff(slots)
    return bool(gaps.min() >= 1 and np.mean(gaps == 1) >= _MOST)


def _usual_day(days: np.ndarray, months: np.ndarray) -> DayOfMonth:
    """Return the rule that gives most of the days. Of rules that tie, the first is taken."""
    date = days - first_days(months) + 1
    usual_date = DayOfMonth(min(max(commonest(date), 1), _MONTH_END))
    rules = [
        DayOfMonth(_MONTH_END),
        usual_date,
        DayOfMonth(30),
        DayOfMonth(1, weekmask=_BUSINESS_DAYS),
        DayOfMonth(-1, weekmask=_BUSINESS_DAYS),
    ]
    if len(days) >= 4:
        weekday = commonest(weekdays_of(days))
        weekmask = "".join("1" if day == weekday else "0" for day in range(7))
        week = min(max(commonest((date - 1) // 7) + 1, 1), 4)
        rules += [DayOfMonth(week, weekmask=weekmask), DayOfMonth(-1, weekmask=weekmask)]
    best = usual_date
    most_hits = 0
    for rule in rules:
        hits = int(np.sum(rule.of(months) == days))
        if hits == len(days):
            return rule
        if hits > most_hits:
            best = rule
            most_hits = hits
    return best


def _several_a_month(days: np.ndarray) -> NamedPattern | None:
    """Find two or three fixed dates a month, from which a weekend may move a row."""
    months = months_of(days)
    ends_month = months_of(days + 1) > months
    date = np.where(ends_month, _MONTH_END, days - first_days(months) + 1)
    rows_on = np.bincount(date, minlength=_MONTH_END + 1)
    for count, name in ((2, "twice a month"), (3, "three times a month")):
        dates = np.sort(np.argsort(-rows_on, kind="stable")[:count])
        spread_out = np.diff(dates, append=dates[0] + _MONTH_END).min() >= 24 // count
        all_used = rows_on[dates].min() >= max(2, len(days) / (4 * count))
        hold_most_rows = rows_on[dates].sum() > len(days) / 2
        if spread_out and all_used and hold_most_rows:
            pattern = Monthly(rules=tuple(DayOfMonth(int(number)) for number in dates))
            placement = pattern.place(days)
            if placement.near.all() and neighbours_differ(placement.slots):
                return NamedPattern(name, pattern)
    return None


def _once_a_week(days: np.ndarray) -> NamedPattern | None:
    """Find a weekly pattern: mostly on one weekday, or on any day of mostly consecutive weeks."""
    weekday = commonest(weekdays_of(days))
    origin = MONDAY + weekday
    mostly_that_day = np.mean(weekdays_of(days) == weekday) >= _MOST
    weeks = Repeating(origin=origin, period=7).place(days).slots
    if mostly_that_day and len(days) >= 5 and neighbours_differ(weeks):
        return _every(origin + 7 * weeks[0], 7 * common_step(weeks))
    if len(days) >= 8 and _mostly_consecutive(weeks_of(days)):
        # The shift puts the borders between slots at the start of each Monday.
        pattern = Repeating(origin=origin, period=7, on_within=6, border_shift=3 - weekday)
        return NamedPattern("every week", pattern)
    return None


def _some_weekdays(days: np.ndarray) -> NamedPattern | None:
    """Find business days, or up to three separate days of every week.

    A longer or another run of days, such as Monday to Saturday, is daily data with days missing.
    """
    mostly_daily = commonest(np.diff(days)) == 1
    weekdays = tuple(np.unique(weekdays_of(days)).tolist())
    if not mostly_daily and len(weekdays) <= 3 and len(days) >= 4 * len(weekdays):
        pattern = Repeating(origin=MONDAY, period=7, offsets=weekdays)
        time_points = np.ptp(pattern.place(days).slots) + 1
        if len(days) >= 0.75 * time_points:
            names = ", ".join(calendar.day_name[day] for day in weekdays)
            return NamedPattern(f"every {names}", pattern)
    skips_weekend = max(weekdays) < calendar.SATURDAY and np.ptp(weeks_of(days)) > 0
    if skips_weekend and (mostly_daily or len(days) >= _ENOUGH_WEEKDAYS):
        pattern = Repeating(origin=MONDAY, period=7, offsets=(0, 1, 2, 3, 4))
        return NamedPattern("business days", pattern)
    return None
