"""Read regressors from arrays, named columns and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame
from .._base.notices import warn
from .._jax.trees import Tensor, is_traced, stack
from .arrays import index_of, is_frame, to_leaf, to_numbers
from .checks import check
from .columns import Columns, common_index, on_shared_dates
from .formulas import from_formula
from .kinds import Numbers, Regressors, Table
from .tables import coded_columns, date_columns, stamps_of
from .time.clock import is_dated
from .time.spellings import read_time


def read_design(x: Regressors, data: Table | None) -> tuple[Tensor, Columns]:
    """A matrix with one row a time point, or a vector if every column is constant."""
    matrix: Tensor
    if isinstance(x, str):
        matrix, columns = from_formula(x, data)
    elif data is not None:
        raise ValueError("Regression takes data= only when x is a formula.")
    elif isinstance(x, Mapping):
        matrix, columns = _from_columns(on_shared_dates(x))
    elif is_frame(x):
        matrix, columns = _from_frame(x)
    else:
        matrix = to_numbers(cast(Numbers, x), "Regression's x")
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


def _from_frame(x: Frame) -> tuple[Tensor, Columns]:
    """Every column but one of dates, which labels the rows."""
    if len(set(x.columns)) < len(x.columns):
        raise ValueError("Regression's x has columns with the same name. Rename them.")
    dates = date_columns(x)
    if len(dates) > 1 or any(not labels.dropna().is_unique for labels in dates.values()):
        raise ValueError(
            f"Regression's x has dates in {', '.join(map(repr, dates))}, but takes only one such "
            "column, with each date once. Drop the others, or use a formula."
        )
    for (name, *others), labels in coded_columns(x).items():
        if not others and is_dated(read_time(labels)[0]) and labels.dtype.kind in "iu":
            warn(
                f"Column {name!r} of Regression's x looks like dates, but is used as a regressor. "
                f"Make it the index with set_index({name!r}), or name the regressors in a formula."
            )
    matrix, columns = _from_columns({name: x[name] for name in x.columns if name not in dates})
    return matrix, columns._replace(dates=stamps_of(x).columns)


def _from_columns(given: Mapping[str, Numbers]) -> tuple[Tensor, Columns]:
    arrays = {str(name): to_numbers(c, f"Regressor {name!r}") for name, c in given.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"Regressors must be vectors of one length, but have shapes {shapes}.")
    xp = jnp if is_traced(arrays) else np
    shape = next(iter(shapes.values()), ())
    dtype = np.result_type(*([arrays[name].dtype for name in shapes] or [np.dtype(float)]))
    columns = [
        xp.broadcast_to(xp.asarray(a, dtype if shapes else None), shape) for a in arrays.values()
    ]
    matrix = stack(columns, axis=-1) if columns else np.zeros(0)
    constant = tuple(name for name in arrays if name not in shapes)
    return matrix, Columns(tuple(arrays), common_index(given), constant)


def is_listed(x: object) -> TypeGuard[Sequence[Any]]:
    """Whether x has one entry a series, as opposed to being a plain nested list of numbers."""
    if not isinstance(x, list | tuple) or not x:
        return False
    return isinstance(x[0], str | Mapping) or len(getattr(x[0], "shape", ())) > 0
