"""Map unconstrained matrices to stationary vector autoregressions (Ansley and Kohn 1986).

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

# One matrix for each lag.
Lags = Float[Array, "order k k"]


class _Root(NamedTuple):
    """A square root L of a covariance L L', and its inverse."""

    L: Float[Array, "k k"]
    inverse: Float[Array, "k k"]


class _Predictors(NamedTuple):
    """The best linear predictors from the lags that have been added so far.

    Attributes:
        forward: The coefficients that predict x[t] from its past, and 0 for the later lags.
        backward: Those that predict x[t] from its future, with the furthest lag first.
        forward_error: The root of the covariance of the forward predictor's error.
        backward_error: The root of the covariance of the backward predictor's error.
    """

    forward: Lags
    backward: Lags
    forward_error: _Root
    backward_error: _Root


def stationary_from(x: Lags) -> Lags:
    """Return the coefficients of a stationary VAR. For one variable and one lag it is tanh(x)."""
    A = jnp.sinh(x)
    identity = jnp.eye(x.shape[1], dtype=x.dtype)
    predictors, _ = _whittle(_Root(L=identity, inverse=identity), lambda _, lag: A[lag], len(x))
    # The recursion gave the process the identity for its covariance. Change the variables so that
    # the errors have it instead.
    error = predictors.forward_error
    return matmul(matmul(error.inverse[None], predictors.forward), error.L[None])


def unconstrained_from(coefficients: Lags) -> Lags:
    """Invert `stationary_from`. Coefficients that are not stationary give 0."""
    order, k, _ = coefficients.shape
    T = jnp.asarray(companion(coefficients))
    W = jnp.diag(jnp.arange(len(T)) < k).astype(T.dtype)
    state_covariance = stationary_covariance(T, W)
    # These are the covariances of x[t] with x[t - 1], x[t - 2] and so on.
    autocovariances = matmul(T[:k], state_covariance).reshape(k, order, k).swapaxes(0, 1)

    def matrix_for_lag(predictors: _Predictors, lag: Array) -> Array:
        earlier = autocovariances[jnp.maximum(lag - 1 - jnp.arange(order), 0)]
        unexplained = autocovariances[lag] - jnp.sum(matmul(predictors.forward, earlier), axis=0)
        P = matmul(
            matmul(predictors.forward_error.inverse, unexplained),
            predictors.backward_error.inverse.T,
        )
        # I - P P' is C^-1 C^-T, so the inverse of its Cholesky factor is C.
        _, C = cholesky(np.eye(k, dtype=P.dtype) - gram(P))
        return matmul(C, P)

    L, inverse = cholesky(state_covariance[:k, :k])
    _, A = _whittle(_Root(L=L, inverse=inverse), matrix_for_lag, order)
    return jnp.arcsinh(jnp.nan_to_num(A))


def _whittle(
    root: _Root, matrix_for_lag: Callable[[_Predictors, Array], Array], order: int
) -> tuple[_Predictors, Lags]:
    """Run Whittle's recursion, and return the last predictors and the A of every lag.

    Args:
        root: That of the covariance of the process.
        matrix_for_lag: Gives A from the predictors so far and the next lag, counted from 0.
        order: The number of lags.
    """

    def step(predictors: _Predictors, lag: Array) -> tuple[_Predictors, Array]:
        A = matrix_for_lag(predictors, lag)
        return _add_lag(predictors, A, lag), A

    zeros = jnp.zeros((order, *root.L.shape), root.L.dtype)
    start = _Predictors(forward=zeros, backward=zeros, forward_error=root, backward_error=root)
    return scan(step, start, jnp.arange(order))


def _add_lag(old: _Predictors, A: Array, lag: Array) -> _Predictors:
    """Take one step of Whittle's recursion, with the partial autocorrelation that A stands for."""
    ahead = old.forward_error
    behind = old.backward_error
    identity = np.eye(len(A), dtype=ahead.L.dtype)
    C, C_inverse = cholesky(identity + gram(A))
    D, D_inverse = cholesky(identity + gram(A.T))
    P = matmul(C_inverse, A)
    # The new lag has these coefficients, and the earlier lags are corrected for them.
    new_forward = matmul(matmul(ahead.L, P), behind.inverse)[None]
    new_backward = matmul(matmul(behind.L, P.T), ahead.inverse)[None]
    is_new = (jnp.arange(len(old.forward)) == lag)[:, None, None]
    forward = jnp.where(is_new, new_forward, old.forward - matmul(new_forward, old.backward))
    corrected_backward = old.backward - matmul(new_backward, old.forward)
    return _Predictors(
        forward=forward,
        backward=jnp.concatenate([new_backward, corrected_backward[:-1]]),
        forward_error=_Root(L=matmul(ahead.L, C_inverse), inverse=matmul(C, ahead.inverse)),
        backward_error=_Root(L=matmul(behind.L, D_inverse.T), inverse=matmul(D.T, behind.inverse)),
    )
