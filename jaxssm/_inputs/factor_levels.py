"""Check the levels of a formula's factors: that they are not too many, and that none is new.

formulaic only warns of a new level, and then codes it as zeros. Turning that warning into an error
would change the warning filters of every thread, so the levels are checked just before formulaic
codes them. It does that in two places: in its materializer, and in the encoder that `C()` returns.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.extras import Foreign, Frame, require
from .._base.notices import warn
from .not_numeric import spells_number

# The most levels that a factor, or an interaction of factors, may have. Each is a state, and at
# this size one covariance matrix of the states takes 32 MB, for each time point.
MAX_LEVELS = 2000
# Text is taken for numbers that were misread if more than this share of its levels spell numbers.
_MOSTLY_NUMBERS = 0.8


def refuse_many_levels(evaluated: Sequence[Foreign]) -> None:
    """Raise if a term would have too many columns, given formulaic's values for its parts."""
    columns = {
        part.expr: _as_series(part.values)
        for part in evaluated
        if part.metadata.kind.value == "categorical" and not isinstance(part.values, dict)
    }
    count = math.prod(map(_count_levels, columns.values()))
    if count <= MAX_LEVELS:
        return
    if len(columns) > 1:
        remedy = "Group their levels, or drop the interaction."
    else:
        [column] = columns.values()
        remedy = _remedy_for_many_levels(column)
    raise ValueError(
        f"The factor {':'.join(columns)} has {count} levels, but a formula takes at most "
        f"{MAX_LEVELS}, because each level is a state. {remedy}"
    )


def _count_levels(column: Frame) -> int:
    """Count the levels of a factor. Unused categories get columns too."""
    return len(column.cat.categories) if column.dtype.name == "category" else column.nunique()


def _remedy_for_many_levels(column: Frame) -> str:
    if column.dtype.kind in "iuf":
        return "If it is a quantity, leave out C(). If it is an id, drop it or group its levels."
    if column.dtype.name == "category" and column.nunique() <= MAX_LEVELS:
        return "Most are unused, so remove those from its categories."
    if (cell := misread_number(column)) is not None:
        return f"If it is a quantity, convert its text to numbers, and see to the cell {cell!r}."
    return "If it is an id, drop it or group its levels."


def misread_number(column: Frame) -> str | None:
    """Return a cell which suggests that a column of text is meant as numbers, if there is one.

    That is the odd cell among numbers, or else a number with decimals. Integers may be codes.
    """
    if column.dtype != object:
        return None
    levels = [str(level) for level in column.dropna().unique()[:MAX_LEVELS]]
    strays = [text for text in levels if not spells_number(text)]
    if len(levels) - len(strays) <= _MOSTLY_NUMBERS * len(levels):
        return None
    with_decimals = [text for text in levels if "." in text or "," in text]
    return next(iter(strays + with_decimals), None)


def warn_of_misread_numbers(name: str, column: Frame) -> None:
    """Warn of a variable that is a factor only because its numbers are text."""
    cell = misread_number(column)
    if cell is not None:
        warn(
            f"In the formula, {name} is a factor with {column.nunique()} levels, because it holds "
            f"text such as {cell!r}. If it is a quantity, convert it to numbers, with NaN for "
            f"missing values. If it is a factor, write C({name})."
        )


def checking_categorical(
    data: object, *args: object, levels: Iterable[Hashable] | None = None, **options: object
) -> Foreign:
    """Do what formulaic's `C()` does, but refuse a level outside `levels` or the sample's."""
    formulaic = require("formulaic", "A formula")
    factor = require("formulaic.transforms", "A formula").C(data, *args, levels=levels, **options)
    encode = factor.__formulaic_metadata__.encoder

    def check_and_encode(
        values: Foreign, *, drop_rows: Sequence[int], encoder_state: dict[str, Any], **rest: object
    ) -> Foreign:
        known = encoder_state.get("categories") if levels is None else levels
        refuse_unseen(values, known, drop_rows)
        return encode(values, drop_rows=drop_rows, encoder_state=encoder_state, **rest)

    return formulaic.FactorValues(factor, encoder=check_and_encode)


def refuse_unseen(
    values: Foreign, levels: Iterable[Hashable] | None, drop_rows: Sequence[int]
) -> None:
    """Raise if a row that is not dropped has a value outside `levels`, provided those are known."""
    if levels is None:
        return
    column = _as_series(values)
    kept = np.delete(np.arange(len(column)), list(drop_rows))
    unseen = set(column.iloc[kept].unique().tolist()).difference(levels)
    if unseen:
        subject = "A factor" if column.name is None else f"A factor made of {column.name}"
        raise ValueError(f"{subject} has a level that the sample lacks: {unseen}")


def _as_series(values: Foreign) -> Frame:
    """Take a factor's values out of formulaic's proxy, which pandas cannot always read."""
    return require("pandas", "A formula").Series(getattr(values, "__wrapped__", values))
