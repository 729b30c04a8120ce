"""Weighted draws of a fit's coordinates, from their likelihood.

Normal errors would not do: a variance that is estimated as 0 has none, and it is just that estimate
which makes intervals too narrow.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.linalg import diagonal, matmul, outer, square_root
from .._inference.importance import effective_size
from .._jax.control import map_rows
from .._model.parameters.space import AR, SearchSpace
from .objective import Objective, method_of

DRAWS = 256
# The steps along each axis at which the likelihood is looked at, in rough standard errors.
_LADDER = 2.0 ** np.arange(-3, 4)
# Where the data say little, a coordinate stays within about this of its estimate.
_PRIOR = 3.0
# Weights are raised to the first of these powers that leaves so many effective draws.
_TEMPERS, _FEWEST = np.linspace(1, 0, 11), DRAWS / 8


class ParameterDraws(NamedTuple):
    """Draws of the coordinates. Each has one more uniform number, for its user."""

    x: Float[Array, "draws size"]
    weights: Float[Array, " draws"]
    uniforms: Float[Array, " draws"]


@functools.lru_cache(maxsize=16)
def _design(size: int) -> Float[np.ndarray, "draws size"]:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random(DRAWS)


def _widths(height: Callable[[Array], Array], axes: Array) -> Float[Array, "2 size"]:
    """The standard deviation that fits the fall of the log-density on each side of each axis."""
    ladder = jnp.asarray(_LADDER, axes.dtype)[:, None, None]
    steps = ladder[..., None] * jnp.stack([-axes.T, axes.T])[None]
    heights = map_rows(height, jnp.pad(steps.reshape(-1, len(axes)), ((1, 0), (0, 0))))
    falls = (heights[1:] - heights[0]).reshape(steps.shape[:3])
    widths = jnp.where(falls <= 6, ladder / jnp.sqrt(2 * jnp.maximum(falls, 2)), 0)
    return jnp.maximum(jnp.max(widths, axis=0), _LADDER[0] / 8).astype(axes.dtype)


def _log_prior(space: SearchSpace, x: Float[Array, "draws size"], errors: Array) -> Array:
    """On top of flat coordinates: 1 / sqrt(sd) near a variance of 0, and Jeffreys' for a root."""
    near = jnp.tanh(x) ** 2 + (0.02 * jnp.minimum(errors, 1))[None] ** 2
    logs = jnp.where((space.variances & space.folded)[None], jnp.log(near) / 4, 0)
    return -jnp.sum(logs + jnp.where(space.having(AR)[None], jnp.log(jnp.cosh(x)), 0), axis=1)


def sample_parameters(
    objective: Objective, x: Float[Array, " size"], spread: Array, key: PRNGKeyArray
) -> ParameterDraws:
    """Importance sampling from a split logistic (Geweke 1989), around the optimum.

    Args:
        objective: What was minimised.
        x: Where.
        spread: As in `Uncertainty`.
        key: Shifts an even design.
    """
    space, method = objective.space, dataclasses.replace(method_of(objective), draws=0)
    free, prior = ~space.frozen, _PRIOR**2 * jnp.maximum(diagonal(spread), 1)
    axes = square_root(jnp.where(np.outer(free, free), spread, 0))

    @jax.jit
    def height(step: Array) -> Array:
        value = objective(x + step, None, method)[0] + jnp.sum(step**2 / prior) / 2
        # Beyond a fold lies the mirror image of what is on this side.
        mirrored = jnp.any(space.folded & (jnp.where(x < 0, -1, 1) * (x + step) < 0))
        return jnp.where(mirrored | ~jnp.isfinite(value), jnp.inf, value)

    below, above = _widths(height, axes)[:, None]
    shift = jax.random.uniform(key, (1, len(x) + 1), x.dtype)
    uniforms = (jnp.asarray(_design(len(x) + 1), x.dtype) + shift) % 1
    u, share = uniforms[:, 1:], below / (below + above)
    tail = jnp.where(u < share, u / share, (1 - u) / (1 - share)) / 2
    tail = jnp.maximum(tail, 1e-6)
    z = 0.65 * jnp.log(1 / tail - 1) * jnp.where(u < share, -below, above)
    heights = map_rows(height, steps := matmul(z, axes.T))
    logs = -heights - jnp.sum(jnp.where(free[None], jnp.log(tail * (1 - tail)), 0), axis=1)
    logs += _log_prior(space, x[None] + steps, jnp.sqrt(diagonal(spread)))
    valid = heights < jnp.inf
    tempered = jnp.where(
        valid[:, None], outer(jnp.where(valid, logs, 0), jnp.asarray(_TEMPERS, x.dtype)), -jnp.inf
    )
    enough = (effective_size(tempered) >= _FEWEST).at[-1].set(True)
    weights = jax.nn.softmax(tempered[:, jnp.argmax(enough)])
    return ParameterDraws(x[None] + jnp.where(valid[:, None], steps, 0), weights, uniforms[:, 0])
