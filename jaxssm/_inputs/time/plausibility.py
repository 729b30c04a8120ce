"""Look for signs that dates are mistaken, although some calendar holds them all.

Each check returns a warning, or "" if it has none. Some raise `UnreadableError` in clear cases.
"""

from collections.abc import Callable

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, format_label
from .calendars import Calendar, DayCalendar, NumberCalendar
from .detection import Detection, describe_calendar, detect_calendar
from .numbers import FIRST_YEAR
from .patterns import Monthly, first_days, months_of

_SET_FREQUENCY = "Give the index a frequency with asfreq() or resample()."
# With more time points than this for each row, an uncommon step may be an accident.
_SPARSE_POINTS_PER_ROW = 10
# Nothing is filled in beyond both of these.
_MAX_POINTS_PER_ROW = 100
_MAX_POINTS = 20_000
# The most time points that are filled in on a calendar that is known, and so not in doubt.
MAX_FILLED = 1_000_000
# Up to so many pass without a warning.
_QUIETLY_FILLED = 1000
# A gap is odd if it misses a multiple of the median gap by this share. Months vary by less.
_ODD_GAP = 0.12
# Sorted dates whose day and month are swapped have a gap of at least so many days.
_SWAPPED_GAP = 18


def check_spacing(index: Index, detection: Detection) -> str:
    """Refuse increasing labels that are too uneven for their calendar, or warn of them."""
    n = len(index)
    if detection.size == n:
        return detection.warning
    numeric = isinstance(detection.calendar, NumberCalendar)
    if not numeric and not detection.dense and (warning := _check_strays(index, detection)):
        return warning
    points_per_row = _MAX_POINTS_PER_ROW if detection.dense else _SPARSE_POINTS_PER_ROW
    if detection.size <= points_per_row * n:
        return detection.warning
    row = np.argmax(np.diff(detection.slots))
    cause = (
        f"has uneven {'numbers' if numeric else 'dates'}: the coarsest calendar that holds them "
        f"all ({describe_calendar(detection.calendar)}) has {detection.size} time points for {n} "
        f"rows, and its longest gap is from {format_label(index[row])} to "
        f"{format_label(index[row + 1])}."
    )
    remedy = "Give every time point a row with reindex()." if numeric else _SET_FREQUENCY
    if detection.size > max(_MAX_POINTS_PER_ROW * n, _MAX_POINTS):
        raise UnreadableError(f"{cause} {remedy}")
    return f"{cause} The others are filled in as missing. {remedy}"


def check_filling(slots: np.ndarray, rows: int, label_of: Callable[[int], object]) -> str:
    """Refuse or warn of increasing labels that are far apart on a known calendar.

    Args:
        slots: The slot of each label.
        rows: The number of rows in all, which may include some that came before these.
        label_of: Gives the label at a position in `slots`.
    """
    filled = int(slots[-1] - slots[0]) + 1 - len(slots)
    if filled <= max(_SPARSE_POINTS_PER_ROW * rows, _QUIETLY_FILLED):
        return ""
    row = int(np.argmax(np.diff(slots)))
    cause = (
        f"has no rows between {format_label(label_of(row))} and {format_label(label_of(row + 1))}"
    )
    remedy = "Check those dates. If they are right, give every time point a row with reindex()."
    if filled > MAX_FILLED:
        raise UnreadableError(
            f"{cause}. That leaves {filled} time points to fill in, and the limit is "
            f"{MAX_FILLED}. {remedy}"
        )
    return f"{cause}, so {filled} are filled in as missing. {remedy}"


