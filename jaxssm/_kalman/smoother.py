"""The smoother: the posterior of states, signals and disturbances given all the data.

Means are computed in the columns of `Estimate.basis`. The last column is the mean, and the others
are a square root of the covariance that the uncertainty of delta adds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.gaussians import DiagonalNormal, Normal, determined, determined_diagonal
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
from .backward import VariancePass, mean_pass, variance_pass
from .backward_scan import Sums
from .diffuse import Estimate, is_undetermined, unit_null, weighted_innovations
from .forward import State, forward
from .likelihood import filter_status
from .problem import Problem
from .solve import Factorised, apply

# Up to this many states, the moments of all time points are computed at once after the backward
# pass. Larger matrices are multiplied inside its loop, while they are in the cache.
_LARGEST_BATCHED = 24


class Smoothed(NamedTuple):
    """The posterior given all the data.

    Attributes:
        drift: How the state moves along the directions that the data do not determine.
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


class _Smoothing(NamedTuple):
    """The arrays of a `Smoothed`, with r and N still over the range of the disturbed states."""

    mean: Float[Array, "n m"]
    cov: Float[Array, "n m m"]
    drift: Float[Array, "n m"]
    u: Float[Array, "n p"]
    D: Float[Array, "n p p"]
    r: Float[Array, "n span"]
    N: Float[Array, "n span span"]


class _StateMoments(NamedTuple):
    """A smoothed state, its drift, and whether its covariance lost digits by cancellation."""

    mean: Float[Array, "*n m"]
    cov: Float[Array, "*n m m"]
    drift: Float[Array, "*n m"]
    cancelled: Bool[Array, "*n"]


def average_over_delta(columns: Array, cov: Array, undetermined: Array) -> Normal:
    """Return a quantity's moments, from its loadings @ basis and its covariance given delta."""
    return Normal(
        mean=columns[..., -1],
        cov=symmetric(cov + gram(columns[..., :-1])),
        undetermined=undetermined,
    )


def average_variances_over_delta(
    columns: Array, variance: Array, undetermined: Array | None = None
) -> DiagonalNormal:
    """Return a mean and variance, from the loadings @ basis and the variance given delta."""
    from_delta = jnp.sum(columns[..., :-1] ** 2, axis=-1)
    moments = determined_diagonal(columns[..., -1], variance + from_delta)
    return moments if undetermined is None else moments._replace(undetermined=undetermined)


def null_mixture(problem: Problem, delta: Estimate) -> Float[Array, " columns"]:
    """Return one direction that moves everything that any undetermined direction moves.

    It mixes them with irrational weights, which cannot cancel by design or by chance.
    """
    weights = np.sqrt(np.arange(len(delta.pivots)) + np.pi).astype(problem.y.dtype)
    return matmul(unit_null(delta.null, problem), weights)


def cancels(problem: Problem, filtered: State, variances: Float[Array, " m"]) -> Bool[Array, ""]:
    """Return whether a smoothed variance is so far below a large filtered one as to lose digits."""
    before = diagonal(filtered.P)
    large = before > problem.state_units**2
    return jnp.any(large & (variances < epsilon(before) ** 0.25 * before))


def smooth(system: System, factors: Factorised, covariances: bool = True) -> Smoothed:
    """Run the smoother after the filter.

    Without `covariances`, zeros stand in for them, and the filter need not have kept its states:
    a second forward pass then recomputes each P in turn.
    """
    problem = factors.problem
    run = _smooth_with_covariances if covariances else _smooth_means
    arrays = run(system, factors, null_mixture(problem, factors.delta))
    R_transposed = system.R[:, system.structure.span].mT
    drift = arrays.drift[..., None]
    undetermined = is_undetermined(drift, problem.state_units)
    return Smoothed(
        problem=problem,
        drift=drift,
        state=Normal(mean=arrays.mean, cov=arrays.cov, undetermined=undetermined),
        u=arrays.u,
        D=arrays.D,
        r=apply(R_transposed, arrays.r[..., None])[..., 0],
        N=sandwich(R_transposed, arrays.N),
        status=filter_status(problem, factors.gains, factors.delta.basis),
    )


