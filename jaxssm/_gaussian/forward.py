"""The forward pass: de Jong's augmented filter, one observation at a time.

The q diffuse states are unknown constants, delta. In place of a state mean the filter
carries an m x (q + 1) matrix A, such that the mean given delta is A (delta, 1) (DK 5.7).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal, dot, epsilon, matmul, matvec, outer
from .._base.loops import scan_series, scan_time
from .problem import Problem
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
        M: P z.
        f: z' P z.
        w: 1 / F, or 0 for an observation that is missing or carries no information.
        fitted: z' A.
    """

    M: Float[Array, "*cells m"]
    f: Float[Array, "*cells"]
    w: Float[Array, "*cells"]
    fitted: Float[Array, "*cells columns"]


class Forward(NamedTuple):
    """The gains, whatever was kept of each filtered state, and the prediction for n + 1."""

    gains: Gains
    kept: PyTree
    last: State


def keep_all(state: State, _: PyTree) -> State:
    """Keep every filtered state, which takes O(n m^2) memory."""
    return state


def initial_state(problem: Problem) -> State:
    """The prediction for the first time point."""
    system = problem.system
    return State(jnp.concatenate([system.selection, system.a1[:, None]], axis=1), system.P1)


def innovations(y: Float[Array, "*shape"], fitted: Float[Array, "*shape columns"]) -> Array:
    """V, such that the innovation given delta is V (delta, 1)."""
    return _in_last_column(y, fitted.shape[-1]) - fitted


def _in_last_column(x: Array, columns: int) -> Array:
    last = (np.arange(columns) == columns - 1).reshape((1,) * x.ndim + (columns,))
    return jnp.where(last, x[..., None], 0)


def _observe(state: State, inputs: tuple[Array, ...]) -> tuple[State, Gains]:
    """Condition on one observation (DK 6.4), unless its F is at most `least`."""
    A, P = state
    z, h, y, least = inputs
    # P z and z' P are formed separately. Reusing one for the other would leave the
    # antisymmetric part of P's rounding error outside the feedback that damps it.
    M, zP, fitted = matvec(P, z), dot(z, P), dot(z, A)
    f = jnp.sum(z * M)
    F = f + h
    w = jnp.where(least >= F, 0, 1 / jnp.where(least >= F, 1, F))
    K = M * w
    return State(A + outer(K, innovations(y, fitted)), P - outer(K, zP)), Gains(M, f, w, fitted)


def forward(
    problem: Problem,
    keep: KeepState | None = None,
    extras: PyTree = None,
    start: State | None = None,
) -> Forward:
    """Run the filter, storing `keep(filtered state, extras[t])` at each time."""
    system, (n, p) = problem.system, problem.y.shape
    rounding = 64 * epsilon(problem.y)
    # With H = 0, an F at the rounding level of P means that the observation is redundant.
    prior = jnp.sum(jnp.max(system.Z**2, axis=0) * diagonal(system.P1)[None], axis=1)
    floor = jnp.where(system.H > 0, 0, rounding * (problem.spread + prior)[None])
    least = jnp.where(problem.seen, floor, jnp.inf)
    H = jnp.where(jnp.isnan(system.H), 0, system.H)

    def step(state: State, inputs: PyTree) -> tuple[State, tuple[Gains, PyTree]]:
        z, h, y, least, T, W, c, extra = inputs
        if p > 1:
            least += jnp.where(h > 0, 0, rounding * matvec(z**2, diagonal(state.P)))
        state, gains = scan_series(_observe, state, (z, h, y, least))
        A = T.left(state.A) + _in_last_column(c, state.A.shape[1])
        ahead = State(A, T.right(T.left(state.P)) + W)
        return ahead, (gains, keep(state, extra) if keep else None)

    inputs = system.Z, H, problem.y, least, Transition(system), system.W, system.c, extras
    last, (gains, kept) = scan_time(step, start or initial_state(problem), inputs, n, system.steps)
    return Forward(gains, kept, last)


def before_update(problem: Problem, gains: Gains, filtered: State) -> State:
    """The predicted states, recovered from the filtered ones."""
    K = gains.M * gains.w[..., None]
    V = innovations(problem.y, gains.fitted)
    return State(filtered.A - matmul(K.mT, V), filtered.P + matmul(K.mT, gains.M))
