"""What is known of regressors besides their numbers."""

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

    Attributes:
        constant: The columns that need no values for the future.
        coding: The formulaic specification that made the columns from raw variables.
        levels: For each of those variables, its levels if it is a factor, and otherwise None.
        by_row: Whether the formula gives a row without looking at the others.
        dates: The columns of the data that hold time.
        scope: The names that the formula took from its caller.
        sample: Unless it does, its variables in the order of time.
        order: The row of the data that each of those is.
        seen: How many of them come before the end of y, once that is known.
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
    """Dated series on all the dates that any of them has. Other vectors leave them as they are."""
    vectors = {n: cast(Frame, x) for n, x in columns.items() if not np.isscalar(x)}
    indexes = [x for x in map(index_of, vectors.values()) if x is not None and is_dated(x)]
    if len(indexes) < len(vectors) or all(x.equals(indexes[0]) for x in indexes):
        return columns
    if not all(x.is_unique and x.dtype == indexes[0].dtype for x in indexes):
        return columns
    dates = functools.reduce(lambda a, b: a.union(b), indexes)
    return {**columns, **{name: x.reindex(dates) for name, x in vectors.items()}}


def common_index(columns: Mapping[str, object]) -> Index | None:
    indexes = {name: i for name, c in columns.items() if (i := index_of(c)) is not None}
    first = next(iter(indexes.values()), None)
    for name, index in indexes.items():
        if not index.equals(first):
            raise ValueError(
                f"Regressor {name!r} has a different index from {next(iter(indexes))!r}. Put "
                "them in one data frame."
            )
    return first
