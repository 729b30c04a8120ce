"""Standard errors from the autodiff Hessian, and flags where there are none."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import epsilon, matmul, outer
from .._jax.control import map_rows
from .._jax.kernel import fused_jvp
from .._jax.programs import jit
from .._jax.trees import Tensor, module_of
from .objective import Objective, Task, method_of


class Uncertainty(NamedTuple):
    """Arrays shaped like the parameters, apart from the last two.

    Attributes:
        errors: Infinite for an entry on its bound or not identified.
        boundary: Entries on a bound, and all those of a singular covariance matrix.
        root: A square root of the covariance of all entries, given those that have no error.
        spread: A rough covariance of the coordinates, which is finite for all of them.
    """

    errors: PyTree
    boundary: PyTree
    unidentified: PyTree
    root: Float[Tensor, "*batch values size"]
    spread: Float[Tensor, "*batch size size"]


def hessian(objective: Objective, x: Float[Array, " size"]) -> Float[Array, "size size"]:
    """The Hessian, one row at a time so that its memory is that of one gradient."""
    method = method_of(objective)

    def function(x: Array) -> Array:
        return objective(x, None, method)[0]

    row = functools.partial(fused_jvp, jax.grad(function), x)
    rows = map_rows(row, jnp.eye(len(x), dtype=x.dtype))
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


class PrincipalAxes(NamedTuple):
    """The principal axes of a Hessian that is scaled to a unit diagonal.

    Attributes:
        scale: Of each coordinate, and 0 if it is fixed or has no curvature.
        weak: The directions that the data do not identify.
    """

    scale: Float[Tensor, " size"]
    directions: Float[Tensor, "size size"]
    curvatures: Float[Tensor, " size"]
    weak: Bool[Tensor, " size"]

    @property
    def errors(self) -> Float[Tensor, " size"]:
        """The standard error along each direction, and 0 for a weak one."""
        xp = module_of(self.scale)
        return xp.where(self.weak, 0, xp.where(self.weak, 1, self.curvatures) ** -0.5)

    @property
    def spread(self) -> Float[Tensor, "size size"]:
        """The covariance, with a typical size for the error of whatever has none."""
        xp = module_of(self.scale)
        root = self.scale[:, None] * self.directions * xp.where(self.weak, 4, self.errors)[None]
        return (np.matmul if xp is np else matmul)(root, root.T) + xp.diag(self.scale == 0).astype(
            root.dtype
        ) / 4


def principal_axes(H: Float[Tensor, "size size"], fixed: Bool[Tensor, " size"]) -> PrincipalAxes:
    """The axes over the coordinates that are not fixed."""
    xp = module_of(H)
    curved = ~fixed & (H.diagonal() > epsilon(H) ** 0.3)
    scale = xp.where(curved, xp.where(curved, H.diagonal(), 1) ** -0.5, 0)
    scaled = xp.where(xp.diag(~curved), 1, xp.nan_to_num(H) * outer(scale, scale))
    curvatures, directions = xp.linalg.eigh(scaled)
    weak = is_flat(curvatures, directions, xp.where(curved, scale, 1))
    return PrincipalAxes(scale, directions, curvatures, weak)


def _delta_method(
    axes: PrincipalAxes, J: Float[Tensor, "values size"], fixed: Bool[Array, " size"]
) -> tuple[Array, Array, Array]:
    """The errors, what has none, and a square root of the covariance."""
    xp = module_of(axes.scale)
    # Each row is brought to size 1, so that its squares cannot overflow.
    sizes = xp.max(xp.abs(J), axis=1)
    rows = J / xp.where(sizes > 0, sizes, 1)[:, None] * axes.scale[None]
    along = (np.matmul if xp is np else matmul)(rows, axes.directions)
    root, squares = along * axes.errors[None], along**2
    lost = xp.where(axes.weak[None], squares, 0).sum(axis=1) > 1e-4 * squares.sum(axis=1)
    lost |= ((J != 0) & ((axes.scale == 0) & ~fixed)[None]).any(axis=1)
    return sizes * xp.sqrt((root**2).sum(axis=1)), lost, sizes[:, None] * root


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
        values.append(
            jnp.full(count, at_bound.any()) if each.form in ("ar", "ma", "loadings") else at_bound
        )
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
    errors, lost, root = _delta_method(
        axes := principal_axes(H, at.edges.fixed), at.J, at.edges.fixed
    )
    errors = xp.where(lost | (at.edges.boundary & (errors == 0)), np.inf, errors)
    failed = xp.isnan(xp.concatenate([x.reshape(-1) for x in leaves])).any()

    def shaped(flat: Array) -> PyTree:
        parts = xp.split(flat, np.cumsum([x.size for x in leaves[:-1]], dtype=int))
        return jax.tree.unflatten(
            tree, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)]
        )

    errors, root = (xp.where(failed, np.nan, x) for x in (errors, root))
    return Uncertainty(shaped(errors), shaped(at.edges.boundary), shaped(lost), root, axes.spread)


def measure(task: Task, x: Array) -> Uncertainty:
    """The uncertainty of the parameters at an optimum."""
    objective = Objective(task)
    if not len(x):
        values = objective.values(x)
        return Uncertainty(values, values, values, x.reshape(0, 0), x.reshape(0, 0))
    H = hessian(objective, x)
    if task.pooling is not None and task.pooling.curvature is not None:
        H += task.pooling.curvature
    return from_hessian(chart(objective, x), H)


@jit
def uncertainty(task: Task, x: Array) -> Uncertainty:
    """`measure`, also for fits that came out of `vmap`."""
    return eqx.filter_vmap(uncertainty)(task, x) if x.ndim > 1 else measure(task, x)
