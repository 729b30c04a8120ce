"""Sort labelled rows by time, and fill the gaps between them on their calendar."""

from typing import NamedTuple

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, format_label
from .calendars import Calendar, NumberCalendar, PeriodCalendar
from .clock import is_dated, is_periods, pandas
from .counting import counts_time, detect_step, guess_step
from .detection import Detection, declared_calendar, detect_calendar
from .plausibility import (
    MAX_FILLED,
    check_day_month_swap,
    check_filling,
    check_misparsed,
    check_periods,
    check_spacing,
    check_wrong_year,
)
from .spellings import read_time

# Rows without a time may be totals and notes, up to this count or one in so many rows. More are
# probably in an unknown spelling.
_MAX_LEFT_OUT = 3
_ROWS_PER_LEFT_OUT = 20


class Timeline(NamedTuple):
    """The time points of a series.

    Attributes:
        index: The label of each: that of its row, or the calendar's where a row was absent.
        calendar: The rule that continues the index. It is None if the labels are only names.
        rows: The given row at each time point, or -1. It is None if the rows stay as they are.
        warnings: What to tell the user, as sentences without their subject.
    """

    index: Index  # type: ignore[assignment]
    calendar: Calendar | None = None
    rows: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def with_warnings(self, *warnings: str) -> "Timeline":
        """Return a copy whose warnings are those given, leaving out any that are empty."""
        return self._replace(warnings=tuple(warning for warning in warnings if warning))


def arrange(given: Index, blank: np.ndarray, strict: bool, timed: bool = False) -> Timeline:
    """Find the timeline of some rows.

    Args:
        given: Their labels, in any spelling and order.
        blank: Which of them hold no values.
        strict: Refuse labels that lie on no calendar, instead of taking the rows as they come.
        timed: Whether numbers are known to count time.
    """
    times, spelling_warning = read_time(given)
    if times is None or not len(times):
        calendar = None if times is None else declared_calendar(times)
        return Timeline(given, calendar).with_warnings(spelling_warning)

    kept = np.arange(len(given))
    left_out_warning = ""
    try:
        kept, left_out_warning = rows_with_times(given, times, blank, strict=is_dated(given))
        timeline = _arrange_times(times[kept] if len(kept) < len(times) else times, timed)
    except UnreadableError as error:
        if strict:
            raise
        timeline = Timeline(given[kept]).with_warnings(
            f"{error} Until then its rows are taken in the order given, without gaps."
        )
    if given.dtype.kind == "M" and is_dated(given) and given.freq is None:
        spelling_warning = check_misparsed(given[kept])

    if len(kept) < len(given):
        rows = kept if timeline.rows is None else select_rows(kept, timeline.rows)
        timeline = timeline._replace(rows=rows)
    elif timeline.calendar is None and not is_dated(times):
        timeline = timeline._replace(index=given)
    return timeline.with_warnings(spelling_warning, left_out_warning, *timeline.warnings)


def arrange_on(calendar: Calendar, index: Index) -> Timeline | None:
    """Return the timeline of increasing dates or numbers on a known calendar, if they lie on it."""
    placement = calendar.place(index)
    if placement is None or not placement.on.all() or not np.all(np.diff(placement.slots) > 0):
        return None
    detection = Detection(calendar, placement.slots, exact=isinstance(calendar, NumberCalendar))
    if detection.size - len(index) > MAX_FILLED:
        return None
    return _fill_gaps(index, detection, order=None)


def rows_with_times(
    given: Index, times: Index, blank: np.ndarray, strict: bool
) -> tuple[np.ndarray, str]:
    """Return the rows that have a time, and a warning if any other row has a value.

    If `strict`, or if there are many such rows, they are refused instead.
    """
    if not times.hasnans:
        return np.arange(len(times)), ""
    timeless = np.asarray(times.isna())
    kept = np.flatnonzero(~timeless)
    left_out = np.flatnonzero(timeless & ~blank)
    row = left_out[0] if len(left_out) else 0
    if not len(kept) or (len(left_out) and strict):
        raise UnreadableError(f"has no date in row {row}. Drop that row.")
    if not len(left_out):
        return kept, ""
    label = "nothing" if given[[row]].isna()[0] else repr(given[row])
    others = f", like {len(left_out) - 1} more" if len(left_out) > 1 else ""
    if len(left_out) > max(_MAX_LEFT_OUT, len(kept) / _ROWS_PER_LEFT_OUT):
        raise UnreadableError(
            f"has {label} in row {row}{others}, which cannot be read as a date. Convert the "
            "labels with pandas.to_datetime(..., format=...), and drop any totals."
        )
    return kept, (
        f"has {label} in row {row}, which is no date or time. That row is left out{others}. "
        "Drop it if it is a total or a note, and otherwise correct its label."
    )


