"""Smoothed states, signals and disturbances."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.gaussians import DiagonalNormal, Normal, certain, determined
from .._base.linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    gram,
    matmul,
    matvec,
    sandwich,
    symmetric,
)
from .._base.system import System
from .._jax.control import cond
from .backward import Backward, Sums, backward
from .diffuse import Estimate, drifts, unit_null, weighted_innovations
from .forward import State, forward
from .likelihood import pass_status
from .problem import Problem
from .solve import Factorised, apply

_LARGEST_BATCHED = 24


class Smoothed(NamedTuple):
    """The posterior given all the data.

    Attributes:
        drift: How the state moves along the directions that the data leave open.
        u: The smoothing errors, with their covariance D.
        r: R' times the weighted sums of later innovations, with its covariance N.
    """

    problem: Problem
    drift: Float[Array, "n m 1"]
    state: Normal
    u: Float[Array, "n p"]
    D: Float[Array, "n p p"]
    r: Float[Array, "n k"]
    N: Float[Array, "n k k"]
    status: Int[Array, ""]


def average_over_delta(columns: Array, cov: Array, undetermined: Array) -> Normal:
    """Moments over delta, from loadings @ basis and the covariance given delta."""
    return Normal(columns[..., -1], symmetric(cov + gram(columns[..., :-1])), undetermined)


def each_alone(
    columns: Array, variance: Array, undetermined: Array | None = None
) -> DiagonalNormal:
    """`average_over_delta`, for variances alone."""
    spread = jnp.sum(columns[..., :-1] ** 2, axis=-1)
    found = certain(columns[..., -1], variance + spread)
    return found if undetermined is None else found._replace(undetermined=undetermined)


def null_mixture(problem: Problem, delta: Estimate) -> Float[Array, " columns"]:
    """One direction that moves everything that any of the undetermined directions moves.

    Its weights cannot cancel by design or by chance.
    """
    weights = np.sqrt(np.arange(len(delta.pivots)) + np.pi).astype(problem.y.dtype)
    return matmul(unit_null(delta.null, problem), weights)


def cancels(problem: Problem, filtered: State, variances: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether smoothed variances are so small beside large filtered ones as to have lost digits."""
    before = diagonal(filtered.P)
    return jnp.any(
        (before > problem.state_units**2) & (variances < epsilon(before) ** 0.25 * before)
    )


def smooth(system: System, factors: Factorised, covariances: bool = True) -> Smoothed:
    """Run the smoother after the filter. Without `covariances`, zeros stand in for them.

    Nor need the filter then have kept its states: a second pass recomputes each P in turn.
    """
    problem, gains, _, delta = factors
    run = _with_covariances if covariances else _means
    mean, cov, drift, u, D, r, N = run(system, factors, null_mixture(problem, delta))
    R, drift = system.R[:, system.structure.span].mT, drift[..., None]
    state, r = Normal(mean, cov, drifts(drift, problem.state_units)), apply(R, r[..., None])[..., 0]
    return Smoothed(
        problem, drift, state, u, D, r, sandwich(R, N), pass_status(problem, gains, delta.basis)
    )


def _with_covariances(system: System, factors: Factorised, mixture: Array) -> tuple[Array, ...]:
    problem, gains, filtered, delta = factors
    span, weighted = system.structure.span, weighted_innovations(gains, delta)
    # Large matrices are multiplied while they are in the cache, and small ones all at once.
    in_loop = len(system.a1) > _LARGEST_BATCHED

    def moments(moved: Sums, state: State) -> tuple[Array, ...]:
        """From the filtered state, not the predicted one: less cancels when H is small."""
        columns = matmul(state.A, delta.basis) + matmul(state.P, moved.r)
        V = symmetric(state.P - sandwich(state.P, moved.N) + gram(columns[:, :-1]))
        return columns[:, -1], V, matvec(state.A, mixture), cancels(problem, state, diagonal(V))

    def keep(later: Sums, moved: Sums, state: State) -> tuple[Sums, PyTree]:
        return Sums(later.r[span], later.N[span, span]), moments(moved, state) if in_loop else moved

    def run(precise: bool) -> tuple[Backward, tuple[Array, ...]]:
        extras = filtered if in_loop else None
        back = backward(problem, gains, weighted, keep, extras, cross=not precise, precise=precise)
        return back, back.kept[1] if in_loop else vmap(moments)(back.kept[1], filtered)

    back, (mean, V, drift, cancelled) = run(False)
    V, (r, N) = cond(cancelled.any(), lambda: run(True)[1][1], lambda: V), back.kept[0]
    return (
        mean,
        V,
        drift,
        back.u[..., -1],
        _less_delta(back.D, back.u),
        r[..., -1],
        _less_delta(N, r),
    )


def _means(system: System, factors: Factorised, mixture: Array) -> tuple[Array, ...]:
    problem, gains, filtered, delta = factors
    span, weighted = system.structure.span, weighted_innovations(gains, delta)[..., -1:]

    def sums(later: Sums, moved: Sums, _: None) -> tuple[Array, Array]:
        return later.r[span, 0], moved.r[:, 0]

    def keep(state: State, moved: Array) -> tuple[Array, Array]:
        mean = matvec(state.A, delta.basis[:, -1]) + matvec(state.P, moved)
        return mean, matvec(state.A, mixture)

    back = backward(problem, gains, weighted, sums, variances=False)
    u, (r, moved) = back.u[..., 0], back.kept
    mean, drift = (
        forward(problem, keep, moved).kept if filtered is None else vmap(keep)(filtered, moved)
    )
    V, D, N = (jnp.zeros((*x.shape, x.shape[1]), x.dtype) for x in (mean, u, r))
    return mean, V, drift, u, D, r, N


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


def _noise(
    prior: Float[Array, "#n i i"], errors: Float[Array, "n i"], cov: Float[Array, "n i i"]
) -> Normal:
    """The posterior of a disturbance, from its covariance and its smoothing errors (DK 4.5)."""
    return determined(
        apply(prior, errors[..., None])[..., 0], symmetric(prior - sandwich(prior, cov))
    )


def state_noise(smoothed: Smoothed, system: System) -> Normal:
    """The posterior of eta."""
    return _noise(system.Q, smoothed.r, smoothed.N)


def observation_noise(smoothed: Smoothed, system: System) -> Normal:
    """The posterior of epsilon, also in the cells where y is missing."""
    return _noise(full_H(system), smoothed.u, smoothed.D)


def full_H(system: System) -> Float[Array, "#n p p"]:
    """H as matrices, however it is stored."""
    return system.H if system.correlated else diagonal_matrix(system.H)


def signal_at_gaps(system: System, factors: Factorised) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """The signal given all the data, right only at the time points after the last observation.

    Its flags, and the status, are right at all of them.
    """
    problem, gains, _, delta = factors
    drift = matmul(gains.fitted, unit_null(delta.null, problem)[None])
    result = each_alone(
        matmul(gains.fitted, delta.basis[None]),
        jnp.sum(gains.M[..., : len(system.a1)] * system.Z, axis=-1),
        drifts(drift, jnp.sqrt(problem.spread)),
    )
    return result._replace(mean=result.mean + system.d), pass_status(problem, gains, delta.basis)
