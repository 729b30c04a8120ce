"""The typical sizes of a `build` function's parameters, where their starts leave them in doubt.

A start near 0 may be a small value, or a large one that happens to be there. The curvature of
the objective, on the scale of each start, tells which.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import epsilon
from .._inference.evaluation import Method
from .._jax.control import map_rows
from .._jax.programs import jit
from .._jax.trees import Tensor, concrete, module_of
from .objective import Objective, Task


def in_doubt(task: Task) -> bool:
    """Whether the starts may not show the sizes."""
    starts = [concrete(x) for x in jax.tree.leaves(task.init)] if task.built else []
    return any(x is None or np.any((x != 0) & (abs(x) < 0.01)) for x in starts)


def probes(x: Float[Array, " size"]) -> Float[Array, "points size"]:
    """The start, and a step either way along each coordinate."""
    xp = module_of(x)
    steps = xp.eye(len(x), dtype=x.dtype) / 2
    return x[None] + xp.concatenate([0 * steps[:1], steps, -steps])


def grown(unit: Float[Array, " size"], values: Float[Tensor, " points"]) -> Float[Array, " size"]:
    """The sizes, from the objective at the `probes`."""
    xp = module_of(values)
    bend = 4 * abs(values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0])
    flat = bend < epsilon(values) ** 0.75 * abs(values[0])
    larger = xp.where(flat, 1, xp.minimum(unit / xp.sqrt(xp.where(flat, 1, bend)), 1))
    return xp.where(larger > unit, larger, unit)


def units_for(task: Task) -> Array | None:
    """The sizes, or None if the starts show them."""
    return _measure(task) if in_doubt(task) else None


@jit
def _measure(task: Task) -> Array:
    objective = Objective(task)
    values = map_rows(lambda x: objective(x, None, Method())[0], probes(objective.space.start))
    return grown(objective._unit, values)