def _arrange_times(times: Index, timed: bool) -> Timeline:
    """Find the timeline of dates or numbers, of which none is missing."""
    calendar = None if is_periods(times) else declared_calendar(times)
    if calendar is not None:
        return Timeline(times, calendar)
    if not (is_dated(times) or timed or counts_time(times)):
        detection, warning = guess_step(times)
        if detection is None:
            return Timeline(times).with_warnings(warning)
        return _fill_gaps(times, detection, order=None).with_warnings(warning)
    if not times.is_unique:
        raise _repeated_time_error(times)

    index, order = _sort(times)
    calendar = declared_calendar(index)
    if isinstance(calendar, PeriodCalendar):
        return _arrange_periods(index, calendar, order)
    if calendar is not None or (is_dated(index) and len(index) == 1):
        return Timeline(index, calendar, rows=order)
    detection = detect_calendar(index) if is_dated(index) else detect_step(index)
    warning = _check_detection(times, index, detection, reordered=order is not None)
    return _fill_gaps(index, detection, order).with_warnings(warning)


def _sort(times: Index) -> tuple[Index, np.ndarray | None]:
    """Return distinct times in increasing order, and their given rows if any has moved."""
    if times.is_monotonic_increasing:
        return times, None
    order = np.asarray(times.argsort())
    # A slice keeps the frequency that an index declares.
    index = times[::-1] if times.is_monotonic_decreasing else times[order]
    return index, order


def _arrange_periods(index: Index, calendar: PeriodCalendar, order: np.ndarray | None) -> Timeline:
    """Find the timeline of increasing periods."""
    placement = calendar.place(index)
    if placement is None or not placement.on.all():
        raise UnreadableError("has periods that overlap. Give it periods of one step.")
    detection = Detection(calendar, placement.slots)
    gap_warning = check_filling(detection.slots, len(index), index.__getitem__)
    warning = check_periods(index, detection) or gap_warning
    return _fill_gaps(index, detection, order).with_warnings(warning)


def _check_detection(unsorted: Index, index: Index, detection: Detection, reordered: bool) -> str:
    """Raise or return the complaint about a detected calendar that best names its cause."""
    swap_warning = ""
    if index.dtype.kind == "M" and (reordered or detection.size > len(index)):
        swap_warning = check_day_month_swap(unsorted, detection.size)
    try:
        spacing_warning = check_spacing(index, detection)
    except UnreadableError:
        if swap_warning:
            raise UnreadableError(swap_warning) from None
        raise
    return swap_warning or spacing_warning or check_wrong_year(unsorted, index, detection)


def _repeated_time_error(times: Index) -> UnreadableError:
    label = times[times.duplicated()][0]
    hint = ""
    if times.dtype.kind == "M" and times.tz is None and label.hour in (1, 2, 3):
        hint = " If the clocks went back, give the index its zone with tz_localize()."
    noun = "date" if is_dated(times) else "time"
    return UnreadableError(
        f"repeats the {noun} {format_label(label)}. Combine or drop those rows.{hint}"
    )


def _fill_gaps(index: Index, detection: Detection, order: np.ndarray | None) -> Timeline:
    """Return the timeline of increasing labels, with the time points between them.

    `order` has the given row of each label, or is None if they were given in this order.
    """
    calendar = detection.calendar
    start = int(detection.slots[0])
    size = detection.size
    has_gaps = size > len(index)
    labels = index
    rows = order
    if has_gaps or (detection.exact and isinstance(calendar, NumberCalendar)):
        labels = calendar.labels(start, start + size).rename(index.name)
    if has_gaps:
        positions = np.full(size, -1)
        positions[detection.slots - start] = np.arange(len(index))
        rows = positions if order is None else select_rows(order, positions)
        if not detection.exact:
            # Rows keep their own labels, and only the gaps take the calendar's.
            choice = np.where(positions < 0, len(index) + np.arange(size), positions)
            labels = index.append(labels).take(choice)
    if detection.exact:
        labels = with_frequency(labels)
    return Timeline(labels, calendar, rows=rows)


def select_rows(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return `rows[positions]`, with -1 wherever the position is -1."""
    return np.where(positions < 0, -1, rows[positions])


def with_frequency(index: Index) -> Index:
    """Return the index with the frequency that pandas sees in it, if it declares none."""
    if index.dtype.kind not in "Mm" or index.freq is not None:
        return index
    index_type = pandas().DatetimeIndex if index.dtype.kind == "M" else pandas().TimedeltaIndex
    return index_type(index, freq="infer")
