"""Stationary vector autoregressions from unconstrained matrices (Ansley and Kohn 1986).

A matrix A stands for the partial autocorrelation P = C^-1 A of one lag, where C C' = I + A A'.
Whittle's recursion then adds one lag at a time. The errors' covariance is the identity here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.linalg import cholesky, gram, matmul
from ..._jax.control import scan
from ..._unknowns.partials import companion
from ..stationary import stationary_covariance

Lags = Float[Array, "order k k"]
# A square root of a covariance, and its inverse.
Root = tuple[Array, Array]


class _Predictors(NamedTuple):
    """The best linear predictors forwards and backwards in time. The latter's lags are reversed."""

    forward: Lags
    backward: Lags
    ahead: Root
    behind: Root


def _whittle(
    root: Root, matrix: Callable[[_Predictors, Array], Array], order: int
) -> tuple[_Predictors, Lags]:
    """From a root of the process's covariance, with `matrix` giving A for each next lag."""
    eye = np.eye(len(root[0]), dtype=root[0].dtype)

    def add(old: _Predictors, lag: Array) -> tuple[_Predictors, Array]:
        A, (L, unmix), (back, back_unmix) = matrix(old, lag), old.ahead, old.behind
        (C, C_inverse), (D, D_inverse) = cholesky(eye + gram(A)), cholesky(eye + gram(A.T))
        P = matmul(C_inverse, A)
        phi, other = matmul(matmul(L, P), back_unmix)[None], matmul(matmul(back, P.T), unmix)[None]
        newest = (jnp.arange(order) == lag)[:, None, None]
        return _Predictors(
            jnp.where(newest, phi, old.forward - matmul(phi, old.backward)),
            jnp.concatenate([other, (old.backward - matmul(other, old.forward))[:-1]]),
            (matmul(L, C_inverse), matmul(C, unmix)),
            (matmul(back, D_inverse.T), matmul(D.T, back_unmix)),
        ), A

    nothing = jnp.zeros((order, *eye.shape), eye.dtype)
    return scan(add, _Predictors(nothing, nothing, root, root), jnp.arange(order))


def stationary_from(x: Lags) -> Lags:
    """The coefficients. For one variable and one lag, they are tanh(x)."""
    A, eye = jnp.sinh(x), jnp.eye(x.shape[1], dtype=x.dtype)
    found = _whittle((eye, eye), lambda _, lag: A[lag], len(x))[0]
    return matmul(matmul(found.ahead[1][None], found.forward), found.ahead[0][None])


def unconstrained_from(coefficients: Lags) -> Lags:
    """The inverse. Coefficients that are not stationary give 0."""
    (order, k, _), T = coefficients.shape, jnp.asarray(companion(coefficients))
    whole = stationary_covariance(T, jnp.diag(jnp.arange(len(T)) < k).astype(T.dtype))
    # The covariances of x[t] with x[t - 1], x[t - 2] and so on.
    covariances = matmul(T[:k], whole).reshape(k, order, k).swapaxes(0, 1)

    def matrix(old: _Predictors, lag: Array) -> Array:
        earlier = covariances[jnp.maximum(lag - 1 - jnp.arange(order), 0)]
        rest = covariances[lag] - jnp.sum(matmul(old.forward, earlier), axis=0)
        P = matmul(matmul(old.ahead[1], rest), old.behind[1].T)
        return matmul(cholesky(np.eye(k, dtype=P.dtype) - gram(P))[1], P)

    return jnp.arcsinh(jnp.nan_to_num(_whittle(cholesky(whole[:k, :k]), matrix, order)[1]))
