"""Predicted and smoothed signals and smoothing errors, with their variances alone.

No covariance of a state is stored, so all of these take O(n p m) memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.gaussians import DiagonalNormal, determined_diagonal
from .._base.linalg import diagonal, dot, epsilon, matmul, outer, product
from .._base.system import System
from .._jax.control import cond, scan
from .._jax.kernel import fused
from .._jax.loops import scan_some
from .backward import signal_pass, variance_pass
from .backward_scan import Sums
from .diffuse import (
    given_profiled,
    is_undetermined,
    least_squares,
    standardised,
    unit_null,
    weighted_innovations,
)
from .forward import State, forward
from .likelihood import filter_status
from .problem import Problem, prepare
from .smoother import average_variances_over_delta
from .solve import Factorised, factorise

# Up to this many diffuse states, it is quick enough to solve for them anew at each time point.
_MOST_SOLVED_ANEW = 24
# Up to this many disturbed states, R is applied to all time points at once after the backward pass.
_LARGEST_BATCHED = 24


class _RunningEstimate(NamedTuple):
    """The fields of the `Estimate` of delta from the time points so far that prediction needs."""

    U: Float[Array, "q columns"]
    basis: Float[Array, "columns columns"]
    null: Float[Array, "columns q"]


def one_step_signal(
    system: System, y: Float[Array, "n p"]
) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """Return the distribution of each signal given the time points before it, and the status."""
    problem = prepare(system, y)
    panel = system.panel
    n, p = y.shape

    def signal_given_delta(state: State, Z: Array) -> tuple[Array, Array]:
        return product(Z, state.A), jnp.sum(product(Z, state.P) * Z, axis=1)

    if p > 1:
        filtered = forward(problem, signal_given_delta, system.Z, predicted=True)
        fitted, variance = filtered.kept
    else:
        # A single series is predicted as it is taken in.
        filtered = forward(problem)
        fitted = filtered.gains.fitted
        variance = filtered.gains.f
    q = fitted.shape[-1] - 1
    shares = panel.shares(q, y.dtype)[:, None] ** 0.5

    # Each step predicts from the estimate so far, and then adds the rows of its time point. It
    # stores the signal's loadings @ basis, and its drift.
    def solve_anew(
        known: _RunningEstimate, now: tuple[Array, Array]
    ) -> tuple[_RunningEstimate, tuple[Array, Array]]:
        fitted, rows = now
        delta = least_squares(jnp.concatenate([known.U * shares, rows]).T, panel)
        drift = matmul(fitted, unit_null(known.null, problem))
        updated = _RunningEstimate(U=delta.U, basis=delta.basis, null=delta.null)
        return updated, (matmul(fitted, known.basis), drift)

    def update_factor(
        known: _RunningEstimate, now: tuple[Array, Array]
    ) -> tuple[_RunningEstimate, tuple[Array, Array]]:
        fitted, rows = now
        U, columns = _reflect_into(known.U, fitted, rows)
        return known._replace(U=U), (columns, jnp.zeros_like(columns[:, 1:]))

    def update_if_full_rank(
        known: _RunningEstimate, now: tuple[Array, Array]
    ) -> tuple[_RunningEstimate, tuple[Array, Array]]:
        full_rank = jnp.all(diagonal(known.U[:, :-1]) != 0)
        return cond(full_rank, update_factor, solve_anew, known, now)

    updates_factor = q > _MOST_SOLVED_ANEW and system.unpadded is None and not panel
    step = update_if_full_rank if updates_factor else solve_anew
    start = _RunningEstimate(
        U=jnp.zeros((q, q + 1), y.dtype),
        basis=jnp.asarray(np.diag(np.arange(q + 1) == q).astype(y.dtype)),
        null=jnp.eye(q + 1, q, dtype=y.dtype),
    )
    inputs = fitted, standardised(problem, filtered.gains)
    known, (columns, drift) = scan_some(step, start, inputs, n, system.steps)
    signal = average_variances_over_delta(
        columns, variance, is_undetermined(drift, jnp.sqrt(problem.spread))
    )
    # `update_factor` leaves the basis out of date.
    basis = least_squares(known.U.T).basis if updates_factor else known.basis
    return signal._replace(mean=signal.mean + system.d), filter_status(
        problem, filtered.gains, basis
    )


def _reflect_into(
    U: Float[Array, "q columns"], fitted: Float[Array, "p columns"], rows: Float[Array, "p columns"]
) -> tuple[Float[Array, "q columns"], Float[Array, "p columns"]]:
    """Add rows to a triangular factor of full rank, by Householder reflections.

    It takes O(q^2) a row, where solving anew would take O(q^3).

    Returns:
        The new factor, and `fitted @ basis` for the basis of the old one.
    """
    index = np.arange(U.shape[1])[None]

    def eliminate(
        carry: tuple[Array, Array], now: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        fitted, rows = carry
        k, u = now
        # This is one step of substitution with the old row u of the factor.
        solved = fitted[:, k] / u[k]
        fitted = jnp.where(index == k, solved[:, None], fitted - outer(solved, u))
        # The reflection moves column k of the rows into the pivot.
        x = rows[:, k]
        pivot = jnp.sqrt(u[k] ** 2 + jnp.sum(x**2))
        new_u = jnp.where(index[0] >= k, (u[k] * u + dot(x, rows)) / pivot, 0)
        return (fitted, rows - outer(x / (u[k] + pivot), u + new_u)), new_u

    (columns, _), new_U = fused(lambda: scan(eliminate, (fitted, rows), (jnp.arange(len(U)), U)))
    return new_U, columns


class Errors(NamedTuple):
    """The smoothing errors u of the observations, and R' r of the disturbances."""

    observation: DiagonalNormal
    state: DiagonalNormal
    status: Int[Array, ""]


