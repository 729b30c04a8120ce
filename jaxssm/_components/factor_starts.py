"""Starting values for a dynamic factor model, from the principal components of its series."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import cholesky, gram, matmul, regress, safe_divide
from .._jax.control import scan
from .._unknowns.roles import DataScale
from .var_states import yule_walker

_SUBSPACE_ITERATIONS = 30
# A series' noise starts at no less than this fraction of its variance.
_LEAST_NOISE_SHARE = 0.02
# This is added to the diagonal of the first loadings, in case they are singular.
_RIDGE = 1e-3


class FactorStarts(NamedTuple):
    """Starting values for a factor model, identified as in `Factors`.

    Attributes:
        loadings: The loadings of each series on the factors.
        units: The typical size of each loading: the change that the data can just notice at one
            time point.
        coefficients: The coefficients of the factors' vector autoregression.
        noise: The variance of each series that the factors leave unexplained.
    """

    loadings: Float[Array, "p count"]
    units: Float[Array, "p count"]
    coefficients: Float[Array, "order count count"]
    noise: Float[Array, " p"]


def factor_starts(scale: DataScale, count: int, order: int, stationary: bool) -> FactorStarts:
    """Return starting values for `count` factors that follow an autoregression of this order.

    If they are not `stationary` they are random walks, and are found in the data's differences.
    """
    x = scale.signal
    seen = scale.seen
    if not stationary:
        seen = seen[1:] & seen[:-1]
        x = jnp.where(seen, x[1:] - x[:-1], 0)
    observation_counts = jnp.sum(seen, axis=0)
    row_count = jnp.maximum(jnp.sum(seen.any(axis=1)), 1)

    variances = safe_divide(jnp.sum(x**2, axis=0), observation_counts)
    variances = jnp.where(variances > 0, variances, scale.spread)
    x /= jnp.sqrt(variances)[None]

    # Transform the factors so that their disturbances are independent and have variance 1.
    factors = _principal_components(x, count)
    products = yule_walker(factors, order).residual_products if stationary else gram(factors.T)
    _, whitening = cholesky(products / row_count)
    factors = matmul(factors, whitening.T)

    # Rotate them so that the loadings of the first series are lower triangular.
    first_loadings = _regress_on(factors, x[:, :count], seen[:, :count])
    first_loadings += _RIDGE * np.eye(count, dtype=x.dtype)
    _, inverse_root = cholesky(gram(first_loadings))
    rotation = matmul(inverse_root, first_loadings)
    factors = matmul(factors, rotation.T)

    loadings = _regress_on(factors, x, seen)
    residuals = jnp.where(seen, x - matmul(factors, loadings.T), 0)
    noise_shares = safe_divide(jnp.sum(residuals**2, axis=0), observation_counts, 1)
    noise = jnp.maximum(noise_shares, _LEAST_NOISE_SHARE) * variances
    if not stationary:
        # Differencing doubles the variance of white noise.
        noise /= 2
    factor_variances = jnp.maximum(jnp.sum(factors**2, axis=0) / row_count, 1)
    return FactorStarts(
        loadings=loadings * jnp.sqrt(variances)[:, None],
        units=jnp.sqrt(noise[:, None] / factor_variances[None]),
        coefficients=yule_walker(factors, order).coefficients,
        noise=noise,
    )


def _principal_components(x: Float[Array, "n p"], count: int) -> Float[Array, "n count"]:
    """Return series that span the leading principal components.

    Subspace iteration finds them at a cost that is linear in both n and p.
    """

    def iterate(basis: Array, _: None) -> tuple[Array, None]:
        basis = matmul(matmul(basis, x.T), x)
        _root, inverse_root = cholesky(gram(basis))
        return matmul(inverse_root, basis), None

    initial = np.random.default_rng(0).normal(size=(count, x.shape[1])).astype(x.dtype)
    basis, _ = scan(iterate, jnp.asarray(initial), None, _SUBSPACE_ITERATIONS)
    return matmul(x, basis.T)


def _regress_on(
    factors: Float[Array, "n count"], x: Float[Array, "n p"], seen: Bool[Array, "n p"]
) -> Float[Array, "p count"]:
    """Return the least squares loadings of each series, from the rows in which it is observed."""
    return regress(jnp.where(seen.T[:, None], factors.T[None], 0), x.T)
