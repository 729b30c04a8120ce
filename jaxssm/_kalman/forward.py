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
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal, dot, epsilon, matmul, matvec, outer, safe_divide
from .._jax.loops import scan_series, scan_time
from .problem import Problem
from .steady import Settling, Steady, everywhere, may_settle, repeats, scan_settling, unchanged
from .transition import Transition


class State(NamedTuple):
    """The distribution of a state given delta: mean A (delta, 1), covariance P."""

    A: Float[Array, "*n m columns"]
    P: Float[Array, "*n m m"]


# What to store of a filtered state, given the extra input of its time point.
KeepState: TypeAlias = Callable[[State, PyTree], PyTree]


class Gains(NamedTuple):
    """What the forward pass leaves for each observation.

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
    """The gains, whatever was kept of each filtered state, and the prediction for n + 1.

    `peaks` has the variances whose rounding errors that prediction may still hold.
    """

    gains: Gains
    kept: PyTree
    last: State
    peaks: Float[Array, " m"]


def keep_all(state: State, _: PyTree) -> State:
    """Keep every filtered state, which takes O(n m^2) memory."""
    return state


def initial_state(problem: Problem) -> tuple[State, Float[Array, " m"]]:
    """The prediction for the first time point, and its peaks."""
    system, E = problem.system, problem.system.selection
    peaks = jnp.where(E.any(axis=1), safe_divide(1, problem.reach**2), 0)
    return State(jnp.concatenate([E, system.a1[:, None]], axis=1), system.P1), peaks


def innovations(y: Float[Array, "*shape"], fitted: Float[Array, "*shape columns"]) -> Array:
    """V, such that the innovation given delta is V (delta, 1)."""
    return in_last_column(y, fitted.shape[-1]) - fitted


def in_last_column(x: Array, columns: int) -> Array:
    last = (np.arange(columns) == columns - 1).reshape((1,) * x.ndim + (columns,))
    return jnp.where(last, x[..., None], 0)


def observe(state: State, inputs: tuple[Array, ...]) -> tuple[State, Gains]:
    """Condition on one observation (DK 6.4), unless its F is at most `least`."""
    A, P = state
    z, h, y, least = inputs
    # P z and z' P are formed separately. Reusing one for the other would leave the
    # antisymmetric part of P's rounding error outside the feedback that damps it.
    M, zP, fitted = matvec(P, z), dot(z, P), dot(z, A)
    f = jnp.sum(z * M)
    F = f + h
    F = jnp.where(least >= F, jnp.inf, F)
    w, K = 1 / F, M / F
    return State(A + outer(K, innovations(y, fitted)), P - outer(K, zP)), Gains(M, f, w, fitted)


def floors(problem: Problem) -> tuple[Array, Array]:
    """The least and the most that the floor under each F may be.

    An observation without noise of its own is redundant if F is at the level of P's rounding
    errors. But it is not if F is anywhere near the variance that is new at its time point.
    """
    fresh, least = problem.fresh, 64 * epsilon(problem.y) * problem.fresh
    if problem.system.correlated:
        least += epsilon(fresh) ** 0.75 * diagonal(problem.system.H)
    least = jnp.where(problem.seen, jnp.where(problem.noisy, 0, least), jnp.inf)
    return least, jnp.where(problem.noisy, 0, jnp.where(fresh > 0, 1e-3 * fresh, jnp.inf))


def forward(
    problem: Problem,
    keep: KeepState | None = None,
    extras: PyTree = None,
    start: tuple[State, Float[Array, " m"]] | None = None,
    predicted: bool = False,
    stop: Array | None = None,
) -> Forward:
    """Run the filter, storing `keep(state, extras[t])` of each filtered or `predicted` state.

    From `stop` on, the time points are skipped like padding.
    """
    system, (n, p), m = problem.system, problem.y.shape, len(problem.system.a1)
    rounding = 64 * epsilon(problem.y)

    def kept(before: State, after: State, extra: PyTree) -> PyTree:
        return keep(before if predicted else after, extra) if keep else None

    def step(carry: tuple[State, Array], inputs: PyTree) -> tuple[PyTree, tuple[Gains, PyTree]]:
        (state, peaks), (z, h, y, (least, most), fading, T, W, c, extra) = carry, inputs
        variances = lax.stop_gradient(abs(diagonal(state.P)))
        # A variance that is all rounding error stays so, however T makes it grow.
        growth = jnp.where(variances <= rounding * peaks, 16 / rounding, 1).astype(peaks.dtype)
        peaks, squares = jnp.maximum(peaks, growth * variances), rounding * z[:, :m] ** 2
        least += jnp.minimum(matvec(squares, peaks), most)
        if p > 1:
            least += jnp.where(most > 0, matvec(squares, variances), 0)
        if system.correlated:
            P = problem.joined(state.P, square=True) + jnp.pad(h, (m, 0))
            state, h = State(problem.joined(state.A), P), jnp.zeros_like(y)
        (A, P), gains = scan_series(observe, state, (z, h, y, least))
        state = State(A[:m], P[:m, :m])
        A = T.left(state.A) + in_last_column(c, state.A.shape[1])
        ahead = State(A, T.right(T.left(state.P)) + W)
        return (ahead, peaks * fading), (gains, kept(carry[0], state, extra))

    def steady(carry: tuple[State, Array], last: tuple[Gains, PyTree]) -> Steady:
        """Only the mean moves, and it no longer depends on delta."""
        ((A, P), peaks), gains, columns = carry, last[0], carry[0].A.shape[1]
        K = gains.M * gains.w[:, None]
        filtered = scan_series(lambda P, x: (P - outer(*x), None), P, (K[:, :m], gains.M[:, :m]))[0]

        update = _steady_update(problem, K)

        def step(a: Array, inputs: PyTree) -> tuple[Array, tuple[Gains, PyTree]]:
            _, _, y, _, _, T, _, c, extra = inputs
            b, fitted = update(a, y)
            before, after, fitted = (in_last_column(x, columns) for x in (a, b, fitted))
            states = State(before, P), State(after, filtered)
            output = gains._replace(fitted=fitted), kept(*states, extra)
            return T.left(b[:, None])[:, 0] + c, output

        return Steady(A[:, -1], step, lambda a: (State(in_last_column(a, columns), P), peaks))

    H = jnp.where(jnp.isnan(system.H), 0, system.H)
    fading = jnp.minimum(jnp.sum(lax.stop_gradient(system.T) ** 2, axis=2), 1)
    limits, T = lax.stop_gradient(floors(problem)), Transition(system)
    inputs = problem.rows, H, problem.y, limits, fading, T, system.W, system.c, extras
    start = start or initial_state(problem)
    if may_settle(system, n) and stop is None:
        judge, nothing = functools.partial(_judge, problem.state_units), 0 * start[0].A[0, :-1]
        settling = Settling(repeats(problem.seen), nothing, judge, steady)
        (last, peaks), outputs = scan_settling(step, start, inputs, settling)
    else:
        (last, peaks), outputs = scan_time(
            step, start, inputs, n, system.steps if stop is None else stop
        )
    return Forward._make((*outputs, last, peaks))


def _steady_update(
    problem: Problem, K: Float[Array, "p joined"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """From a predicted mean and a row of y, the filtered mean and what each y was predicted by."""
    _, p, m = problem.system.Z.shape

    def take(a: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        z, K, y = inputs
        fitted = dot(z, a)
        return a + outer(K, y - fitted), fitted

    def in_turn(both: Array) -> Array:
        a, fitted = scan_series(take, problem.joined(both[:m]), (problem.rows[0], K, both[m:]))
        return jnp.concatenate([a[:m], fitted])

    # It is linear, and as one matrix no series has to wait for the one before.
    matrix = in_turn(jnp.eye(m + p, dtype=K.dtype)) if 1 < p <= 4 * m else None

    def update(a: Array, y: Array) -> tuple[Array, Array]:
        both = jnp.concatenate([a, y])
        found = in_turn(both[:, None])[:, 0] if matrix is None else matmul(matrix, both)
        return found[:m], found[m:]

    return update


def _judge(
    units: Float[Array, " m"],
    old: tuple[State, Array],
    new: tuple[State, Array],
    last: tuple[Gains, PyTree],
    effects: Float[Array, " q"],
) -> tuple[Array, Array]:
    """Whether P has settled, and delta moves the state by a mere rounding of its past `effects`."""
    (A, P), gains = new[0], last[0]
    sizes = abs(gains.fitted[:, :-1]) * jnp.sqrt(gains.w)[:, None]
    effects = scan_series(lambda a, b: (jnp.maximum(a, b), None), effects, sizes)[0]
    forgotten = everywhere(abs(A[:, :-1]) <= epsilon(A) * outer(units, effects))
    return unchanged(old[0].P, P) & forgotten, effects


def before_update(problem: Problem, gains: Gains, filtered: State) -> State:
    """The predicted states, recovered from the filtered ones."""
    M = gains.M[..., : len(problem.system.a1)]
    K, V = M * gains.w[..., None], innovations(problem.y, gains.fitted)
    return State(filtered.A - matmul(K.mT, V), filtered.P + matmul(K.mT, M))
