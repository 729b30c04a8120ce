"""Evaluate a formula on a pandas frame with formulaic."""

import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Foreign, Frame, require
from .._jax.trees import is_traced
from .arrays import to_numbers
from .factor_levels import checking_categorical, misread_number
from .materializer import checking_materializer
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
        numbers = np.asarray(complete_rows, float)
    except (errors.FormulaicError, TypeError) as error:
        _refuse_misread_numbers(frame, str(error))
        raise ValueError(f"The formula cannot be evaluated: {error}") from error
    matrix = np.full((len(frame), complete_rows.shape[1]), np.nan)
    matrix[np.asarray(complete_rows.index)] = numbers
    learned = complete_rows.model_spec
    required = frame[required_variables(learned, variables_of(learned, frame))]
    matrix[np.asarray(required.isna().any(axis=1), bool)] = np.nan
    return matrix, learned


def _refuse_misread_numbers(frame: Frame, failure: str) -> None:
    """Raise for the cell that left a column as text, if a failed term names that column."""
    for name in frame.columns:
        is_named = re.search(rf"\b{re.escape(str(name))}\b", failure)
        if is_named and misread_number(frame[name]) is not None:
            to_numbers(frame[name], f"The formula's variable {name!r}")


def variables_of(coding: Foreign, frame: Frame) -> list[str]:
    """List the columns of a frame that a formula has used."""
    used = set(map(str, coding.variables_by_source.get("data", ())))
    # formulaic does not report the column in the likes of x.shift().fillna(0).
    code = " ".join(factor.expr for factor in factors_of(coding))
    used.update(_NAME_BEFORE_DOT.findall(code))
    without_attributes = {name if name in frame else name.partition(".")[0] for name in used}
    return sorted(without_attributes & set(frame.columns))


def refuse_traced(variables: PyTree) -> None:
    """Raise if a formula's variables are traced, since pandas and NumPy evaluate it."""
    if is_traced(variables):
        raise TypeError(
            "A formula cannot take traced values. Give Regression its columns as a mapping or an "
            "array instead."
        )
