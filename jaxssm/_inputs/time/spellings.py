"""Turn labels in any spelling into dates or numbers, row for row. All time is read through here."""

import datetime
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import format_label
from .calendars import DayCalendar, TickCalendar
from .clock import MINUTE, is_dated, pandas
from .detection import detect_calendar
from .numbers import (
    are_whole,
    are_years,
    from_decimal_years,
    from_digits,
    from_serial_numbers,
    month_starts,
    names_dates,
    names_only_time,
    quarter_starts,
)
from .patterns import Monthly
from .plausibility import count_time_points, is_monotonic
from .text import as_dates, as_durations, as_numbers, clean_text, look_like_dates, skips_a_step

_AS_GIVEN = "so its rows are taken in the order given, without gaps."
# A year in which every day and month make a date.
_LEAP_YEAR = 2000
# A range that reaches below this spells no dates.
_SMALL_NUMBER = 1000
# A spreadsheet's day numbers are below this, and Unix times are above it.
_DAY_NUMBER_LIMIT = 1e8


class Interpretation(NamedTuple):
    """What some labels can mean.

    Attributes:
        readings: Dates, periods, durations or numbers, missing where a label is none of those.
            There is no reading of labels that are only names.
        ambiguous: Whether the readings are equally good. If not, the first is meant, and the others
            serve only to match rows that are labelled in their way.
        warning: What to tell the user.
    """

    readings: tuple[Index, ...]
    ambiguous: bool = False
    warning: str = ""

    @property
    def means_dates(self) -> bool:
        """Whether the first reading holds dates, periods or durations."""
        return bool(self.readings) and is_dated(self.readings[0])


_ONLY_NAMES = Interpretation(readings=())


def interpret(index: Index) -> Interpretation:
    """Find every way in which an index can be read as time."""
    pd = pandas()
    if is_dated(index) or not len(index):
        return Interpretation(readings=(index,))
    if isinstance(index, pd.RangeIndex) and min(index.start, index.stop) < _SMALL_NUMBER:
        return Interpretation(readings=(index,))
    if isinstance(index, pd.MultiIndex):
        return _interpret_levels(index)
    if isinstance(index, pd.IntervalIndex):
        return interpret(index.left) if is_dated(index.left) else _ONLY_NAMES
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return _interpret_numbers(index)
    codes, distinct = pd.factorize(index)
    return _expand(_interpret_distinct(distinct.rename(index.name)), codes, index.name)


def read_time(index: Index) -> tuple[Index | None, str]:
    """Choose the most likely reading of an index, if it has any, and return it with any warning."""
    interpretation = interpret(index)
    readings = interpretation.readings
    if not interpretation.ambiguous:
        return (readings[0] if readings else None), interpretation.warning
    scores = [_irregularity(dates) for dates in readings]
    best, second = np.argsort(scores, kind="stable")[:2]
    if scores[second] >= 2 * scores[best]:
        return readings[best], ""
    row = np.argmax((readings[best] != readings[second]) & readings[best].notna())
    return readings[best], (
        f"does not settle the order of day and month: {index[row]!r} is read as "
        f"{format_label(readings[best][row])}, but may be {format_label(readings[second][row])}. "
        "Convert it with pandas.to_datetime(..., format=...)."
    )


def _irregularity(dates: Index) -> int:
    """Score a reading. The wrong order of day and month scatters dates, or breaks their order."""
    penalty = 1 if is_monotonic(dates.dropna()) else 2
    return penalty * count_time_points(dates)


def _expand(interpretation: Interpretation, codes: np.ndarray, name: object) -> Interpretation:
    """Give each reading one entry for each code: the one at that position, or missing for -1."""

    def expand(reading: Index) -> Index:
        if not np.any(codes < 0):
            return reading.take(codes).rename(name)
        if not is_dated(reading):
            reading = reading.astype(float)
        return reading.take(codes, fill_value=np.nan).rename(name)

    return interpretation._replace(readings=tuple(map(expand, interpretation.readings)))


