"""Standard errors from the autodiff Hessian, and flags where there are none."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import diagonal, epsilon, gram, matmul, outer, safe_divide, safe_sqrt
from .._compilation.programs import program
from .objective import Objective, Task


class Uncertainty(NamedTuple):
    """Arrays shaped like the parameters.

    Attributes:
        errors: Infinite for an entry on its bound or not identified.
        boundary: Entries on a bound, and all those of a singular covariance matrix.
    """

    errors: PyTree
    boundary: PyTree
    unidentified: PyTree


def hessian(objective: Objective, x: Float[Array, " size"]) -> Float[Array, "size size"]:
    """The Hessian, one row at a time so that its memory is that of one gradient."""

    def function(x: Array) -> Array:
        return objective(x, None, objective.task.method)[0]

    def row(direction: Array) -> Array:
        return jax.jvp(jax.grad(function), (x,), (direction,))[1]

    rows = jax.lax.map(row, jnp.eye(len(x), dtype=x.dtype))
    return (rows + rows.T) / 2


def propagate(
    H: Float[Array, "size size"], J: Float[Array, "values size"], fixed: Bool[Array, " size"]
) -> tuple[Array, Array]:
    """The delta method over the coordinates that are not fixed: errors, and what is unidentified.

    A direction is unidentified if, relative to its own coordinates, it has no curvature.
    """
    tolerance = epsilon(H) ** 0.3
    curved = ~fixed & (diagonal(H) > tolerance)
    scale = jnp.where(curved, jax.lax.rsqrt(jnp.where(curved, diagonal(H), 1)), 0)
    curvatures, directions = jnp.linalg.eigh(H * outer(scale, scale) + jnp.diag(~curved))
    # Each row is brought to size 1, so that its squares cannot overflow.
    sizes = jnp.max(abs(J), axis=1)
    moves = matmul(safe_divide(J, sizes[:, None]) * scale[None], directions)
    weak = curvatures < tolerance
    errors = safe_sqrt(diagonal(gram(moves * safe_divide(~weak, safe_sqrt(curvatures))[None])))
    lost = jnp.sum(moves**2 * weak[None], axis=1) > 1e-4 * jnp.sum(moves**2, axis=1)
    lost |= jnp.any((J != 0) & (~curved & ~fixed)[None], axis=1)
    return sizes * errors, lost


def on_boundary(objective: Objective, x: Array, J: Array) -> tuple[Array, Array]:
    """The coordinates that sit on a bound, and the flattened values that are flagged for it."""
    near = epsilon(x) ** 0.25
    if objective.task.built:
        return jnp.zeros(len(x), bool), jnp.zeros(len(J), bool)
    coordinates, values, start = [], [], 0
    for each in objective.maps.maps:
        own, start = x[start : start + each.size], start + each.size
        count = int(np.prod(each.parameter.shape))
        if each.form == "factor":
            singular = jnp.any(each.folded & (abs(own) < near**0.5))
            coordinates.append(jnp.zeros(each.size, bool))
            values.append(jnp.full(count, singular))
            continue
        if each.form == "ma":
            at_bound = abs(jnp.cos(own)) < 0.03
        elif each.form == "fold" and each.lower is not None and each.upper is not None:
            room = jnp.minimum(each.value(own) - each.lower, each.upper - each.value(own))
            at_bound = (room < near**2 * jnp.minimum(each.unit, each.upper - each.lower)).reshape(
                -1
            )
        else:
            at_bound = each.folded & (abs(own) < near**2)
        coordinates.append(at_bound)
        values.append(jnp.full(count, at_bound.any()) if each.form == "ma" else at_bound)
    return jnp.concatenate(coordinates), jnp.concatenate(values)


def from_hessian(objective: Objective, x: Array, H: Array) -> Uncertainty:
    """The uncertainty of the parameters, from the Hessian in their coordinates."""
    _, unflatten = ravel_pytree(objective.values(x))
    J = jax.jacfwd(lambda x: ravel_pytree(objective.values(x))[0])(x)
    fixed, boundary = on_boundary(objective, x, J)
    errors, lost = propagate(H, J, fixed)
    errors = jnp.where(lost | (boundary & (errors == 0)), jnp.inf, errors)
    errors = jnp.where(jnp.isnan(x).any(), jnp.nan, errors)
    flags = (jax.tree.map(lambda x: x > 0, unflatten(f.astype(x.dtype))) for f in (boundary, lost))
    return Uncertainty(unflatten(errors), *flags)


def measure(task: Task, x: Array) -> Uncertainty:
    """The uncertainty of the parameters at an optimum."""
    objective = Objective(task)
    if not len(x):
        return Uncertainty(*(objective.values(x),) * 3)
    H = hessian(objective, x)
    if task.pooling is not None and task.pooling.curvature is not None:
        H += task.pooling.curvature
    return from_hessian(objective, x, H)


@program
def uncertainty(task: Task, x: Array) -> Uncertainty:
    """`measure`, also for fits that came out of `vmap`."""
    return eqx.filter_vmap(uncertainty)(task, x) if x.ndim > 1 else measure(task, x)
