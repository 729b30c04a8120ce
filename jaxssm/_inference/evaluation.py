"""The log-likelihood of any model: exact, approximate, or by importance sampling."""

import dataclasses
import math
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import matmul, safe_divide
from .._base.status import Status, first_failure
from .._families.quadrature import Site
from .._jax.executables import run_cached
from .._jax.trees import Key, Shape, stop_gradient
from .._kalman.likelihood import Likelihood, likelihood, marginal_correction
from .._model.assembly import AssembledModel, Mode
from .._model.forms import Form, is_gaussian, is_propagated
from .ep import find_fixed_point, of_sites
from .ep_derivatives import differentiable_sites, ep_likelihood
from .importance import Sampler, effective_size
from .mode import ApproximatingModel, Inputs, density_ratio, differentiable_mode, linearise, newton

_MODE_PASSES, _PROPAGATION_PASSES, _DRAWS_A_PASS = 3, 10, 50

# A `Mode.start`. Where it is NaN, the search begins afresh.
Start: TypeAlias = Float[Array, "n p *fields"]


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
        residual_dof: The number of informative observations beyond those the diffuse states use.
        rank: The number that they use.
        exact: Whether the model reproduces the data whatever its variances.
        correction: What the value holds beyond the diffuse log-likelihood.
        boxcox_correction: What a search adds, so that the best Box-Cox power has no units.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    mode: Start | None
    ess: Float[Array, ""]
    residual_dof: Int[Array, ""]
    rank: Int[Array, ""]
    exact: Bool[Array, ""]
    correction: Float[Array, ""]
    boxcox_correction: Float[Array, ""]


def inputs_of(assembled: AssembledModel) -> Inputs:
    """What the approximation of a model depends on."""
    return Inputs(assembled.system, assembled.observations, assembled.y)


def find_mode(assembled: AssembledModel, start: Start | None = None) -> Mode:
    """The centre of the approximation, without derivatives."""
    if assembled.mode is not None:
        return assembled.mode
    search = find_fixed_point if assembled.observations.propagated else newton
    return search(*stop_gradient((inputs_of(assembled), start)))


def no_start(shape: Shape, dtype: np.dtype, propagated: bool) -> np.ndarray:
    """A `Start` that says nothing."""
    return np.full((*shape, *(len(Site._fields),) * propagated), np.nan, dtype)


def with_mode(padded: AssembledModel, start: Start | None = None) -> AssembledModel:
    """A padded model with its mode, from one program that all the verbs of its class share."""
    if padded.gaussian:
        return padded
    fresh = no_start(padded.y.shape, padded.y.dtype, padded.observations.propagated)
    return padded._replace(
        mode=run_cached(find_mode, padded, fresh if start is None else start, optimise=True)
    )


def approximation(
    assembled: AssembledModel, expected: bool = False, start: Start | None = None
) -> tuple[ApproximatingModel, Mode]:
    """The approximating Gaussian model. A Gaussian model is its own, at a signal of 0."""
    model = system, _, y = inputs_of(assembled)
    if assembled.gaussian:
        zero = jnp.zeros_like(y)
        at = ApproximatingModel(system, y, zero, zero, zero, jnp.array(True))
        return at, Mode(zero, jnp.int32(0), assembled.status)
    mode = find_mode(assembled, start)
    if mode.sites is None:
        mode = differentiable_mode(model, mode)
        at = linearise(model, mode.signal, expected)
    else:
        at = of_sites(model, sites := differentiable_sites(model, sites=mode.sites))
        mode = mode._replace(signal=sites.mean, sites=sites)
    return at, mode._replace(status=first_failure(assembled.status, mode.status))


