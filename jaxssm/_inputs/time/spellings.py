"""The one reader of time: from labels in any spelling to dates or numbers, row for row."""

import datetime
from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import show
from .calendars import Days
from .clock import MINUTE, is_dated, pandas
from .detection import find_calendar
from .numbers import (
    are_whole,
    are_years,
    from_counts,
    from_decimal_years,
    from_digits,
    names_dates,
    names_only_time,
    of_months,
)
from .patterns import Repeating
from .plausibility import extent, in_order
from .text import as_dates, as_durations, as_numbers, has_years, skips_a_step, tidy

_AS_GIVEN = "so its rows are taken in the order given, without gaps."
_LEAP_YEAR = 2000


class Spelled(NamedTuple):
    """What some labels can mean.

    Attributes:
        readings: Dates, periods, durations or numbers, missing where a label is none of those.
            There is no reading of labels that are only names.
        open: Whether the readings are equally good. If not, the first is meant, and the others
            serve only to match rows that are labelled in their way.
        doubt: What to tell the user.
    """

    readings: tuple[Index, ...]
    open: bool = False
    doubt: str = ""


def spell(index: Index) -> Spelled:
    """The meanings of an index."""
    pd = pandas()
    if is_dated(index) or not len(index):
        return Spelled((index,))
    if isinstance(index, pd.RangeIndex) and min(index.start, index.stop) < 1000:
        return Spelled((index,))
    if isinstance(index, pd.MultiIndex):
        return _of_levels(index)
    if isinstance(index, pd.IntervalIndex):
        return spell(index.left) if is_dated(index.left) else Spelled(())
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return _of_numbers(index)
    codes, distinct = pd.factorize(index)
    found = _of_distinct(distinct.rename(index.name))
    return found._replace(readings=tuple(_spread(x, codes, index.name) for x in found.readings))


def read_time(index: Index) -> tuple[Index | None, str]:
    """The meaning of an index that has no other to settle it, and any doubt about that."""
    readings, undecided, doubt = spell(index)
    if not undecided:
        return next(iter(readings), None), doubt
    # The wrong order of day and month scatters the dates, or breaks their order.
    scores = [extent(x) * (1 if in_order(x.dropna()) else 2) for x in readings]
    best, second = np.argsort(scores, kind="stable")[:2]
    if scores[second] >= 2 * scores[best]:
        return readings[best], ""
    row = np.argmax((readings[best] != readings[second]) & readings[best].notna())
    return readings[best], (
        f"does not settle the order of day and month: {index[row]!r} is read as "
        f"{show(readings[best][row])}, but may be {show(readings[second][row])}. Convert it with "
        "pandas.to_datetime(..., format=...)."
    )


def _spread(distinct: Index, codes: np.ndarray, name: object) -> Index:
    """One entry for each code, and a missing one for -1."""
    if not np.any(codes < 0):
        return distinct.take(codes).rename(name)
    distinct = distinct if is_dated(distinct) else distinct.astype(float)
    return distinct.take(codes, fill_value=np.nan).rename(name)


def _of_distinct(labels: Index) -> Spelled:
    """The meanings of labels of any dtype, of which none is missing."""
    pd, cells = pandas(), labels.tolist()
    if not cells:
        return Spelled(())
    plain = pd.Index(cells, name=labels.name, tupleize_cols=False)
    if is_dated(plain):
        return Spelled((plain,))
    if plain.dtype.kind in "iuf":
        return _of_numbers(plain) if np.isfinite(plain).all() else Spelled(())
    timed = np.array([isinstance(x, pd.Period | datetime.timedelta) for x in cells])
    if timed.mean() > 0.5 and is_dated(kept := pd.Index(plain[timed].tolist())):
        return Spelled((_spread(kept, np.where(timed, np.cumsum(timed) - 1, -1), None),))
    texts = list(map(tidy, cells))
    if (numbers := as_numbers(texts)) is not None:
        known = np.isfinite(numbers)
        found = _of_numbers(pd.Index(numbers[known], name=labels.name))
        codes = np.where(known, np.cumsum(known) - 1, -1)
        return found._replace(readings=tuple(_spread(x, codes, None) for x in found.readings))
    if (durations := as_durations(texts)) is not None:
        return Spelled((durations,))
    dates = as_dates(texts)
    if _lack_a_year(texts, dates) or (not dates and skips_a_step(texts)):
        cause = f"has times without a year, such as {cells[0]!r}"
        return Spelled((), doubt=f"{cause}, {_AS_GIVEN} Give it whole dates, or integers.")
    if dates:
        return Spelled(tuple(dates), len(dates) > 1)
    doubt = (
        f"looks like dates, but {cells[0]!r} cannot be read as one, {_AS_GIVEN} Convert it with "
        "pandas.to_datetime(..., format=...)."
    )
    return Spelled((), doubt=doubt * has_years(texts))


