"""The exact likelihood of a regression with stationary ARMA errors, in O(q) a time point.

After its first p values, a series is filtered by the AR polynomial, which leaves a moving average
(Ansley 1979). The Chandrasekhar recursions whiten that. The first p values then follow from their
distribution given the rest, so a root near 1 never enters a recursion that could not forget it.
"""

import functools
from typing import NamedTuple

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
    """Return the matrix of v[i + j], which is 0 beyond the end of v."""
    # Cutting copies of v into rows that are one longer shifts each row by one, without a gather.
    size = max(rows + columns, len(v))
    repeated = jnp.tile(jnp.pad(v, (0, size - len(v))), rows + 1)
    return repeated[: rows * (size + 1)].reshape(rows, size + 1)[:, :columns]


def _lower_toeplitz(v: Float[Array, " length"], size: int) -> Float[Array, "size size"]:
    """Return the matrix of v[i - j], which is 0 above its diagonal."""
    return _hankel(jnp.pad(v, (size - 1, 0)), size, size)[:, ::-1]


class _Chandrasekhar(NamedTuple):
    """The state of the Chandrasekhar recursions for a moving average.

    Attributes:
        A: The predictions of the next values of each column.
        M: The covariances of those values with the next innovation, so that the gain is M / F.
        L: The factor of the next change in P, which is -L L' / F.
        F: The variance of the next innovation.
    """

    A: Float[Array, "order columns"]
    M: Float[Array, " order"]
    L: Float[Array, " order"]
    F: Float[Array, ""]


@fused_both_ways
def _whiten(
    autocovariances: Float[Array, " lags"], X: Float[Array, "rows columns"]
) -> tuple[Float[Array, "rows columns"], Float[Array, " rows"]]:
    """Return the innovations in columns that have these autocovariances, and their variances F.

    P changes by a matrix of rank 1 at each step, so only its factor L and the gain are carried.
    """

    def shifted(x: Array) -> Array:
        return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])

    def step(state: _Chandrasekhar, x: Array) -> tuple[_Chandrasekhar, tuple[Array, Array]]:
        A, M, L, F = state
        v = x - A[0]
        ratio = L[0] / F
        next_L = shifted(L)
        updated = _Chandrasekhar(
            A=shifted(A) + outer(M, v / F),
            M=M - ratio * next_L,
            L=next_L - ratio * M,
            F=F - ratio * L[0],
        )
        return updated, (v, F)

    M = autocovariances[1:]
    if not len(M):
        return X, jnp.broadcast_to(autocovariances, (len(X),))
    A = jnp.zeros((len(M), X.shape[1]), X.dtype)
    _, (V, F) = scan(step, _Chandrasekhar(A=A, M=M, L=M, F=autocovariances[0]), X)
    return V, F


def _initial_covariances(
    phi: Float[Array, " ar"], theta: Float[Array, " ma"], rows: int
) -> tuple[Float[Array, "p p"], Float[Array, "rows p"]]:
    """Return the covariance of the first p values, and that of the later moving average with them.

    `phi` and `theta` are the AR and MA polynomials, and the disturbances have variance 1.
    """
    p = len(phi) - 1
    size = len(theta)
    psi = solve_triangular(_lower_toeplitz(phi, size), theta, lower=True)
    # cross[k] is the covariance of the moving average with the series k steps earlier.
    cross = matmul(_hankel(theta, max(size, p + 1), size), psi)

    # The autocovariances solve sum(phi[j] gamma[|k - j|]) = cross[k], for k from 0 to p.
    negative_lags = jnp.pad(_hankel(phi, p + 1, p + 1)[:, 1:], ((0, 0), (1, 0)))
    gamma = jnp.linalg.solve(_lower_toeplitz(phi, p + 1) + negative_lags, cross[: p + 1])
    lower = _lower_toeplitz(gamma[:p], p)

    correlated = min(rows, size)
    C = jnp.pad(_hankel(cross[1:], correlated, p)[:, ::-1], ((0, rows - correlated), (0, 0)))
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
    """Return the value of `arma_loglik`, in a form that reverse mode can differentiate."""
    p = len(ar)
    n, columns = X.shape
    phi = jnp.pad(-ar, (1, 0), constant_values=1)
    theta = jnp.pad(ma, (1, 0), constant_values=1)

    # Whiten the moving average, and with it its covariance C with the first p values.
    moving_average = X[p:] - sum(ar[lag - 1] * X[p - lag : n - lag] for lag in lags)
    if p:
        cov, C = _initial_covariances(phi, theta, n - p)
        moving_average = jnp.hstack([moving_average, C])
    autocovariances = matmul(_hankel(theta, len(theta), len(theta)), theta)
    V, F = _whiten(autocovariances, moving_average)
    seen: Bool[Array, " rest"] = jnp.arange(p, n) < count
    F = jnp.where(seen, F, 1)
    rows = jnp.where(seen[:, None], V, 0) / jnp.sqrt(F)[:, None]
    log_F = log_product(F)

    # Whiten the first p values, given the rest.
    if p:
        C = rows[:, columns:]
        rows = rows[:, :columns]
        root = jnp.linalg.cholesky(cov - matmul(C.T, C))
        first = solve_triangular(root, X[:p] - matmul(C.T, rows), lower=True)
        rows = jnp.vstack([first, rows])
        log_F += 2 * jnp.sum(jnp.log(diagonal(root)))

    log_w = -log_F - count * jnp.log(variance)
    rows /= jnp.sqrt(variance)
    if not integrated:
        return loglik_from_terms(log_w, 0 * log_w, jnp.sum(rows**2), count)
    delta = given_profiled(least_squares(rows.T), np.array(integrated))
    return loglik_from_terms(log_w, log_determinant(delta), delta.squares, count - sum(integrated))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@in_any_mode
def arma_loglik(
    lags: tuple[int, ...], integrated: tuple[bool, ...], count: Array, arrays: tuple[Array, ...]
) -> Float[Array, ""]:
    """Return the diffuse log-likelihood of a regression with stationary ARMA errors.

    Args:
        lags: The lags whose AR coefficient may be other than 0.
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
    """Return the tangent as an inner product with the gradient, so that both modes work."""
    count, arrays = primals
    _, array_tangents = tangents
    value, gradient = jax.value_and_grad(lambda x: _loglik(lags, integrated, count, *x))(arrays)
    change = jnp.zeros_like(value)
    for derivative, tangent in zip(gradient, array_tangents, strict=True):
        change += jnp.sum(derivative * tangent)
    return value, change
