"""Read observations, and remember their labels."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.extras import is_from, require
from .._base.labels import Labels
from .calendar import as_dates, regular, show
from .values import index_of, is_frame, is_traced, to_numbers


class Data(NamedTuple):
    """Observations that have been read."""

    values: Any
    labels: Labels


def read_data(y: Any, name: str = "y", *, empty: bool = False) -> Data:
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
    if not is_frame(y) and getattr(y, "name", None) not in (None, ""):
        series = (str(y.name),)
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


def take(values: Any, rows: np.ndarray, fill: float = np.nan) -> Any:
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