def _lack_a_year(texts: list[str], dates: list[Index]) -> bool:
    """Whether the likes of "Mar 15" are more regular as days of one year than as these months."""
    if not as_dates([f"{texts[0]} {_LEAP_YEAR}"]):
        return False
    days = as_dates([f"{text} {_LEAP_YEAR}" for text in texts])
    if not days or all(x.day.max() == 1 for x in days):
        return False
    if more := days[0].notna().sum() - (dates[0].notna().sum() if dates else 0):
        return bool(more > 0)
    best, fewest = min(dates, key=extent), min(map(extent, days))
    return bool(fewest < extent(best) or (fewest == extent(best) and best.year.nunique() > 1))


def _of_numbers(index: Index) -> Spelled:
    numbers, name = np.asarray(index), index.name
    if whole := are_whole(numbers):
        numbers = numbers.astype(np.int64)
        if coded := from_digits(numbers, name):
            return Spelled((coded[0].rename(name), index), doubt=coded[1])
    elif are_years(numbers) and (dates := from_decimal_years(numbers)) is not None:
        return Spelled((dates.rename(name), index))
    if whole and are_years(numbers):
        return Spelled((index, of_months(numbers, np.ones_like(numbers)).rename(name)))
    if (dates := from_counts(numbers)) is None:
        return Spelled((index,))
    meant = names_dates(name) or _shows_a_calendar(dates, whole and numbers.max() < 1e8)
    return Spelled((dates.rename(name), index) if meant else (index, dates.rename(name)))


def _shows_a_calendar(dates: Index, days: bool) -> bool:
    """Whether numbers make dates of a kind that counts and row numbers would not."""
    distinct = dates.unique().sort_values()
    if len(distinct) < 4:
        return False
    found = find_calendar(distinct)
    pattern = vars(found.calendar)["pattern"]
    if isinstance(found.calendar, Days) and not isinstance(pattern, Repeating):
        return found.exact or (found.size <= 1.2 * len(distinct) and len(distinct) >= 12)
    if not days:
        return found.dense and (pattern.period % MINUTE == 0 or isinstance(found.calendar, Days))
    weekly = pattern.period % 7 == 0 and (len(pattern.offsets) == 1 or len(distinct) >= 20)
    return weekly and found.exact


def _joined(levels: list[Index]) -> Spelled:
    """Dates with their times of day, or years with the names of their months or quarters."""
    first, second = spell(levels[0]), spell(levels[-1])
    if len(levels) == 2 and first.readings and second.readings:
        if first.readings[0].dtype.kind + second.readings[0].dtype.kind == "Mm":
            return first._replace(
                readings=tuple(x + second.readings[0].to_numpy() for x in first.readings)
            )
        return Spelled(())
    if not first.readings or is_dated(first.readings[0]):
        return Spelled(())
    texts = [" ".join(str(x).removesuffix(".0") for x in row) for row in zip(*levels, strict=True)]
    found = spell(pandas().Index(texts))
    return found if found.readings and is_dated(found.readings[0]) else Spelled(())


def _of_levels(index: Index) -> Spelled:
    """A date in parts, such as a year and a month, or the only level that changes."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    known = np.all([x.notna() for x in levels], axis=0)
    if known.any() and not known.all():
        found, codes = _of_levels(index[known]), np.where(known, np.cumsum(known) - 1, -1)
        return found._replace(readings=tuple(_spread(x, codes, None) for x in found.readings))
    if all(x.dtype.kind in "iuf" and are_whole(np.asarray(x)) for x in levels) and are_years(
        np.asarray(levels[0])
    ):
        year, *parts = (np.asarray(x, np.int64) for x in levels)
        name = str(index.names[-1]).lower()
        if len(parts) == 1 and name.startswith("q") and 1 <= parts[0].min() <= parts[0].max() <= 4:
            return Spelled((of_months(year, 3 * parts[0] - 2),))
        if 1 <= len(parts) <= 2 and max(map(np.max, parts)) < 100:
            for part in parts:
                year = 100 * year + part
            if coded := from_digits(year, name):
                return Spelled((coded[0],), doubt=coded[1])
    elif (joined := _joined(levels)).readings:
        return joined
    changing = [x for x in levels if x.nunique() > 1]
    found = spell(changing[0]) if len(changing) == 1 else Spelled(())
    if found.readings and is_dated(found.readings[0]):
        return found
    doubt = (
        "has time among its levels, but its rows are taken in the order given, without gaps. "
        "Keep the dates alone with droplevel() or unstack(), or pass a long frame to fit_many."
    )
    return Spelled((), doubt=doubt * any(is_dated(x) or names_only_time(x.name) for x in levels))