def _with_missing(interpretation: Interpretation, present: np.ndarray) -> Interpretation:
    """Extend the readings of the labels that are `present` with missing entries for the others."""
    codes = np.where(present, np.cumsum(present) - 1, -1)
    return _expand(interpretation, codes, name=None)


def _interpret_distinct(labels: Index) -> Interpretation:
    """Interpret labels of any dtype, of which none is missing."""
    pd = pandas()
    cells = labels.tolist()
    if not cells:
        return _ONLY_NAMES
    retyped = pd.Index(cells, name=labels.name, tupleize_cols=False)
    if is_dated(retyped):
        return Interpretation(readings=(retyped,))
    if retyped.dtype.kind in "iuf":
        return _interpret_numbers(retyped) if np.isfinite(retyped).all() else _ONLY_NAMES
    is_span = np.array([isinstance(cell, pd.Period | datetime.timedelta) for cell in cells])
    if is_span.mean() > 0.5:
        spans = pd.Index(retyped[is_span].tolist())
        if is_dated(spans):
            return _with_missing(Interpretation(readings=(spans,)), is_span)
    return _interpret_as_text(cells, labels.name)


def _interpret_as_text(cells: list[object], name: object) -> Interpretation:
    """Interpret labels by the text that they print as."""
    texts = [clean_text(cell) for cell in cells]
    numbers = as_numbers(texts)
    if numbers is not None:
        present = np.isfinite(numbers)
        interpretation = _interpret_numbers(pandas().Index(numbers[present], name=name))
        return _with_missing(interpretation, present)
    durations = as_durations(texts)
    if durations is not None:
        return Interpretation(readings=(durations,))

    readings = as_dates(texts)
    if _lack_a_year(texts, readings) or (not readings and skips_a_step(texts)):
        return Interpretation(
            readings=(),
            warning=f"has times without a year, such as {cells[0]!r}, {_AS_GIVEN} Give it whole "
            "dates, or integers.",
        )
    if readings:
        return Interpretation(readings=tuple(readings), ambiguous=len(readings) > 1)
    if look_like_dates(texts):
        return Interpretation(
            readings=(),
            warning=f"looks like dates, but {cells[0]!r} cannot be read as one, {_AS_GIVEN} "
            "Convert it with pandas.to_datetime(..., format=...).",
        )
    return _ONLY_NAMES


def _lack_a_year(texts: list[str], as_months: list[Index]) -> bool:
    """Return whether labels such as "Mar 15" are more regular as days of one year than as months.

    `as_months` has the readings of the labels as they stand.
    """
    if not as_dates([f"{texts[0]} {_LEAP_YEAR}"]):
        return False
    as_days = as_dates([f"{text} {_LEAP_YEAR}" for text in texts])
    if not as_days or all(dates.day.max() == 1 for dates in as_days):
        return False
    read_as_days = as_days[0].notna().sum()
    read_as_months = as_months[0].notna().sum() if as_months else 0
    if read_as_days != read_as_months:
        return bool(read_as_days > read_as_months)
    months = min(as_months, key=count_time_points)
    points_as_months = count_time_points(months)
    points_as_days = min(map(count_time_points, as_days))
    if points_as_days != points_as_months:
        return points_as_days < points_as_months
    return bool(months.year.nunique() > 1)


def _interpret_numbers(index: Index) -> Interpretation:
    """Interpret finite numbers. One of the readings is always the numbers themselves."""
    numbers = np.asarray(index)
    name = index.name
    whole = are_whole(numbers)
    if whole:
        numbers = numbers.astype(np.int64)
        if decoded := from_digits(numbers, name):
            readings = (decoded.dates.rename(name), index)
            return Interpretation(readings=readings, warning=decoded.warning)
        if are_years(numbers):
            januaries = month_starts(numbers, np.ones_like(numbers))
            return Interpretation(readings=(index, januaries.rename(name)))
    elif are_years(numbers):
        dates = from_decimal_years(numbers)
        if dates is not None:
            return Interpretation(readings=(dates.rename(name), index))

    dates = from_serial_numbers(numbers)
    if dates is None:
        return Interpretation(readings=(index,))
    whole_days = whole and numbers.max() < _DAY_NUMBER_LIMIT
    if names_dates(name) or _shows_a_calendar(dates, whole_days):
        return Interpretation(readings=(dates.rename(name), index))
    return Interpretation(readings=(index, dates.rename(name)))


