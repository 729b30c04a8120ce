"""The Box-Cox transform z = (y^power - 1) / power, and the way back.

The power 1 only shifts y, and takes any value. Every other power needs y above 0.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.linalg import epsilon, safe_divide, safe_sqrt
from .._jax.trees import leading
from .quadrature import Cells

_NODES = np.linspace(-9, 9, 49)


def _logs(y: Cells) -> Cells:
    return jnp.log(jnp.where(y > 0, y, 1))


def _is_small(x: Array) -> Array:
    """Where four terms of a series are exact, and a quotient's derivatives would not be."""
    return abs(x) < epsilon(x) ** 0.25


def transformed(y: Cells, power: Array) -> Cells:
    """z."""
    x = power * (logs := _logs(y))
    small = _is_small(x)
    ratio = jnp.where(
        small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(x) / jnp.where(small, 1, x)
    )
    return jnp.where(y > 0, logs * ratio, y - 1)


def log_slope(y: Cells, power: Array) -> Cells:
    """log dz / dy, and 0 where y is missing."""
    return (power - 1) * _logs(y)


def restored(z: Cells, power: Array) -> Cells:
    """y. A z beyond the transform's range gives 0, or for a negative power infinity."""
    finite = jnp.where(jnp.isinf(z), 0, z)
    small, inside = _is_small(x := power * finite), x > -1
    series = finite * (1 - x * (1 / 2 - x * (1 / 3 - x / 4)))
    logs = jnp.log1p(jnp.where(inside, x, 0)) / jnp.where(small, 1, power)
    y = jnp.exp(jnp.where(small, series, logs))
    y = jnp.where(jnp.isinf(z) | (x <= -1), jnp.where(z > 0, jnp.inf, 0), y)
    return jnp.where(jnp.isnan(x), jnp.nan, jnp.where((power == 1) & ~(y > 0), z + 1, y))


def moments(mean: Cells, variance: Cells, power: Array) -> tuple[Cells, Cells]:
    """The mean and variance of y for a normal z, by the trapezoid rule."""
    far = jnp.isinf(mean)
    centre, std, power = jnp.broadcast_arrays(jnp.where(far, 0, mean), safe_sqrt(variance), power)
    # The nodes are centred where y times the normal density peaks.
    base = 1 + power * centre
    peak = safe_divide(2 * std, base + jnp.sqrt(base**2 + 4 * jnp.maximum(power, 0) * std**2))
    peak = lax.stop_gradient(jnp.where((power < 0) | (power == 1), 0, jnp.minimum(peak, 8)))
    nodes = jnp.asarray(leading(_NODES, centre.ndim + 1), centre.dtype) + peak[None]
    weights = jnp.exp(-(nodes**2) / 2)
    weights /= jnp.sum(weights, axis=0, keepdims=True)
    values = restored(centre[None] + std[None] * nodes, power[None])
    average = jnp.sum(weights * values, axis=0)
    spread = jnp.sum(weights * (values - average[None]) ** 2, axis=0)
    spread = jnp.where(jnp.isinf(average), jnp.inf, spread)
    return jnp.where(far, restored(mean, power), average), spread
