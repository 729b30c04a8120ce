"""Convert the numbers that users pass, in any container, to arrays and integers."""

import operator
from typing import Any, SupportsIndex, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame, Index, is_from, require
from .._jax.trees import Tensor, is_traced
from .kinds import Numbers
from .not_numeric import NotNumericError, Source, locate_cell, not_numeric_error, text_error

_SUPPORTED_FLOATS = (np.float32, np.float64)
# Arrow data have no index, but pandas insists on one. This name marks it as meaning nothing.
_NO_INDEX = "<no index>"


def collect(value: Any) -> Any:
    """Run a polars LazyFrame, and convert Arrow data to pandas. Return anything else unchanged."""
    if is_from(value, "polars", "LazyFrame"):
        return value.collect()
    if not is_from(value, "pyarrow", "Table", "RecordBatch", "ChunkedArray", "Array"):
        return value
    pandas = require("pandas", "Reading Arrow data")
    converted = value.to_pandas(date_as_object=False)
    # A table that was made from pandas gets back any other index that it had.
    if isinstance(converted.index, pandas.RangeIndex) and converted.index.name is None:
        return converted.rename_axis(_NO_INDEX)
    return converted


def is_frame(value: object) -> TypeGuard[Frame]:
    """Return whether `value` is a pandas or polars data frame."""
    return is_from(value, "pandas", "DataFrame") or is_from(value, "polars", "DataFrame")


def has_repeated_columns(frame: Frame) -> bool:
    """Return whether two columns of a frame have the same name."""
    return len(set(frame.columns)) < len(frame.columns)


def index_of(value: object) -> Index | None:
    """Return the index of a pandas series or frame, and None for anything else."""
    if not is_from(value, "pandas", "Series", "DataFrame") or value.index.name == _NO_INDEX:
        return None
    return value.index


def default_float() -> np.dtype:
    """Return float64 if JAX allows it, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_numbers(value: Numbers, name: str, if_categories: str = "") -> Tensor:
    """Convert `value` to a floating-point NumPy or JAX array, with NaN wherever it is missing.

    Args:
        value: Numbers in any container.
        name: What errors call the value.
        if_categories: The remedy that an error offers for a column of names.
    """
    if isinstance(value, np.ndarray):
        return _numpy_to_numbers(value, Source(name, if_categories=if_categories))
    value = collect(value)
    if is_frame(value):
        return _frame_to_numbers(value, name, if_categories)
    if is_from(value, "pandas", "Series", "Index") or is_from(value, "polars", "Series"):
        if value.name not in (None, "") and repr(value.name) not in name:
            name = f"{name} ({value.name!r})"
        return _column_to_numbers(value, name, if_categories)
    if isinstance(value, list | tuple) and is_traced(value):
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
    return _numpy_to_numbers(array, Source(name, if_categories=if_categories))


def _frame_to_numbers(frame: Frame, name: str, if_categories: str) -> np.ndarray:
    if has_repeated_columns(frame):
        raise ValueError(f"{name} has columns with the same name. Rename them.")
    columns = [
        _column_to_numbers(frame[key], f"Column {key!r} of {name}", if_categories)
        for key in frame.columns
    ]
    return np.stack(columns, axis=1) if columns else np.zeros((len(frame), 0))


def _column_to_numbers(column: Frame, name: str, if_categories: str) -> np.ndarray:
    """Convert a pandas or polars column, refusing categories and periods."""
    source = Source(name, is_column=True, index=index_of(column), if_categories=if_categories)
    if isinstance(column.dtype, np.dtype):
        return _numpy_to_numbers(column.to_numpy(), source)
    dtype_name = str(column.dtype).lower()
    if dtype_name.startswith(("categor", "enum", "dictionary")):
        raise not_numeric_error(source, "categories", if_categories)
    if dtype_name.startswith("period"):
        raise not_numeric_error(source, "periods")
    if is_from(column, "polars", "Series"):
        return _numpy_to_numbers(column.to_numpy(), source)
    return _numpy_to_numbers(np.asarray(column.astype(object)), source)


def _numpy_to_numbers(array: np.ndarray, source: Source) -> np.ndarray:
    if isinstance(array, np.ma.MaskedArray):
        numbers = _numpy_to_numbers(array.filled(0), source)
        return np.where(np.ma.getmaskarray(array), np.nan, numbers)
    if array.dtype.kind in "OUS":
        return _objects_to_numbers(array.astype(object, copy=False), source)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        contents = {"M": "dates", "m": "durations"}.get(array.dtype.kind, array.dtype)
        raise not_numeric_error(source, contents)
    dtype = array.dtype if array.dtype in _SUPPORTED_FLOATS else default_float()
    return np.asarray(array, dtype)


def _objects_to_numbers(cells: np.ndarray, source: Source) -> np.ndarray:
    """Convert Python objects, such as decimals and None, one by one. Text is refused."""
    numbers = []
    for position, cell in enumerate(cells.flat):
        if isinstance(cell, str | bytes):
            raise text_error(source, cells)
        is_missing = cell is None or type(cell).__name__ in ("NAType", "MaskedConstant")
        try:
            numbers.append(np.nan if is_missing else float(cell))
        except (TypeError, ValueError) as error:
            contents = f"a {type(cell).__name__}{locate_cell(source, cells, position)}"
            raise not_numeric_error(source, contents) from error
    return np.array(numbers, np.float64).reshape(cells.shape)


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
