"""The gamma and Poisson samplers behind the families."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._jax.control import while_loop

# From this mean on, a Poisson quantile comes from the Cornish-Fisher expansion.
_LARGE_MEAN = 64


def sample_unit_gamma(key: PRNGKeyArray, shape: Array, like: Array) -> Array:
    """Draw gamma variables with mean 1 and the parameter `shape`, one for each entry of `like`."""
    shape = jnp.broadcast_to(jnp.asarray(shape, like.dtype), like.shape)
    return jax.random.gamma(key, jnp.where(shape > 0, shape, 1), dtype=like.dtype) / shape


def sample_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Draw Poisson counts as floats, by inverting the distribution function.

    JAX's own sampler works in float32, which distorts it for large means, and it takes seconds to
    compile.
    """
    mean = jax.lax.stop_gradient(mean)
    z = jax.random.normal(key, mean.shape, mean.dtype)
    is_small = mean < _LARGE_MEAN
    summed = _quantile_by_summation(jnp.where(is_small, mean, 0), special.ndtr(z))
    expanded = _quantile_by_expansion(jnp.where(is_small, 1, mean), z)
    return jnp.where(is_small, summed, expanded)


class _PartialSum(NamedTuple):
    """The Poisson probabilities added up to k.

    Attributes:
        k: The last count whose probability has been added.
        mass: P(Y = k).
        cdf: P(Y <= k).
        quantile: The count at which each entry stopped, or k if it is still going.
    """

    k: Float[Array, ""]
    mass: Float[Array, "*shape"]
    cdf: Float[Array, "*shape"]
    quantile: Float[Array, "*shape"]


def _quantile_by_summation(mean: Array, probability: Array) -> Array:
    """Return the Poisson quantile by adding up probabilities, which suits a small mean."""

    def is_short(partial: _PartialSum) -> Bool[Array, "*shape"]:
        # Rounding can keep the sum below a probability near 1, so stop once it cannot grow.
        can_grow = (partial.k < mean) | (partial.cdf + partial.mass > partial.cdf)
        return (partial.cdf < probability) & can_grow

    def add_term(partial: _PartialSum) -> _PartialSum:
        k = partial.k + 1
        mass = partial.mass * (mean / k)
        quantile = partial.quantile + is_short(partial)
        return _PartialSum(k=k, mass=mass, cdf=partial.cdf + mass, quantile=quantile)

    at_zero = jnp.exp(-mean)
    start = _PartialSum(
        k=jnp.zeros((), mean.dtype), mass=at_zero, cdf=at_zero, quantile=jnp.zeros_like(mean)
    )
    return while_loop(lambda partial: jnp.any(is_short(partial)), add_term, start).quantile


def _quantile_by_expansion(mean: Array, z: Array) -> Array:
    """Return the Poisson quantile at a normal quantile z, by the Cornish-Fisher expansion.

    From `_LARGE_MEAN` on, its error in the distribution function is below 1e-6.
    """
    std = jnp.sqrt(mean)
    quantile = mean + std * z + (2 + z**2) / 6 - (2 * z + z**3) / (72 * std)
    quantile += (3 * z**4 + 7 * z**2 - 16) / (810 * std**2)
    return jnp.floor(quantile)
