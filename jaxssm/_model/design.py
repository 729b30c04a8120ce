"""Read regressors from arrays, named columns and formulas."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.extras import is_from, require
from .values import check, index_of, is_frame, is_traced, to_leaf, to_numbers


class Columns(NamedTuple):
    """What is known of a design matrix besides its numbers.

    Attributes:
        constant: The columns that need no values for the future.
        coding: The formulaic specification that made the columns from raw variables.
        levels: For each of those variables, its levels if it is a factor, and otherwise None.
        by_row: Whether the formula gives a row without looking at the others.
    """

    names: tuple[str, ...]
    index: Any = None
    constant: tuple[str, ...] = ()
    coding: Any = None
    levels: Any = None
    by_row: bool = True

    @property
    def variables(self) -> tuple[str, ...]:
        """The names under which values for other rows are given."""
        return self.names if self.coding is None else tuple(self.levels)


def read_design(x: Any, data: Any) -> tuple[Any, Columns]:
    """A matrix with one row a time point, or a vector if every column is constant."""
    if isinstance(x, str):
        matrix, columns = _from_formula(x, data)
    elif data is not None:
        raise ValueError("Regression takes data= only when x is a formula.")
    elif isinstance(x, Mapping) or is_frame(x):
        matrix, columns = _from_columns(_as_mapping(x))
    else:
        matrix = to_numbers(x, "Regression's x")
        if matrix.ndim not in (1, 2):
            raise ValueError(
                f"Regression's x must have shape (n,) or (n, k), but has {matrix.shape}. For "
                "different regressors on each series, pass a list."
            )
        matrix = (matrix if is_traced(matrix) else np.asarray(matrix)).reshape(len(matrix), -1)
        name = getattr(x, "name", None)
        k = matrix.shape[1]
        names = (str(name or "x"),) if k == 1 else tuple(f"x{j}" for j in range(k))
        columns = Columns(names, index_of(x))
    if not columns.names:
        raise ValueError("Regression's x has no columns.")
    check(matrix, "Regression's x", lambda x: ~np.isinf(x), "finite (or NaN where y is missing)")
    return to_leaf(matrix, "Regression's x"), columns


def _as_mapping(x: Any) -> Mapping[Any, Any]:
    if not is_frame(x):
        return x
    if len(set(x.columns)) < len(x.columns):
        raise ValueError("Regression's x has columns with the same name. Rename them.")
    return {name: x[name] for name in x.columns}


def _common_index(columns: Mapping[Any, Any]) -> Any:
    indexes = {name: i for name, c in columns.items() if (i := index_of(c)) is not None}
    first = next(iter(indexes.values()), None)
    for name, index in indexes.items():
        if not index.equals(first):
            raise ValueError(
                f"Regressor {name!r} has a different index from {next(iter(indexes))!r}. Put "
                "them in one data frame."
            )
    return first


def _from_columns(given: Mapping[Any, Any]) -> tuple[Any, Columns]:
    arrays = {str(name): to_numbers(c, f"Regressor {name!r}") for name, c in given.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"Regressors must be vectors of one length, but have shapes {shapes}.")
    xp = jnp if is_traced(arrays) else np
    shape = next(iter(shapes.values()), ())
    dtype = np.result_type(*([arrays[name].dtype for name in shapes] or [float]))
    columns = [
        xp.broadcast_to(xp.asarray(a, dtype if shapes else None), shape) for a in arrays.values()
    ]
    matrix = xp.stack(columns, axis=-1) if columns else np.zeros(0)
    constant = tuple(name for name in arrays if name not in shapes)
    return matrix, Columns(tuple(arrays), _common_index(given), constant)


def _frame(data: Any) -> Any:
    pandas = require("pandas", "A formula")
    if is_from(data, "pandas", "DataFrame"):
        return data
    if is_frame(data):
        return pandas.DataFrame({name: data[name].to_numpy() for name in data.columns})
    return pandas.DataFrame(dict(data), index=_common_index(data))


def _from_formula(formula: str, data: Any) -> tuple[np.ndarray, Columns]:
    formulaic = require("formulaic", "A formula")
    if data is None:
        raise ValueError(f"The formula {formula!r} needs data=, a frame or mapping of columns.")
    if formula.rpartition("~")[0].strip():
        raise ValueError(f"The formula {formula!r} must have no left side: y goes to the verb.")
    refuse_traced(data)
    frame = _frame(data)
    index = index_of(data) if is_frame(data) else _common_index(data)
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


def _levels(column: Any) -> tuple[Any, ...] | None:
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
    for name, levels in columns.levels.items():
        if levels is not None:
            unseen = frame[name][frame[name].notna() & ~frame[name].isin(levels)]
            if len(unseen):
                raise ValueError(f"{name} has a level that the sample lacks: {unseen.iloc[0]!r}.")
            frame[name] = pandas.Categorical(frame[name], levels)
    return encode(columns.coding, frame)[0][:, -len(columns.names) :]


def encode(coding: Any, frame: Any) -> tuple[np.ndarray, Any]:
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


def is_listed(x: Any) -> bool:
    """Whether x has one entry a series, as opposed to being a plain nested list of numbers."""
    if not isinstance(x, list | tuple) or not x:
        return False
    return isinstance(x[0], str | Mapping) or len(getattr(x[0], "shape", ())) > 0


def refuse_traced(variables: Any) -> None:
    """A formula is evaluated by pandas and NumPy."""
    if is_traced(variables):
        raise TypeError(
            "A formula cannot take traced values. Give Regression its columns as a mapping or an "
            "array instead."
        )
