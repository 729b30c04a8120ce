"""A component's known variance, when it has a value for each time point.

With a time axis it is held as (n, 1, 1) for a number, (n, i, 1) for a vector, and (n, i, i) for a
covariance. Here i counts the sets of states, or the columns of one regression.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._inputs.arrays import index_of
from .._inputs.checks import check_variance
from .._inputs.tables import indexed
from .._jax.trees import Tensor, namespace
from .._unknowns.free import StoredValue, Value, is_unknown, to_parameter, to_variance
from .component import Component


class WithVariance(Component):
    """A built-in component, whose known `variance` may have a time axis."""

    def _read_variances(self, given: Sequence[Value]) -> tuple[StoredValue, ...]:
        """The members of `variance`. Their indexes are kept, to match them to y by."""
        indexes = tuple(index_of(indexed(x)) for x in given)
        if any(index is not None for index in indexes):
            self._set(_labels=self._labels.updated(variances=indexes))
        return tuple(read_variance(x, f"{type(self).__name__}'s variance") for x in given)

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        """The lengths that a constant vector of variances may have."""
        return (self._copies(width),)

    def _is_input(self, field: str, value: Tensor, width: int) -> bool:
        if field != "variance":
            return super()._is_input(field, value, width)
        return has_time_axis(value.shape, self._constant_sizes(width))

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim < 3 or len(value) != 1

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        return over_time(value)


def read_variance(value: Value, name: str) -> StoredValue:
    """`to_variance`, which also takes one number or vector for each time point."""
    held = None if value is None else to_parameter(indexed(value), name)
    if held is None or is_unknown(held) or len(getattr(held, "shape", ())) < 2:
        return to_variance(held, name)
    check_timed(cast(Tensor, held), name)
    return held


def check_timed(value: Tensor, name: str) -> None:
    """Refuse bad variances or covariances, with or without a time axis."""
    if value.ndim > 3:
        raise ValueError(f"{name} has shape {value.shape}, but can have at most (n, p, p).")
    rows = value.ndim > 1 and value.shape[-1] != value.shape[-2]
    check_variance(value.reshape(-1) if rows else value, name)


def has_time_axis(shape: tuple[int, ...], sizes: tuple[int, ...]) -> bool:
    """Whether a variance is other than a constant over one of these numbers of entries."""
    return len(shape) == 3 or all(shape != (size,) * len(shape) for size in sizes)


def over_time(value: Tensor) -> Tensor:
    """A variance that has a time axis, with all three axes."""
    return value.reshape(value.shape + (1,) * (3 - value.ndim))


def as_covariance(value: Tensor, size: int) -> Tensor:
    """A variance with three axes, as (n, size, size)."""
    if value.shape[2] > 1:
        return value
    return namespace(value).where(np.eye(size, dtype=bool)[None], value, 0)
