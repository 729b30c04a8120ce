"""Normal distributions whose entries may be undetermined.

An entry is undetermined if it depends on a diffuse state that the data say nothing about. Its
moments are kept finite beside a flag, and become NaN and infinity only in `masked`. That keeps
NaN out of derivatives.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.trees import array_module, stop_gradient
from .linalg import diagonal, diagonal_matrix, safe_sqrt


class DiagonalNormal(NamedTuple):
    """A mean and a variance for each entry, with flags on the undetermined entries."""

    mean: Float[Array, "*n i"]
    variance: Float[Array, "*n i"]
    undetermined: Bool[Array, "*n i"]

    def masked(self) -> tuple[Array, Array]:
        """Return the mean and standard deviation, which are NaN and infinite if undetermined."""
        xp = array_module(self.variance)
        finite = xp.isfinite(self.variance)
        root = safe_sqrt(xp.where(finite, self.variance, 1))
        std = xp.where(finite, root, stop_gradient(self.variance))
        flags = self.undetermined
        return xp.where(flags, np.nan, self.mean), xp.where(flags, np.inf, std)


class Normal(NamedTuple):
    """A mean and a covariance matrix, with flags on the undetermined entries."""

    mean: Float[Array, "*n i"]
    cov: Float[Array, "*n i i"]
    undetermined: Bool[Array, "*n i"]

    @property
    def variance(self) -> Float[Array, "*n i"]:
        """The diagonal of the covariance."""
        return diagonal(self.cov)

    @property
    def diagonal(self) -> DiagonalNormal:
        """The same distribution without the covariances between its entries."""
        return DiagonalNormal(
            mean=self.mean, variance=self.variance, undetermined=self.undetermined
        )

    def masked(self) -> tuple[Array, Array]:
        """Return the mean and covariance as users see them.

        An undetermined entry gets an infinite variance, and NaN for its mean and covariances.
        """
        xp = array_module(self.cov)
        flags = self.undetermined
        on_diagonal = diagonal_matrix(xp.ones_like(self.mean)) > 0
        # Rounding can leave a variance of 0 slightly negative.
        cov = xp.where(on_diagonal & (self.cov < 0), 0, self.cov)
        involved = flags[..., :, None] | flags[..., None, :]
        cov = xp.where(involved, xp.where(on_diagonal, np.inf, np.nan).astype(cov.dtype), cov)
        return xp.where(flags, np.nan, self.mean), cov


def determined(mean: Float[Array, "*n i"], cov: Float[Array, "*n i i"]) -> Normal:
    """Return a `Normal` of which no entry is undetermined."""
    return Normal(mean=mean, cov=cov, undetermined=jnp.zeros(mean.shape, bool))


def determined_diagonal(mean: Float[Array, "*n i"], variance: Array) -> DiagonalNormal:
    """Return a `DiagonalNormal` of which no entry is undetermined."""
    return DiagonalNormal(mean=mean, variance=variance, undetermined=jnp.zeros(mean.shape, bool))
