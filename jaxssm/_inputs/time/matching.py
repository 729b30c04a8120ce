"""Find the rows of an input that belong to the time points of a series."""

from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import show, warn
from .calendars import Calendar, Counts, Offsets
from .clock import is_dated, is_periods
from .detection import inferred
from .numbers import are_years
from .spellings import read_time, spell


class Stamps(NamedTuple):
    """What labels the rows of an input: a pandas index, and any columns that hold time."""

    index: Index | None = None  # type: ignore[assignment]
    columns: tuple[Index, ...] = ()


class Wanted(NamedTuple):
    """The time points that values are needed for.

    Attributes:
        given: The labels that the rows of y came with, if `index` is not those.
        rows: The given row of y at each time point or -1, if rows were moved.
        lenient: Whether rows whose labels match nothing may go by position.
    """

    index: Index  # type: ignore[assignment]
    calendar: Calendar | None = None
    given: Index | None = None
    rows: np.ndarray | None = None
    lenient: bool = False

    def by_position(self, count: int) -> np.ndarray | None:
        """Rows without labels go where those of y went, if they are as many."""
        return self.rows if self.given is not None and count == len(self.given) else None


def same_labels(a: Index, b: Index | None) -> bool:
    """Whether two indexes are equal without converting either to dates."""
    return b is not None and is_dated(a) == is_dated(b) and bool(a.equals(b))


def locate(own: Stamps, count: int, wanted: Wanted, name: str) -> np.ndarray | None:
    """For each time point its row among an input's `count`, or -1. None if no row moves."""
    index, dated = own.index, is_dated(wanted.index)
    columns = [x for x in own.columns if dated or x.name == wanted.index.name]
    if index is not None and (is_dated(index) or not columns):
        if same_labels(index, wanted.given):
            return wanted.rows
        if same_labels(index, wanted.index):
            return None
    if not len(wanted.index):
        return np.zeros(0, int)
    # Row numbers yield to a column of dates, and any other index comes before one.
    counter = index is not None and index.dtype.kind in "iu" and index.name is None
    indexes = [] if index is None else [index]
    for sources in (columns, indexes) if counter else (indexes, columns):
        found = [rows for x in sources if (rows := _by_time(x, wanted)) is not None]
        if found:
            return max(found, key=lambda rows: int(np.sum(rows >= 0)))
    rows = None if index is None else _by_label(index, wanted)
    if rows is None and index is not None and not (counter and columns):
        mismatch = _mismatch(f"The index of {name}", index, wanted)
        if not wanted.lenient or count != len(wanted.index):
            raise ValueError(mismatch)
        if not counter:
            warn(f"{mismatch} Until then its rows are taken in the order given.")
    _warn_unmatched(columns, wanted, name)
    return wanted.by_position(count) if rows is None else rows


def _warn_unmatched(columns: list[Index], wanted: Wanted, name: str) -> None:
    for column in [x for x in columns if x.dtype.kind not in "iuf"][:1]:
        mismatch = _mismatch(f"Column {column.name!r} of {name}", column, wanted)
        warn(f"{mismatch} Until then its rows are matched without those dates.")


def warn_of_order(own: Stamps, rows: np.ndarray | None, name: str) -> None:
    """Warn if an input has dates where y has none, and they show that its rows run out of order."""
    for stamps in (x for x in (own.index, *own.columns[:1]) if x is not None):
        times = read_time(stamps)[0]
        if times is None or not is_dated(times):
            continue
        times = (times if rows is None else times[rows[rows >= 0]]).dropna()
        if times.is_unique and not times.is_monotonic_increasing:
            warn(
                f"The dates of {name} are not in increasing order, and y has no date index to be "
                "sorted by, so time runs in the order given. Give y its dates."
            )
        return


