"""Give the variables of a formula dtypes that formulaic rightly takes for numbers or factors.

formulaic takes any column of objects for a factor, and computes in the dtype that a column has.
"""

import decimal
import numbers
from collections.abc import Hashable

import numpy as np

from .._base.extras import Frame, require
from .arrays import to_numbers

_LARGEST_INTEGER = np.iinfo(np.int64).max
_REAL_TYPES = (numbers.Real, decimal.Decimal, np.bool_)


def with_formula_dtypes(frame: Frame) -> Frame:
    """Return a pandas frame with `with_formula_dtype` applied to each column."""
    columns = {name: with_formula_dtype(frame[name]) for name in frame.columns}
    return require("pandas", "A formula").DataFrame(columns, index=frame.index)


def with_formula_dtype(column: Frame) -> Frame:
    """Return a pandas column as NumPy's numbers or booleans, as dates, or as a factor.

    Integers become int64 and not floats, so that the levels of `C(k)` are named 1 and not 1.0.
    """
    pandas = require("pandas", "A formula")
    if isinstance(column.dtype, pandas.SparseDtype):
        column = column.sparse.to_dense()
    dtype = column.dtype
    if dtype.name == "category":
        return column
    if str(getattr(dtype, "pyarrow_dtype", "")).startswith("dictionary"):
        levels = column.array.__arrow_array__().combine_chunks().dictionary.to_pylist()
        categorical = pandas.CategoricalDtype(levels)
        return column.astype(object).where(column.notna(), None).astype(categorical)
    if dtype.type is str:
        return column.astype(object).where(column.notna(), np.nan)

    kind = _kind_of_objects(column) if dtype.kind == "O" else dtype.kind
    if kind not in "biuf":
        return column
    if kind == "b" and not column.hasnans:
        # Booleans that are given as objects are a factor.
        return column if dtype.kind == "O" else column.astype(bool)
    if kind in "iu" and not column.hasnans and _fits_int64(column):
        return column.astype(np.int64)
    if dtype.kind == "O":
        return pandas.Series(to_numbers(column, "A variable"), column.index, name=column.name)
    # Widening float32 would change a comparison such as x == 0.1.
    return column if dtype == np.float32 else column.astype(float)


def _kind_of_objects(column: Frame) -> str:
    """Return NumPy's letter for the objects of a column, or "O" unless they are real numbers."""
    cells = column.dropna()
    if not len(cells) or not isinstance(cells.iloc[0], _REAL_TYPES):
        return "O"
    types = set(map(type, cells))
    if types <= {bool, np.bool_}:
        return "b"
    if all(issubclass(cls, numbers.Integral) for cls in types):
        return "i"
    return "f" if all(issubclass(cls, _REAL_TYPES) for cls in types) else "O"


def _fits_int64(column: Frame) -> bool:
    return not len(column) or max(int(column.max()), -int(column.min())) <= _LARGEST_INTEGER


def levels_of(column: Frame) -> tuple[Hashable, ...] | None:
    """Return the levels of a factor in order, and None for any other column."""
    return tuple(column.astype("category").cat.categories) if column.dtype.kind == "O" else None
