"""Find the rows of an input, such as a regressor, that belong to the time points of a series."""

from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import format_label, warn
from .calendars import Calendar, FrequencyCalendar, NumberCalendar
from .clock import has_zone, is_dated, is_periods
from .detection import as_detected
from .numbers import are_years
from .patterns import neighbours_differ
from .spellings import interpret, read_time
from .timeline import select_rows


class Stamps(NamedTuple):
    """The labels of an input's rows: its pandas index, and any columns that hold time."""

    index: Index | None = None  # type: ignore[assignment]
    columns: tuple[Index, ...] = ()


class WantedTimes(NamedTuple):
    """The time points for which an input's values are needed.

    Attributes:
        index: Their labels.
        calendar: The calendar that they lie on, if any.
        given: The labels that the rows of y came with, if `index` is not those.
        rows: The given row of y at each time point or -1, if rows were moved.
        lenient: Whether rows whose labels match nothing may be matched by position.
    """

    index: Index  # type: ignore[assignment]
    calendar: Calendar | None = None
    given: Index | None = None
    rows: np.ndarray | None = None
    lenient: bool = False

    def by_position(self, count: int) -> np.ndarray | None:
        """Move `count` unlabelled rows as those of y were moved, if they are as many."""
        return self.rows if self.given is not None and count == len(self.given) else None


def same_labels(a: Index, b: Index | None) -> bool:
    """Return whether two indexes are equal without converting either to dates."""
    return b is not None and is_dated(a) == is_dated(b) and bool(a.equals(b))


def locate(stamps: Stamps, count: int, wanted: WantedTimes, name: str) -> np.ndarray | None:
    """Find an input's row for each time point: by time, else by equal labels, else by position.

    Args:
        stamps: The labels of the input's rows.
        count: The number of those rows.
        wanted: The time points.
        name: What to call the input in messages.

    Returns:
        The row for each time point, with -1 where there is none, or None if no row moves.
    """
    index = stamps.index
    columns = [
        column
        for column in stamps.columns
        if is_dated(wanted.index) or column.name == wanted.index.name
    ]
    if index is not None and (is_dated(index) or not columns):
        if same_labels(index, wanted.given):
            return wanted.rows
        if same_labels(index, wanted.index):
            return None
    if not len(wanted.index):
        return np.zeros(0, int)

    # Row numbers yield to a column of dates, and any other index comes before one.
    is_row_numbers = index is not None and index.dtype.kind in "iu" and index.name is None
    indexes = [] if index is None else [index]
    by_priority = (columns, indexes) if is_row_numbers else (indexes, columns)
    for sources in by_priority:
        attempts = [_match_by_time(labels, wanted) for labels in sources]
        matches = [rows for rows in attempts if rows is not None]
        if matches:
            return max(matches, key=_count_matched)

    rows = None if index is None else _match_by_label(index, wanted)
    if rows is None and index is not None and not (is_row_numbers and columns):
        mismatch = _describe_mismatch(f"The index of {name}", index, wanted)
        if not wanted.lenient or count != len(wanted.index):
            raise ValueError(mismatch)
        if not is_row_numbers:
            warn(f"{mismatch} Until then its rows are taken in the order given.")
    _warn_of_unmatched_dates(columns, wanted, name)
    return wanted.by_position(count) if rows is None else rows


def warn_of_order(stamps: Stamps, rows: np.ndarray | None, name: str) -> None:
    """Warn if an input has dates where y has none, and they show that its rows run out of order."""
    for labels in (stamps.index, *stamps.columns[:1]):
        if labels is None:
            continue
        times, _ = read_time(labels)
        if times is None or not is_dated(times):
            continue
        if rows is not None:
            times = times[rows[rows >= 0]]
        dates = times.dropna()
        if dates.is_unique and not dates.is_monotonic_increasing:
            warn(
                f"The dates of {name} are not in increasing order, and y has no date index to be "
                "sorted by, so time runs in the order given. Give y its dates."
            )
        return


def _warn_of_unmatched_dates(columns: list[Index], wanted: WantedTimes, name: str) -> None:
    """Warn that the first column of dates, if there is one, matches no time point."""
    column = next((column for column in columns if column.dtype.kind not in "iuf"), None)
    if column is not None:
        mismatch = _describe_mismatch(f"Column {column.name!r} of {name}", column, wanted)
        warn(f"{mismatch} Until then its rows are matched without those dates.")


