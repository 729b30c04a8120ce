"""Find the typical sizes of a `build` function's parameters where their starts leave them in doubt.

A start near 0 may be a small value, or a large one that happens to be there. The curvature of
the objective, on the scale of each start, tells which.
"""

from jaxtyping import Array, Float

from .._base.linalg import epsilon
from .._jax.trees import Tensor, array_module


def probe_points(start: Float[Array, " size"]) -> Float[Array, "points size"]:
    """Return the start, then half a unit ahead along each coordinate, then half a unit back."""
    xp = array_module(start)
    steps = xp.eye(len(start), dtype=start.dtype) / 2
    return start[None] + xp.concatenate([0 * steps[:1], steps, -steps])


def grown_units(
    units: Float[Array, " size"], values: Float[Tensor, " points"]
) -> Float[Array, " size"]:
    """Grow each unit, up to 1, until the objective at the `probe_points` has a curvature of 1."""
    xp = array_module(values)
    curvature = 4 * abs(values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0])
    is_flat = curvature < epsilon(values) ** 0.75 * abs(values[0])
    suited = xp.minimum(units / xp.sqrt(xp.where(is_flat, 1, curvature)), 1)
    suited = xp.where(is_flat, 1, suited)
    return xp.where(suited > units, suited, units).astype(units.dtype)
