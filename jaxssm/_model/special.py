"""Special functions and samplers behind the families."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

HALF_LOG_TAU = math.log(2 * math.pi) / 2


def softplus(x: Array) -> Array:
    """log(1 + exp(x)), with derivatives that keep their relative accuracy in both tails."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def stirling_error(x: Array) -> Array:
    """log Gamma(x), less Stirling's approximation to it."""
    small, large = jnp.where(x < 30, x, 1), jnp.where(x < 30, 30, x)
    direct = special.gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_TAU
    w = 1 / large**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / large
    return jnp.where(x < 30, direct, series)


def count_cdf(at_most: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y <= y) for a count, from P(Y <= k) at k >= 0."""
    below, upto = jax.vmap(at_most)(jnp.stack([jnp.maximum(y - 1, 0), y]))
    return jnp.where(y > 0, below, 0), upto


def unit_gamma(key: PRNGKeyArray, shape: Array, like: Array) -> Array:
    """Gamma draws with mean 1."""
    shape = jnp.broadcast_to(jnp.asarray(shape, like.dtype), like.shape)
    return jax.random.gamma(key, jnp.where(shape > 0, shape, 1), dtype=like.dtype) / shape


def poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Poisson draws as floats.

    JAX's sampler works in float32, which distorts it for large means. There a normal draw
    corrected for skewness (Cornish-Fisher) is the more accurate.
    """
    exact, normal = jax.random.split(key)
    small = mean < 3000
    counts = jax.random.poisson(exact, jnp.where(small, jax.lax.stop_gradient(mean), 0))
    z = jax.random.normal(normal, mean.shape, mean.dtype)
    large = jnp.round(mean + jnp.sqrt(jnp.where(small, 1, mean)) * z + (z**2 - 1) / 6)
    return jnp.where(small, counts.astype(mean.dtype), large)
