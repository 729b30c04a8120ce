"""Turn what users pass into arrays."""

import operator
import re
from typing import Any, SupportsIndex, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame, Index, is_from
from .._jax.trees import Tensor, is_traced
from .kinds import Numbers


def is_frame(value: object) -> TypeGuard[Frame]:
    """Whether `value` is a pandas or polars data frame."""
    return is_from(value, "pandas", "DataFrame") or is_from(value, "polars", "DataFrame")


def index_of(value: object) -> Index | None:
    """The index of a pandas object, and None for anything else."""
    return value.index if is_from(value, "pandas", "Series", "DataFrame") else None


def default_float() -> np.dtype:
    """float64 if JAX allows it, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_numbers(value: Numbers, name: str) -> Tensor:
    """A floating-point array, NumPy or JAX, with NaN wherever `value` is missing."""
    if is_frame(value):
        if len(set(value.columns)) < len(value.columns):
            raise ValueError(f"{name} has columns with the same name. Rename them.")
        columns = [to_numbers(value[c], f"Column {c!r} of {name}") for c in value.columns]
        return np.stack(columns, axis=1) if columns else np.zeros((len(value), 0))
    if is_from(value, "pandas", "Series", "Index") or is_from(value, "polars", "Series"):
        name = name if value.name in (None, "") or "Column" in name else f"{name} ({value.name!r})"
        value = _from_column(value, name)
    elif isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        if value.dtype in (np.float32, np.float64):
            return value
        if isinstance(value, jax.core.Tracer) and not jnp.iscomplexobj(value):
            return jnp.asarray(value, default_float())
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Pad them with NaN.") from error
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, to_numbers(array.filled(0), name))
    if array.dtype == object:
        # In a column that one bad cell has left as text, that cell is the one to name.
        for cell in filter(_is_no_number, array.flat):
            raise _not_numeric(name, f"text ({cell!r})")
        cells = [_from_object(cell, name) for cell in array.flat]
        return np.array(cells, np.float64).reshape(array.shape)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        kind = {"U": "text", "S": "text", "M": "dates"}.get(array.dtype.kind, array.dtype)
        raise _not_numeric(name, kind)
    keep = array.dtype in (np.float32, np.float64)
    return np.asarray(array, array.dtype if keep else default_float())


class NotNumericError(TypeError, ValueError):
    """An argument holds something other than real numbers."""


def _not_numeric(name: str, kind: object) -> NotNumericError:
    return NotNumericError(
        f"{name} must hold real numbers, but holds {kind}. Convert or drop it: for a file, see "
        "sep=, decimal=, thousands=, na_values= and skiprows= of pandas.read_csv. Dates belong in "
        "the index, and categories in a Regression formula."
    )


def _from_column(column: Frame, name: str) -> np.ndarray:
    if str(column.dtype).lower().startswith(("categor", "enum", "period")):
        raise _not_numeric(name, column.dtype)
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=object, na_value=None)
    return column.to_numpy()


def _is_no_number(cell: object) -> bool:
    return isinstance(cell, str) and not re.fullmatch(r"\s*[-+]?[0-9.]+([eE][-+]?[0-9]+)?\s*", cell)


def _from_object(cell: Any, name: str) -> float:
    if cell is None or type(cell).__name__ in ("NAType", "MaskedConstant"):
        return np.nan
    if isinstance(cell, str | bytes):
        raise _not_numeric(name, f"text ({cell!r})")
    try:
        return float(cell)
    except (TypeError, ValueError) as error:
        raise _not_numeric(name, f"a {type(cell).__name__}") from error


def to_leaf(value: Numbers | None, name: str) -> Tensor:
    """An array to store in a model. Nothing is compiled, and nothing known becomes traced.

    A Python number stays weakly typed, so that it follows the precision of the data. A
    float64 array that JAX would cut stays NumPy, so that a verb can warn of it.
    """
    if value is None:
        raise ValueError(f"{name} is None. Give a number, or Free() to estimate it.")
    array: Tensor | float
    if type(value) in (int, float, bool):
        array = float(cast(float, value))
    else:
        array = to_numbers(value, name)
        if isinstance(array, jax.Array):
            return array
        if isinstance(value, list | tuple) and array.dtype == np.float64:
            array = array.astype(default_float())
        if array.dtype.itemsize > default_float().itemsize:
            return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def to_count(value: SupportsIndex | float, name: str, least: int = 0) -> int:
    """A Python integer that is at least `least`."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(cast(SupportsIndex, value))
    except TypeError as error:
        raise NotNumericError(
            f"{name} must be an integer that is not traced, but is {value!r}."
        ) from error
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}.")
    return count
