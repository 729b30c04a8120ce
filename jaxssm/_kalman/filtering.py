"""Filtered output, for which delta is estimated again after every observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.gaussians import Normal
from .._base.linalg import matmul, safe_divide, safe_sqrt, sandwich
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._jax.loops import scan_series, scan_some
from .diffuse import drifts, given_profiled, least_squares, log_determinant, standardised, unit_null
from .forward import State, before_update, forward, initial_state, keep_all
from .likelihood import loglik_from_terms, pass_status
from .problem import Problem, prepare
from .smoother import average_over_delta


class Knowledge(NamedTuple):
    """The estimate of delta so far, and the running terms of the log-likelihood."""

    U: Float[Array, "q columns"]
    basis: Float[Array, "columns columns"]
    null: Float[Array, "columns q"]
    rank: Int[Array, ""]
    log_det: Float[Array, ""]
    squares: Float[Array, ""]


class Checkpoint(NamedTuple):
    """All that the filter needs in order to go on, whatever the length of the past."""

    state: State
    peaks: Float[Array, " m"]
    knowledge: Knowledge
    reach: Float[Array, " m"]
    log_w: Float[Array, ""]
    observations: Int[Array, ""]
    steps: Int[Array, ""]
    diffuse_steps: Int[Array, ""]


class Origin(NamedTuple):
    """A state given the data before it, from which to look ahead.

    Attributes:
        columns: A @ basis, as in `Estimate`.
        drift: How the state moves along each `unit_null`.
        units: The scale on which each signal is judged to be determined.
    """

    columns: Float[Array, "m columns"]
    P: Float[Array, "m m"]
    drift: Float[Array, "m q"]
    units: Float[Array, " p"]


def origin_at(problem: Problem, state: State, basis: Array, null: Array) -> Origin:
    """The origin at a predicted state, given an estimate of delta and its `unit_null`."""
    return Origin(matmul(state.A, basis), state.P, matmul(state.A, null), jnp.sqrt(problem.spread))


class Filtered(NamedTuple):
    """The filter's output.

    Attributes:
        sequential: Has one 1 x 1 covariance for each observation.
        part: Gives the one-step moments of Z alpha for any Z.
        origin: Gives the state at any time point.
    """

    predicted: Normal
    filtered: Normal
    signal: Normal
    sequential: Normal
    Finf: Float[Array, "n p"]
    loglik: Float[Array, ""]
    checkpoint: Checkpoint
    part: Callable[[Array], Normal]
    origin: Callable[[ArrayLike], Origin]
    status: Int[Array, ""]

    def raised(self, term: Float[Array, ""]) -> "Filtered":
        """The same with a term added to the log-likelihood, also for later runs."""
        checkpoint = self.checkpoint._replace(log_w=self.checkpoint.log_w + 2 * term)
        status = first_failure(self.status, status_if_not(jnp.isfinite(term), Status.OVERFLOW))
        return self._replace(loglik=self.loglik + term, checkpoint=checkpoint, status=status)


def beginning(problem: Problem) -> Checkpoint:
    """The checkpoint before any data."""
    (state, peaks), dtype = initial_state(problem), problem.y.dtype
    q = state.A.shape[1] - 1
    zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    knowledge = Knowledge(
        U=jnp.zeros((q, q + 1), dtype),
        basis=jnp.asarray(np.diag(np.arange(q + 1) == q), dtype),
        null=jnp.eye(q + 1, q, dtype=dtype),
        rank=none,
        log_det=zero,
        squares=zero,
    )
    return Checkpoint(state, peaks, knowledge, problem.reach, zero, none, none, none)


def learn(known: Knowledge, row: Array) -> tuple[Knowledge, tuple[Array, Array, Array]]:
    """Add one row to the least-squares problem."""
    delta = least_squares(jnp.concatenate([known.U, row[None]]).T)
    log_det = log_determinant(delta)
    squares = known.squares + delta.squares
    now = Knowledge(delta.U, delta.basis, delta.null, delta.rank(), log_det, squares)
    return now, (matmul(row, known.basis), now.rank > known.rank, log_det - known.log_det)


def filter_(system: System, y: Float[Array, "n p"], start: Checkpoint | None = None) -> Filtered:
    """Filter `y`, from the beginning or from where an earlier run ended."""
    problem = prepare(system, y)
    start = start or beginning(problem)
    problem = problem._replace(reach=jnp.maximum(problem.reach, start.reach))
    gains, after, last, peaks = forward(problem, keep_all, start=(start.state, start.peaks))

    def step(known: Knowledge, rows: Array) -> tuple[Knowledge, PyTree]:
        now, each = scan_series(learn, known, rows)
        return now, (known.basis, unit_null(known.null, problem), each)

    def appended(rows: Array, row: Array) -> Array:
        """The rows, and after the last real one `row`."""
        rows = jnp.concatenate([rows, row[None]])
        return rows if system.steps is None else rows.at[system.steps].set(row)

    rows = standardised(problem, gains)
    known, (basis, null, each) = scan_some(step, start.knowledge, rows, len(y), system.steps)
    columns, grew, growth = each
    basis, null = appended(basis, known.basis), appended(null, unit_null(known.null, problem))
    before = State(*map(appended, before_update(problem, gains, after), last))

    def moments(state: State, times: slice, units: Array) -> Normal:
        flags = drifts(matmul(state.A, null[times]), units)
        return average_over_delta(matmul(state.A, basis[times]), state.P, flags)

    def part(Z: Array) -> Normal:
        loaded = State(matmul(Z, before.A[:-1]), sandwich(Z, before.P[:-1]))
        return moments(loaded, np.s_[:-1], jnp.sqrt(problem.spread))

    signal = part(system.Z)
    F = safe_divide(1, gains.w)
    columns *= safe_sqrt(F)[..., None]
    times = jnp.arange(1, y.shape[0] + 1, dtype=jnp.int32) + start.steps
    checkpoint = Checkpoint(
        last,
        peaks,
        known,
        problem.reach,
        start.log_w + jnp.sum(jnp.log(jnp.where(gains.w == 0, 1, gains.w))),
        start.observations + jnp.sum(gains.w > 0, dtype=jnp.int32),
        start.steps + (len(y) if system.steps is None else system.steps),
        jnp.maximum(start.diffuse_steps, jnp.max(jnp.where(grew.any(axis=1), times, 0))),
    )
    rank, log_det = known.rank, known.log_det
    if system.integrated is not None:
        rest = given_profiled(least_squares(known.U.T), system.integrated)
        rank, log_det = rest.rank(), log_determinant(rest)
    return Filtered(
        predicted=moments(before, np.s_[:], problem.state_units),
        filtered=moments(after, np.s_[1:], problem.state_units),
        signal=signal._replace(mean=signal.mean + system.d),
        sequential=average_over_delta(columns[:, :, None], F[..., None, None], grew[..., None]),
        Finf=jnp.where(grew, F * jnp.exp(2 * growth), 0),
        loglik=loglik_from_terms(
            checkpoint.log_w, log_det, known.squares, checkpoint.observations - rank
        ),
        checkpoint=checkpoint,
        part=part,
        origin=lambda t: origin_at(problem, *jax.tree.map(lambda x: x[t], (before, basis, null))),
        status=pass_status(problem, gains, known.basis),
    )
