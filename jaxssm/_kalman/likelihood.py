"""The diffuse log-likelihood, with its gradient from the smoother."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from .._base.linalg import diagonal, epsilon, gram, log_product, matmul, product
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._jax.control import cond, in_any_mode
from .._jax.loops import scan_time
from .backward import Backward, Sums, backward
from .diffuse import (
    Estimate,
    estimate,
    given_profiled,
    least_norm,
    least_squares,
    log_determinant,
    weighted_innovations,
)
from .forward import Forward, Gains, State, before_update, forward, keep_all
from .problem import Problem, prepare
from .transition import Transition


class Likelihood(NamedTuple):
    """A log-likelihood, and what fitting needs to know of it.

    Attributes:
        residual_dof: The number of informative observations beyond those the diffuse states use.
        rank: The number that they use.
        exact: Whether every innovation is zero, up to rounding.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    residual_dof: Int[Array, ""]
    rank: Int[Array, ""]
    exact: Array


def loglik_from_terms(log_w: Array, log_det: Array, squares: Array, residual_dof: Array) -> Array:
    """The log-likelihood from its terms (DK 7.2.3)."""
    constant = math.log(2 * math.pi) * residual_dof.astype(squares.dtype)
    return (log_w - squares - constant) / 2 - log_det


def pass_status(problem: Problem, gains: Gains, basis: Array) -> Int[Array, ""]:
    """Whether the pass stayed finite, and each redundant observation is as predicted."""
    error = abs(problem.y - matmul(gains.fitted, basis[:, -1]))
    cancelled = abs(gains.fitted[..., -1]) + jnp.sqrt(problem.fresh)
    allowed = epsilon(error) ** 0.65 * (problem.size + cancelled)
    finite = jnp.isfinite(jnp.where(problem.seen, error + gains.f, 0))
    impossible = problem.seen & (gains.w == 0) & (error > allowed)
    return first_failure(
        status_if_not(finite, Status.OVERFLOW), status_if_not(~impossible, Status.IMPOSSIBLE_DATA)
    )


def _evaluate(problem: Problem, gains: Gains, delta: Estimate) -> Likelihood:
    panel, rest = problem.system.panel, given_profiled(delta, problem.system.integrated)
    count, rank = jnp.sum(gains.w > 0, dtype=jnp.int32), delta.rank(panel)
    log_w = log_product(jnp.where(gains.w == 0, 1, gains.w))
    squares, size = delta.squares, jnp.sum(gains.w * problem.size**2)
    exact = panel.total(squares) <= (64 * epsilon(squares)) ** 2 * panel.total(size)
    value = loglik_from_terms(
        log_w, log_determinant(rest, panel), squares, count - rest.rank(panel)
    )
    return Likelihood(value, pass_status(problem, gains, delta.basis), count - rank, rank, exact)


@jax.custom_jvp
@in_any_mode
def likelihood(system: System, y: Float[Array, "n p"]) -> Likelihood:
    """The diffuse log-likelihood of `y`. A member of a panel gives its share of the sums."""
    problem = prepare(system, y)
    gains = forward(problem).gains
    return _evaluate(problem, gains, estimate(problem, gains))


@in_any_mode
def _likelihood_jvp(primals: tuple[System, Array], tangents: PyTree) -> tuple[Likelihood, PyTree]:
    """The tangent is the inner product with the gradient, so both modes of autodiff work."""
    system, y = primals
    moving = {"y": tangents[1], **tangents[0]._asdict()}
    moving = {
        name: tangent
        for name, tangent in moving.items()
        if name not in ("R", "Q", "reach", "structure", "unpadded", "member")
        and not isinstance(tangent, SymbolicZero)
    }
    problem = prepare(system, y)
    passed = forward(problem, keep_all if moving.keys() & {"T", "Z"} else None)
    delta = estimate(problem, passed.gains)
    result = _evaluate(problem, passed.gains, delta)
    change, delta = jnp.zeros_like(result.value), given_profiled(delta, system.integrated)
    for name, gradient in _gradients(system, problem, passed, delta, set(moving)).items():
        tangent = moving[name]
        if name == "W" and system.structure.independent:
            tangent = diagonal(tangent)
        if gradient.shape != tangent.shape:
            gradient = jnp.sum(gradient, axis=0, keepdims=True)
        change += jnp.sum(gradient * tangent)
    nothing = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in result[1:])
    return result, Likelihood._make((change, *nothing))


likelihood.defjvp(_likelihood_jvp, symbolic_zeros=True)


