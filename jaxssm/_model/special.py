"""Special functions and samplers behind the families."""

import math
from collections.abc import Callable
from typing import Any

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
    """Poisson draws as floats, by inverting the distribution function.

    JAX's sampler works in float32, which distorts it for large means, and takes seconds to
    compile. Small means add up the probabilities. Large ones use the Cornish-Fisher expansion,
    whose error in the distribution function is below 1e-6 there.
    """
    mean, z = jax.lax.stop_gradient(mean), jax.random.normal(key, mean.shape, mean.dtype)
    small, share = mean < 64, special.ndtr(z)
    rate = jnp.where(small, mean, 0)

    def going(carry: tuple[Array, ...]) -> Array:
        k, mass, total, _ = carry
        return jnp.any((total < share) & ((k < rate) | (total + mass > total)))

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, mass, total, count = carry
        further = (total < share) & ((k < rate) | (total + mass > total))
        mass *= rate / (k + 1)
        return k + 1, mass, total + mass, count + further

    start: Any = jnp.zeros((), mean.dtype), jnp.exp(-rate), jnp.exp(-rate), jnp.zeros_like(mean)
    root = jnp.sqrt(jnp.where(small, 1, mean))
    large = mean + root * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * root)
    large += (3 * z**4 + 7 * z**2 - 16) / (810 * root**2)
    return jnp.where(small, jax.lax.while_loop(going, add, start)[3], jnp.floor(large))
