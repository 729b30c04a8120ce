"""Read observations, and remember their labels."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Index, is_from, require
from .._base.labels import Labels
from .._base.trees import SomeTensor, Tensor, is_traced
from .arrays import index_of, is_frame, to_numbers
from .calendar import as_dates, following, regular, show
from .kinds import Series


class Data(NamedTuple):
    """Observations that have been read."""

    values: Tensor
    labels: Labels


def read_data(y: Series | Data, name: str = "y", *, empty: bool = False) -> Data:
    """An array (n,) or (n, p) on an even time grid, and its labels.

    The labels are `index`, `series` (names), `single` (y has no series axis), and `given`
    (the original index, if gaps were filled).
    """
    if isinstance(y, Data):
        return y
    index = index_of(y)
    if is_from(y, "polars", "DataFrame"):
        dates = [column for column, dtype in y.schema.items() if dtype.is_temporal()]
        if len(dates) == 1:
            pandas = require("pandas", "A date column")
            index, y = pandas.Index(y[dates[0]].to_list(), name=dates[0]), y.drop(dates[0])
    series = tuple(map(str, y.columns)) if is_frame(y) else None
    if not is_frame(y) and (title := getattr(y, "name", None)) not in (None, ""):
        series = (str(title),)
    values = to_numbers(y, name)
    if values.ndim not in (1, 2) or 0 in values.shape[empty:]:
        raise ValueError(
            f"{name} must have shape (n,) or (n, p) and not be empty, but has {values.shape}. "
            "For many independent series use fit_many or jax.vmap."
        )
    given = None
    if index is not None:
        original = as_dates(index)
        index = regular(original, name)
        if len(index) > len(original):
            given = original
            values = take(values, original.get_indexer(index))
    return Data(values, Labels(index=index, series=series, single=values.ndim == 1, given=given))


def take(values: Tensor, rows: np.ndarray, fill: float = np.nan) -> Tensor:
    """Some rows of an array, with `fill` for row -1."""
    absent = (rows < 0).reshape(-1, *(1,) * (values.ndim - 1))
    if is_traced(values):
        return jnp.where(absent, fill, values[rows])
    return np.where(absent, fill, np.asarray(values)[rows]).astype(values.dtype)


def place(labels: Labels, row: int, column: int | None = None) -> str:
    """A cell of y, for a message."""
    index, names = labels["index"], labels["series"]
    text = f"row {row}" + ("" if index is None or index[row] == row else f" ({show(index[row])})")
    if column is None:
        return text
    return f"{text} of series {repr(names[column]) if names else column}"


def times(labels: Labels, rows: int) -> Index | range:
    """The index of the data, continued if there are more rows. Without one, positions."""
    index, offset = labels["index"], labels["offset"] or 0
    if index is None:
        return range(offset, offset + rows)
    if rows <= len(index):
        return index[:rows]
    later = following(index, len(index), rows - len(index))
    return range(rows) if isinstance(later, range) else index.append(later)


def as_columns(y: SomeTensor) -> SomeTensor:
    """y with a series axis."""
    return cast(SomeTensor, y[:, None]) if y.ndim == 1 else y
