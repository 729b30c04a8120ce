"""Signs that dates do not lie on the calendar that holds them all."""

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, show
from .calendars import Counts, Days
from .detection import Found, find_calendar, name_of
from .patterns import Months, first_days, months_of

_CHOOSE = "Give the index a frequency with asfreq() or resample()."
# With more time points than this for each row, the step may be an accident.
_SPARSE = 10
# Nothing is filled in beyond both of these.
_MOST_A_ROW, _MOST_POINTS = 100, 20_000


def check_spacing(index: Index, found: Found) -> str:
    """Refuse increasing labels that lie on no calendar, and return any lesser doubt."""
    n = len(index)
    if found.size == n:
        return found.doubt
    counts = isinstance(found.calendar, Counts)
    if not counts and not found.dense and (doubt := _strays(index, found)):
        return doubt
    if found.size <= (_MOST_A_ROW if found.dense else _SPARSE) * n:
        return found.doubt
    row = np.argmax(np.diff(found.slots))
    cause = (
        f"has uneven {'numbers' if counts else 'dates'}: the coarsest calendar that holds them "
        f"all ({name_of(found.calendar)}) has {found.size} time points for {n} rows, and its "
        f"longest gap is from {show(index[row])} to {show(index[row + 1])}."
    )
    remedy = "Give every time point a row with reindex()." if counts else _CHOOSE
    if found.size > max(_MOST_A_ROW * n, _MOST_POINTS):
        raise UnreadableError(f"{cause} {remedy}")
    return f"{cause} The others are filled in as missing. {remedy}"


def _strays(index: Index, found: Found) -> str:
    """Find a few dates that force a finer calendar on all the others."""
    steps = np.diff(found.slots) / np.median(np.diff(found.slots))
    odd = (abs(steps - np.rint(steps)) > 0.12) | (steps < 0.5)
    suspects = np.append(odd, False) | np.append(False, odd)
    if not 0 < odd.sum() <= max(2, len(index) // 8) or np.sum(~suspects) < 5:
        return ""
    usual = find_calendar(index[~suspects])
    if not usual.dense or 3 * usual.size > 2 * found.size:
        return ""
    labels = [
        usual.calendar.stamps(slot, slot + 1)[0]
        for slot in getattr(usual.calendar.place(index[suspects]), "slots", ())
    ]
    stray = index[suspects][
        np.argmax([abs(a - b) for a, b in zip(index[suspects], labels, strict=True)])
    ]
    cause = (
        f"has uneven dates: {show(stray)} is off the calendar of most others "
        f"({name_of(usual.calendar)})."
    )
    # Quarters that turn into months, or alternate days into days, are still plausible.
    monthly = isinstance(getattr(found.calendar, "pattern", None), Months)
    if monthly or (isinstance(found.calendar, Days) and found.size <= 4 * len(index)):
        return f"{cause} All are read as {name_of(found.calendar)}. Check that date. {_CHOOSE}"
    raise UnreadableError(f"{cause} Correct or drop that row. {_CHOOSE}")


def check_far(given: Index, index: Index, found: Found) -> str:
    """Notice a wrong year: a long gap before an end row, or in rows that are otherwise in order."""
    n = len(index)
    if n < 8 or found.size == n:
        return ""
    gaps = np.diff(found.slots)
    row, forward = int(np.argmax(gaps)), int(np.sum(given[1:] > given[:-1]))
    alone = min(row + 1, n - row - 1) <= 2 and 2 * gaps[row] > found.size
    misplaced = 0 < min(forward, n - 1 - forward) <= 2 and gaps[row] > n / 4
    if not (alone or misplaced) or gaps[row] < 12 * np.median(gaps):
        return ""
    return (
        f"has no rows between {show(index[row])} and {show(index[row + 1])}, so {gaps[row] - 1} "
        "are filled in as missing. Check those dates for a wrong year or century. If they are "
        "right, give every time point a row with asfreq() or reindex()."
    )


def check_periods(index: Index, found: Found) -> str:
    """Notice periods that are shorter than the step of their rows."""
    if len(index) < 6 or found.size == len(index):
        return ""
    coarse = find_calendar(index.to_timestamp())
    if coarse.size >= found.size or not coarse.dense:
        return ""
    return (
        f"has a period {name_of(found.calendar)}, so {found.size - len(index)} rows are filled in "
        f"as missing, but its rows lie on a coarser calendar ({name_of(coarse.calendar)}). For "
        "that one use to_timestamp(), and otherwise give every period a row with reindex()."
    )


def check_parser(index: Index) -> str:
    """Notice what a parser makes of integers, and of one year's months with the day first."""
    first, last = index.min(), index.max()
    if index.unit == "ns" and first.value >= 1600 and last.value < 5e9:
        return (
            f"has dates in the first seconds of 1970, as if integers such as {first.value} had "
            "been parsed as nanoseconds. Leave them as integers, or pass format= or unit=."
        )
    days = len(index) == 12 and first.is_year_start and (last - first).days == 11
    return days * (
        "runs from 1 to 12 January, as the months of a year do when day and month are swapped. "
        "Parse them again with format= or dayfirst=. If they are right, confirm that with asfreq()."
    )


def in_order(index: Index) -> bool:
    """Whether labels run one way."""
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def extent(index: Index) -> float:
    """The number of time points that dates span, in any order and with any repeated."""
    distinct = index.dropna().unique().sort_values()
    return find_calendar(distinct).size if len(distinct) > 1 else 1


def check_swap(index: Index, size: int) -> str:
    """Notice dates, in the order given, that are more regular with day and month exchanged.

    A parser exchanges all of them, or only those that it can: the first twelve days of a month.
    """
    local = index.tz_localize(None)
    days = local.to_numpy().astype("M8[D]").astype(np.int64)
    years, month = np.divmod(months_of(days), 12)
    date = days - first_days(years * 12 + month)
    other = np.where(date < 12, first_days(years * 12 + date) + month, days)
    # Exchanged dates have long gaps or are out of order, and most others need no closer look.
    ordered, span = in_order(index), np.ptp(days)
    if (
        len(index) < 5
        or np.array_equal(other, days)
        or (ordered and np.diff(np.sort(days)).max() < 18)
    ):
        return ""
    swapped = local + (other - days).astype("m8[D]")
    untangled = not ordered and in_order(swapped)
    if not swapped.is_unique or not (untangled or date.max() < 12 or np.ptp(other) < span):
        return ""
    fewer = extent(swapped)
    if not ((untangled and fewer <= size) or (2 * fewer <= size and fewer <= 2 * len(index))):
        return ""
    row = np.argmax(other != days)
    cause = (
        f"seems to have day and month swapped: the dates are more regular if {show(local[row])} is "
        f"{show(swapped[row])}. Parse them again with format= or dayfirst=, or leave them as text."
    )
    if not index.is_monotonic_increasing:
        raise UnreadableError(f"{cause} If they are right, use sort_index().")
    return f"{cause} If they are right, confirm their step with asfreq()."
