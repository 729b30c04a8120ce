"""The `variance` of built-in components, which may have a value for each time point.

With a time axis, its standard shape is (n, 1, 1) for a number, (n, i, 1) for a vector, and
(n, i, i) for a covariance. Here i counts the sets of states, or the columns of one regression.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from .._inputs.arrays import index_of
from .._inputs.checks import check_variance
from .._inputs.tables import with_date_index
from .._jax.trees import Tensor, numpy_unless_traced
from .._unknowns.free import StoredValue, Value, is_unknown, to_parameter, to_variance
from .component import Component


class WithVariance(Component):
    """The base of components whose field `variance`, if known, may have a time axis.

    A subclass converts the field with `_read_variance` or `_read_variances` in its constructor.
    """

    def _read_variances(self, variances: Sequence[Value]) -> tuple[StoredValue, ...]:
        """Convert several variances, and record their pandas indexes to align them with y."""
        indexes = tuple(index_of(with_date_index(x)) for x in variances)
        if any(index is not None for index in indexes):
            self._set(_labels=self._labels.updated(variances=indexes))
        name = f"{type(self).__name__}'s variance"
        return tuple(_to_varying_variance(x, name) for x in variances)

    def _read_variance(self, variance: Value) -> StoredValue:
        """Convert a component's only variance, and record its pandas index."""
        return self._read_variances([variance])[0]

    def _constant_sizes(self, width: int) -> tuple[int, ...]:
        """Return the lengths at which a vector of variances is constant, and not over time."""
        return (self._state_set_count(width),)

    def _is_input(self, field: str, value: Tensor, width: int) -> bool:
        if field == "variance":
            return has_time_axis(value.shape, self._constant_sizes(width))
        return super()._is_input(field, value, width)

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        # A variance is an input only if it has a time axis. In the standard shape, though, that
        # axis may have length 1.
        return value.ndim < 3 or len(value) != 1

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        return to_standard_shape(value)


def _to_varying_variance(value: Value, name: str) -> StoredValue:
    """Convert a variance as `to_variance` does, but also accept a vector for each time point."""
    variance = None if value is None else to_parameter(with_date_index(value), name)
    if variance is None or is_unknown(variance) or len(getattr(variance, "shape", ())) < 2:
        return to_variance(variance, name)
    check_varying_variance(cast(Tensor, variance), name)
    return variance


def check_varying_variance(value: Tensor, name: str) -> None:
    """Raise unless `value` holds valid variances or covariances, with or without a time axis."""
    if value.ndim > 3:
        raise ValueError(f"{name} has shape {value.shape}, but can have at most (n, p, p).")
    holds_vectors = value.ndim > 1 and value.shape[-1] != value.shape[-2]
    check_variance(value.reshape(-1) if holds_vectors else value, name)


def has_time_axis(shape: tuple[int, ...], sizes: tuple[int, ...]) -> bool:
    """Return whether a variance of this shape has a time axis.

    It has none if it is a number, or a vector or square matrix whose size is one of `sizes`.
    """
    return len(shape) == 3 or all(shape != (size,) * len(shape) for size in sizes)


def to_standard_shape(value: Tensor) -> Tensor:
    """Reshape a variance that has a time axis to the standard shape, which has three axes."""
    return value.reshape(value.shape + (1,) * (3 - value.ndim))


def as_covariance(value: Tensor, size: int) -> Tensor:
    """Expand a variance in the standard shape to covariance matrices, (n, size, size)."""
    if value.shape[2] > 1:
        return value
    return numpy_unless_traced(value).where(np.eye(size, dtype=bool)[None], value, 0)
