"""Weighted draws of a fit's coordinates, from their likelihood.

Normal errors would not do: a variance that is estimated as 0 has none, and it is just that estimate
which makes intervals too narrow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.linalg import diagonal, matmul, outer, square_root
from .._inference.engines import Engine
from .._inference.importance import effective_sample_size
from .._jax.control import map_rows
from .._model.parameters.space import Coordinate, SearchSpace
from .objective import Objective
from .optimum import Optimum

DRAWS = 256
# The steps along each axis at which the likelihood is looked at, in rough standard errors.
_STEP_SIZES = 2.0 ** np.arange(-3, 4)
# A step over which the log-likelihood falls by more says nothing of its width.
_LARGEST_FALL = 6
# Where the data say little, a coordinate stays within about this of its estimate.
_PRIOR_WIDTH = 3.0
# The scale of a logistic proposal that is a little wider than a standard normal.
_LOGISTIC_SCALE = 0.65
# Weights are raised to the first of these powers that leaves so many effective draws.
_TEMPERING_POWERS = np.linspace(1, 0, 11)
_FEWEST_EFFECTIVE = DRAWS / 8


class ParameterDraws(NamedTuple):
    """Draws of the coordinates. Each comes with a spare uniform number from the same design."""

    x: Float[Array, "draws size"]
    weights: Float[Array, " draws"]
    uniforms: Float[Array, " draws"]


def sample_parameters(
    objective: Objective, engine: Engine, optimum: Optimum, spread: Array, key: PRNGKeyArray
) -> ParameterDraws:
    """Draw by importance sampling from a split logistic (Geweke 1989) around the optimum.

    Args:
        objective: What was minimised, with the scales of the optimum.
        engine: What computes its likelihood.
        optimum: Where.
        spread: A rough covariance of the coordinates.
        key: Shifts a Sobol design.
    """
    x = optimum.x
    _, space = objective.unknowns.calibrate(objective.data)
    method = objective.search_method(optimum.calibration).without_draws()
    free = ~space.frozen
    prior_variances = _PRIOR_WIDTH**2 * jnp.maximum(diagonal(spread), 1)
    axes = square_root(jnp.where(np.outer(free, free), spread, 0))

    @jax.jit
    def minus_log_density(step: Array) -> Array:
        value, _ = objective.value(x + step, engine, method)
        value += jnp.sum(step**2 / prior_variances) / 2
        # Beyond a fold lies the mirror image of what is on this side.
        mirrored = jnp.any(space.folded & (jnp.where(x < 0, -1, 1) * (x + step) < 0))
        return jnp.where(mirrored | ~jnp.isfinite(value), jnp.inf, value)

    below, above = _widths(minus_log_density, axes)[:, None]
    shift = jax.random.uniform(key, (1, len(x) + 1), x.dtype)
    uniforms = (jnp.asarray(_sobol_design(len(x) + 1), x.dtype) + shift) % 1
    u = uniforms[:, 1:]
    share_below = below / (below + above)
    is_below = u < share_below
    tail = jnp.where(is_below, u / share_below, (1 - u) / (1 - share_below)) / 2
    tail = jnp.maximum(tail, 1e-6)
    along_axes = _LOGISTIC_SCALE * jnp.log(1 / tail - 1) * jnp.where(is_below, -below, above)
    steps = matmul(along_axes, axes.T)

    values = map_rows(minus_log_density, steps)
    log_proposal = jnp.sum(jnp.where(free[None], jnp.log(tail * (1 - tail)), 0), axis=1)
    log_prior = _log_prior(space, x[None] + steps, jnp.sqrt(diagonal(spread)))
    valid = values < jnp.inf
    return ParameterDraws(
        x=x[None] + jnp.where(valid[:, None], steps, 0),
        weights=_tempered_weights(-values - log_proposal + log_prior, valid),
        uniforms=uniforms[:, 0],
    )


@functools.lru_cache(maxsize=16)
def _sobol_design(size: int) -> Float[np.ndarray, "draws size"]:
    from scipy.stats import qmc

    return qmc.Sobol(size, seed=0).random(DRAWS)


def _widths(minus_log_density: Callable[[Array], Array], axes: Array) -> Float[Array, "2 size"]:
    """Find the standard deviation that fits the fall of the density on each side of each axis."""
    sizes = jnp.asarray(_STEP_SIZES, axes.dtype)[:, None, None]
    steps = sizes[..., None] * jnp.stack([-axes.T, axes.T])[None]
    # The first row is no step at all.
    values = map_rows(minus_log_density, jnp.pad(steps.reshape(-1, len(axes)), ((1, 0), (0, 0))))
    falls = (values[1:] - values[0]).reshape(steps.shape[:3])
    widths = jnp.where(falls <= _LARGEST_FALL, sizes / jnp.sqrt(2 * jnp.maximum(falls, 2)), 0)
    return jnp.maximum(jnp.max(widths, axis=0), _STEP_SIZES[0] / 8).astype(axes.dtype)


def _log_prior(space: SearchSpace, x: Float[Array, "draws size"], errors: Array) -> Array:
    """Add to flat coordinates 1 / sqrt(sd) near a variance of 0, and Jeffreys' prior for a root."""
    relative_variance = jnp.tanh(x) ** 2 + (0.02 * jnp.minimum(errors, 1))[None] ** 2
    is_variance = (space.variances & space.folded)[None]
    of_variances = jnp.where(is_variance, jnp.log(relative_variance) / 4, 0)
    of_roots = jnp.where(space.of_kind(Coordinate.AR)[None], jnp.log(jnp.cosh(x)), 0)
    return -jnp.sum(of_variances + of_roots, axis=1)


def _tempered_weights(log_weights: Float[Array, " draws"], valid: Array) -> Float[Array, " draws"]:
    """Normalise the weights, after flattening them until enough draws are effective."""
    powers = jnp.asarray(_TEMPERING_POWERS, log_weights.dtype)
    tempered = jnp.where(valid[:, None], outer(jnp.where(valid, log_weights, 0), powers), -jnp.inf)
    enough = (effective_sample_size(tempered) >= _FEWEST_EFFECTIVE).at[-1].set(True)
    return jax.nn.softmax(tempered[:, jnp.argmax(enough)])
