"""The diffuse log-likelihood, differentiated by the smoother instead of through the filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from .._base.linalg import diagonal, epsilon, log_product, matmul, product
from .._base.status import Status, first_failure, status_if_not
from .._base.system import System
from .._jax.control import in_any_mode
from .._jax.loops import scan_time
from .diffuse import Estimate, estimate, given_profiled, least_squares, log_determinant
from .forward import Gains, forward, keep_all
from .gradient import NEED_STATES, gradients
from .problem import Problem, prepare
from .transition import Transition

# The fields of a system that the likelihood depends on smoothly. R and Q enter through W.
_DIFFERENTIABLE = "Z", "T", "W", "H", "c", "d", "a1", "P1"


class Likelihood(NamedTuple):
    """A log-likelihood, and what fitting needs to know of it.

    Attributes:
        residual_dof: The number of informative observations beyond those the diffuse states use.
        rank: The number of observations that the diffuse states use.
        misfit: The largest innovation of each series, relative to the size of its data.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    residual_dof: Int[Array, ""]
    rank: Int[Array, ""]
    misfit: Float[Array, " p"]


def loglik_from_terms(log_w: Array, log_det: Array, squares: Array, residual_dof: Array) -> Array:
    """Return the diffuse log-likelihood from its terms (DK 7.2.3).

    Args:
        log_w: The sum of log(1 / F) over the informative observations.
        log_det: Half the log-determinant of the information on delta.
        squares: The residual sum of squares of the standardised innovations.
        residual_dof: The number of observations that have a 2 pi term.
    """
    constant = math.log(2 * math.pi) * residual_dof.astype(squares.dtype)
    return (log_w - squares - constant) / 2 - log_det


def _absolute_innovations(problem: Problem, gains: Gains, basis: Array) -> Float[Array, "n p"]:
    """Return the size of each innovation, with delta at its estimate."""
    return abs(problem.y - matmul(gains.fitted, basis[:, -1]))


def _misfit(problem: Problem, gains: Gains, basis: Array) -> Float[Array, " p"]:
    """Return the largest innovation of each series, relative to the size of its data.

    Where observations are redundant, the earlier ones must predict them alone. The result is then
    at least the rounding error of doing so, which data that are all 0 would not reveal.
    """
    error = jnp.where(problem.seen, _absolute_innovations(problem, gains, basis), 0)
    largest_error = jnp.max(error, axis=0, initial=0)
    largest_size = jnp.max(problem.size, axis=0, initial=0)
    misfit = jnp.where(largest_error == 0, 0, largest_error / largest_size)

    w = gains.w
    has_redundant = jnp.any(problem.seen & (w == 0), axis=0)
    least_w = jnp.min(jnp.where(w > 0, w, jnp.inf), axis=0, initial=jnp.inf)
    condition = jnp.sqrt(jnp.max(w, axis=0, initial=0) / least_w)
    return jnp.maximum(misfit, jnp.where(has_redundant, epsilon(w) * condition, 0))


def filter_status(problem: Problem, gains: Gains, basis: Array) -> Int[Array, ""]:
    """Return the status of a forward pass, given the `basis` of the estimate of delta.

    It is OK if the pass stayed finite and each redundant observation equals its prediction.
    """
    error = _absolute_innovations(problem, gains, basis)
    cancelled = abs(gains.fitted[..., -1]) + jnp.sqrt(problem.fresh)
    allowed = epsilon(error) ** 0.65 * (problem.size + cancelled)
    finite = jnp.isfinite(jnp.where(problem.seen, error + gains.f, 0))
    impossible = problem.seen & (gains.w == 0) & (error > allowed)
    return first_failure(
        status_if_not(finite, Status.OVERFLOW), status_if_not(~impossible, Status.IMPOSSIBLE_DATA)
    )


def _evaluate(problem: Problem, gains: Gains, delta: Estimate) -> Likelihood:
    """Return the likelihood from a forward pass and the estimate of delta."""
    panel = problem.system.panel
    integrated = given_profiled(delta, problem.system.integrated)
    count = jnp.sum(gains.w > 0, dtype=jnp.int32)
    rank = delta.rank(panel)
    log_w = log_product(jnp.where(gains.w == 0, 1, gains.w))
    log_det = log_determinant(integrated, panel)
    return Likelihood(
        value=loglik_from_terms(log_w, log_det, delta.squares, count - integrated.rank(panel)),
        status=filter_status(problem, gains, delta.basis),
        residual_dof=count - rank,
        rank=rank,
        misfit=_misfit(problem, gains, delta.basis),
    )


@jax.custom_jvp
@in_any_mode
def likelihood(system: System, y: Float[Array, "n p"]) -> Likelihood:
    """Return the diffuse log-likelihood of `y`. A panel member returns its share of each sum."""
    problem = prepare(system, y)
    gains = forward(problem).gains
    return _evaluate(problem, gains, estimate(problem, gains))


@in_any_mode
def _likelihood_jvp(primals: tuple[System, Array], tangents: PyTree) -> tuple[Likelihood, PyTree]:
    """Return the tangent as an inner product with the gradient, so that both modes work."""
    system, y = primals
    system_tangent, y_tangent = tangents
    by_name = {"y": y_tangent} | {name: getattr(system_tangent, name) for name in _DIFFERENTIABLE}
    nonzero = {name: x for name, x in by_name.items() if not isinstance(x, SymbolicZero)}
    names = set(nonzero)

    problem = prepare(system, y)
    filtered = forward(problem, keep_all if names & NEED_STATES else None)
    delta = estimate(problem, filtered.gains)
    result = _evaluate(problem, filtered.gains, delta)

    change = jnp.zeros_like(result.value)
    integrated = given_profiled(delta, system.integrated)
    for name, gradient in gradients(system, problem, filtered, integrated, names).items():
        tangent = nonzero[name]
        if name == "W" and system.structure.independent:
            tangent = diagonal(tangent)
        if gradient.shape != tangent.shape:
            # The array is constant, and its gradient has a term for each time point.
            gradient = jnp.sum(gradient, axis=0, keepdims=True)
        change += jnp.sum(gradient * tangent)
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), result)
    return result, zeros._replace(value=change)


likelihood.defjvp(_likelihood_jvp, symbolic_zeros=True)


def marginal_correction(system: System, counted: Array) -> Float[Array, ""]:
    """Return what turns the diffuse likelihood into the marginal one of Francke et al. (2010).

    It is half the log-determinant of X' X, where X holds the loadings of the signal on the
    diffuse states at the `counted` time points.
    """
    system = system.given_profiled()
    panel = system.panel
    E = jnp.asarray(system.selection)

    def step(A: Array, inputs: tuple[Array, Transition]) -> tuple[Array, Array]:
        Z, T = inputs
        return T.left(A), product(Z, A)

    _, loadings = scan_time(step, E, (system.Z, Transition(system)), len(counted), system.steps)
    n, p, q = loadings.shape
    X = jnp.where(counted[:, None, None], loadings, 0).reshape(n * p, q)
    # `least_squares` takes a response after the columns of X. Zeros serve for the determinant.
    with_response = jnp.pad(X.T, ((0, 1), (0, 0)))
    return log_determinant(least_squares(with_response, panel), panel)
