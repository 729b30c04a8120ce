"""Type aliases for the arguments that users pass."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from .._jax.trees import Tensor


class Convertible(Protocol):
    """Anything that NumPy can read, such as a column or table of pandas, polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


class Lazy(Protocol):
    """A query that gives a frame, such as a polars LazyFrame."""

    def collect(self) -> Convertible: ...


# Numbers of any shape, in which None and NaN are missing.
Numbers: TypeAlias = ArrayLike | Convertible | Lazy | Sequence["Numbers | None"]
# Observations: (n,) or (n, p).
Series: TypeAlias = Numbers
# Columns by name: a mapping, or a frame.
Table: TypeAlias = Mapping[str, Numbers | Sequence[str] | str] | Convertible | Lazy
# An array, a table, a formula, or a list with one of those for each series.
Regressors: TypeAlias = Numbers | Table | str | Sequence[Table | str]
# The names of y's columns, if it has any.
Names: TypeAlias = tuple[str, ...] | None

# The coverage of an interval, or of each of several.
Level: TypeAlias = float | Tensor | Sequence[float | Tensor]