def _mismatch(subject: str, own: Index, wanted: Wanted) -> str:
    if own.nlevels == 1 and len(repeated := own[own.duplicated() & own.notna()]):
        return f"{subject} repeats {show(repeated[0])}. Combine or drop those rows."
    zones = [getattr(x, "tz", None) is None for x in (own, wanted.index) if x.dtype.kind == "M"]
    remedy = "Give it that index, or pass plain arrays to match by position."
    if len(set(zones)) > 1:
        remedy = "Only one of them has a time zone: give the other its own with tz_localize()."
    first = f"from {show(own[0])}" if len(own) else "empty"
    return (
        f"{subject} ({first}) does not line up with the time points it is needed for (from "
        f"{show(wanted.index[0])}). {remedy}"
    )


def _by_label(index: Index, wanted: Wanted) -> np.ndarray | None:
    """Match labels that are no time: y's own, or the row numbers of the frame that it came from."""
    if same_labels(index, wanted.given):
        return np.arange(len(index)) if wanted.rows is None else wanted.rows
    labels = wanted.index if wanted.given is None else wanted.given
    if not index.is_unique or is_dated(index) or is_dated(labels):
        return None
    rows = index.get_indexer(labels)
    if wanted.rows is not None:
        rows = np.where(wanted.rows < 0, -1, rows[wanted.rows])
    return rows if np.any(rows >= 0) else None


def _by_time(own: Index, wanted: Wanted) -> np.ndarray | None:
    """The rows under the reading of the labels that matches most time points, if any does."""
    best, most = None, (0, 0)
    for reading in spell(own).readings:
        kept = np.flatnonzero(reading.notna())
        times = _comparable(reading[kept], wanted)
        if times is None or not len(times) or not times.is_unique:
            continue
        exact = np.full(len(wanted.index), -1)
        if _same_kind(times, wanted.index):
            exact = times.get_indexer(wanted.index)
        rows = _in_slots(times, wanted, exact)
        if (score := (int(np.sum(rows >= 0)), int(np.sum(exact >= 0)))) > most:
            best, most = np.where(rows < 0, -1, kept[rows]), score
    return best


def _comparable(times: Index, wanted: Wanted) -> Index | None:
    """Times in the terms of the wanted ones. Dates match integer years by their year."""
    if is_dated(times) == is_dated(wanted.index):
        return times
    if hasattr(times, "year") and isinstance(wanted.calendar, Counts):
        yearly = wanted.index.dtype.kind in "iu" and are_years(np.asarray(wanted.index))
        return times.year if yearly and times.year.is_unique else None
    return None


def _in_slots(times: Index, wanted: Wanted, rows: np.ndarray) -> np.ndarray:
    """Add to the `rows` of equal labels those in the same slot, if no two share a slot."""
    index = wanted.index
    if wanted.calendar is None or np.all(rows >= 0):
        return rows
    calendar = inferred(wanted.calendar)
    own, theirs = calendar.place(times), calendar.place(index)
    # A frequency with holidays has more rules than its dates show.
    if own is None or theirs is None or not theirs.near.all():
        return rows
    order = np.argsort(own.slots)
    if np.all(np.diff(own.slots[order])) and own.on.mean() >= 0.5:
        nearest = order[np.minimum(np.searchsorted(own.slots[order], theirs.slots), len(order) - 1)]
        same = (own.slots[nearest] == theirs.slots) & own.near[nearest]
        return np.where((rows < 0) & same, nearest, rows)
    # Finer rows are sampled at the calendar's own labels, which late stamps stand for.
    if _same_kind(times, index) and not isinstance(wanted.calendar, Offsets):
        first = int(theirs.slots.min())
        labels = calendar.stamps(first, int(theirs.slots.max()) + 1)[theirs.slots - first]
        return np.where(rows < 0, times.get_indexer(labels), rows)
    return rows


def _same_kind(a: Index, b: Index) -> bool:
    if is_periods(a) or is_periods(b):
        return bool(a.dtype == b.dtype)
    zoned = [getattr(x, "tz", None) is not None for x in (a, b)]
    return not is_dated(a) or (a.dtype.kind == b.dtype.kind and zoned[0] == zoned[1])
