"""Read dates that are written as numbers: 201501, 20150131, 2015.25 and a spreadsheet's 42005.

The name of the index or column often decides whether numbers are dates, so names are read here too.
"""

import re
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from .clock import DAY, SECOND, pandas
from .patterns import first_days, weekdays_of

# The numbers that are taken for years.
FIRST_YEAR = 1600
_LAST_YEAR = 2100

_DATE_WORDS = {"date", "datum", "fecha", "ds", "dt", "datetime", "timestamp", "yyyymm", "yyyymmdd"}
_DATE_WORDS |= {"day", "week", "month", "quarter", "period", "yearmonth", "ym", "epoch"}
_TIME_WORDS = {"t", "time", "step", "year", "yr", "hour", "minute", "second", *_DATE_WORDS}
# Words that may stand beside those without changing the meaning, as in "period_start".
_NEUTRAL_WORDS = {"id", "key", "start", "end"}

_FORMAT_BY_DIGITS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

# The day that spreadsheets count from, in days since 1970.
_SPREADSHEET_ORIGIN = -25569
# The day numbers that are taken for dates: from 1927 to the end of 2099.
_SPREADSHEET_START = 10_000
_SPREADSHEET_STOP = 73_051
# The Unix times that are taken for dates, in seconds: from 1979 to 2096.
_UNIX_START = 3e8
_UNIX_STOP = 4e9

# A decimal year stands for the start or the middle of its month or day.
_START_OR_MIDDLE = (0, 0.5)
# Rounding may have moved it by so much of a month, or of a day.
_MONTH_TOLERANCE = 0.13
_DAY_TOLERANCE = 0.2


class DecodedDates(NamedTuple):
    """Dates that were read from integers, with a warning if they may mean other dates."""

    dates: Index
    warning: str = ""


def _words_of(name: object) -> set[str]:
    """Split a name such as "startDates" into lower-case words, without their plural "s"."""
    if not isinstance(name, str):
        return set()
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)]
    return {word if word in _TIME_WORDS else word.removesuffix("s") for word in words}


def names_time(name: object) -> bool:
    """Return whether the name of an index or column says that it holds time."""
    return bool(_words_of(name) & _TIME_WORDS)


def names_only_time(name: object) -> bool:
    """Return whether a name speaks of time and nothing else, unlike "sales per day"."""
    return names_time(name) and _words_of(name) <= _TIME_WORDS | _NEUTRAL_WORDS


def names_dates(name: object) -> bool:
    """Return whether a name speaks of dates, as opposed to a count of steps."""
    return bool(_words_of(name) & _DATE_WORDS)


def are_years(numbers: np.ndarray) -> bool:
    """Return whether all numbers are in the range that is taken for years."""
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() < _LAST_YEAR + 1)


def are_whole(numbers: np.ndarray) -> bool:
    """Return whether numbers are integers, or floats that hold integers exactly."""
    if numbers.dtype.kind != "f":
        return True
    return bool(np.all(numbers % 1 == 0) and abs(numbers).max() < 2**53)


def from_digits(numbers: np.ndarray, name: object) -> DecodedDates | None:
    """Read integers that begin with their year, such as 20151, 201501 or 20150131."""
    digits = len(str(numbers.max()))
    if digits < 5:
        return None
    years, part = np.divmod(numbers, 10 ** (digits - 4))
    if not are_years(years):
        return None
    if digits in _FORMAT_BY_DIGITS:
        date_format = _FORMAT_BY_DIGITS[digits]
        dates = pandas().to_datetime(numbers.astype(str), format=date_format, errors="coerce")
        return None if dates.hasnans else DecodedDates(dates)
    if part.min() < 1:
        return None

    # What follows the year numbers a quarter, a month, a week or a day.
    words = _words_of(name)
    several_years = np.ptp(years) > 0
    seem_quarters = part.max() <= 4 and ((several_years and len(part) > 4) or "quarter" in words)
    if seem_quarters and (digits == 5 or (digits == 6 and "month" not in words)):
        warning = ""
        if digits == 6 and "quarter" not in words:
            warning = (
                f"has integers such as {numbers[0]} that never end above 04, so they are read as a "
                "year and a quarter. If they are months, convert them with pandas.to_datetime."
            )
        return DecodedDates(quarter_starts(years, part), warning)
    if digits == 6 and part.max() <= 12 and "week" not in words:
        return DecodedDates(month_starts(years, part))
    # A year that turns after its last week or day tells these from row numbers.
    seem_weeks = part.max() <= 53 and ((several_years and part.max() >= 50) or "week" in words)
    if digits == 6 and seem_weeks:
        mondays = _iso_mondays(years, part)
        if len(np.unique(mondays)) != len(np.unique(numbers)):
            return None
        return DecodedDates(_dates_of(mondays))
    if digits == 7 and part.max() <= 366 and (several_years or names_dates(name)):
        return DecodedDates(_dates_of(_new_years_days(years) + part - 1))
    return None


