"""The mean and variance of each signal, given the time points before it.

No covariance of a state is stored, so this takes O(n p m) memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.gaussians import DiagonalNormal
from .._base.linalg import diagonal, dot, matmul, outer, product
from .._base.system import System
from .._jax.control import cond, scan
from .._jax.kernel import fused
from .._jax.loops import scan_unpadded
from .diffuse import (
    is_undetermined,
    least_squares,
    standardised,
    unit_null,
)
from .forward import State, forward
from .likelihood import filter_status
from .problem import prepare
from .smoother import average_variances_over_delta

# Up to this many diffuse states, it is quick enough to solve for them anew at each time point.
_MOST_SOLVED_ANEW = 24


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
    known, (columns, drift) = scan_unpadded(step, start, inputs, n, system.steps)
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
