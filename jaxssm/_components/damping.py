"""Convert and estimate the damping factor of a trend or a cycle."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array

from .._inputs.checks import check
from .._jax.trees import Tensor, concrete
from .._unknowns.free import PerSeries, StoredValue, Value, known_entries, to_parameter
from .._unknowns.roles import DataScale, Role, StartCounts


def per_series_if_vector(value: StoredValue, name: str) -> StoredValue:
    """Mark an array that was given for a scalar parameter as having a value for each series."""
    if getattr(value, "ndim", 0) == 0:
        return value
    array = cast(Tensor, value)
    if array.size == 0 or array.size != len(array):
        raise ValueError(
            f"{name} must be a number, or one for each series, but has shape {array.shape}."
        )
    return PerSeries(array)


def read_damping(value: Value, title: str) -> tuple[StoredValue, bool]:
    """Return the converted damping of the component `title`, and whether it may be below 1."""
    name = f"{title}'s damping"
    damping = to_parameter(value, name)
    check(known_entries(damping), name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    known = concrete(damping)
    is_damped = known is None or bool(np.any(known < 1))
    return per_series_if_vector(damping, name), is_damped


def damping_role(copies: int, starts: Sequence[float], start_counts: StartCounts) -> Role:
    """Return the role of an unknown damping factor, given its start in each variant."""

    def guess(scale: DataScale) -> tuple[Array, float]:
        return scale.pick(starts), 1.0

    return Role("damping", "damping", guess, copies=copies, start_counts=start_counts)
