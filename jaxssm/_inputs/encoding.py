"""Evaluate a formula on a pandas frame with formulaic, and prepare the frame's columns for that."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Foreign, Frame, require
from .._jax.trees import is_traced
from .factor_levels import checking_categorical, checking_materializer
from .terms import factors_of, nan_skipping_transforms, required_variables

# A name whose attribute is taken, such as the x of "x.shift()".
_NAME_BEFORE_DOT = re.compile(r"(?<![\w.'\"])(\w+)(?=\.[^\W\d])")


def encode(
    coding: Foreign, frame: Frame, names: Mapping[str, object] | None
) -> tuple[np.ndarray, Foreign]:
    """Evaluate a formula. A row with a missing variable is NaN, and an unseen level is refused.

    Args:
        coding: The formula, as a formulaic `ModelSpec`.
        frame: Its variables.
        names: The values of any other names in it.

    Returns:
        The design matrix, and the specification with the levels and scales that it has learned.
    """
    errors = require("formulaic.errors", "A formula")
    frame = frame.reset_index(drop=True)
    context = {**nan_skipping_transforms(), "C": checking_categorical, **(names or {})}
    materializer = checking_materializer()(frame, context=context)
    try:
        complete_rows = materializer.get_model_matrix(coding.update(na_action="drop"))
    except errors.FormulaicError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
    matrix = np.full((len(frame), complete_rows.shape[1]), np.nan)
    matrix[np.asarray(complete_rows.index)] = np.asarray(complete_rows, float)
    learned = complete_rows.model_spec
    required = frame[required_variables(learned, variables_of(learned, frame))]
    matrix[np.asarray(required.isna().any(axis=1), bool)] = np.nan
    return matrix, learned


def variables_of(coding: Foreign, frame: Frame) -> list[str]:
    """List the columns of a frame that a formula has used."""
    used = set(map(str, coding.variables_by_source.get("data", ())))
    # formulaic does not report the column in the likes of x.shift().fillna(0).
    code = " ".join(factor.expr for factor in factors_of(coding))
    used.update(_NAME_BEFORE_DOT.findall(code))
    without_attributes = {name if name in frame else name.partition(".")[0] for name in used}
    return sorted(without_attributes & set(frame.columns))


def with_formula_dtypes(frame: Frame) -> Frame:
    """Give each column a dtype that formulaic rightly takes for numbers, dates or a factor."""
    columns = {name: _with_formula_dtype(frame[name]) for name in frame.columns}
    return require("pandas", "A formula").DataFrame(columns, index=frame.index)


def _with_formula_dtype(column: Frame) -> Frame:
    dtype = column.dtype
    if _is_boolean_with_gaps(column):
        return column.where(column.notna(), np.nan).astype(float)
    if isinstance(dtype, np.dtype) or dtype.name == "category":
        return column
    # What remains are pandas' nullable dtypes and Arrow's.
    if dtype.kind in "iufb":
        return column.astype(float if column.hasnans else dtype.numpy_dtype)
    if str(getattr(dtype, "pyarrow_dtype", "")).startswith("dictionary"):
        levels = column.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
        categorical = require("pandas", "A formula").CategoricalDtype(levels)
        return column.astype(object).where(column.notna(), None).astype(categorical)
    if dtype.type is str:
        return column.astype(object).where(column.notna(), np.nan)
    return column


def _is_boolean_with_gaps(column: Frame) -> bool:
    """Return whether a column holds objects only because some of its booleans are missing."""
    if column.dtype.name != "object" or not column.hasnans:
        return False
    return bool(column.dropna().infer_objects().dtype.kind == "b")


def levels_of(column: Frame) -> tuple[Hashable, ...] | None:
    """Return the levels of a factor in order, and None for any other column."""
    return tuple(column.astype("category").cat.categories) if column.dtype.kind == "O" else None


def refuse_traced(variables: PyTree) -> None:
    """Raise if a formula's variables are traced, since pandas and NumPy evaluate it."""
    if is_traced(variables):
        raise TypeError(
            "A formula cannot take traced values. Give Regression its columns as a mapping or an "
            "array instead."
        )
