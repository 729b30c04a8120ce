"""Principal components, from which the search for a factor model starts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import cholesky, gram, matmul, regress, safe_divide
from .._jax.control import scan
from .._unknowns.roles import DataScale
from .var_states import yule_walker

_ITERATIONS = 30
# The least share of a series' variance that its noise starts with.
_LEAST_NOISE = 0.02


class FactorStarts(NamedTuple):
    """Starts for a factor model, in the convention of `Factors`.

    Attributes:
        units: The change in each loading that the data can just notice at one time point.
        noise: The variance of each series that the factors leave.
    """

    loadings: Float[Array, "p count"]
    units: Float[Array, "p count"]
    coefficients: Float[Array, "order count count"]
    noise: Float[Array, " p"]


def _scores(x: Float[Array, "n p"], count: int) -> Float[Array, "n count"]:
    """A basis of the leading components, by subspace iteration, which is linear in n and in p."""

    def iterate(V: Array, _: None) -> tuple[Array, None]:
        V = matmul(matmul(V, x.T), x)
        return matmul(cholesky(gram(V))[1], V), None

    first = np.random.default_rng(0).normal(size=(count, x.shape[1])).astype(x.dtype)
    return matmul(x, scan(iterate, jnp.asarray(first), None, _ITERATIONS)[0].T)


def _loadings(F: Float[Array, "n count"], x: Array, seen: Bool[Array, "n p"]) -> Array:
    return regress(jnp.where(seen.T[:, None], F.T[None], 0), x.T)


def factor_starts(scale: DataScale, count: int, order: int, stationary: bool) -> FactorStarts:
    """The starts. Random walks are found in the differences of the data."""
    x, seen = scale.signal, scale.seen
    if not stationary:
        seen = seen[1:] & seen[:-1]
        x = jnp.where(seen, x[1:] - x[:-1], 0)
    counts, rows = jnp.sum(seen, axis=0), jnp.maximum(jnp.sum(seen.any(axis=1)), 1)
    variances = safe_divide(jnp.sum(x**2, axis=0), counts)
    variances = jnp.where(variances > 0, variances, scale.spread)
    x /= jnp.sqrt(variances)[None]
    F = _scores(x, count)
    products = yule_walker(F, order)[1] if stationary else gram(F.T)
    F = matmul(F, cholesky(products / rows)[1].T)
    # This rotation makes the first rows of the loadings triangular.
    top = _loadings(F, x[:, :count], seen[:, :count]) + 1e-3 * np.eye(count, dtype=x.dtype)
    F = matmul(F, matmul(cholesky(gram(top))[1], top).T)
    loadings = _loadings(F, x, seen)
    errors = jnp.where(seen, x - matmul(F, loadings.T), 0)
    noise = (
        jnp.maximum(safe_divide(jnp.sum(errors**2, axis=0), counts, 1), _LEAST_NOISE) * variances
    )
    noise /= 1 if stationary else 2
    units = jnp.sqrt(noise[:, None] / jnp.maximum(jnp.sum(F**2, axis=0) / rows, 1)[None])
    return FactorStarts(
        loadings * jnp.sqrt(variances)[:, None], units, yule_walker(F, order)[0], noise
    )
