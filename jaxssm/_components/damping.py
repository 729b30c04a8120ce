"""The damping factor that trends and cycles share."""

from collections.abc import Sequence

import numpy as np

from .._inputs.checks import check
from .._jax.trees import concrete
from .._unknowns.free import Held, PerSeries, Value, to_parameter
from .._unknowns.roles import Breadth, Role
from .component import Component


def each_series(value: Held) -> Held:
    return PerSeries(value) if getattr(value, "ndim", 0) > 0 else value


def read_damping(component: Component, given: Value) -> tuple[Held, bool]:
    """A checked damping factor, and whether it may be below 1."""
    name = f"{type(component).__name__}'s damping"
    damping = to_parameter(given, name)
    check(damping, name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    known = concrete(damping)
    return each_series(damping), known is None or bool(np.any(known < 1))


def damping_role(copies: int, starts: Sequence[float], breadth: Breadth) -> Role:
    """The role of a damping factor that has a start for each variant."""
    return Role("damping", "damping", lambda s: (s.pick(starts), 1.0), (), copies, breadth=breadth)
