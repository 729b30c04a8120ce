"""Intervals for estimates, and their covariance."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from .._base.linalg import gram, outer
from .._jax.trees import Tensor, with_trailing_axes
from .._model.parameterization import ParameterInfo, Parameterization
from .._unknowns.free import Limit
from .curvature import Uncertainty


def intervals(
    unknowns: Parameterization, values: list[Array], errors: list[Array], level: Tensor, batch: int
) -> list[tuple[Array, Array]]:
    """Return the ends of an interval for each parameter. All arrays have `batch` leading axes."""
    if batch:
        of_one = functools.partial(intervals, level=level, batch=batch - 1)
        return eqx.filter_vmap(of_one)(unknowns, values, errors)
    triples = zip(unknowns.parameters(), values, errors, strict=True)
    return [_interval(parameter, value, error, level) for parameter, value, error in triples]


def _interval(
    parameter: ParameterInfo, value: Array, error: Array, level: Tensor
) -> tuple[Array, Array]:
    rank = value.ndim + level.ndim

    def bound(limit: Limit, otherwise: float) -> Array:
        return with_trailing_axes(jnp.full_like(value, otherwise if limit is None else limit), rank)

    lower = bound(parameter.lower, -np.inf)
    upper = bound(parameter.upper, np.inf)
    z = special.ndtri((1 + jnp.asarray(level, value.dtype)) / 2)
    step = jnp.broadcast_to(z, value.shape + z.shape) * with_trailing_axes(error, rank)
    centre = with_trailing_axes(value, rank)
    return _moved(centre, -step, lower, upper), _moved(centre, step, lower, upper)


def _moved(value: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Move a value by a step, taken on the log scale of one bound or the logit scale of two."""
    below = value - lower
    above = upper - value
    growth = jnp.exp(step / below + step / above)
    moved = jnp.select(
        [jnp.isinf(below) & jnp.isinf(above), jnp.isinf(above), jnp.isinf(below)],
        [value + step, lower + below * growth, upper - above / growth],
        lower + (upper - lower) / (1 + above / below / growth),
    )
    could_be_anywhere = jnp.isinf(step) | (below <= 0) | (above <= 0)
    return jnp.where(could_be_anywhere, jnp.where(step < 0, lower, upper), moved)


def covariance(uncertainty: Uncertainty, chosen: Tensor) -> Float[Array, "*batch k k"]:
    """Return the covariance of some entries.

    An entry without a standard error has an infinite variance, and NaN for its covariances.
    """
    batch = uncertainty.root.shape[:-2]
    parts = [jnp.zeros((*batch, 0)), *(x.reshape(*batch, -1) for x in uncertainty.errors)]
    has_error = ~jnp.isinf(jnp.concatenate(parts, -1)[..., chosen])
    on_diagonal = np.eye(len(chosen), dtype=bool)
    unknown = jnp.broadcast_to(jnp.where(on_diagonal, np.inf, np.nan), (*batch, *on_diagonal.shape))
    known = gram(jnp.asarray(uncertainty.root)[..., chosen, :])
    return jnp.where(outer(has_error, has_error), known, unknown)