def _describe_mismatch(subject: str, labels: Index, wanted: WantedTimes) -> str:
    """Say why labels match no time point, and what to do about it."""
    if labels.nlevels == 1:
        repeated = labels[labels.duplicated() & labels.notna()]
        if len(repeated):
            return f"{subject} repeats {format_label(repeated[0])}. Combine or drop those rows."
    both_are_dates = labels.dtype.kind == wanted.index.dtype.kind == "M"
    if both_are_dates and has_zone(labels) != has_zone(wanted.index):
        remedy = "Only one of them has a time zone: give the other its own with tz_localize()."
    else:
        remedy = "Give it that index, or pass plain arrays to match by position."
    start = f"from {format_label(labels[0])}" if len(labels) else "empty"
    return (
        f"{subject} ({start}) does not line up with the time points it is needed for (from "
        f"{format_label(wanted.index[0])}). {remedy}"
    )


def _count_matched(rows: np.ndarray) -> int:
    return int(np.sum(rows >= 0))


def _match_by_label(index: Index, wanted: WantedTimes) -> np.ndarray | None:
    """Match labels that are not time: y's own, or the row numbers of the frame it came from."""
    if same_labels(index, wanted.given):
        return np.arange(len(index)) if wanted.rows is None else wanted.rows
    labels = wanted.index if wanted.given is None else wanted.given
    if not index.is_unique or is_dated(index) or is_dated(labels):
        return None
    rows = index.get_indexer(labels)
    if wanted.rows is not None:
        rows = select_rows(rows, wanted.rows)
    return rows if np.any(rows >= 0) else None


def _match_by_time(labels: Index, wanted: WantedTimes) -> np.ndarray | None:
    """Match rows under the reading of the labels that fits most time points, if any fits one."""
    best = None
    best_score = (0, 0)
    for reading in interpret(labels).readings:
        kept = np.flatnonzero(reading.notna())
        times = _make_comparable(reading[kept], wanted)
        if times is None or not len(times) or not times.is_unique:
            continue
        if _same_kind(times, wanted.index):
            exact_rows = times.get_indexer(wanted.index)
        else:
            exact_rows = np.full(len(wanted.index), -1)
        rows = _match_by_slot(times, wanted, exact_rows)
        score = (_count_matched(rows), _count_matched(exact_rows))
        if score > best_score:
            best = select_rows(kept, rows)
            best_score = score
    return best


def _make_comparable(times: Index, wanted: WantedTimes) -> Index | None:
    """Express times like the wanted ones, if possible. Dates match integer years by their year."""
    if is_dated(times) == is_dated(wanted.index):
        return times
    if hasattr(times, "year") and isinstance(wanted.calendar, NumberCalendar):
        wants_years = wanted.index.dtype.kind in "iu" and are_years(np.asarray(wanted.index))
        if wants_years and times.year.is_unique:
            return times.year
    return None


def _match_by_slot(times: Index, wanted: WantedTimes, exact_rows: np.ndarray) -> np.ndarray:
    """Give each time point that lacks an exact match the row in the same slot of the calendar."""
    if wanted.calendar is None or np.all(exact_rows >= 0):
        return exact_rows
    calendar = as_detected(wanted.calendar)
    offered = calendar.place(times)
    needed = calendar.place(wanted.index)
    # A frequency with holidays has more rules than its dates show.
    if offered is None or needed is None or not needed.near.all():
        return exact_rows

    order = np.argsort(offered.slots)
    sorted_slots = offered.slots[order]
    if neighbours_differ(sorted_slots) and offered.on.mean() >= 0.5:
        positions = np.minimum(np.searchsorted(sorted_slots, needed.slots), len(order) - 1)
        candidates = order[positions]
        same_slot = (offered.slots[candidates] == needed.slots) & offered.near[candidates]
        return np.where((exact_rows < 0) & same_slot, candidates, exact_rows)

    # Finer rows are sampled at the calendar's own labels, which late stamps stand for.
    if _same_kind(times, wanted.index) and not isinstance(wanted.calendar, FrequencyCalendar):
        first = int(needed.slots.min())
        last = int(needed.slots.max())
        labels = calendar.labels(first, last + 1)[needed.slots - first]
        return np.where(exact_rows < 0, times.get_indexer(labels), exact_rows)
    return exact_rows


def _same_kind(a: Index, b: Index) -> bool:
    """Return whether pandas can look up the labels of one index in the other."""
    if is_periods(a) or is_periods(b):
        return bool(a.dtype == b.dtype)
    return not is_dated(a) or (a.dtype.kind == b.dtype.kind and has_zone(a) == has_zone(b))
