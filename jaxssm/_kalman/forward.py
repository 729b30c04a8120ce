"""The forward pass: de Jong's augmented filter, one observation at a time.

The q diffuse states are unknown constants, delta. In place of a state mean the filter
carries an m x (q + 1) matrix A, such that the mean given delta is A (delta, 1) (DK 5.7).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import diagonal, dot, epsilon, matmul, matvec, outer, safe_divide
from .._jax.loops import scan_series, scan_time
from .problem import Problem
from .steady import Settling, Steady, everywhere, may_settle, repeats, scan_settling, unchanged
from .transition import Transition

# A quantity counts as 0 if it is at most this many rounding errors of what it was computed from.
ROUNDINGS = 64
# An F above this share of the variance that is new at its time point always counts.
_LEAST_FRESH_SHARE = 1e-3
# Up to this many series for each state, a steady update is applied as one matrix.
_MOST_SERIES_PER_STATE = 4


class State(NamedTuple):
    """The distribution of a state given delta: mean A (delta, 1), covariance P."""

    A: Float[Array, "*n m columns"]
    P: Float[Array, "*n m m"]


class FilterCarry(NamedTuple):
    """A predicted state, and the largest past variances whose rounding errors P may still hold."""

    state: State
    peaks: Float[Array, " m"]


class Gains(NamedTuple):
    """What the forward pass stores for each observation.

    Attributes:
        M: P z. Here and in f, a full H's noises count among the states.
        f: z' P z.
        w: 1 / F, or 0 for an observation that is missing or carries no information.
        fitted: z' A.
    """

    M: Float[Array, "*cells joined"]
    f: Float[Array, "*cells"]
    w: Float[Array, "*cells"]
    fitted: Float[Array, "*cells columns"]


class Forward(NamedTuple):
    """The result of the forward pass.

    Attributes:
        kept: What `keep` returned at each time point, or None.
        last: The prediction for time n + 1.
        peaks: The variances whose rounding errors that prediction may still hold.
    """

    gains: Gains
    kept: PyTree
    last: State
    peaks: Float[Array, " m"]


class _FilterInputs(NamedTuple):
    """The inputs of the filter's step. They have a time axis until the scan removes it.

    Attributes:
        least, most: The `floors` of F.
        fading: The factor by which T shrinks the rounding errors in each state's variance.
        extra: The input for `keep`.
    """

    z: Array
    H: Array
    y: Array
    least: Array
    most: Array
    fading: Array
    T: Transition
    W: Array
    c: Array
    extra: PyTree


# Returns what to store of a state, given the extra input of its time point.
KeepState: TypeAlias = Callable[[State, PyTree], PyTree]
# The same, given both the predicted and the filtered state.
_KeepEither: TypeAlias = Callable[[State, State, PyTree], PyTree]


def keep_all(state: State, _: PyTree) -> State:
    """Keep the whole state, which takes O(n m^2) memory over all time points."""
    return state


def initial_carry(problem: Problem) -> FilterCarry:
    """Return the prediction for the first time point."""
    system = problem.system
    E = system.selection
    peaks = jnp.where(E.any(axis=1), safe_divide(1, problem.reach**2), 0)
    A = jnp.concatenate([E, system.a1[:, None]], axis=1)
    return FilterCarry(state=State(A=A, P=system.P1), peaks=peaks)


def innovations(y: Float[Array, "*shape"], fitted: Float[Array, "*shape columns"]) -> Array:
    """Return V, such that the innovation given delta is V (delta, 1)."""
    return in_last_column(y, fitted.shape[-1]) - fitted


def in_last_column(x: Array, columns: int) -> Array:
    """Return x with a new last axis of this many columns, which are 0 except for the last."""
    last = (np.arange(columns) == columns - 1).reshape((1,) * x.ndim + (columns,))
    return jnp.where(last, x[..., None], 0)


def observe(state: State, inputs: tuple[Array, Array, Array, Array]) -> tuple[State, Gains]:
    """Condition on one observation (DK 6.4), unless its F is at or below a floor.

    The inputs are its row z, its variance h, its value y and that floor.
    """
    A, P = state
    z, h, y, floor = inputs
    # P z and z' P are formed separately. Reusing one for the other would leave the
    # antisymmetric part of P's rounding error outside the feedback that damps it.
    M = matvec(P, z)
    zP = dot(z, P)
    fitted = dot(z, A)
    f = jnp.sum(z * M)
    F = f + h
    F = jnp.where(floor >= F, jnp.inf, F)
    w = 1 / F
    K = M / F
    updated = State(A=A + outer(K, innovations(y, fitted)), P=P - outer(K, zP))
    return updated, Gains(M=M, f=f, w=w, fitted=fitted)


def floors(problem: Problem) -> tuple[Float[Array, "n p"], Float[Array, "#n p"]]:
    """Return the least floor under each F, and the most that past rounding errors may add to it.

    An observation without noise of its own is redundant if F is at the level of P's rounding
    errors. But it is not if F is anywhere near the variance that is new at its time point.
    A missing observation has an infinite floor.
    """
    fresh = problem.fresh
    least = ROUNDINGS * epsilon(problem.y) * fresh
    if problem.system.correlated:
        least += epsilon(fresh) ** 0.75 * diagonal(problem.system.H)
    least = jnp.where(problem.seen, jnp.where(problem.noisy, 0, least), jnp.inf)
    most = jnp.where(fresh > 0, _LEAST_FRESH_SHARE * fresh, jnp.inf)
    return least, jnp.where(problem.noisy, 0, most)


def forward(
    problem: Problem,
    keep: KeepState | None = None,
    extras: PyTree = None,
    *,
    start: FilterCarry | None = None,
    predicted: bool = False,
    stop: Array | None = None,
) -> Forward:
    """Run the filter.

    Args:
        problem: The prepared system and data.
        keep: Returns what to store of each filtered state, given `extras[t]`.
        extras: Inputs for `keep`, with a time axis.
        start: Where an earlier run ended. By default the filter starts from a1 and P1.
        predicted: Give `keep` the predicted states instead of the filtered ones.
        stop: The first of the time points to skip, as padding is skipped.
    """
    system = problem.system
    n = len(problem.y)

    def keep_either(before: State, after: State, extra: PyTree) -> PyTree:
        if keep is None:
            return None
        return keep(before if predicted else after, extra)

    H = jnp.where(jnp.isnan(system.H), 0, system.H)
    fading = jnp.minimum(jnp.sum(lax.stop_gradient(system.T) ** 2, axis=2), 1)
    least, most = lax.stop_gradient(floors(problem))
    inputs = _FilterInputs(
        z=problem.rows,
        H=H,
        y=problem.y,
        least=least,
        most=most,
        fading=fading,
        T=Transition(system),
        W=system.W,
        c=system.c,
        extra=extras,
    )
    step = functools.partial(_step, problem, keep_either)
    start = start or initial_carry(problem)
    if may_settle(system, n) and stop is None:
        settling = Settling(
            same=repeats(problem.seen),
            is_calm=functools.partial(_is_calm, problem.state_units),
            memory=0 * start.state.A[0, :-1],
            steady=functools.partial(_steady, problem, keep_either),
        )
        end, (gains, kept) = scan_settling(step, start, inputs, settling)
    else:
        steps = system.steps if stop is None else stop
        end, (gains, kept) = scan_time(step, start, inputs, n, steps)
    return Forward(gains=gains, kept=kept, last=end.state, peaks=end.peaks)


def before_update(problem: Problem, gains: Gains, filtered: State) -> State:
    """Return the predicted states, recovered from the filtered ones."""
    M = gains.M[..., : len(problem.system.a1)]
    K = M * gains.w[..., None]
    V = innovations(problem.y, gains.fitted)
    return State(A=filtered.A - matmul(K.mT, V), P=filtered.P + matmul(K.mT, M))


def _step(
    problem: Problem, keep: _KeepEither, carry: FilterCarry, now: _FilterInputs
) -> tuple[FilterCarry, tuple[Gains, PyTree]]:
    """Take in the observations of one time point, and predict the next state."""
    state = carry.state
    m, columns = state.A.shape
    floor, peaks = _floor_of_F(carry, now)
    h = now.H
    if problem.system.correlated:
        # The noises join the state, which leaves the observations exact.
        P = problem.joined(state.P, square=True) + jnp.pad(now.H, (m, 0))
        state = State(A=problem.joined(state.A), P=P)
        h = jnp.zeros_like(now.y)
    state, gains = scan_series(observe, state, (now.z, h, now.y, floor))
    filtered = State(A=state.A[:m], P=state.P[:m, :m])
    predicted = State(
        A=now.T.left(filtered.A) + in_last_column(now.c, columns),
        P=now.T.right(now.T.left(filtered.P)) + now.W,
    )
    following = FilterCarry(state=predicted, peaks=peaks * now.fading)
    return following, (gains, keep(carry.state, filtered, now.extra))


def _floor_of_F(
    carry: FilterCarry, now: _FilterInputs
) -> tuple[Float[Array, " p"], Float[Array, " m"]]:
    """Return the F at or below which each observation is redundant, and the updated peaks."""
    rounding = ROUNDINGS * epsilon(now.y)
    variances = lax.stop_gradient(abs(diagonal(carry.state.P)))
    # A variance that is all rounding error stays so, however T makes it grow: its peak is raised
    # to keep it well below the level of rounding.
    growth = jnp.where(variances <= rounding * carry.peaks, 16 / rounding, 1)
    peaks = jnp.maximum(carry.peaks, growth.astype(carry.peaks.dtype) * variances)
    weights = rounding * now.z[:, : len(peaks)] ** 2
    floor = now.least + jnp.minimum(matvec(weights, peaks), now.most)
    if len(now.y) > 1:
        # The earlier series of this time point leave rounding errors in P too.
        floor += jnp.where(now.most > 0, matvec(weights, variances), 0)
    return floor, peaks


def _is_calm(
    units: Float[Array, " m"],
    before: FilterCarry,
    after: FilterCarry,
    last_output: tuple[Gains, PyTree],
    effects: Float[Array, " q"],
) -> tuple[Bool[Array, ""], Float[Array, " q"]]:
    """Return whether P is unchanged and delta has stopped moving the state, and the new `effects`.

    Those are the largest effects that delta has had on a standardised innovation. Its effect on
    the state must have fallen to their rounding error.
    """
    A, P = after.state
    gains, _ = last_output
    latest = abs(gains.fitted[:, :-1]) * jnp.sqrt(gains.w)[:, None]
    effects, _ = scan_series(lambda a, b: (jnp.maximum(a, b), None), effects, latest)
    forgotten = everywhere(abs(A[:, :-1]) <= epsilon(A) * outer(units, effects))
    return unchanged(before.state.P, P) & forgotten, effects


def _steady(
    problem: Problem, keep: _KeepEither, settled: FilterCarry, last_output: tuple[Gains, PyTree]
) -> Steady:
    """Return the settled filter, which carries only a mean that does not depend on delta."""
    A, P = settled.state
    m, columns = A.shape
    gains, _ = last_output
    K = gains.M * gains.w[:, None]
    filtered_P, _ = scan_series(lambda P, KM: (P - outer(*KM), None), P, (K[:, :m], gains.M[:, :m]))
    update = _steady_update(problem, K)

    def step(a: Array, now: _FilterInputs) -> tuple[Array, tuple[Gains, PyTree]]:
        filtered_a, fitted = update(a, now.y)
        predicted = State(A=in_last_column(a, columns), P=P)
        filtered = State(A=in_last_column(filtered_a, columns), P=filtered_P)
        fitted = in_last_column(fitted, columns)
        output = gains._replace(fitted=fitted), keep(predicted, filtered, now.extra)
        return now.T.left(filtered_a[:, None])[:, 0] + now.c, output

    def restore(a: Array) -> FilterCarry:
        return settled._replace(state=State(A=in_last_column(a, columns), P=P))

    return Steady(carry=A[:, -1], step=step, restore=restore)


def _steady_update(
    problem: Problem, K: Float[Array, "p joined"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Return a function from a predicted mean and a row of y to the filtered mean and each z' a."""
    _, p, m = problem.system.Z.shape

    def observe_mean(a: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        z, K, y = inputs
        fitted = dot(z, a)
        return a + outer(K, y - fitted), fitted

    def in_turn(stacked: Array) -> Array:
        """Map each column (a, y) to (the filtered a, z' a), one series after another."""
        a = problem.joined(stacked[:m])
        a, fitted = scan_series(observe_mean, a, (problem.rows[0], K, stacked[m:]))
        return jnp.concatenate([a[:m], fitted])

    # The update is linear, and as one matrix no series has to wait for the one before.
    as_matrix = 1 < p <= _MOST_SERIES_PER_STATE * m
    matrix = in_turn(jnp.eye(m + p, dtype=K.dtype)) if as_matrix else None

    def update(a: Array, y: Array) -> tuple[Array, Array]:
        stacked = jnp.concatenate([a, y])
        updated = in_turn(stacked[:, None])[:, 0] if matrix is None else matmul(matrix, stacked)
        return updated[:m], updated[m:]

    return update