def _smooth_with_covariances(system: System, factors: Factorised, mixture: Array) -> _Smoothing:
    """Smooth with covariances, and do so again more precisely if they have lost digits."""
    problem, gains, filtered, delta = factors
    span = system.structure.span
    weighted = weighted_innovations(gains, delta)
    in_loop = len(system.a1) > _LARGEST_BATCHED

    def state_moments(moved: Sums, state: State) -> _StateMoments:
        # Starting from the filtered state, not the predicted one, cancels less when H is small.
        columns = matmul(state.A, delta.basis) + matmul(state.P, moved.r)
        V = symmetric(state.P - sandwich(state.P, moved.N) + gram(columns[:, :-1]))
        return _StateMoments(
            mean=columns[:, -1],
            cov=V,
            drift=matvec(state.A, mixture),
            cancelled=cancels(problem, state, diagonal(V)),
        )

    def keep(later: Sums, moved: Sums, state: State) -> tuple[Sums, _StateMoments | Sums]:
        disturbed = Sums(r=later.r[span], N=later.N[span, span])
        return disturbed, state_moments(moved, state) if in_loop else moved

    def run(precise: bool) -> tuple[VariancePass, _StateMoments]:
        extras = filtered if in_loop else None
        # The precise pass is run for the states alone, so it needs no covariances of u.
        back = variance_pass(
            problem, gains, weighted, keep, extras, cross=not precise, precise=precise
        )
        _, kept = back.kept
        return back, kept if in_loop else jax.vmap(state_moments)(kept, filtered)

    def precise_cov() -> Array:
        _, states = run(precise=True)
        return states.cov

    back, states = run(precise=False)
    disturbed, _ = back.kept
    return _Smoothing(
        mean=states.mean,
        cov=cond(states.cancelled.any(), precise_cov, lambda: states.cov),
        drift=states.drift,
        u=back.u[..., -1],
        D=_error_covariance(back.D, back.u),
        r=disturbed.r[..., -1],
        N=_error_covariance(disturbed.N, disturbed.r),
    )


def _smooth_means(system: System, factors: Factorised, mixture: Array) -> _Smoothing:
    """Smooth the means alone, with zeros for every covariance."""
    problem, gains, filtered, delta = factors
    span = system.structure.span
    weighted = weighted_innovations(gains, delta)[..., -1:]

    def keep(later: Sums, moved: Sums, _: None) -> tuple[Array, Array]:
        return later.r[span, 0], moved.r[:, 0]

    def mean_and_drift(state: State, moved_r: Array) -> tuple[Array, Array]:
        mean = matvec(state.A, delta.basis[:, -1]) + matvec(state.P, moved_r)
        return mean, matvec(state.A, mixture)

    def zero_cov(x: Array) -> Array:
        return jnp.zeros((*x.shape, x.shape[1]), x.dtype)

    back = mean_pass(problem, gains, weighted, keep)
    u = back.u[..., 0]
    r, moved_r = back.kept
    if filtered is None:
        mean, drift = forward(problem, mean_and_drift, moved_r).kept
    else:
        mean, drift = jax.vmap(mean_and_drift)(filtered, moved_r)
    return _Smoothing(
        mean=mean, cov=zero_cov(mean), drift=drift, u=u, D=zero_cov(u), r=r, N=zero_cov(r)
    )


def _error_covariance(cov: Array, columns: Array) -> Array:
    """Return the covariance of u or r once delta is estimated, from that given delta.

    Where the estimate leaves only rounding error, it is exactly 0 but keeps its derivative.
    """
    rest = symmetric(cov - gram(columns[..., :-1]))
    negligible = diagonal(rest) <= epsilon(cov) ** 0.65 * diagonal(cov)
    rounding = jnp.where(negligible[..., :, None] | negligible[..., None, :], rest, 0)
    return rest - lax.stop_gradient(rounding)


def signal(smoothed: Smoothed, Z: Array, states: slice = slice(None)) -> Normal:
    """Return the posterior of the part of Z alpha that comes from a range of states."""
    Z = Z[..., states]
    state = smoothed.state
    units = jnp.sqrt(smoothed.problem.spread)
    return Normal(
        mean=matmul(Z, state.mean[:, states, None])[..., 0],
        cov=symmetric(sandwich(Z, state.cov[:, states, states])),
        undetermined=is_undetermined(matmul(Z, smoothed.drift[:, states]), units),
    )


def _disturbance(
    prior: Float[Array, "#n i i"], errors: Float[Array, "n i"], cov: Float[Array, "n i i"]
) -> Normal:
    """Return a disturbance's posterior, from its prior covariance and smoothing errors (DK 4.5)."""
    mean = apply(prior, errors[..., None])[..., 0]
    return determined(mean, symmetric(prior - sandwich(prior, cov)))


def state_noise(smoothed: Smoothed, system: System) -> Normal:
    """Return the posterior of the state disturbances eta."""
    return _disturbance(system.Q, smoothed.r, smoothed.N)


def observation_noise(smoothed: Smoothed, system: System) -> Normal:
    """Return the posterior of the observation noise epsilon, also where y is missing."""
    return _disturbance(full_H(system), smoothed.u, smoothed.D)


def full_H(system: System) -> Float[Array, "#n p p"]:
    """Return H as matrices, whether it is stored in full or as its diagonal."""
    return system.H if system.correlated else diagonal_matrix(system.H)


def signal_at_gaps(system: System, factors: Factorised) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """Return the posterior of the signal after the last observation, and the status.

    That needs no backward pass. At earlier time points the moments are wrong, but the flags on
    undetermined signals are right.
    """
    problem, gains, _, delta = factors
    drift = matmul(gains.fitted, unit_null(delta.null, problem)[None])
    columns = matmul(gains.fitted, delta.basis[None])
    variance = jnp.sum(gains.M[..., : len(system.a1)] * system.Z, axis=-1)
    moments = average_variances_over_delta(
        columns, variance, is_undetermined(drift, jnp.sqrt(problem.spread))
    )
    return moments._replace(mean=moments.mean + system.d), filter_status(
        problem, gains, delta.basis
    )
