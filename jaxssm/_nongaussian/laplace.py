"""The log-likelihood of any model: exact, by Laplace's method, or by importance sampling."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.linalg import safe_divide
from .._base.status import Status, first_failure
from .._families.family import Cells
from .._gaussian.likelihood import likelihood, marginal_correction
from .._resolution.resolution import Mode, Resolved
from .._structure.forms import Form, is_gaussian
from .importance import Sampler, effective_size
from .mode import Approximation, find_mode, linearise

_MODE_PASSES, _DRAWS_A_PASS = 3, 50


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """How a posterior or likelihood is to be computed. A fit chooses `marginal` if it is None."""

    draws: int = 0
    antithetic: bool = True
    expected: bool = False
    marginal: bool | None = False


class Evaluation(NamedTuple):
    """A log-likelihood, with what a fit needs to know of it.

    Attributes:
        mode: Where the next search for the mode can start.
        excess: The number of informative observations beyond those the diffuse states use.
        rank: The number that they use.
        exact: Whether the model reproduces the data whatever its variances.
        correction: What the value holds beyond the diffuse log-likelihood.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    mode: Cells | None
    ess: Float[Array, ""]
    excess: Int[Array, ""]
    rank: Int[Array, ""]
    exact: Bool[Array, ""]
    correction: Float[Array, ""]


def approximation(
    resolved: Resolved, expected: bool = False, start: Cells | None = None
) -> tuple[Approximation, Mode]:
    """The Gaussian model at the mode. A Gaussian model is its own, at a signal of 0."""
    system, observations, y = resolved.system, resolved.observations, resolved.y
    if resolved.gaussian:
        zero = jnp.zeros_like(y)
        at = Approximation(system, y, zero, zero, zero, jnp.array(True))
        return at, Mode(zero, jnp.int32(0), resolved.status)
    mode = find_mode(resolved, start)
    at = linearise(system, observations, y, mode.signal, expected)
    return at, mode._replace(status=first_failure(resolved.status, mode.status))


def evaluate(
    resolved: Resolved,
    method: Method,
    key: PRNGKeyArray | None,
    start: Cells | None = None,
    steps: Array | None = None,
) -> Evaluation:
    """The log-likelihood (DK 11.6). `steps` is the length of a series that was padded."""
    at, mode = approximation(resolved, method.expected, start)
    steps = resolved.system.steps if steps is None else steps
    value, status, excess, rank, exact = likelihood(at.system, at.y)
    ess = jnp.full_like(value, method.draws)
    if not resolved.gaussian:
        value += _density_ratio(resolved, at)
        exact = jnp.array(False)
        if method.draws and key is not None:
            given = at._replace(system=at.system.given_profiled())
            sampler = Sampler(resolved, given, key, method.draws, method.antithetic, steps=steps)
            _, log_weights = sampler.collect(lambda _: None)
            value += jax.nn.logsumexp(log_weights) - math.log(method.draws)
            ess = effective_size(log_weights)
    correction = jnp.zeros_like(value)
    if method.marginal:
        counted = jnp.arange(len(at.y)) < (len(at.y) if steps is None else steps)
        value += (correction := marginal_correction(resolved.system, counted))
    status = first_failure(mode.status, status)
    signal = None if resolved.gaussian else mode.signal
    return Evaluation(voided(value, status), status, signal, ess, excess, rank, exact, correction)


def voided(value: Float[Array, ""], status: Int[Array, ""]) -> Float[Array, ""]:
    """A log-likelihood that is NaN after a failure, or minus infinity for impossible data."""
    # Multiplying makes the gradient of a failure NaN too.
    value *= jnp.where(status == 0, 1, jnp.nan)
    return jnp.where(status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, value)


def _density_ratio(resolved: Resolved, at: Approximation) -> Array:
    """log p(y | mode) - log g(pseudo-observations | mode)."""
    used = at.curvature > 0
    log_curvature = jnp.log(jnp.where(used, at.curvature / (2 * math.pi), 1))
    gaussian = (log_curvature - safe_divide(at.slope**2, at.curvature)) / 2
    return jnp.sum(
        resolved.observations.where_seen("log_density", resolved.y, at.signal) - gaussian
    )


def approximation_passes(method: Method) -> float:
    """Roughly how many passes over the data a non-Gaussian posterior takes."""
    return _MODE_PASSES + method.draws / _DRAWS_A_PASS


def passes(model: Form, method: Method, pasts: int = 1) -> float:
    """The same for any model, which if it is not Gaussian is approximated for so many pasts."""
    return 1 if is_gaussian(model) else pasts * approximation_passes(method)
