"""Keep the names, index and formula of regressors, and bring their columns onto one index."""

import functools
from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np

from .._base.extras import Foreign, Frame, Index
from .arrays import index_of
from .kinds import Numbers
from .scopes import Scope
from .time.clock import is_dated


class Columns(NamedTuple):
    """What is known of a design matrix besides its numbers.

    Pickled models hold this class, so it and its fields must keep their names.

    Attributes:
        names: The name of each column.
        index: The pandas index that the rows came with.
        constant: The columns that need no values for the future.
        coding: The formulaic specification that made the columns from raw variables.
        levels: For each of those variables, its levels if it is a factor, and otherwise None.
        by_row: Whether the formula gives a row without looking at the others.
        dates: The columns of the data that hold time.
        scope: The names that the formula took from its caller.
        sample: The formula's variables in the order of time. It is kept only if not `by_row`.
        order: For each row of `sample`, the row of the data that it came from.
        seen: How many rows of `sample` come before the end of y, once that is known.
    """

    names: tuple[str, ...]
    index: Index | None = None  # type: ignore[assignment]
    constant: tuple[str, ...] = ()
    coding: Foreign | None = None
    levels: dict[str, tuple[Hashable, ...] | None] | None = None
    by_row: bool = True
    dates: tuple[Index, ...] = ()
    scope: Scope | None = None
    sample: Frame | None = None
    order: np.ndarray | None = None
    seen: int | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names under which values for other rows are given."""
        return self.names if self.coding is None else tuple(self.levels or ())


def on_shared_dates(columns: Mapping[str, Numbers]) -> Mapping[str, Numbers]:
    """Reindex dated pandas series on the union of their dates.

    Nothing changes unless every vector is such a series, with distinct dates of one dtype.
    """
    vectors = {name: cast(Frame, x) for name, x in columns.items() if not np.isscalar(x)}
    indexes = []
    for vector in vectors.values():
        index = index_of(vector)
        if index is None or not is_dated(index):
            return columns
        indexes.append(index)
    if all(index.equals(indexes[0]) for index in indexes):
        return columns
    if not all(index.is_unique and index.dtype == indexes[0].dtype for index in indexes):
        return columns
    dates = functools.reduce(lambda a, b: a.union(b), indexes)
    reindexed = {name: vector.reindex(dates) for name, vector in vectors.items()}
    return {**columns, **reindexed}


def common_index(columns: Mapping[str, object]) -> Index | None:
    """Return the index of the pandas series among some columns, and raise if theirs differ."""
    first_name = None
    first_index = None
    for name, column in columns.items():
        index = index_of(column)
        if index is None:
            continue
        if first_index is None:
            first_name = name
            first_index = index
        elif not index.equals(first_index):
            raise ValueError(
                f"Regressor {name!r} has a different index from {first_name!r}. Put them in one "
                "data frame."
            )
    return first_index
