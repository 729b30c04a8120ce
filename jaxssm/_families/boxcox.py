"""The Box-Cox transform z = (y^power - 1) / power, its inverse, and the moments of y.

The power 1 only shifts y, so it takes any value. Every other power needs y above 0.

Measured from a baseline g, the transform is z - z(g) = g^power z(y / g). That keeps the digits of
any y of the size of g. The baseline 1 gives z itself.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._base.linalg import epsilon, safe_divide, safe_sqrt
from .._jax.trees import with_trailing_axes
from .quadrature import Cells

# The nodes of the trapezoid rule, and how far their centre may move, in standard deviations.
_NODES = np.linspace(-9, 9, 49)
_MAX_SHIFT = 8


def _safe_log(y: Cells) -> Cells:
    """Return log(y), and 0 where y is missing or not positive."""
    return jnp.log(jnp.where(y > 0, y, 1))


def _is_small(x: Array) -> Array:
    """Return where four Taylor terms in x are exact, and dividing by x would spoil derivatives."""
    return abs(x) < epsilon(x) ** 0.25


def _scaled(z: Cells, factor: Array) -> Cells:
    """Multiply z by a positive factor, whose derivative a missing or infinite z must not spoil."""
    finite = jnp.isfinite(z)
    return jnp.where(finite, jnp.where(finite, z, 0) * factor, z)


def transformed(y: Cells, power: Array, baseline: Array) -> Cells:
    """Return the transform of y, measured from the baseline."""
    return _scaled(_transformed(y / baseline, power), baseline**power)


def restored(z: Cells, power: Array, baseline: Array) -> Cells:
    """Return y from its transform, which is measured from the baseline."""
    return baseline * _restored(_scaled(z, baseline**-power), power)


def moments(mean: Cells, variance: Cells, power: Array, baseline: Array) -> tuple[Cells, Cells]:
    """Return the mean and the variance of y, if its transform from the baseline is normal."""
    factor = baseline**-power
    y_mean, y_variance = _moments(_scaled(mean, factor), safe_sqrt(variance) * factor, power)
    return baseline * y_mean, baseline**2 * y_variance


def log_jacobian(y: Cells, power: Array) -> Cells:
    """Return log(dz / dy), and 0 where y is missing."""
    return (power - 1) * _safe_log(y)


def _transformed(y: Cells, power: Array) -> Cells:
    """Return z, computed as log(y) expm1(x) / x with x = power log(y)."""
    log_y = _safe_log(y)
    x = power * log_y
    small = _is_small(x)
    taylor = 1 + x * (1 / 2 + x * (1 / 6 + x / 24))
    ratio = jnp.where(small, taylor, jnp.expm1(x) / jnp.where(small, 1, x))
    return jnp.where(y > 0, log_y * ratio, y - 1)


def _restored(z: Cells, power: Array) -> Cells:
    """Return y, computed as exp(log1p(x) / power) with x = power z.

    A z beyond the range of the transform gives 0, or infinity if the power is negative.
    """
    finite_z = jnp.where(jnp.isinf(z), 0, z)
    x = power * finite_z
    small = _is_small(x)
    taylor = finite_z * (1 - x * (1 / 2 - x * (1 / 3 - x / 4)))
    quotient = jnp.log1p(jnp.where(x > -1, x, 0)) / jnp.where(small, 1, power)
    y = jnp.exp(jnp.where(small, taylor, quotient))

    out_of_range = jnp.isinf(z) | (x <= -1)
    y = jnp.where(out_of_range, jnp.where(z > 0, jnp.inf, 0), y)
    # The power 1 is a shift, which has no edge at y = 0.
    y = jnp.where((power == 1) & ~(y > 0), z + 1, y)
    return jnp.where(jnp.isnan(x), jnp.nan, y)


def _moments(mean: Cells, std: Cells, power: Array) -> tuple[Cells, Cells]:
    """Return the mean and the variance of y for a normal z, by the trapezoid rule."""
    infinite = jnp.isinf(mean)
    centre = jnp.where(infinite, 0, mean)
    centre, std, power = jnp.broadcast_arrays(centre, std, power)

    # Centre the nodes where y times the normal density peaks, which is the root of a quadratic.
    base = 1 + power * centre
    peak = safe_divide(2 * std, base + jnp.sqrt(base**2 + 4 * jnp.maximum(power, 0) * std**2))
    shift = jnp.where((power < 0) | (power == 1), 0, jnp.minimum(peak, _MAX_SHIFT))
    shift = lax.stop_gradient(shift)
    nodes = jnp.asarray(with_trailing_axes(_NODES, centre.ndim + 1), centre.dtype) + shift[None]
    weights = jnp.exp(-(nodes**2) / 2)
    weights /= jnp.sum(weights, axis=0, keepdims=True)

    y = _restored(centre[None] + std[None] * nodes, power[None])
    y_mean = jnp.sum(weights * y, axis=0)
    y_variance = jnp.sum(weights * (y - y_mean[None]) ** 2, axis=0)
    y_variance = jnp.where(jnp.isinf(y_mean), jnp.inf, y_variance)
    return jnp.where(infinite, _restored(mean, power), y_mean), y_variance
