"""Apply a formula to a frame."""

import re
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Foreign, Frame, require
from .._jax.trees import is_traced
from .terms import needing_values, transforms


def encode(
    coding: Foreign, frame: Frame, names: Mapping[str, object] | None
) -> tuple[np.ndarray, Foreign]:
    """Apply a formula. A row with a missing variable is NaN, and an unseen level is refused."""
    errors = require("formulaic.errors", "A formula")
    frame, context = frame.reset_index(drop=True), {**transforms(), **(names or {})}
    with warnings.catch_warnings():
        warnings.simplefilter("error", errors.DataMismatchWarning)
        try:
            coded = coding.get_model_matrix(frame, context=context, na_action="drop")
        except errors.DataMismatchWarning as doubt:
            levels = "".join(re.findall(r"\{.*\}", str(doubt)))
            raise ValueError(f"A factor has a level that the sample lacks: {levels}") from None
        except errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated: {error}") from error
    matrix = np.full((len(frame), coded.shape[1]), np.nan)
    matrix[np.asarray(coded.index)] = np.asarray(coded, float)
    spec = coded.model_spec
    needed = frame[needing_values(spec, variables_of(spec, frame))]
    matrix[np.asarray(needed.isna().any(axis=1), bool)] = np.nan
    return matrix, spec


def variables_of(coding: Foreign, frame: Frame) -> list[str]:
    """The columns that a formula has used."""
    used = set(map(str, coding.variables_by_source.get("data", ())))
    # formulaic does not report the column in the likes of x.shift().fillna(0).
    code = " ".join(factor.expr for term in coding.formula for factor in term.factors)
    used |= set(re.findall(r"(?<![\w.'\"])(\w+)(?=\.[^\W\d])", code))
    return sorted({x if x in frame else x.partition(".")[0] for x in used} & set(frame.columns))


def plain(column: Frame) -> Frame:
    """A column in a dtype that formulaic takes for what it is: numbers, dates or a factor."""
    dtype = column.dtype
    if (
        dtype.name == "object"
        and column.hasnans
        and column.dropna().infer_objects().dtype.kind == "b"
    ):
        return column.where(column.notna(), np.nan).astype(float)
    if isinstance(dtype, np.dtype) or dtype.name == "category":
        return column
    if dtype.kind in "iufb":
        return column.astype(float if column.hasnans else dtype.numpy_dtype)
    if (arrow := getattr(dtype, "pyarrow_dtype", None)) and str(arrow).startswith("dictionary"):
        levels = column.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
        factor = require("pandas", "A formula").CategoricalDtype(levels)
        return column.astype(object).where(column.notna(), None).astype(factor)
    if dtype.type is str:
        return column.astype(object).where(column.notna(), np.nan)
    return column


def levels_of(column: Frame) -> tuple[Hashable, ...] | None:
    """The levels of a factor, in order, and None for any other column."""
    return tuple(column.astype("category").cat.categories) if column.dtype.kind == "O" else None


def agree(coded: np.ndarray, matrix: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a coding equals some rows of a matrix, up to rounding in each column's units."""
    finite = np.isfinite(matrix)
    if not np.array_equal(np.isfinite(coded), finite[rows]):
        return False
    coded, matrix = np.where(finite[rows], coded, 0), np.where(finite, matrix, 0)
    return bool(np.all(abs(coded - matrix[rows]) <= 1e-9 * abs(matrix).max(axis=0, keepdims=True)))


def refuse_traced(variables: PyTree) -> None:
    """A formula is evaluated by pandas and NumPy."""
    if is_traced(variables):
        raise TypeError(
            "A formula cannot take traced values. Give Regression its columns as a mapping or an "
            "array instead."
        )