def _check_strays(index: Index, detection: Detection) -> str:
    """Refuse or warn of a few dates that force a finer calendar on all the others."""
    gaps = np.diff(detection.slots)
    relative_gaps = gaps / np.median(gaps)
    odd = (abs(relative_gaps - np.rint(relative_gaps)) > _ODD_GAP) | (relative_gaps < 0.5)
    # The dates at both ends of an odd gap are suspect.
    suspect = np.append(odd, False) | np.append(False, odd)
    few_are_odd = 0 < odd.sum() <= max(2, len(index) // 8)
    if not few_are_odd or np.sum(~suspect) < 5:
        return ""
    usual = detect_calendar(index[~suspect])
    much_coarser = 3 * usual.size <= 2 * detection.size
    if not usual.dense or not much_coarser:
        return ""
    stray = _furthest_off(usual.calendar, index[suspect])
    cause = (
        f"has uneven dates: {format_label(stray)} is off the calendar of most others "
        f"({describe_calendar(usual.calendar)})."
    )
    # Quarters that turn into months, or alternate days into days, are still plausible.
    calendar = detection.calendar
    if isinstance(calendar, DayCalendar) and (
        isinstance(calendar.pattern, Monthly) or detection.size <= 4 * len(index)
    ):
        reading = describe_calendar(calendar)
        return f"{cause} All are read as {reading}. Check that date. {_SET_FREQUENCY}"
    raise UnreadableError(f"{cause} Correct or drop that row. {_SET_FREQUENCY}")


def _furthest_off(calendar: Calendar, dates: Index) -> object:
    """Return the date that is furthest from the label of its slot."""
    placement = calendar.place(dates)
    assert placement is not None
    distances = [
        abs(date - calendar.labels(slot, slot + 1)[0])
        for date, slot in zip(dates, placement.slots, strict=True)
    ]
    return dates[np.argmax(distances)]


def check_wrong_year(unsorted: Index, index: Index, detection: Detection) -> str:
    """Warn of a long gap that cuts off a row or two, or that splits rows given almost in order.

    `unsorted` has the labels in the order given, and `index` has them in increasing order.
    """
    n = len(index)
    if n < 8 or detection.size == n:
        return ""
    gaps = np.diff(detection.slots)
    row = int(np.argmax(gaps))
    longest = gaps[row]
    rows_cut_off = min(row + 1, n - row - 1)
    rises = int(np.sum(unsorted[1:] > unsorted[:-1]))
    breaks_in_order = min(rises, n - 1 - rises)
    isolated = rows_cut_off <= 2 and 2 * longest > detection.size
    misplaced = 0 < breaks_in_order <= 2 and longest > n / 4
    if not (isolated or misplaced) or longest < 12 * np.median(gaps):
        return ""
    return (
        f"has no rows between {format_label(index[row])} and {format_label(index[row + 1])}, so "
        f"{longest - 1} are filled in as missing. Check those dates for a wrong year or century. "
        "If they are right, give every time point a row with asfreq() or reindex()."
    )


def check_periods(index: Index, detection: Detection) -> str:
    """Warn of periods that are shorter than the step between their rows."""
    if len(index) < 6 or detection.size == len(index):
        return ""
    coarse = detect_calendar(index.to_timestamp())
    if coarse.size >= detection.size or not coarse.dense:
        return ""
    return (
        f"has a period {describe_calendar(detection.calendar)}, so {detection.size - len(index)} "
        "rows are filled in as missing, but its rows lie on a coarser calendar "
        f"({describe_calendar(coarse.calendar)}). For that one use to_timestamp(), and otherwise "
        "give every period a row with reindex()."
    )


def check_misparsed(index: Index) -> str:
    """Warn of what a parser makes of integers, and of one year's months with the day first."""
    first = index.min()
    last = index.max()
    if index.unit == "ns" and first.value >= FIRST_YEAR and last.value < 5e9:
        return (
            f"has dates in the first seconds of 1970, as if integers such as {first.value} had "
            "been parsed as nanoseconds. Leave them as integers, or pass format= or unit=."
        )
    if len(index) == 12 and first.is_year_start and (last - first).days == 11:
        return (
            "runs from 1 to 12 January, as the months of a year do when day and month are swapped. "
            "Parse them again with format= or dayfirst=. If they are right, confirm that with "
            "asfreq()."
        )
    return ""


def is_monotonic(index: Index) -> bool:
    """Return whether labels are in increasing or in decreasing order."""
    return bool(index.is_monotonic_increasing or index.is_monotonic_decreasing)


def count_time_points(index: Index) -> int:
    """Count the time points that dates span. They may be unsorted, repeated or missing."""
    distinct = index.dropna().unique().sort_values()
    return detect_calendar(distinct).size if len(distinct) > 1 else 1


def check_day_month_swap(index: Index, size: int) -> str:
    """Refuse or warn of dates that are more regular with day and month swapped.

    A parser swaps all of them, or only those that it can: the first twelve days of a month.

    Args:
        index: The dates, in the order given.
        size: The number of time points that they span.
    """
    if len(index) < 5:
        return ""
    local = index.tz_localize(None)
    days = local.to_numpy().astype("M8[D]").astype(np.int64)
    # The month and the date within it both count from 0.
    years, month = np.divmod(months_of(days), 12)
    date = days - first_days(years * 12 + month)
    swapped_days = np.where(date < 12, first_days(years * 12 + date) + month, days)
    if np.array_equal(swapped_days, days):
        return ""
    # Swapped dates have long gaps or are out of order, and most others need no closer look.
    in_order = is_monotonic(index)
    if in_order and np.diff(np.sort(days)).max() < _SWAPPED_GAP:
        return ""

    swapped = local + (swapped_days - days).astype("m8[D]")
    restores_order = not in_order and is_monotonic(swapped)
    all_swappable = date.max() < 12
    shortens_span = np.ptp(swapped_days) < np.ptp(days)
    if not swapped.is_unique or not (restores_order or all_swappable or shortens_span):
        return ""
    swapped_size = count_time_points(swapped)
    much_denser = 2 * swapped_size <= size and swapped_size <= 2 * len(index)
    if not (much_denser or (restores_order and swapped_size <= size)):
        return ""

    row = np.argmax(swapped_days != days)
    cause = (
        "seems to have day and month swapped: the dates are more regular if "
        f"{format_label(local[row])} is {format_label(swapped[row])}. Parse them again with "
        "format= or dayfirst=, or leave them as text."
    )
    if not index.is_monotonic_increasing:
        raise UnreadableError(f"{cause} If they are right, use sort_index().")
    return f"{cause} If they are right, confirm their step with asfreq()."
