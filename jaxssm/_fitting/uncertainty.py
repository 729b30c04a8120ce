"""Standard errors from the autodiff Hessian, and flags where there are none."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import epsilon, outer
from .._base.trees import Tensor, module_of
from .._compilation.programs import program
from .objective import Objective, Task, method_of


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
    method = method_of(objective)

    def function(x: Array) -> Array:
        return objective(x, None, method)[0]

    def row(direction: Array) -> Array:
        return jax.jvp(jax.grad(function), (x,), (direction,))[1]

    rows = jax.lax.map(row, jnp.eye(len(x), dtype=x.dtype))
    return (rows + rows.T) / 2


def is_flat(
    curvatures: Float[Tensor, " size"], directions: Float[Tensor, "size size"], scale: Tensor
) -> Bool[Array, " size"]:
    """Which directions of a Hessian, scaled to a unit diagonal, the data do not identify.

    It is not enough that the estimates are highly correlated, as those of a persistent process
    are. The standard error must also exceed the typical size of the parameters.
    """
    xp, eps = module_of(curvatures), epsilon(curvatures)
    lengths = xp.sum((scale[:, None] * directions) ** 2, axis=0)
    return (curvatures < eps**0.8) | (curvatures < eps**0.3) & (curvatures < lengths)


def propagate(
    H: Float[Tensor, "size size"], J: Float[Tensor, "values size"], fixed: Bool[Array, " size"]
) -> tuple[Array, Array]:
    """The delta method over the coordinates that are not fixed: errors, and what has none."""
    xp, tolerance = module_of(H), epsilon(H) ** 0.3
    curved = ~fixed & (H.diagonal() > tolerance)
    scale = xp.where(curved, xp.where(curved, H.diagonal(), 1) ** -0.5, 0)
    scaled = xp.where(xp.diag(~curved), 1, xp.nan_to_num(H) * outer(scale, scale))
    curvatures, directions = xp.linalg.eigh(scaled)
    # Each row is brought to size 1, so that its squares cannot overflow.
    sizes = xp.max(xp.abs(J), axis=1)
    rows = J / xp.where(sizes > 0, sizes, 1)[:, None] * scale[None]
    squares = (rows[:, :, None] * directions[None]).sum(axis=1) ** 2
    weak = is_flat(curvatures, directions, xp.where(curved, scale, 1))[None]
    errors = xp.sqrt(xp.where(weak, 0, squares / xp.where(weak, 1, curvatures[None])).sum(axis=1))
    lost = xp.where(weak, squares, 0).sum(axis=1) > 1e-4 * squares.sum(axis=1)
    return sizes * errors, lost | ((J != 0) & (~curved & ~fixed)[None]).any(axis=1)


class Edges(NamedTuple):
    """The coordinates that sit on a bound, and the flattened values that are flagged for it."""

    fixed: Bool[Array, " size"]
    boundary: Bool[Array, " values"]


def on_boundary(objective: Objective, x: Array, parameters: PyTree) -> Edges:
    """The edges at x, where the parameters have these values."""
    near = epsilon(x) ** 0.25
    if objective.task.built or not len(x):
        return Edges(jnp.zeros(len(x), bool), jnp.zeros(len(x), bool))
    coordinates, values, start = [], [], 0
    for each, value in zip(objective.maps.maps, parameters, strict=True):
        own, start = x[start : start + each.size], start + each.size
        count = int(np.prod(each.parameter.shape))
        if each.form == "factor":
            singular = jnp.any(each.folded & (abs(own) < near**0.5))
            coordinates.append(jnp.zeros(each.size, bool))
            values.append(jnp.full(count, singular))
            continue
        if each.form in ("ar", "ma"):
            at_bound = abs(jnp.cos(each.rate * own)) < 0.03
        elif each.form == "fold" and each.lower is not None and each.upper is not None:
            room = jnp.minimum(value - each.lower, each.upper - value)
            at_bound = (room < near**2 * jnp.minimum(each.unit, each.upper - each.lower)).reshape(
                -1
            )
        else:
            at_bound = each.folded & (abs(own) < near**2)
        coordinates.append(at_bound)
        values.append(jnp.full(count, at_bound.any()) if each.form in ("ar", "ma") else at_bound)
    return Edges(jnp.concatenate(coordinates), jnp.concatenate(values))


class Chart(NamedTuple):
    """The parameters at some coordinates, with the derivatives J of their flattened values."""

    values: PyTree
    J: Float[Tensor, "values size"]
    edges: Edges


def chart(objective: Objective, x: Float[Array, " size"]) -> Chart:
    """The chart at x."""
    J, values = jax.jacfwd(lambda x: ravel_pytree(objective.values(x))[0])(x), objective.values(x)
    return Chart(values, J, on_boundary(objective, x, values))


def from_hessian(at: Chart, H: Tensor) -> Uncertainty:
    """The uncertainty of the parameters, from the Hessian in their coordinates."""
    xp, (leaves, tree) = module_of(H), jax.tree.flatten(at.values)
    errors, lost = propagate(H, at.J, at.edges.fixed)
    errors = xp.where(lost | (at.edges.boundary & (errors == 0)), np.inf, errors)
    failed = xp.isnan(xp.concatenate([x.reshape(-1) for x in leaves])).any()

    def shaped(flat: Array) -> PyTree:
        parts = xp.split(flat, np.cumsum([x.size for x in leaves[:-1]], dtype=int))
        return jax.tree.unflatten(
            tree, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)]
        )

    return Uncertainty(*map(shaped, (xp.where(failed, np.nan, errors), at.edges.boundary, lost)))


def measure(task: Task, x: Array) -> Uncertainty:
    """The uncertainty of the parameters at an optimum."""
    objective = Objective(task)
    if not len(x):
        return Uncertainty(*(objective.values(x),) * 3)
    H = hessian(objective, x)
    if task.pooling is not None and task.pooling.curvature is not None:
        H += task.pooling.curvature
    return from_hessian(chart(objective, x), H)


@program
def uncertainty(task: Task, x: Array) -> Uncertainty:
    """`measure`, also for fits that came out of `vmap`."""
    return eqx.filter_vmap(uncertainty)(task, x) if x.ndim > 1 else measure(task, x)
