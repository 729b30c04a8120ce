"""The damping factor that trends and cycles share."""

from collections.abc import Sequence

import numpy as np

from .._inputs.checks import check
from .._jax.trees import concrete
from .._unknowns.free import PerSeries, StoredValue, Value, to_parameter
from .._unknowns.roles import Role, StartCounts
from .component import Component


def each_series(value: StoredValue) -> StoredValue:
    return PerSeries(value) if getattr(value, "ndim", 0) > 0 else value


def read_damping(component: Component, given: Value) -> tuple[StoredValue, bool]:
    """A checked damping factor, and whether it may be below 1."""
    name = f"{type(component).__name__}'s damping"
    damping = to_parameter(given, name)
    check(damping, name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    known = concrete(damping)
    return each_series(damping), known is None or bool(np.any(known < 1))


def damping_role(copies: int, starts: Sequence[float], start_counts: StartCounts) -> Role:
    """The role of a damping factor that has a start for each variant."""
    return Role(
        "damping", "damping", lambda s: (s.pick(starts), 1.0), (), copies, start_counts=start_counts
    )