def _approximately(
    assembled: AssembledModel, method: Method, key: Key, start: Start | None, steps: Array | None
) -> tuple[Likelihood, Mode, Float[Array, " draws"] | None]:
    """The likelihood of a non-Gaussian model, with the log-weights of any draws."""
    model, sampled = inputs_of(assembled), method.draws and key is not None
    if assembled.observations.propagated and not sampled:
        mode = find_mode(assembled, start)
        return ep_likelihood(model, cast(Site, mode.sites)), mode, None
    at, mode = approximation(assembled, method.expected, start)
    found, log_weights = likelihood(at.system, at.y), None
    value = found.value + jnp.sum(density_ratio(model, at))
    if sampled and key is not None:
        given = at._replace(system=at.system.given_profiled())
        sampler = Sampler(assembled, given, key, method.draws, method.antithetic, steps=steps)
        _, log_weights = sampler.collect(lambda _: None)
        value += jax.nn.logsumexp(log_weights) - math.log(method.draws)
    return found._replace(value=value), mode, log_weights


def evaluate(
    assembled: AssembledModel,
    method: Method,
    key: Key,
    start: Start | None = None,
    steps: Array | None = None,
) -> Evaluation:
    """The log-likelihood (DK 11.6). `steps` is the length of a series that was padded."""
    steps, n = assembled.system.steps if steps is None else steps, len(assembled.y)
    if assembled.gaussian:
        value, status, residual_dof, rank, exact = likelihood(assembled.system, assembled.y)
        following = log_weights = None
    else:
        found, mode, log_weights = _approximately(assembled, method, key, start, steps)
        (value, status, residual_dof, rank, _), exact = found, jnp.array(False)
        status, following = first_failure(mode.status, status), mode.start
    ess = jnp.full_like(value, method.draws) if log_weights is None else effective_size(log_weights)
    correction = boxcox_correction = jnp.zeros_like(value)
    if assembled.measured.transformed:
        value, boxcox_correction = (
            value + jnp.sum(assembled.log_slopes),
            _boxcox_correction(assembled, rank),
        )
    if method.marginal:
        counted = jnp.arange(n) < (n if steps is None else steps)
        value += (correction := marginal_correction(assembled.system, counted))
    status = first_failure(assembled.status, status)
    value = loglik_or_nan(value, status)
    return Evaluation(
        value, status, following, ess, residual_dof, rank, exact, correction, boxcox_correction
    )


def _boxcox_correction(assembled: AssembledModel, rank: Int[Array, ""]) -> Float[Array, ""]:
    """Minus the Jacobian of as many average observations as the diffuse states use up.

    Those have no density, so with all of the Jacobian the power would follow the units of y.
    """
    system, panel, dtype = assembled.system, assembled.system.panel, assembled.y.dtype
    counts = jnp.sum(~jnp.isnan(assembled.y), axis=0).astype(dtype)
    reached = ((system.reach > 0) & (counts > 0)[:, None]).astype(dtype)
    common = np.isin(np.arange(reached.shape[1]), system.structure.common)[None]
    shares = safe_divide(reached, panel.joined(jnp.sum(reached, axis=0, keepdims=True), common))
    diffuse, integrated = (
        matmul(shares, x.selection.sum(axis=1)) for x in (system, system.given_profiled())
    )
    unused = panel.total(jnp.sum(diffuse) - rank.astype(dtype))
    used = integrated * (1 - safe_divide(unused, panel.total(jnp.sum(integrated))))
    return -jnp.sum(used * safe_divide(jnp.sum(assembled.log_slopes, axis=0), counts))


def loglik_or_nan(value: Float[Array, ""], status: Int[Array, ""]) -> Float[Array, ""]:
    """A log-likelihood that is NaN after a failure, or minus infinity for impossible data."""
    # Multiplying makes the gradient of a failure NaN too.
    value *= jnp.where(status == 0, 1, jnp.nan)
    return jnp.where(status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, value)


def approximation_passes(method: Method, propagated: bool) -> float:
    """Roughly how many passes over the data a non-Gaussian posterior takes."""
    return (_PROPAGATION_PASSES if propagated else _MODE_PASSES) + method.draws / _DRAWS_A_PASS


def passes(model: Form, method: Method, pasts: int = 1) -> float:
    """The same for any model. Laplace's method and draws take as many again for each past."""
    if is_gaussian(model):
        return 1
    propagated = is_propagated(model)
    return (1 if propagated and not method.draws else pasts) * approximation_passes(
        method, propagated
    )