def _gradients(
    system: System, problem: Problem, passed: Forward, delta: Estimate, names: set[str]
) -> dict[str, Array]:
    """The gradient in each named array, time by time (DK 7.3.3)."""
    weighted = weighted_innovations(passed.gains, delta)
    if names & {"T", "Z"}:
        # With T or Z moving, the determinant needs the pseudo-inverse and no other inverse.
        delta = least_norm(delta, system.panel)
    span, m = system.structure.span, len(system.a1)
    timed_W = "W" in names and len(system.W) > 1

    def score(later: Sums) -> Array:
        """r r' - N for the disturbed states, or its diagonal if that is all that can matter."""
        r, N = later.r[span], later.N[span, span]
        if system.structure.independent:
            return jnp.sum(r**2, axis=1) - diagonal(N)
        return product(r, r.T) - N

    def keep(later: Sums, *_: PyTree) -> tuple[Sums, Array | None]:
        r = later.r if names & {"T", "Z", "c"} else None
        return Sums(r, later.N if "T" in names else None), score(later) if timed_W else None  # type: ignore[arg-type]

    # With many series, the covariances of their smoothing errors would cost O(p^2).
    many = "Z" in names and not system.correlated and problem.y.shape[1] > m
    cross = ("Z" in names and not many) or ("H" in names and system.correlated)
    add = score if "W" in names and not timed_W else None
    P = passed.kept.P if many else None
    back = backward(problem, passed.gains, weighted, keep, add=add, cross=cross, filtered=P)
    sums, first = back.kept[0], back.first

    def in_H() -> Array:
        if system.correlated:
            return (gram(back.u) - back.D) / 2
        return (jnp.sum(back.u**2, axis=-1) - (diagonal(back.D) if cross else back.D)) / 2

    def in_W() -> Array:
        scores = back.kept[1] if timed_W else back.total[None]
        return jnp.pad(scores, [(0, 0)] + [(span.start, m - span.stop)] * (scores.ndim - 1)) / 2

    formulas = {
        "y": lambda: -back.u[..., -1],
        "d": lambda: back.u[..., -1],
        "H": in_H,
        "W": in_W,
        "c": lambda: sums.r[..., -1],
        "a1": lambda: first.r[:, -1],
        "P1": lambda: (gram(first.r) - first.N) / 2,
        "T": lambda: _in_T(system, passed.kept, delta, sums),
        "Z": lambda: _in_Z(problem, passed, delta, back),
    }

    def gradient(name: str) -> Array:
        if system.unpadded is None or name not in system.unpadded.moves:
            return formulas[name]()
        nothing = functools.partial(jnp.zeros_like, getattr(system, name))
        return cond(system.unpadded.moves[name], formulas[name], nothing)

    return {name: gradient(name) for name in formulas if name in names}


def _in_T(system: System, filtered: State, delta: Estimate, sums: Sums) -> Array:
    """r alpha' - N T P, in the columns of T that are not known constants."""
    m = system.a1.shape[0]
    moving = np.isnan(np.frombuffer(system.structure.pattern).reshape(m, m)).any(axis=0)
    columns = np.flatnonzero(moving)
    TP = matmul(system.T, filtered.P[:, :, columns])
    states = matmul(filtered.A[:, columns], delta.basis[None]) + matmul(TP.mT, sums.r)
    gradient = matmul(sums.r, states.mT) - matmul(sums.N, TP)
    if system.T.shape[0] == 1:
        gradient = jnp.sum(gradient, axis=0, keepdims=True)
    return matmul(gradient, np.eye(m, dtype=gradient.dtype)[None, columns])


def _in_Z(problem: Problem, passed: Forward, delta: Estimate, back: Backward) -> Array:
    """u alpha' - C P."""
    A, P = before_update(problem, passed.gains, passed.kept)
    r = jnp.concatenate([back.first.r[None], back.kept[0].r[:-1]])
    states = matmul(A, delta.basis[None]) + matmul(P, r)
    return matmul(back.u, states.mT) - (matmul(back.C, P) if back.CP is None else back.CP)


def marginal_correction(system: System, counted: Array) -> Float[Array, ""]:
    """What turns the diffuse likelihood into the marginal one of Francke et al. (2010).

    It is half the log-determinant of X' X, where X holds the loadings of the signal on the
    diffuse states at the `counted` time points.
    """
    system = system.given_profiled()
    selection, panel = jnp.asarray(system.selection), system.panel

    def step(A: Array, inputs: tuple[Array, Transition]) -> tuple[Array, Array]:
        Z, T = inputs
        return T.left(A), product(Z, A)

    n = counted.shape[0]
    _, X = scan_time(step, selection, (system.Z, Transition(system)), n, system.steps)
    X = jnp.where(counted[:, None, None], X, 0).reshape(n * X.shape[1], X.shape[2])
    return log_determinant(least_squares(jnp.pad(X.T, ((0, 1), (0, 0))), panel), panel)
