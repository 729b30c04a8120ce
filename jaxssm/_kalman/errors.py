"""Prediction errors and smoothing errors with their variances alone, in O(n p m) memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._base.gaussians import DiagonalNormal, certain
from .._base.linalg import diagonal, dot, epsilon, matmul, outer, product
from .._base.system import System
from .._jax.control import cond, scan
from .._jax.kernel import fused
from .._jax.loops import scan_some
from .backward import Sums, backward
from .diffuse import drifts, estimate, least_squares, standardised, unit_null, weighted_innovations
from .forward import State, forward
from .likelihood import pass_status
from .problem import Problem, prepare
from .smoother import each_alone
from .solve import Factorised

# Up to so many states, the plainer way is quick enough.
_FEW_STATES = 24


def one_step_signal(
    system: System, y: Float[Array, "n p"]
) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """Each signal given the time points before it, and the status."""
    problem, panel = prepare(system, y), system.panel

    def loaded(state: State, Z: Array) -> tuple[Array, Array]:
        return product(Z, state.A), jnp.sum(product(Z, state.P) * Z, axis=1)

    # A single series is predicted as it is taken in.
    gains, kept, *_ = forward(problem, loaded if y.shape[1] > 1 else None, system.Z, predicted=True)
    fitted, variance = kept or (gains.fitted, gains.f)
    q = fitted.shape[-1] - 1
    shares = panel.shares(q, y.dtype)[:, None] ** 0.5

    def anew(known: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        (U, basis, null), (fitted, rows) = known, now
        delta = least_squares(jnp.concatenate([U * shares, rows]).T, panel)
        drift = matmul(fitted, unit_null(null, problem))
        return (delta.U, delta.basis, delta.null), (matmul(fitted, basis), drift)

    def rotated(known: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        U, columns = _reflected(known[0], *now)
        return (U, *known[1:]), (columns, jnp.zeros_like(columns[:, 1:]))

    def step(known: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        return cond(jnp.all(diagonal(known[0][:, :-1]) != 0), rotated, anew, known, now)

    many = q > _FEW_STATES and system.unpadded is None and not panel
    basis = np.diag(np.arange(q + 1) == q).astype(y.dtype)
    nothing = jnp.zeros((q, q + 1), y.dtype), jnp.asarray(basis), jnp.eye(q + 1, q, dtype=y.dtype)
    inputs = fitted, standardised(problem, gains)
    known, (columns, drift) = scan_some(
        step if many else anew, nothing, inputs, len(y), system.steps
    )
    found = each_alone(columns, variance, drifts(drift, jnp.sqrt(problem.spread)))
    last = least_squares(known[0].T).basis if many else known[1]
    return found._replace(mean=found.mean + system.d), pass_status(problem, gains, last)


def _reflected(
    U: Float[Array, "q columns"], fitted: Float[Array, "p columns"], rows: Float[Array, "p columns"]
) -> tuple[Float[Array, "q columns"], Float[Array, "p columns"]]:
    """A factor of full rank with more rows reflected into it, and `fitted @ basis` before that.

    It takes O(q^2) a row, where least squares anew would take O(q^3).
    """
    index = np.arange(U.shape[1])[None]

    def column(carry: PyTree, now: tuple[Array, Array]) -> tuple[PyTree, Array]:
        (fitted, rows), (k, u) = carry, now
        solved, x = fitted[:, k] / u[k], rows[:, k]
        fitted = jnp.where(index == k, solved[:, None], fitted - outer(solved, u))
        pivot = jnp.sqrt(u[k] ** 2 + jnp.sum(x**2))
        new = jnp.where(index[0] >= k, (u[k] * u + dot(x, rows)) / pivot, 0)
        return (fitted, rows - outer(x / (u[k] + pivot), u + new)), new

    (fitted, _), U = fused(lambda: scan(column, (fitted, rows), (jnp.arange(len(U)), U)))
    return U, fitted


class Errors(NamedTuple):
    """The smoothing errors u of the observations, and R' r of the disturbances."""

    observation: DiagonalNormal
    state: DiagonalNormal
    status: Int[Array, ""]


def smoothing_errors(factors: Factorised) -> Errors:
    """The backward pass, for which the filter need not have kept its states."""
    problem, gains, _, delta = factors
    span = problem.system.structure.span
    R = problem.system.R[:, span]
    in_loop = R.shape[1] > _FEW_STATES

    def through_R(later: Sums, R: Array) -> tuple[Array, Array]:
        return matmul(R.T, later.r), jnp.sum(R * matmul(later.N, R), axis=0)

    def keep(later: Sums, _: Sums, R: Array) -> PyTree:
        later = Sums(later.r[span], later.N[span, span])
        return through_R(later, R) if in_loop else later

    back = backward(problem, gains, weighted_innovations(gains, delta), keep, R)
    r, N = (
        back.kept
        if in_loop
        else jax.vmap(through_R)(back.kept, jnp.broadcast_to(R, (len(back.u), *R.shape[1:])))
    )
    if problem.system.panel:
        r, N = _over_members(problem, r, N)
    return Errors(
        less_delta(back.u, back.D), less_delta(r, N), pass_status(problem, gains, delta.basis)
    )


def _over_members(problem: Problem, r: Array, N: Array) -> tuple[Array, Array]:
    """A disturbance of a panel's common states would reach every member."""
    system, panel = problem.system, problem.system.panel
    shared = jnp.any(system.R[:, np.array(system.structure.common, int)] != 0, axis=(0, 1))[None]
    common = panel.common(r.shape[-1])[None, None]
    own = jnp.sum(jnp.where(common, 0, r) ** 2, axis=-1)
    joined = jnp.where(shared[..., None], jnp.where(common, panel.total(r), 0), r)
    return joined, jnp.where(shared, panel.total(N - own), N)


def less_delta(
    columns: Float[Array, "*n i columns"], variance: Float[Array, "*n i"]
) -> DiagonalNormal:
    """An error once delta is estimated. Its variance is 0 where nothing is left of it."""
    rest = variance - jnp.sum(columns[..., :-1] ** 2, axis=-1)
    rest -= lax.stop_gradient(jnp.where(rest <= epsilon(rest) ** 0.65 * variance, rest, 0))
    return certain(columns[..., -1], rest)


def smoothed_signal(system: System, y: Float[Array, "n p"]) -> tuple[Array, Array]:
    """The mean and variance of each signal given all the data, where they determine it.

    H must be diagonal. Nothing cancels however large it is, as it would in H - H D H.
    """
    problem = prepare(system, y)
    gains = forward(problem).gains
    delta = estimate(problem, gains)
    back = backward(problem, gains, weighted_innovations(gains, delta), signals=True)
    columns = matmul(gains.fitted, delta.basis[None]) + gains.f[..., None] * back.u + back.Mr
    H = problem.system.H
    left = jnp.where(gains.w > 0, jnp.where(gains.w > 0, H, 0) * gains.w, 1)
    found = each_alone(columns, left * (gains.f - left * back.MNM))
    return found.mean + system.d, found.variance
