"""Numbers that label rows. They may count time, or be what is left of a table's row numbers."""

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError
from .calendars import Counts
from .detection import Found
from .numbers import are_whole, are_years, names_time
from .patterns import common_step, commonest

_MOST_A_ROW = 100
_SAY_WHICH = (
    "If they are row numbers, use reset_index(drop=True). If they count time, say so with "
    "rename_axis('time'), or with rename_axis('date') for a spreadsheet's day numbers."
)


def counts_time(index: Index) -> bool:
    """Whether numbers are time beyond doubt: years, or whole and named as time."""
    numbers = np.asarray(index)
    return are_years(numbers) or (names_time(index.name) and are_whole(numbers))


def on_steps(index: Index) -> Found:
    """The even steps of increasing numbers that count time."""
    numbers = np.asarray(index)
    if are_whole(numbers):
        numbers = numbers.astype(np.int64)
        step = common_step(numbers) or 1
        return Found(Counts(int(numbers[0]), step), (numbers - numbers[0]) // step)
    gaps = np.diff(numbers)
    if len(gaps):
        counts = np.rint(gaps / np.mean(gaps[gaps < 1.5 * gaps.min()]))
        calendar = Counts(float(numbers[0]), float(gaps.sum() / counts.sum()))
        placed = calendar.place(index)
        if placed is not None and placed.on.all() and np.all(np.diff(placed.slots)):
            return Found(calendar, placed.slots, exact=False)
    raise UnreadableError(
        "has numbers that lie on no even step. Give it dates, or integers that count the steps."
    )


def on_unknown_steps(index: Index) -> tuple[Found | None, str]:
    """The steps of numbers that may not be time, and a doubt unless that makes no difference.

    Their rows are never reordered, and only a grid of integers with a few holes is filled.
    """
    numbers = np.asarray(index)
    integers = numbers.dtype.kind in "iu"
    if len(numbers) < 2 or not index.is_unique:
        return on_steps(index) if integers and len(numbers) == 1 else None, ""
    gaps = np.diff(numbers.astype(np.int64) if integers else numbers)
    if gaps.min() > 0 and np.ptp(gaps) <= (0 if are_whole(numbers) else 0.05 * gaps.min()):
        return on_steps(index), ""
    as_given = "Its rows are taken in the order given, without gaps."
    remedy = _SAY_WHICH
    if not are_whole(numbers):
        remedy = "If that is meant, use reset_index(drop=True). If not, give it dates or integers."
    if gaps.min() < 0:
        return None, f"has numbers that are not in increasing order. {as_given} {remedy}"
    row = np.argmax(gaps > 1.05 * gaps.min())
    cause = f"has numbers with uneven gaps, as from {numbers[row]} to {numbers[row + 1]}."
    if integers and commonest(gaps) == common_step(numbers.astype(np.int64)):
        found = on_steps(index)
        if found.size <= _MOST_A_ROW * len(index):
            filled = f"They are read as time, which adds {found.size - len(index)} missing row(s)."
            return found, f"{cause} {filled} {remedy}"
    return None, f"{cause} {as_given} {remedy}"
