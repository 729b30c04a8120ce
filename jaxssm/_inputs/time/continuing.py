"""Continue a timeline: over a horizon, or with new rows."""

import functools

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError, show
from .calendars import Calendar, Counts, Offsets, Periods
from .clock import is_dated
from .detection import declared, find_calendar, inferred, name_of
from .spellings import spell
from .timeline import Timeline, listed, with_frequency, with_times


def following(index: Index | None, calendar: Calendar | None, n: int, steps: int) -> Index | range:
    """The `steps` labels after an index. Without a calendar, the positions after n."""
    calendar = calendar or (None if index is None else declared(index))
    if index is None or calendar is None:
        return range(n, n + steps)
    return _run(calendar, _last_slot(index, calendar) + 1, steps).rename(index.name)


def _last_slot(index: Index, calendar: Calendar) -> int:
    if not len(index):
        return -1
    if isinstance(calendar, Offsets) and index[-1] == calendar.origin:
        return 0
    placed = calendar.place(index[-1:])
    return -1 if placed is None else int(placed.slots[0])


@functools.lru_cache(maxsize=256)
def _run(calendar: Calendar, start: int, steps: int) -> Index:
    """The labels of some slots. The series of a batch mostly ask for the same ones."""
    if isinstance(calendar, Offsets | Counts | Periods):
        return calendar.stamps(start, start + steps)
    return with_frequency(calendar.stamps(start, start + max(steps, 12)))[:steps]


def arrange_after(
    past: Index, calendar: Calendar | None, given: Index, blank: np.ndarray
) -> Timeline:
    """The timeline of rows that follow others, from the first time point after those."""
    readings, _, doubt = spell(given)
    alike = [times for times in readings if is_dated(times) == is_dated(past)]
    if not alike:
        raise UnreadableError(
            f"must continue that of start, which ends at {show(past[-1])}, but begins with "
            f"{show(given[0])}. Label the new rows in the same way, or pass their values alone."
        )
    lines, errors = [], []
    for times in alike:
        kept, lost = with_times(given, times, blank, is_dated(given))
        try:
            line = _after(past, calendar, times[kept], kept)
            lines.append(line._replace(doubts=listed(doubt, lost)))
        except UnreadableError as error:
            errors.append(error)
    if not lines:
        raise errors[0]
    # Of two orders of day and month, the one that follows on more closely is meant.
    return min(lines, key=lambda line: len(line.index))


def _after(past: Index, calendar: Calendar | None, times: Index, kept: np.ndarray) -> Timeline:
    order = np.asarray(times.argsort())
    index = times[order]
    if calendar is None and is_dated(both := past.append(index)) and both.is_monotonic_increasing:
        calendar = find_calendar(both).calendar if both.is_unique else None
    stray = index[0]
    for each in () if calendar is None else dict.fromkeys((calendar, inferred(calendar))):
        placed, last = each.place(index), _last_slot(past, each)
        if placed is None:
            continue
        good = placed.near & (np.diff(placed.slots, prepend=last) > 0)
        if good.all():
            full = each.stamps(last + 1, int(placed.slots[-1]) + 1).rename(index.name)
            rows = np.full(len(full), -1)
            rows[placed.slots - last - 1] = kept[order]
            return Timeline(
                full, each, None if np.array_equal(rows, np.arange(len(rows))) else rows
            )
        stray = index[np.argmin(good)]
    step = "" if calendar is None else f" ({name_of(calendar)})"
    raise UnreadableError(
        f"must follow the data of start{step}, which end at {show(past[-1])}, but has the date "
        f"{show(stray)}. Pass only the new rows, each once."
    )
