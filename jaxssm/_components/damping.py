"""Convert and estimate the damping factor of a trend or a cycle."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from .._inputs.checks import check
from .._jax.trees import concrete
from .._unknowns.free import PerSeries, StoredValue, Value, to_parameter
from .._unknowns.roles import DataScale, Role, StartCounts


def per_series_if_vector(value: StoredValue) -> StoredValue:
    """Mark an array that was given for a scalar parameter as having a value for each series."""
    return PerSeries(value) if getattr(value, "ndim", 0) > 0 else value


def read_damping(value: Value, title: str) -> tuple[StoredValue, bool]:
    """Return the converted damping of the component `title`, and whether it may be below 1."""
    name = f"{title}'s damping"
    damping = to_parameter(value, name)
    check(damping, name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    known = concrete(damping)
    is_damped = known is None or bool(np.any(known < 1))
    return per_series_if_vector(damping), is_damped


def damping_role(copies: int, starts: Sequence[float], start_counts: StartCounts) -> Role:
    """Return the role of an unknown damping factor, given its start in each variant."""

    def guess(scale: DataScale) -> tuple[Array, float]:
        return scale.pick(starts), 1.0

    return Role("damping", "damping", guess, copies=copies, start_counts=start_counts)
