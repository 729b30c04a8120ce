"""The filter's predicted and filtered moments, and checkpoints from which it can go on.

These moments must not depend on later data, so delta is estimated again after every observation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.gaussians import Normal
from .._base.linalg import matmul, safe_divide, safe_sqrt, sandwich
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._jax.loops import scan_series, scan_unpadded
from .diffuse import (
    given_profiled,
    is_undetermined,
    least_squares,
    log_determinant,
    standardised,
    unit_null,
)
from .forward import (
    FilterCarry,
    Forward,
    Gains,
    State,
    before_update,
    forward,
    initial_carry,
    keep_all,
)
from .likelihood import filter_status, loglik_from_terms
from .problem import Problem, prepare
from .smoother import average_over_delta


class Knowledge(NamedTuple):
    """The estimate of delta from the observations so far, and its terms of the log-likelihood.

    Attributes:
        U: The first q rows of the triangular factor of the least-squares problem.
        basis: A square root of the covariance of delta, and then the column (its mean, 1).
        null: The directions that are still undetermined, in columns.
        rank: The number of diffuse states that are determined.
        log_det: Half the log-determinant of the information on delta.
        squares: The residual sum of squares.
    """

    U: Float[Array, "q columns"]
    basis: Float[Array, "columns columns"]
    null: Float[Array, "columns q"]
    rank: Int[Array, ""]
    log_det: Float[Array, ""]
    squares: Float[Array, ""]


class Checkpoint(NamedTuple):
    """All that the filter needs in order to go on, whatever the length of the past.

    Attributes:
        state: The prediction for the next time point.
        peaks: The variances whose rounding errors that prediction may still hold.
        reach: The largest `Problem.reach` of the runs so far, which sets the states' units.
        log_w: The sum of log(1 / F) over the informative observations.
        observations: The number of those.
        steps: The number of time points so far.
        diffuse_steps: The last time point, counted from 1, at which the rank grew.
    """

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
        columns: A @ basis: a square root of the covariance that delta adds, and then the mean.
        P: The covariance given delta.
        drift: How the state moves along each `unit_null`.
        units: The scale on which each signal is judged to be determined.
    """

    columns: Float[Array, "m columns"]
    P: Float[Array, "m m"]
    drift: Float[Array, "m q"]
    units: Float[Array, " p"]


def origin_at(problem: Problem, state: State, basis: Array, null: Array) -> Origin:
    """Return the origin at a predicted state, given an estimate of delta and its `unit_null`."""
    return Origin(
        columns=matmul(state.A, basis),
        P=state.P,
        drift=matmul(state.A, null),
        units=jnp.sqrt(problem.spread),
    )


class Filtered(NamedTuple):
    """The filter's output.

    Attributes:
        predicted: Each state given the time points before it, up to time n + 1.
        filtered: Each state given its own time point too.
        signal: Each signal given the time points before it.
        sequential: The innovation of each observation given all before it, those of its own time
            point too. Each has a 1 x 1 covariance.
        Finf: The diffuse part of each innovation's variance, as in Helske (2017).
        part: Returns the one-step moments of Z alpha for any Z.
        origin: Returns the predicted state at any time point.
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

    def plus_loglik(self, term: Float[Array, ""]) -> "Filtered":
        """Return this output with a term added to its log-likelihood, and to that of later runs."""
        checkpoint = self.checkpoint._replace(log_w=self.checkpoint.log_w + 2 * term)
        status = first_failure(self.status, status_if_not(jnp.isfinite(term), Status.OVERFLOW))
        return self._replace(loglik=self.loglik + term, checkpoint=checkpoint, status=status)


def initial_checkpoint(problem: Problem) -> Checkpoint:
    """Return the checkpoint before any data."""
    state, peaks = initial_carry(problem)
    dtype = problem.y.dtype
    q = state.A.shape[1] - 1
    zero = jnp.zeros((), dtype)
    zero_count = jnp.zeros((), jnp.int32)
    knowledge = Knowledge(
        U=jnp.zeros((q, q + 1), dtype),
        basis=jnp.asarray(np.diag(np.arange(q + 1) == q), dtype),
        null=jnp.eye(q + 1, q, dtype=dtype),
        rank=zero_count,
        log_det=zero,
        squares=zero,
    )
    return Checkpoint(
        state=state,
        peaks=peaks,
        knowledge=knowledge,
        reach=problem.reach,
        log_w=zero,
        observations=zero_count,
        steps=zero_count,
        diffuse_steps=zero_count,
    )


class RowEffect(NamedTuple):
    """What one observation's row did to the estimate of delta.

    Attributes:
        columns: The row @ the basis before it, which gives the standardised innovation.
        rank_grew: Whether the observation determined one more diffuse state.
        log_det_change: What it added to `Knowledge.log_det`.
    """

    columns: Float[Array, "*cells columns"]
    rank_grew: Bool[Array, "*cells"]
    log_det_change: Float[Array, "*cells"]


def learn(known: Knowledge, row: Float[Array, " columns"]) -> tuple[Knowledge, RowEffect]:
    """Add one observation's standardised innovation to the least-squares problem for delta."""
    delta = least_squares(jnp.concatenate([known.U, row[None]]).T)
    updated = Knowledge(
        U=delta.U,
        basis=delta.basis,
        null=delta.null,
        rank=delta.rank(),
        log_det=log_determinant(delta),
        squares=known.squares + delta.squares,
    )
    effect = RowEffect(
        columns=matmul(row, known.basis),
        rank_grew=updated.rank > known.rank,
        log_det_change=updated.log_det - known.log_det,
    )
    return updated, effect


