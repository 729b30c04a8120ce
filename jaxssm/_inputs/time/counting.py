"""Find the step of numeric labels. They may count time, or be what is left of row numbers."""

import numpy as np

from ..._base.extras import Index
from ..._base.notices import UnreadableError
from .calendars import NumberCalendar
from .detection import Detection
from .numbers import are_whole, are_years, names_time
from .patterns import common_step, commonest, neighbours_differ

# Numbers that may not be time are not filled in beyond so many time points for each row.
_MAX_POINTS_PER_ROW = 100
# Gaps between decimals count as equal if they differ by this share at most.
_GAP_TOLERANCE = 0.05

_AS_GIVEN = "Its rows are taken in the order given, without gaps."
_REMEDY_FOR_INTEGERS = (
    "If they are row numbers, use reset_index(drop=True). If they count time, say so with "
    "rename_axis('time'), or with rename_axis('date') for a spreadsheet's day numbers."
)
_REMEDY_FOR_DECIMALS = (
    "If that is meant, use reset_index(drop=True). If not, give it dates or integers."
)


def counts_time(index: Index) -> bool:
    """Return whether numbers are certainly time: years, or whole numbers named as time."""
    numbers = np.asarray(index)
    return are_years(numbers) or (names_time(index.name) and are_whole(numbers))


def detect_step(index: Index) -> Detection:
    """Find the even step of increasing numbers that count time, or raise if they have none."""
    numbers = np.asarray(index)
    if are_whole(numbers):
        numbers = numbers.astype(np.int64)
        step = common_step(numbers) or 1
        calendar = NumberCalendar(origin=int(numbers[0]), step=step)
        return Detection(calendar, slots=(numbers - numbers[0]) // step)
    gaps = np.diff(numbers)
    if len(gaps):
        rough_step = np.mean(gaps[gaps < 1.5 * gaps.min()])
        step_count = np.rint(gaps / rough_step).sum()
        calendar = NumberCalendar(origin=float(numbers[0]), step=float(gaps.sum() / step_count))
        placement = calendar.place(index)
        if placement is not None and placement.on.all() and neighbours_differ(placement.slots):
            return Detection(calendar, placement.slots, exact=False)
    raise UnreadableError(
        "has numbers that lie on no even step. Give it dates, or integers that count the steps."
    )


def guess_step(index: Index) -> tuple[Detection | None, str]:
    """Find the step of numbers that may not be time, with a warning if the guess matters.

    Their rows are never reordered, and only a grid of integers with a few holes is filled.
    """
    numbers = np.asarray(index)
    integer_typed = numbers.dtype.kind in "iu"
    if integer_typed and len(numbers) == 1:
        return detect_step(index), ""
    if len(numbers) < 2 or not index.is_unique:
        return None, ""
    whole = are_whole(numbers)
    gaps = np.diff(numbers.astype(np.int64) if integer_typed else numbers)
    tolerance = 0 if whole else _GAP_TOLERANCE * gaps.min()
    if gaps.min() > 0 and np.ptp(gaps) <= tolerance:
        return detect_step(index), ""

    remedy = _REMEDY_FOR_INTEGERS if whole else _REMEDY_FOR_DECIMALS
    if gaps.min() < 0:
        return None, f"has numbers that are not in increasing order. {_AS_GIVEN} {remedy}"
    row = np.argmax(gaps > (1 + _GAP_TOLERANCE) * gaps.min())
    cause = f"has numbers with uneven gaps, as from {numbers[row]} to {numbers[row + 1]}."
    if integer_typed and commonest(gaps) == common_step(numbers.astype(np.int64)):
        detection = detect_step(index)
        if detection.size <= _MAX_POINTS_PER_ROW * len(index):
            added = detection.size - len(index)
            effect = f"They are read as time, which adds {added} missing row(s)."
            return detection, f"{cause} {effect} {remedy}"
    return None, f"{cause} {_AS_GIVEN} {remedy}"
