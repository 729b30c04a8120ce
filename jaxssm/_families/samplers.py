"""Samplers behind the families."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from .._jax.control import while_loop


def sample_unit_gamma(key: PRNGKeyArray, shape: Array, like: Array) -> Array:
    """Gamma draws with mean 1."""
    shape = jnp.broadcast_to(jnp.asarray(shape, like.dtype), like.shape)
    return jax.random.gamma(key, jnp.where(shape > 0, shape, 1), dtype=like.dtype) / shape


def sample_poisson(key: PRNGKeyArray, mean: Array) -> Array:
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
    return jnp.where(small, while_loop(going, add, start)[3], jnp.floor(large))
