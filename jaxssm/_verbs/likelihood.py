"""`loglik` and `approximate`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.programs import program
from .._base.status import Status, first_failure, settle
from .._gaussian import smoother
from .._model.binding import bind
from .._model.conversion import as_columns, from_matrices, matrices_of
from .._model.models import AnyModel, StateSpace
from .._model.part import replace
from .._model.resolution import Layout, resolve
from .._nongaussian.laplace import Method, approximation, evaluate
from .common import finish, labels_of, read_method, reserve_gains, void_if_failed, warn_of_weights
from .results import Result


def loglik(
    model: AnyModel,
    y: Any,
    *,
    marginal: bool = False,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    throw: bool = False,
) -> Float[Array, ""]:
    """The diffuse log-likelihood, with no 2 pi term for the diffuse observations.

    It is minus infinity for impossible data, and NaN after any other failure at run time.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        marginal: Give the marginal likelihood of Francke et al. (2010), which does not depend
            on the units of the diffuse states.
        draws: How many importance draws, antithetic ones included. With 0, a non-Gaussian
            model gets the Laplace approximation. Gaussian models are exact without any.
        key: With a fixed key the result is a smooth function of the parameters.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise a `StatusError` that explains a failure.
    """
    bound = bind(model, y)
    method, key = read_method(model, draws, key, antithetic, information, marginal)
    value, status, ess = _loglik(bound.model, bound.y, method, key)
    if throw:
        settle(status, throw)
    if method.draws:
        warn_of_weights(ess, method.draws)
    return value


@program
def _loglik(model: AnyModel, y: Array, method: Method, key: Any) -> tuple[Array, Array, Array]:
    resolved = resolve(model, as_columns(y))
    reserve_gains(resolved)
    found = evaluate(resolved, method, key)
    return found.value, found.status, found.ess


class ApproximateResult(Result):
    """The Gaussian model whose smoothed signal is the posterior mode.

    Attributes:
        mode: The mode of the signal, like y.
        pseudo_observations: The data of the Gaussian model, like y.
        model: The Gaussian model.
        iterations: The number of Newton steps.
        status: How the search ended.
    """

    mode: Array
    pseudo_observations: Array
    model: StateSpace
    iterations: Array
    status: Status | Array


def approximate(
    model: AnyModel, y: Any, *, information: str = "observed", throw: bool = True
) -> ApproximateResult:
    """Find the posterior mode of the signal, and the Gaussian model that shares it.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        information: `"observed"` matches the curvature at the mode. `"expected"` gives the
            standard errors that GLM software reports. The mode is the same.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    method, _ = read_method(model, 0, None, information=information)
    result, layout = _approximate(bound.model, bound.y, method)
    labels = labels_of(bound, layout)
    result = replace(result, model=replace(result.model, state_names=labels["states"]))
    return finish(result, labels, throw)


@program
def _approximate(model: AnyModel, y: Array, method: Method) -> tuple[ApproximateResult, Layout]:
    resolved = resolve(model, as_columns(y))
    at, mode = approximation(resolved, method.expected)
    smoothed = smoother.smooth(at.system, at.filtered(keep=False), covariances=False)
    signal = smoother.signal(smoothed, at.system.Z)
    value = signal.mean + at.system.d if resolved.gaussian else mode.signal
    value = jnp.where(signal.undetermined | resolved.holes, jnp.nan, value)
    status = first_failure(mode.status, smoothed.status)
    value, pseudo = void_if_failed((value.reshape(y.shape), at.y.reshape(y.shape)), status)
    gaussian = from_matrices(void_if_failed(matrices_of(at.system), status))
    return ApproximateResult(value, pseudo, gaussian, mode.iterations, status), resolved.layout