class _History(NamedTuple):
    """The estimates of delta over time.

    Attributes:
        basis, null: The basis and `unit_null` before each time point, and after the last.
        effects: The effect of each observation.
        last: The knowledge after the last time point.
    """

    basis: Float[Array, "times columns columns"]
    null: Float[Array, "times columns q"]
    effects: RowEffect
    last: Knowledge


def _learn_in_turn(problem: Problem, gains: Gains, start: Knowledge) -> _History:
    """Estimate delta again after each observation."""
    system = problem.system

    def step(known: Knowledge, rows: Array) -> tuple[Knowledge, tuple[Array, Array, RowEffect]]:
        updated, effects = scan_series(learn, known, rows)
        return updated, (known.basis, unit_null(known.null, problem), effects)

    rows = standardised(problem, gains)
    last, (basis, null, effects) = scan_unpadded(step, start, rows, len(rows), system.steps)
    return _History(
        basis=_append(system, basis, last.basis),
        null=_append(system, null, unit_null(last.null, problem)),
        effects=effects,
        last=last,
    )


def _append(system: System, rows: Array, row: Array) -> Array:
    """Return one more row than `rows`, with `row` after the last that is not padding."""
    rows = jnp.concatenate([rows, row[None]])
    return rows if system.steps is None else rows.at[system.steps].set(row)


def _next_checkpoint(
    problem: Problem, start: Checkpoint, run: Forward, history: _History
) -> Checkpoint:
    """Return the checkpoint after a run of the filter that began at `start`."""
    n = len(problem.y)
    w = run.gains.w
    steps = n if problem.system.steps is None else problem.system.steps
    times = jnp.arange(1, n + 1, dtype=jnp.int32) + start.steps
    last_diffuse = jnp.max(jnp.where(history.effects.rank_grew.any(axis=1), times, 0))
    return Checkpoint(
        state=run.last,
        peaks=run.peaks,
        knowledge=history.last,
        reach=problem.reach,
        log_w=start.log_w + jnp.sum(jnp.log(jnp.where(w == 0, 1, w))),
        observations=start.observations + jnp.sum(w > 0, dtype=jnp.int32),
        steps=start.steps + steps,
        diffuse_steps=jnp.maximum(start.diffuse_steps, last_diffuse),
    )


def _loglik_at(system: System, checkpoint: Checkpoint) -> Float[Array, ""]:
    """Return the log-likelihood of all the data before a checkpoint."""
    known = checkpoint.knowledge
    rank = known.rank
    log_det = known.log_det
    if system.integrated is not None:
        integrated = given_profiled(least_squares(known.U.T), system.integrated)
        rank = integrated.rank()
        log_det = log_determinant(integrated)
    residual_dof = checkpoint.observations - rank
    return loglik_from_terms(checkpoint.log_w, log_det, known.squares, residual_dof)


def filter_(system: System, y: Float[Array, "n p"], start: Checkpoint | None = None) -> Filtered:
    """Filter `y`, from the beginning or from where an earlier run ended."""
    problem = prepare(system, y)
    start = start or initial_checkpoint(problem)
    problem = problem._replace(reach=jnp.maximum(problem.reach, start.reach))
    run = forward(problem, keep_all, start=FilterCarry(state=start.state, peaks=start.peaks))
    history = _learn_in_turn(problem, run.gains, start.knowledge)
    predicted = jax.tree.map(
        functools.partial(_append, system), before_update(problem, run.gains, run.kept), run.last
    )

    def moments(state: State, times: slice, units: Array) -> Normal:
        """Average over delta, with the estimates at these `times` of the history."""
        undetermined = is_undetermined(matmul(state.A, history.null[times]), units)
        return average_over_delta(matmul(state.A, history.basis[times]), state.P, undetermined)

    def part(Z: Array) -> Normal:
        loaded = State(A=matmul(Z, predicted.A[:-1]), P=sandwich(Z, predicted.P[:-1]))
        return moments(loaded, np.s_[:-1], jnp.sqrt(problem.spread))

    def origin(t: ArrayLike) -> Origin:
        state = State(A=predicted.A[t], P=predicted.P[t])
        return origin_at(problem, state, history.basis[t], history.null[t])

    signal = part(system.Z)
    effects = history.effects
    F = safe_divide(1, run.gains.w)
    innovations = effects.columns * safe_sqrt(F)[..., None]
    checkpoint = _next_checkpoint(problem, start, run, history)
    return Filtered(
        predicted=moments(predicted, np.s_[:], problem.state_units),
        filtered=moments(run.kept, np.s_[1:], problem.state_units),
        signal=signal._replace(mean=signal.mean + system.d),
        sequential=average_over_delta(
            innovations[:, :, None], F[..., None, None], effects.rank_grew[..., None]
        ),
        Finf=jnp.where(effects.rank_grew, F * jnp.exp(2 * effects.log_det_change), 0),
        loglik=_loglik_at(system, checkpoint),
        checkpoint=checkpoint,
        part=part,
        origin=origin,
        status=filter_status(problem, run.gains, history.last.basis),
    )