def _shows_a_calendar(dates: Index, whole_days: bool) -> bool:
    """Return whether serial numbers make a pattern that counts and row numbers would not."""
    distinct = dates.unique().sort_values()
    if len(distinct) < 4:
        return False
    detection = detect_calendar(distinct)
    calendar = detection.calendar
    assert isinstance(calendar, TickCalendar | DayCalendar)
    pattern = calendar.pattern
    if isinstance(pattern, Monthly):
        return detection.exact or (detection.size <= 1.2 * len(distinct) and len(distinct) >= 12)
    if not whole_days:
        round_step = isinstance(calendar, DayCalendar) or pattern.period % MINUTE == 0
        return detection.dense and round_step
    # Consecutive days look like any count, but weeks and business days do not.
    weekly = pattern.period % 7 == 0 and (len(pattern.offsets) == 1 or len(distinct) >= 20)
    return weekly and detection.exact


def _interpret_levels(index: Index) -> Interpretation:
    """Interpret a MultiIndex as the parts of a date, or by the only level that changes."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    complete = np.all([level.notna() for level in levels], axis=0)
    if complete.any() and not complete.all():
        return _with_missing(_interpret_levels(index[complete]), complete)

    all_whole = all(level.dtype.kind in "iuf" and are_whole(np.asarray(level)) for level in levels)
    if all_whole and are_years(np.asarray(levels[0])):
        joined = _join_numeric_levels(levels, last_name=str(index.names[-1]).lower())
    else:
        joined = _join_other_levels(levels)
    if joined.readings:
        return joined

    changing = [level for level in levels if level.nunique() > 1]
    if len(changing) == 1:
        interpretation = interpret(changing[0])
        if interpretation.means_dates:
            return interpretation
    if any(is_dated(level) or names_only_time(level.name) for level in levels):
        return Interpretation(
            readings=(),
            warning="has time among its levels, but its rows are taken in the order given, without "
            "gaps. Keep the dates alone with droplevel() or unstack(), or pass a long frame to "
            "fit_many.",
        )
    return _ONLY_NAMES


def _join_numeric_levels(levels: list[Index], last_name: str) -> Interpretation:
    """Join years with one or two more levels, such as a quarter, or a month and a day."""
    years, *parts = (np.asarray(level, np.int64) for level in levels)
    if len(parts) == 1 and last_name.startswith("q") and 1 <= parts[0].min() <= parts[0].max() <= 4:
        return Interpretation(readings=(quarter_starts(years, parts[0]),))
    if 1 <= len(parts) <= 2 and all(part.max() < 100 for part in parts):
        digits = years
        for part in parts:
            digits = 100 * digits + part
        if decoded := from_digits(digits, last_name):
            return Interpretation(readings=(decoded.dates,), warning=decoded.warning)
    return _ONLY_NAMES


def _join_other_levels(levels: list[Index]) -> Interpretation:
    """Join dates with their times of day, or years with the names of their months or quarters."""
    first = interpret(levels[0])
    last = interpret(levels[-1])
    if len(levels) == 2 and first.readings and last.readings:
        times = last.readings[0]
        if first.readings[0].dtype.kind != "M" or times.dtype.kind != "m":
            return _ONLY_NAMES
        return first._replace(readings=tuple(days + times.to_numpy() for days in first.readings))
    if not first.readings or first.means_dates:
        return _ONLY_NAMES
    rows = zip(*levels, strict=True)
    texts = [" ".join(str(cell).removesuffix(".0") for cell in row) for row in rows]
    joined = interpret(pandas().Index(texts))
    return joined if joined.means_dates else _ONLY_NAMES
