"""Continue a timeline: over a horizon, or with new rows."""

import functools

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, format_label
from .calendars import Calendar, FrequencyCalendar, NumberCalendar, PeriodCalendar
from .clock import is_dated
from .detection import as_detected, declared_calendar, describe_calendar, detect_calendar
from .plausibility import check_filling
from .spellings import interpret
from .timeline import Timeline, rows_with_times, with_frequency

# pandas is shown at least so many labels, so that it sees the frequency of a short horizon too.
_LABELS_TO_INFER = 12


def labels_after(
    index: Index | None, calendar: Calendar | None, n: int, steps: int
) -> Index | range:
    """Return the `steps` labels after an index, or without a calendar the positions from `n`."""
    if index is not None and calendar is None:
        calendar = declared_calendar(index)
    if index is None or calendar is None:
        return range(n, n + steps)
    return _labels_from(calendar, _last_slot(index, calendar) + 1, steps).rename(index.name)


def _last_slot(index: Index, calendar: Calendar) -> int:
    """Return the slot of the last label, or -1 if there is none."""
    if not len(index):
        return -1
    if isinstance(calendar, FrequencyCalendar) and index[-1] == calendar.origin:
        return 0
    placement = calendar.place(index[-1:])
    return -1 if placement is None else int(placement.slots[0])


@functools.lru_cache(maxsize=256)
def _labels_from(calendar: Calendar, start: int, steps: int) -> Index:
    """Return the labels of `steps` slots. The series of a batch mostly ask for the same ones."""
    if isinstance(calendar, FrequencyCalendar | NumberCalendar | PeriodCalendar):
        return calendar.labels(start, start + steps)
    labels = calendar.labels(start, start + max(steps, _LABELS_TO_INFER))
    return with_frequency(labels)[:steps]


def arrange_after(
    past: Index, calendar: Calendar | None, given: Index, blank: np.ndarray
) -> Timeline:
    """Find the timeline of new rows, starting at the first time point after `past`.

    Args:
        past: The labels of the earlier rows.
        calendar: Their calendar, if one was found.
        given: The labels of the new rows, in any spelling and order.
        blank: Which of the new rows hold no values.
    """
    interpretation = interpret(given)
    readings = [times for times in interpretation.readings if is_dated(times) == is_dated(past)]
    if not readings:
        raise UnreadableError(
            f"must continue that of start, which ends at {format_label(past[-1])}, but begins with "
            f"{format_label(given[0])}. Label the new rows in the same way, or pass their values "
            "alone."
        )
    timelines = []
    errors = []
    for times in readings:
        kept, left_out_warning = rows_with_times(given, times, blank, strict=is_dated(given))
        try:
            timeline = _arrange_times_after(past, calendar, times[kept], kept)
        except UnreadableError as error:
            errors.append(error)
        else:
            warnings = (interpretation.warning, left_out_warning, *timeline.warnings)
            timelines.append(timeline.with_warnings(*warnings))
    if not timelines:
        raise errors[0]
    # Of two orders of day and month, the one that follows on more closely is meant.
    return min(timelines, key=lambda timeline: len(timeline.index))


def _arrange_times_after(
    past: Index, calendar: Calendar | None, times: Index, given_rows: np.ndarray
) -> Timeline:
    """Find the timeline under one reading of the new labels, or raise if it does not follow on."""
    order = np.asarray(times.argsort())
    index = times[order]
    if calendar is None:
        calendar = _joint_calendar(past, index)
    # A declared frequency is tried first, and then the looser calendar that its dates show.
    candidates = [] if calendar is None else list(dict.fromkeys((calendar, as_detected(calendar))))
    # The detected calendar measures a gap without listing its time points, as a frequency would.
    gap_warning = _check_gaps(past, candidates[-1], index) if candidates else ""
    stray = index[0]
    for candidate in candidates:
        placement = candidate.place(index)
        if placement is None:
            continue
        last = _last_slot(past, candidate)
        follows = placement.near & (np.diff(placement.slots, prepend=last) > 0)
        if follows.all():
            labels = candidate.labels(last + 1, int(placement.slots[-1]) + 1).rename(index.name)
            rows = np.full(len(labels), -1)
            rows[placement.slots - last - 1] = given_rows[order]
            unmoved = np.array_equal(rows, np.arange(len(rows)))
            timeline = Timeline(labels, candidate, rows=None if unmoved else rows)
            return timeline.with_warnings(gap_warning)
        stray = index[np.argmin(follows)]
    step = "" if calendar is None else f" ({describe_calendar(calendar)})"
    raise UnreadableError(
        f"must follow the data of start{step}, which end at {format_label(past[-1])}, but has the "
        f"date {format_label(stray)}. Pass only the new rows, each once."
    )


def _check_gaps(past: Index, calendar: Calendar, index: Index) -> str:
    """Refuse or warn of increasing labels that lie far beyond the earlier ones, or far apart."""
    placement = calendar.place(index)
    if placement is None or not len(past):
        return ""
    slots = np.append(_last_slot(past, calendar), placement.slots)
    return check_filling(slots, len(past) + len(index), lambda i: index[i - 1] if i else past[-1])


def _joint_calendar(past: Index, index: Index) -> Calendar | None:
    """Find the calendar of earlier and new dates together, if they increase throughout."""
    joined = past.append(index)
    if is_dated(joined) and joined.is_monotonic_increasing and joined.is_unique:
        return detect_calendar(joined).calendar
    return None
