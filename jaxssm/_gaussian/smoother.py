"""Smoothed states, signals and disturbances."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, vmap
from jaxtyping import Array, Float, Int

from .._base.gaussians import Normal, determined
from .._base.linalg import (
    diagonal,
    diagonal_matrix,
    einsum,
    epsilon,
    gram,
    matmul,
    matvec,
    sandwich,
    symmetric,
)
from .._base.system import System
from .backward import Backward, backward, precise_N
from .diffuse import drifts, unit_null, weighted_innovations
from .forward import State, forward
from .likelihood import check
from .problem import Problem
from .solve import Factors, apply


class Smoothed(NamedTuple):
    """The posterior given all the data.

    Attributes:
        drift: How the state moves along the directions that the data leave open.
        u: The smoothing errors, in the basis of the data, with their covariance D.
        r: The weighted sums of later innovations, with their covariance N.
    """

    problem: Problem
    drift: Float[Array, "n m q"]
    state: Normal
    u: Float[Array, "n p"]
    D: Float[Array, "n p p"]
    r: Float[Array, "n m"]
    N: Float[Array, "n m m"]
    status: Int[Array, ""]


def marginalise(columns: Array, cov: Array, undetermined: Array) -> Normal:
    """Moments over delta, from loadings @ basis and the covariance given delta."""
    return Normal(columns[..., -1], symmetric(cov + gram(columns[..., :-1])), undetermined)


def smooth(system: System, factors: Factors, covariances: bool = True) -> Smoothed:
    """Run the smoother after the filter. Without `covariances`, zeros stand in for them.

    Nor need the filter then have kept its states: a second pass recomputes each P in turn.
    """
    problem, gains, _, delta = factors
    weighted = weighted_innovations(gains, delta)
    if covariances:
        back = backward(problem, gains, weighted, cross=True, keep_r=True, keep_N=True)
        state, drift = _states(system, factors, back)
        D, N = _less_delta(back.D, back.u), _less_delta(back.N, back.r)
    else:
        back = backward(problem, gains, weighted[..., -1:], variances=False, keep_r=True)
        state, drift = _state_means(system, factors, back.r[..., 0])
        D, N = diagonal_matrix(jnp.zeros_like(problem.y)), state.cov
    u = back.u[..., -1]
    if problem.unmix is not None:
        u, D = einsum("tji,tj->ti", problem.unmix, u), sandwich(problem.unmix.mT, D)
    status = check(problem, gains, delta.basis)
    return Smoothed(problem, drift, state, u, D, back.r[..., -1], N, status)


def _states(system: System, factors: Factors, back: Backward) -> tuple[Normal, Array]:
    problem, gains, (A, P), delta = factors
    # From the filtered state, not the predicted one: less cancels when H is small.
    PT = matmul(P, system.T.mT)
    columns, V = matmul(A, delta.basis[None]) + matmul(PT, back.r), P - sandwich(PT, back.N)
    total, large = diagonal(V) + jnp.sum(columns[..., :-1] ** 2, axis=-1), problem.state_units**2
    cancelled = (total < epsilon(P) ** 0.25 * diagonal(P)) & (diagonal(P) > large[None])
    V = lax.cond(cancelled.any(), lambda: P - sandwich(PT, precise_N(problem, gains)), lambda: V)
    drift = matmul(A, unit_null(delta.null, problem)[None])
    return marginalise(columns, V, drifts(drift, problem.state_units)), drift


def _state_means(system: System, factors: Factors, r: Array) -> tuple[Normal, Array]:
    problem, _, filtered, delta = factors
    # One mixture of the undetermined directions, with weights that cannot cancel by design
    # or by chance, moves everything that any of them moves.
    weights = np.sqrt(np.arange(len(delta.pivots)) + np.pi).astype(r.dtype)
    mixture, Tr = matmul(unit_null(delta.null, problem), weights), apply(system.T.mT, r[..., None])

    def keep(filtered: State, Tr: Array) -> tuple[Array, Array]:
        mean = matvec(filtered.A, delta.basis[:, -1]) + matvec(filtered.P, Tr[:, 0])
        return mean, matvec(filtered.A, mixture)[:, None]

    mean, drift = forward(problem, keep, Tr).kept if filtered is None else vmap(keep)(filtered, Tr)
    zeros = jnp.zeros((*mean.shape, mean.shape[1]), mean.dtype)
    return Normal(mean, zeros, drifts(drift, problem.state_units)), drift


def _less_delta(cov: Array, columns: Array) -> Array:
    """The covariance of a residual once delta is estimated: 0 where nothing is left."""
    rest = symmetric(cov - gram(columns[..., :-1]))
    lost = diagonal(rest) <= epsilon(cov) ** 0.65 * diagonal(cov)
    gone = lax.stop_gradient(jnp.where(lost[..., :, None] | lost[..., None, :], rest, 0))
    return rest - gone


def signal(smoothed: Smoothed, Z: Array, states: slice = slice(None)) -> Normal:
    """The part of Z alpha that comes from a range of states."""
    Z, state = Z[..., states], smoothed.state
    return Normal(
        matmul(Z, state.mean[:, states, None])[..., 0],
        symmetric(sandwich(Z, state.cov[:, states, states])),
        drifts(matmul(Z, smoothed.drift[:, states]), jnp.sqrt(smoothed.problem.spread)),
    )


def state_noise(smoothed: Smoothed, system: System) -> Normal:
    """The posterior of eta (DK 4.5.2)."""
    QR = matmul(system.Q, system.R.mT)
    mean = matmul(QR, smoothed.r[..., None])[..., 0]
    return determined(mean, symmetric(system.Q - sandwich(QR, smoothed.N)))


def full_H(system: System) -> Float[Array, "#n p p"]:
    """H as matrices, however it is stored."""
    return system.H if system.correlated else diagonal_matrix(system.H)


def observation_noise(smoothed: Smoothed, system: System) -> Normal:
    """The posterior of epsilon, also in the cells where y is missing."""
    H = full_H(system)
    mean = matmul(H, smoothed.u[..., None])[..., 0]
    return determined(mean, symmetric(H - sandwich(H, smoothed.D)))


def signal_at_gaps(system: System, factors: Factors) -> tuple[Normal, Int[Array, ""]]:
    """The signal given all the data, right only at the time points after the last observation.

    Its flags, and the status, are right at all of them.
    """
    problem, gains, _, delta = factors
    drift = matmul(gains.fitted, unit_null(delta.null, problem)[None])
    result = marginalise(
        matmul(gains.fitted, delta.basis[None]),
        matmul(gains.M, system.Z.mT),
        drifts(drift, jnp.sqrt(problem.spread)),
    )
    return result._replace(mean=result.mean + system.d), check(problem, gains, delta.basis)
