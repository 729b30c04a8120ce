"""Dates that are written as numbers: 201501, 20150131, 2015.25 and a spreadsheet's 42005."""

import re

import numpy as np

from ..._base.extras import Index
from .clock import DAY, SECOND, pandas
from .patterns import first_days, weekdays_of

_DATE_WORDS = {"date", "datum", "fecha", "ds", "dt", "datetime", "timestamp", "yyyymm", "yyyymmdd"}
_DATE_WORDS |= {"day", "week", "month", "quarter", "period", "yearmonth", "ym", "epoch"}
_TIME_WORDS = {"t", "time", "step", "year", "yr", "hour", "minute", "second", *_DATE_WORDS}
_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# The day that spreadsheets count from, in days since 1970.
_SPREADSHEET_ORIGIN = -25569


def _words(name: object) -> set[str]:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name) if isinstance(name, str) else []
    return {w if w in _TIME_WORDS else w.removesuffix("s") for w in map(str.lower, words)}


def names_time(name: object) -> bool:
    """Whether the name of an index or column says that it holds time."""
    return bool(_words(name) & _TIME_WORDS)


def names_only_time(name: object) -> bool:
    """Whether it says nothing else, unlike "sales per day"."""
    return names_time(name) and _words(name) <= _TIME_WORDS | {"id", "key", "start", "end"}


def names_dates(name: object) -> bool:
    """Whether it says that it holds dates, as opposed to a count."""
    return bool(_words(name) & _DATE_WORDS)


def are_years(numbers: np.ndarray) -> bool:
    """Whether numbers are in the range that is taken for years."""
    return bool(numbers.min() >= 1600 and numbers.max() < 2101)


def are_whole(numbers: np.ndarray) -> bool:
    """Whether numbers have no fractions."""
    return numbers.dtype.kind != "f" or bool(
        np.all(numbers % 1 == 0) and abs(numbers).max() < 2**53
    )


def from_digits(numbers: np.ndarray, name: object) -> tuple[Index, str] | None:
    """Dates from integers that begin with their year, and any doubt about the rest of them."""
    digits = len(str(numbers.max()))
    if digits < 5 or not are_years(years := numbers // 10 ** (digits - 4)):
        return None
    rest, turns = numbers % 10 ** (digits - 4), np.ptp(years) > 0
    if digits in _FORMATS:
        dates = pandas().to_datetime(numbers.astype(str), format=_FORMATS[digits], errors="coerce")
        return None if dates.hasnans else (dates, "")
    if rest.min() < 1:
        return None
    said = _words(name)
    if digits in (5, 6) and rest.max() <= 4 and ((turns and len(rest) > 4) or "quarter" in said):
        doubt = (
            f"has integers such as {numbers[0]} that never end above 04, so they are read as a "
            "year and a quarter. If they are months, convert them with pandas.to_datetime."
        )
        if digits == 5 or "month" not in said:
            return of_months(years, 3 * rest - 2), doubt * (digits == 6 and "quarter" not in said)
    if digits == 6 and rest.max() <= 12 and "week" not in said:
        return of_months(years, rest), ""
    january = first_days((years - 1970) * 12)
    # A year that turns after its last week or day tells these from row numbers.
    if digits == 6 and rest.max() <= 53 and ((turns and rest.max() >= 50) or "week" in said):
        mondays = january + 3 - weekdays_of(january + 3) + 7 * (rest - 1)
        distinct = len(np.unique(mondays)) == len(np.unique(numbers))
        return (_of_days(mondays), "") if distinct else None
    if digits == 7 and rest.max() <= 366 and (turns or names_dates(name)):
        return _of_days(january + rest - 1), ""
    return None


def from_decimal_years(numbers: np.ndarray) -> Index | None:
    """The months or days that years with fractions stand for, however these were rounded."""
    years = np.floor(numbers).astype(np.int64)
    fraction, count = numbers - years, len(np.unique(numbers))
    # The digits after the point may number the quarter or the month, as in 2015.4 and 2015.12.
    for scale, most, months in ((10, 4, 3), (100, 12, 1)):
        part = np.rint(fraction * scale).astype(np.int64)
        written = np.allclose(fraction * scale, part, atol=1e-4, rtol=0)
        if written and np.ptp(years) and 1 <= part.min() < part.max() == most:
            return of_months(years, (part - 1) * months + 1)
    for shift in (0, 0.5):
        exact = numbers * 12 - shift
        month = np.rint(exact).astype(np.int64)
        if abs(exact - month).max() <= 0.13 and len(np.unique(month)) == count:
            return of_months(month // 12, month % 12 + 1)
    start, end = first_days((years - 1970) * 12), first_days((years - 1969) * 12)
    for shift in (0, 0.5):
        exact = start + fraction * (end - start) - shift
        day = np.rint(exact).astype(np.int64)
        if abs(exact - day).max() <= 0.2 and len(np.unique(day)) == count:
            return _of_days(day)
    return None


def from_counts(numbers: np.ndarray) -> Index | None:
    """Dates from a spreadsheet's days, or from Unix time, if the numbers are in their range."""
    low, high = numbers.min(), numbers.max()
    if low >= 10_000 and high < 73_051:
        seconds = np.rint((numbers.astype(float) + _SPREADSHEET_ORIGIN) * (DAY // SECOND))
        return pandas().Index(seconds.astype(np.int64).astype("M8[s]").astype("M8[us]"))
    for unit, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if low >= 3e8 * size and high < 4e9 * size:
            return pandas().to_datetime(numbers, unit=unit)
    return None


def of_months(years: np.ndarray, months: np.ndarray) -> Index:
    """The first days of months that are numbered from 1."""
    return _of_days(first_days((years - 1970) * 12 + months - 1))


def _of_days(days: np.ndarray) -> Index:
    return pandas().Index(days.astype("M8[D]").astype("M8[us]"))