def from_decimal_years(numbers: np.ndarray) -> Index | None:
    """Read years with fractions as months or days, however they were rounded."""
    years = np.floor(numbers).astype(np.int64)
    fraction = numbers - years
    distinct_count = len(np.unique(numbers))

    # The digits after the point may number the quarter or the month, as in 2015.4 and 2015.12.
    for scale, parts_per_year, starts in ((10, 4, quarter_starts), (100, 12, month_starts)):
        part = np.rint(fraction * scale).astype(np.int64)
        no_more_digits = np.allclose(fraction * scale, part, atol=1e-4, rtol=0)
        if no_more_digits and np.ptp(years) > 0 and 1 <= part.min() < part.max() == parts_per_year:
            return starts(years, part)

    months = _round_to_units(numbers * 12, _MONTH_TOLERANCE, distinct_count)
    if months is not None:
        return month_starts(months // 12, months % 12 + 1)
    year_start = _new_years_days(years)
    year_length = _new_years_days(years + 1) - year_start
    days = _round_to_units(year_start + fraction * year_length, _DAY_TOLERANCE, distinct_count)
    return None if days is None else _dates_of(days)


def _round_to_units(values: np.ndarray, tolerance: float, distinct_count: int) -> np.ndarray | None:
    """Return the whole units that values mark, if all are close and distinct ones stay distinct."""
    for shift in _START_OR_MIDDLE:
        shifted = values - shift
        units = np.rint(shifted).astype(np.int64)
        if abs(shifted - units).max() <= tolerance and len(np.unique(units)) == distinct_count:
            return units
    return None


def from_serial_numbers(numbers: np.ndarray) -> Index | None:
    """Read a spreadsheet's day numbers, or Unix time, if the numbers are in their range."""
    low = numbers.min()
    high = numbers.max()
    if low >= _SPREADSHEET_START and high < _SPREADSHEET_STOP:
        seconds = np.rint((numbers.astype(float) + _SPREADSHEET_ORIGIN) * (DAY // SECOND))
        return pandas().Index(seconds.astype(np.int64).astype("M8[s]").astype("M8[us]"))
    for unit, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if low >= _UNIX_START * per_second and high < _UNIX_STOP * per_second:
            return pandas().to_datetime(numbers, unit=unit)
    return None


def month_starts(years: np.ndarray, months: np.ndarray) -> Index:
    """Return the first dates of months that are numbered from 1."""
    return _dates_of(first_days((years - 1970) * 12 + months - 1))


def quarter_starts(years: np.ndarray, quarters: np.ndarray) -> Index:
    """Return the first dates of quarters that are numbered from 1."""
    return month_starts(years, 3 * quarters - 2)


def _new_years_days(years: np.ndarray) -> np.ndarray:
    return first_days((years - 1970) * 12)


def _iso_mondays(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """Return the Mondays of ISO weeks. Week 1 is the one that holds 4 January."""
    january_4 = _new_years_days(years) + 3
    return january_4 - weekdays_of(january_4) + 7 * (weeks - 1)


def _dates_of(days: np.ndarray) -> Index:
    return pandas().Index(days.astype("M8[D]").astype("M8[us]"))
