"""Means and covariances as the engine hands them on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .linalg import diagonal, diagonal_matrix, safe_sqrt


class DiagonalNormal(NamedTuple):
    """Like `Normal`, with a variance for each entry and no covariances."""

    mean: Float[Array, "*n i"]
    variance: Float[Array, "*n i"]
    undetermined: Bool[Array, "*n i"]

    def masked(self) -> tuple[Array, Array]:
        """The mean and standard deviation, which are NaN and infinite where undetermined."""
        mean, variance, flags = self
        finite = jnp.isfinite(variance)
        std = jnp.where(
            finite, safe_sqrt(jnp.where(finite, variance, 1)), lax.stop_gradient(variance)
        )
        return jnp.where(flags, jnp.nan, mean), jnp.where(flags, jnp.inf, std)


class Normal(NamedTuple):
    """Moments that are finite everywhere, and flags on the entries that mean nothing.

    Keeping the flags apart until `masked` keeps NaN out of derivatives.
    """

    mean: Float[Array, "*n i"]
    cov: Float[Array, "*n i i"]
    undetermined: Bool[Array, "*n i"]

    @property
    def variance(self) -> Float[Array, "*n i"]:
        """The diagonal of the covariance."""
        return diagonal(self.cov)

    @property
    def diagonal(self) -> DiagonalNormal:
        """The moments of each entry alone."""
        return DiagonalNormal(self.mean, self.variance, self.undetermined)

    def masked(self) -> tuple[Array, Array]:
        """The mean and covariance, with NaN mean and infinite variance where undetermined."""
        flags = self.undetermined
        # Rounding can leave a variance of 0 slightly negative.
        negative = diagonal_matrix(jnp.ones_like(self.mean)) * self.cov < 0
        cov = jnp.where(negative, 0, self.cov)
        cov = jnp.where(flags[..., :, None] | flags[..., None, :], jnp.nan, cov)
        infinite = diagonal_matrix(flags.astype(cov.dtype)) > 0
        return jnp.where(flags, jnp.nan, self.mean), jnp.where(infinite, jnp.inf, cov)


def determined(mean: Array, cov: Array) -> Normal:
    """Moments without any flag."""
    return Normal(mean, cov, jnp.zeros(mean.shape, bool))


def certain(mean: Array, variance: Array) -> DiagonalNormal:
    """Likewise, with variances alone."""
    return DiagonalNormal(mean, variance, jnp.zeros(mean.shape, bool))
