"""Read regressors from arrays, named columns, frames and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame, is_from
from .._base.notices import warn
from .._jax.trees import Tensor, concrete, is_traced, stack
from .arrays import collect, has_repeated_columns, index_of, is_frame, to_leaf, to_numbers
from .columns import Columns, common_index, on_shared_dates
from .formulas import from_formula
from .kinds import Numbers, Regressors, Table
from .tables import coded_time_columns, date_columns, stamps_of
from .time.clock import is_dated
from .time.spellings import read_time

_IF_CATEGORIES = "For categories, use a formula. Leave out a column that is no regressor."


def read_design(x: Regressors, data: Table | None) -> tuple[Tensor, Columns]:
    """Return the design matrix of a regression, and the record of its columns.

    The matrix has a row for each time point, or is a vector if every column is constant.
    """
    x = collect(x)
    matrix: Tensor
    if isinstance(x, str):
        matrix, columns = from_formula(x, collect(data))
    elif data is not None:
        raise ValueError("Regression takes data= only when x is a formula.")
    elif isinstance(x, Mapping):
        matrix, columns = _from_columns(on_shared_dates(x))
    elif is_frame(x):
        matrix, columns = _from_frame(x)
    else:
        matrix, columns = _from_array(cast(Numbers, x))
    if not columns.names:
        raise ValueError("Regression's x has no columns.")
    _refuse_infinity(matrix, columns)
    return to_leaf(matrix, "Regression's x"), columns


def _refuse_infinity(matrix: Tensor, columns: Columns) -> None:
    """Raise for the first infinite entry of a design matrix, by its row and its column's name."""
    values = concrete(matrix)
    if values is None or not np.isinf(values).any():
        return
    values = np.atleast_2d(values)
    row, column = np.argwhere(np.isinf(values))[0]
    raise ValueError(
        f"Regression's x must be finite (or NaN where y is missing), but {columns.names[column]!r} "
        f"is {values[row, column]:g} in row {row}."
    )


def _from_array(x: Numbers) -> tuple[Tensor, Columns]:
    """Read a vector or a matrix, and make up names for columns that have none."""
    matrix = to_numbers(x, "Regression's x", _IF_CATEGORIES)
    if matrix.ndim not in (1, 2):
        raise ValueError(
            f"Regression's x must have shape (n,) or (n, k), but has {matrix.shape}. For "
            "different regressors on each series, pass a list."
        )
    if not is_traced(matrix):
        matrix = np.asarray(matrix)
    matrix = matrix.reshape(len(matrix), -1)
    names: tuple[str, ...]
    if matrix.shape[1] == 1:
        names = (str(getattr(x, "name", None) or "x"),)
    else:
        names = tuple(f"x{j}" for j in range(matrix.shape[1]))
    return matrix, Columns(names=names, index=index_of(x))


def _from_frame(x: Frame) -> tuple[Tensor, Columns]:
    """Read every column of a frame, except for one of dates, which labels the rows."""
    if has_repeated_columns(x):
        raise ValueError("Regression's x has columns with the same name. Rename them.")
    dates = date_columns(x)
    if len(dates) > 1 or any(not labels.dropna().is_unique for labels in dates.values()):
        raise ValueError(
            f"Regression's x has dates in {', '.join(map(repr, dates))}, but takes only one such "
            "column, with each date once. Drop the others, or use a formula."
        )
    _warn_of_integer_dates(x)
    matrix, columns = _from_columns({name: x[name] for name in x.columns if name not in dates})
    return matrix, columns._replace(dates=stamps_of(x).columns)


def _warn_of_integer_dates(x: Frame) -> None:
    """Warn of a column such as 201501, 201502, ..., which would be used as a regressor."""
    for names, labels in coded_time_columns(x).items():
        if len(names) > 1 or labels.dtype.kind not in "iu":
            continue
        times, _ = read_time(labels)
        if is_dated(times):
            name = names[0]
            warn(
                f"Column {name!r} of Regression's x looks like dates, but is used as a regressor. "
                f"Make it the index with set_index({name!r}), or name the regressors in a formula."
            )


def _from_columns(given: Mapping[str, Numbers]) -> tuple[Tensor, Columns]:
    """Stack named vectors of one length. A scalar among them is a constant column."""
    arrays = {
        str(name): to_numbers(x, f"Regressor {name!r}", _IF_CATEGORIES) for name, x in given.items()
    }
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"Regressors must be vectors of one length, but have shapes {shapes}.")
    shape = next(iter(shapes.values()), ())
    # The vectors set the precision, so that a constant does not widen it.
    dtype = np.result_type(*(arrays[name].dtype for name in shapes)) if shapes else None
    xp = jnp if is_traced(arrays) else np
    columns = [xp.broadcast_to(xp.asarray(array, dtype), shape) for array in arrays.values()]
    matrix = stack(columns, axis=-1) if columns else np.zeros(0)
    constant = tuple(name for name in arrays if name not in shapes)
    return matrix, Columns(names=tuple(arrays), index=common_index(given), constant=constant)


def is_listed(x: object) -> TypeGuard[Sequence[Any]]:
    """Return whether x lists regressors for each series, and is not a nested list of numbers."""
    if not isinstance(x, list | tuple) or not x:
        return False
    if isinstance(x[0], str | Mapping) or is_from(x[0], "polars", "LazyFrame"):
        return True
    return len(getattr(x[0], "shape", ())) > 0
