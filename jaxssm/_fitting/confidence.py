"""Intervals for estimates, and their covariance."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float, PyTree

from .._base.linalg import gram, outer
from .._inputs.series import as_columns
from .._jax.programs import jit
from .._jax.trees import Tensor, concrete, leading
from .._model.parameters.places import Parameter
from .._model.parameters.plans import find_parameters
from .._unknowns.free import Limit, tighter
from .._unknowns.roles import RANGES
from .estimates import places
from .objective import Task
from .uncertainty import Uncertainty


def _range(parameter: Parameter) -> tuple[Limit, Limit]:
    """The bounds of each entry."""
    if parameter.kind == "covariance":
        return np.where(np.eye(parameter.shape[0], dtype=bool), 0.0, -np.inf), None
    lower: Limit
    upper: Limit
    lower, upper = RANGES.get(parameter.kind, (None, None))
    if parameter.kind in ("ar", "ma"):
        # With all roots on the unit circle, the coefficients are at most those of (1 + B)^order.
        order = (1, *parameter.shape)[-1]
        upper = np.array([math.comb(order, lag + 1) for lag in range(order)], float).squeeze()
        lower = -upper
    free = parameter.free
    return tighter(lower, free.lower, "maximum"), tighter(upper, free.upper, "minimum")


def _end(value: Array, step: Array, lower: Array, upper: Array) -> Array:
    """The value moved by a step, taken on the log scale of one bound or the logit scale of two."""
    below, above = value - lower, upper - value
    growth = jnp.exp(step / below + step / above)
    moved = jnp.select(
        [jnp.isinf(below) & jnp.isinf(above), jnp.isinf(above), jnp.isinf(below)],
        [value + step, lower + below * growth, upper - above / growth],
        lower + (upper - lower) / (1 + above / below / growth),
    )
    unknown = jnp.isinf(step) | (below <= 0) | (above <= 0)
    return jnp.where(unknown, jnp.where(step < 0, lower, upper), moved)


@jit
def intervals(task: Task, values: PyTree, errors: PyTree, level: Tensor, batch: int) -> PyTree:
    """The ends of an interval in place of each array of parameters."""
    if batch:
        each = eqx.filter_vmap(lambda a, b, c: intervals(a, b, c, level, batch - 1))
        return each(task, values, errors)
    leaves, tree = jax.tree.flatten(values)
    ranges: Sequence[tuple[Limit, Limit]] = [(None, None)] * len(leaves)
    if not callable(task.model):
        ranges = list(
            map(_range, find_parameters(task.model, as_columns(task.y).shape[1]).parameters)
        )

    def ends(value: Array, error: Array, limits: tuple[Limit, Limit]) -> tuple[Array, Array]:
        z, rank = special.ndtri((1 + jnp.asarray(level, value.dtype)) / 2), value.ndim + level.ndim
        lower, upper = (
            leading(jnp.full_like(value, far if limit is None else limit), rank)
            for limit, far in zip(limits, (-np.inf, np.inf), strict=True)
        )
        step = jnp.broadcast_to(z, value.shape + z.shape) * leading(error, rank)
        value = leading(value, rank)
        return _end(value, -step, lower, upper), _end(value, step, lower, upper)

    return jax.tree.unflatten(tree, map(ends, leaves, jax.tree.leaves(errors), ranges))


@jit
def covariance(found: Uncertainty, chosen: Tensor) -> Float[Array, "*batch k k"]:
    """Of some entries. One without an error has infinite variance, and NaN for covariances."""
    batch = found.root.shape[:-2]
    parts = [x.reshape(*batch, -1) for x in jax.tree.leaves(found.errors)]
    errors = jnp.concatenate(parts or [found.root.reshape(*batch, 0)], -1)[..., chosen]
    known, own = ~jnp.isinf(errors), np.eye(len(chosen), dtype=bool)
    lost = jnp.broadcast_to(jnp.where(own, np.inf, np.nan), (*batch, *own.shape))
    return jnp.where(outer(known, known), gram(jnp.asarray(found.root)[..., chosen, :]), lost)


def listed(task: Task, values: PyTree, batch: int) -> np.ndarray:
    """Where the numbers that `to_frame` lists stand among all entries of the parameters."""
    leaves, chosen, start = jax.tree.leaves(values), list[int](), 0
    kinds = (
        [None] * len(leaves)
        if callable(task.model)
        else [
            each.kind
            for each in find_parameters(task.model, (*task.y.shape[batch:], 1)[1]).parameters
        ]
    )
    for value, kind in zip(leaves, kinds, strict=True):
        shape = value.shape[batch:]
        position = start + np.arange(math.prod(shape)).reshape(shape)
        known = None if batch else concrete(value)
        known = position * (kind != "covariance") if known is None else known
        chosen += [position[place] for _, place in places("", known, None)]
        start += position.size
    return np.array(chosen, np.int32)