def smoothing_errors(factors: Factorised) -> Errors:
    """Return the smoothing errors and their variances. The filter need not have kept its states."""
    problem, gains, _, delta = factors
    span = problem.system.structure.span
    R = problem.system.R[:, span]
    in_loop = R.shape[1] > _LARGEST_BATCHED

    def through_R(later: Sums, R: Array) -> tuple[Array, Array]:
        """Return R' r, and the diagonal of R' N R."""
        return matmul(R.T, later.r), jnp.sum(R * matmul(later.N, R), axis=0)

    def keep(later: Sums, _: Sums, R: Array) -> tuple[Array, Array]:
        disturbed = Sums(r=later.r[span], N=later.N[span, span])
        return through_R(disturbed, R) if in_loop else disturbed

    back = variance_pass(problem, gains, weighted_innovations(gains, delta), keep, R)
    if in_loop:
        r, N = back.kept
    else:
        R_over_time = jnp.broadcast_to(R, (len(back.u), *R.shape[1:]))
        r, N = jax.vmap(through_R)(back.kept, R_over_time)
    if problem.system.panel:
        r, N = _sum_over_members(problem, r, N)
    return Errors(
        observation=_error_moments(back.u, back.D),
        state=_error_moments(r, N),
        status=filter_status(problem, gains, delta.basis),
    )


def _sum_over_members(problem: Problem, r: Array, N: Array) -> tuple[Array, Array]:
    """Sum r and N over the panel members for each disturbance of a common state.

    Such a disturbance would reach every member. A member's own diffuse states are independent of
    the others', so their columns of r are taken out of its N before the sum.
    """
    system = problem.system
    panel = system.panel
    common_states = np.array(system.structure.common, int)
    shared = jnp.any(system.R[:, common_states] != 0, axis=(0, 1))[None]
    common_columns = panel.common(r.shape[-1])[None, None]
    from_own_states = jnp.sum(jnp.where(common_columns, 0, r) ** 2, axis=-1)
    r = jnp.where(shared[..., None], jnp.where(common_columns, panel.total(r), 0), r)
    return r, jnp.where(shared, panel.total(N - from_own_states), N)


def _error_moments(
    columns: Float[Array, "*n i columns"], variance: Float[Array, "*n i"]
) -> DiagonalNormal:
    """Return a smoothing error and its variance once delta is estimated, from those given delta.

    Where the estimate leaves only rounding error, the variance is 0 but keeps its derivative.
    """
    rest = variance - jnp.sum(columns[..., :-1] ** 2, axis=-1)
    rest -= lax.stop_gradient(jnp.where(rest <= epsilon(rest) ** 0.65 * variance, rest, 0))
    return determined_diagonal(columns[..., -1], rest)


class SignalMean(NamedTuple):
    """The smoothed mean of the signal, the smoothing errors u, and the `Estimate`'s pivots."""

    mean: Float[Array, "n p"]
    u: Float[Array, "n p"]
    pivots: Float[Array, " q"]


def smoothed_signal_mean(system: System, y: Float[Array, "n p"]) -> SignalMean:
    """Return the mean of each signal given all the data, without any variance.

    H must be diagonal.
    """
    problem, gains, _, delta = factorise(prepare(system, y), keep=False)
    weighted = weighted_innovations(gains, delta)[..., -1:]
    back = signal_pass(problem, gains, weighted, variances=False)
    u = back.u[..., 0]
    mean = matmul(gains.fitted, delta.basis[:, -1]) + gains.f * u + back.Mr[..., 0]
    return SignalMean(mean=mean + system.d, u=u, pivots=delta.pivots)


def smoothed_signal(system: System, y: Float[Array, "n p"]) -> tuple[Array, Array]:
    """Return the mean and variance of each signal given all the data, where they determine it.

    Profiled states are held at their estimates, and add no variance. H must be diagonal. Nothing
    cancels however large it is, as it would in H - H D H.
    """
    problem, gains, _, delta = factorise(prepare(system, y), keep=False)
    delta = given_profiled(delta, system.integrated)
    back = signal_pass(problem, gains, weighted_innovations(gains, delta), variances=True)
    columns = matmul(gains.fitted, delta.basis[None]) + gains.f[..., None] * back.u + back.Mr
    # H / F is the share of the signal's variance that its own observation leaves.
    used = gains.w > 0
    share = jnp.where(used, jnp.where(used, problem.system.H, 0) * gains.w, 1)
    signal = average_variances_over_delta(columns, share * (gains.f - share * back.MNM))
    return signal.mean + system.d, signal.variance
