"""Convert the numbers that users pass, in any container, to arrays and integers."""

import operator
import re
from typing import Any, SupportsIndex, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame, Index, is_from
from .._jax.trees import Tensor, is_traced
from .kinds import Numbers

_SUPPORTED_FLOATS = (np.float32, np.float64)
_NUMBER_AS_TEXT = re.compile(r"\s*[-+]?[0-9.]+([eE][-+]?[0-9]+)?\s*")


class NotNumericError(TypeError, ValueError):
    """An argument holds something other than real numbers."""


def is_frame(value: object) -> TypeGuard[Frame]:
    """Return whether `value` is a pandas or polars data frame."""
    return is_from(value, "pandas", "DataFrame") or is_from(value, "polars", "DataFrame")


def has_repeated_columns(frame: Frame) -> bool:
    """Return whether two columns of a frame have the same name."""
    return len(set(frame.columns)) < len(frame.columns)


def index_of(value: object) -> Index | None:
    """Return the index of a pandas series or frame, and None for anything else."""
    return value.index if is_from(value, "pandas", "Series", "DataFrame") else None


def default_float() -> np.dtype:
    """Return float64 if JAX allows it, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_numbers(value: Numbers, name: str) -> Tensor:
    """Convert `value` to a floating-point NumPy or JAX array, with NaN wherever it is missing.

    `name` is what errors call the value.
    """
    if is_frame(value):
        return _frame_to_numbers(value, name)
    if is_from(value, "pandas", "Series", "Index") or is_from(value, "polars", "Series"):
        if value.name not in (None, "") and "Column" not in name:
            name = f"{name} ({value.name!r})"
        value = _column_to_numpy(value, name)
    elif isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        if value.dtype in _SUPPORTED_FLOATS:
            return value
        if isinstance(value, jax.core.Tracer) and not jnp.iscomplexobj(value):
            return jnp.asarray(value, default_float())
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Pad them with NaN.") from error
    return _numpy_to_numbers(array, name)


def _frame_to_numbers(frame: Frame, name: str) -> np.ndarray:
    if has_repeated_columns(frame):
        raise ValueError(f"{name} has columns with the same name. Rename them.")
    columns = [to_numbers(frame[key], f"Column {key!r} of {name}") for key in frame.columns]
    return np.stack(columns, axis=1) if columns else np.zeros((len(frame), 0))


def _column_to_numpy(column: Frame, name: str) -> np.ndarray:
    """Unwrap a pandas or polars column, refusing categories and periods."""
    if str(column.dtype).lower().startswith(("categor", "enum", "period")):
        raise _not_numeric_error(name, column.dtype)
    has_pandas_extension_dtype = hasattr(column, "isna") and not isinstance(column.dtype, np.dtype)
    if has_pandas_extension_dtype:
        return column.to_numpy(dtype=object, na_value=None)
    return column.to_numpy()


def _numpy_to_numbers(array: np.ndarray, name: str) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(array), np.nan, to_numbers(array.filled(0), name))
    if array.dtype == object:
        # In a column that one bad cell has left as text, that cell is the one to name.
        for cell in array.flat:
            if isinstance(cell, str) and not _NUMBER_AS_TEXT.fullmatch(cell):
                raise _not_numeric_error(name, f"text ({cell!r})")
        cells = [_cell_to_float(cell, name) for cell in array.flat]
        return np.array(cells, np.float64).reshape(array.shape)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        contents = {"U": "text", "S": "text", "M": "dates"}.get(array.dtype.kind, array.dtype)
        raise _not_numeric_error(name, contents)
    dtype = array.dtype if array.dtype in _SUPPORTED_FLOATS else default_float()
    return np.asarray(array, dtype)


def _cell_to_float(cell: Any, name: str) -> float:
    if cell is None or type(cell).__name__ in ("NAType", "MaskedConstant"):
        return np.nan
    if isinstance(cell, str | bytes):
        raise _not_numeric_error(name, f"text ({cell!r})")
    try:
        return float(cell)
    except (TypeError, ValueError) as error:
        raise _not_numeric_error(name, f"a {type(cell).__name__}") from error


def _not_numeric_error(name: str, contents: object) -> NotNumericError:
    return NotNumericError(
        f"{name} must hold real numbers, but holds {contents}. Convert or drop it: for a file, see "
        "sep=, decimal=, thousands=, na_values= and skiprows= of pandas.read_csv. Dates belong in "
        "the index, and categories in a Regression formula."
    )


def to_leaf(value: Numbers | None, name: str) -> Tensor:
    """Convert `value` to an array to store in a model, without compiling or tracing anything.

    A Python number stays weakly typed, so that it follows the precision of the data. A float64
    array that JAX would cut to float32 stays a NumPy array, so that a verb can warn of it.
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
    """Convert a whole number to a Python integer, and check that it is at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(cast(SupportsIndex, value))
    except TypeError as error:
        raise NotNumericError(
            f"{name} must be an integer that is not traced, but is {value!r}."
        ) from error
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but is {count}.")
    return count
