"""Make regressors from a formula, for the sample and for other rows."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Foreign, Frame, is_from, require
from .._base.trees import is_traced
from .arrays import index_of, is_frame
from .columns import Columns, common_index
from .kinds import Numbers, Table


def _frame(data: Table) -> Frame:
    pandas = require("pandas", "A formula")
    if is_from(data, "pandas", "DataFrame"):
        return data
    if is_frame(data):
        return pandas.DataFrame({name: data[name].to_numpy() for name in data.columns})
    columns = dict(cast(Mapping[str, Numbers], data))
    return pandas.DataFrame(columns, index=common_index(columns))


def from_formula(formula: str, data: Table | None) -> tuple[np.ndarray, Columns]:
    formulaic = require("formulaic", "A formula")
    if data is None:
        raise ValueError(f"The formula {formula!r} needs data=, a frame or mapping of columns.")
    if formula.rpartition("~")[0].strip():
        raise ValueError(f"The formula {formula!r} must have no left side: y goes to the verb.")
    refuse_traced(data)
    frame = _frame(data)
    index = common_index(data) if isinstance(data, Mapping) else index_of(data)
    try:
        spec = formulaic.ModelSpec(formula=formulaic.Formula(formula.rpartition("~")[2]))
        matrix, coding = encode(spec, frame)
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"The formula {formula!r} cannot be evaluated: {error}") from error
    used = map(str, coding.variables_by_source.get("data", ()))
    variables = sorted({name if name in frame else name.partition(".")[0] for name in used})
    levels = {name: _levels(frame[name]) for name in variables}
    by_row = all(
        np.allclose(encode(coding, frame[rows])[0], matrix[rows], 1e-9, 0, equal_nan=True)
        for rows in (slice(len(frame) // 3), slice(len(frame) // 3, None))
        if len(frame) > 2
    )
    return matrix, Columns(tuple(coding.column_names), index, (), coding, levels, by_row)


def _levels(column: Frame) -> tuple[Hashable, ...] | None:
    return tuple(column.astype("category").cat.categories) if column.dtype.kind == "O" else None


def recode(columns: Columns, variables: dict[str, np.ndarray]) -> np.ndarray:
    """A formula's columns for other values of its variables."""
    pandas = require("pandas", "A formula")
    if not columns.by_row:
        raise ValueError(
            "The formula makes a row from other rows, as with a lag or a mean, so it cannot code "
            "new ones. Use center() or scale(), or put the transformed variable in the data."
        )
    frame = pandas.DataFrame(variables)
    for name, levels in (columns.levels or {}).items():
        if levels is not None:
            unseen = frame[name][frame[name].notna() & ~frame[name].isin(levels)]
            if len(unseen):
                raise ValueError(f"{name} has a level that the sample lacks: {unseen.iloc[0]!r}.")
            frame[name] = pandas.Categorical(frame[name], levels)
    return encode(cast(Foreign, columns.coding), frame)[0][:, -len(columns.names) :]


def encode(coding: Foreign, frame: Frame) -> tuple[np.ndarray, Foreign]:
    """Apply a formula. A row with a missing variable is NaN, and an unseen level is refused."""
    errors = require("formulaic.errors", "A formula")
    with warnings.catch_warnings():
        warnings.simplefilter("error", errors.DataMismatchWarning)
        try:
            coded = coding.get_model_matrix(frame.reset_index(drop=True), na_action="drop")
        except errors.DataMismatchWarning as warning:
            levels = "".join(re.findall(r"\{.*\}", str(warning)))
            raise ValueError(f"A factor has a level that the sample lacks: {levels}") from None
        except errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated: {error}") from error
    matrix = np.full((len(frame), coded.shape[1]), np.nan)
    matrix[np.asarray(coded.index)] = np.asarray(coded, float)
    return matrix, coded.model_spec


def refuse_traced(variables: PyTree) -> None:
    """A formula is evaluated by pandas and NumPy."""
    if is_traced(variables):
        raise TypeError(
            "A formula cannot take traced values. Give Regression its columns as a mapping or an "
            "array instead."
        )
