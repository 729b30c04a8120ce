"""The exact likelihood of a regression with stationary ARMA errors, in O(q) a time point.

After its first p values, a series is filtered by the AR polynomial, which leaves a moving average
(Ansley 1979). The Chandrasekhar recursions whiten that. The first p values then follow from their
distribution given the rest, so a root near 1 never enters a recursion that could not forget it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.linalg import diagonal, log_product, matmul, outer
from .._jax.control import in_any_mode, scan
from .._jax.kernel import fused_both_ways
from .diffuse import given_profiled, least_squares, log_determinant
from .likelihood import loglik_from_terms


def _hankel(v: Float[Array, " length"], rows: int, columns: int) -> Float[Array, "rows columns"]:
    """The matrix of v[i + j], which is 0 beyond the end of v."""
    size = max(rows + columns, len(v))
    repeated = jnp.tile(jnp.pad(v, (0, size - len(v))), rows + 1)
    return repeated[: rows * (size + 1)].reshape(rows, size + 1)[:, :columns]


def _lower_toeplitz(v: Float[Array, " length"], size: int) -> Float[Array, "size size"]:
    """The matrix of v[i - j], which is 0 above its diagonal."""
    return _hankel(jnp.pad(v, (size - 1, 0)), size, size)[:, ::-1]


@fused_both_ways
def _whitened(
    covariances: Float[Array, " lags"], X: Float[Array, "rows columns"]
) -> tuple[Float[Array, "rows columns"], Float[Array, " rows"]]:
    """The innovations in columns that have these autocovariances, and their variance F.

    P changes by a matrix of rank 1 at each step, so only its factor L and the gain are carried.
    """

    def shifted(x: Array) -> Array:
        return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])

    def step(carry: PyTree, x: Array) -> tuple[PyTree, tuple[Array, Array]]:
        A, M, L, F = carry
        v, share, moved = x - A[0], L[0] / F, shifted(L)
        A = shifted(A) + outer(M, v / F)
        return (A, M - share * moved, moved - share * M, F - share * L[0]), (v, F)

    M = covariances[1:]
    if not len(M):
        return X, jnp.broadcast_to(covariances, (len(X),))
    return scan(step, (jnp.zeros((len(M), X.shape[1]), X.dtype), M, M, covariances[0]), X)[1]


def _beginning(
    phi: Float[Array, " ar"], theta: Float[Array, " ma"], rows: int
) -> tuple[Float[Array, "p p"], Float[Array, "rows p"]]:
    """The covariance of the first p values, and that of the later moving average with them."""
    p, size = len(phi) - 1, len(theta)
    psi = solve_triangular(_lower_toeplitz(phi, size), theta, lower=True)
    cross = matmul(_hankel(theta, max(size, p + 1), size), psi)
    later = jnp.pad(_hankel(phi, p + 1, p + 1)[:, 1:], ((0, 0), (1, 0)))
    gamma = jnp.linalg.solve(_lower_toeplitz(phi, p + 1) + later, cross[: p + 1])
    lower, most = _lower_toeplitz(gamma[:p], p), min(rows, size)
    C = jnp.pad(_hankel(cross[1:], most, p)[:, ::-1], ((0, rows - most), (0, 0)))
    return lower + jnp.tril(lower, -1).T, C


def _loglik(
    lags: tuple[int, ...],
    integrated: tuple[bool, ...],
    count: Int[Array, ""],
    ar: Float[Array, " p"],
    ma: Float[Array, " q"],
    variance: Float[Array, ""],
    X: Float[Array, "n columns"],
) -> Float[Array, ""]:
    p, (n, columns) = len(ar), X.shape
    phi, theta = (jnp.pad(x, (1, 0), constant_values=1) for x in (-ar, ma))
    rest = X[p:] - sum(ar[lag - 1] * X[p - lag : n - lag] for lag in lags)
    if p:
        cov, C = _beginning(phi, theta, n - p)
        rest = jnp.hstack([rest, C])
    V, F = _whitened(matmul(_hankel(theta, len(theta), len(theta)), theta), rest)
    seen: Bool[Array, " rest"] = jnp.arange(p, n) < count
    F = jnp.where(seen, F, 1)
    rows, log_F = jnp.where(seen[:, None], V, 0) / jnp.sqrt(F)[:, None], log_product(F)
    if p:
        rows, C = rows[:, :columns], rows[:, columns:]
        root = jnp.linalg.cholesky(cov - matmul(C.T, C))
        first = solve_triangular(root, X[:p] - matmul(C.T, rows), lower=True)
        rows, log_F = jnp.vstack([first, rows]), log_F + 2 * jnp.sum(jnp.log(diagonal(root)))
    log_w, rows = -log_F - count * jnp.log(variance), rows / jnp.sqrt(variance)
    if not integrated:
        return loglik_from_terms(log_w, 0 * log_w, jnp.sum(rows**2), count)
    delta = given_profiled(least_squares(rows.T), np.array(integrated))
    return loglik_from_terms(log_w, log_determinant(delta), delta.squares, count - sum(integrated))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@in_any_mode
def arma_loglik(
    lags: tuple[int, ...], integrated: tuple[bool, ...], count: Array, arrays: tuple[Array, ...]
) -> Float[Array, ""]:
    """The diffuse log-likelihood.

    Args:
        lags: Those whose AR coefficient may be other than 0.
        integrated: For each regressor, whether it is not profiled. Profiled ones come last.
        count: How many rows are observed, from the first on.
        arrays: The AR and MA coefficients, the variance, and the regressors with y after them.
    """
    return _loglik(lags, integrated, count, *arrays)


@arma_loglik.defjvp
@in_any_mode
def _arma_jvp(
    lags: tuple[int, ...], integrated: tuple[bool, ...], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    """As for the filter, the tangent is the inner product with the gradient."""
    count, arrays = primals
    value, gradient = jax.value_and_grad(lambda x: _loglik(lags, integrated, count, *x))(arrays)
    pairs = zip(gradient, tangents[1], strict=True)
    return value, sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros_like(value))
