"""`loglik` and `approximate`."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import first_failure, settle
from .._base.trees import Key, Tensor, replace
from .._binding.binding import bind
from .._compilation.programs import program
from .._compilation.waiting import waiting
from .._gaussian import smoother
from .._inputs.kinds import Series
from .._large.likelihood import by_members, likelihood_of
from .._model.models import AnyModel, from_matrices
from .._nongaussian.evaluation import Method, approximation, evaluate, passes
from .._resolution.memory import reserve_gains
from .._resolution.naming import labels_of
from .._resolution.resolution import Resolved, matrices_of
from .._resolution.specialising import specialised
from .._results.approximated import ApproximateResult
from .._results.result import finish, void_if_failed, warn_of_weights
from .._structure.forms import Form
from .options import read_method
from .running import Job, if_general


def loglik(
    model: AnyModel,
    y: Series,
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
            model gets its approximation. Gaussian models are exact without any.
        key: With a fixed key the result is a smooth function of the parameters.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise a `StatusError` that explains a failure.
    """
    bound = bind(model, y)
    method, key = read_method(model, draws, key, antithetic, information, bool(marginal))
    job = Job("loglik", _loglik, (method, key), passes=passes(model, method) / 3)
    with waiting(job.title):
        found = None if by_members(bound.model, bound.p, method) else if_general(job, bound)
        value, status, ess = found[0] if found else _by_structure(bound.model, bound.y, method, key)
    if throw:
        settle(status, throw)
    if method.draws:
        warn_of_weights(ess, method.draws)
    return value


def _loglik(resolved: Resolved, method: Method, key: Key) -> tuple[Array, Array, Array]:
    reserve_gains(resolved)
    found = evaluate(resolved, method, key)
    return found.value, found.status, found.ess


@program
def _by_structure(model: Form, y: Tensor, method: Method, key: Key) -> tuple[Array, Array, Array]:
    found = likelihood_of(model, y, method, key)
    return found.value, found.status, found.ess


def approximate(
    model: AnyModel, y: Series, *, information: str = "observed", throw: bool = True
) -> ApproximateResult:
    """Find the posterior mode of the signal, and the Gaussian model that shares it.

    Under expectation propagation, that model shares the signal's mean and variances instead.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        information: `"observed"` matches the curvature at the mode. `"expected"` gives the
            standard errors that GLM software reports. The mode is the same.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    method, _ = read_method(model, 0, None, information=information)
    result, layout = specialised(_approximate, bound, method)
    labels = labels_of(bound, layout)
    result = replace(result, model=replace(result.model, state_names=labels["states"]))
    return finish(result, labels, throw)


def _approximate(resolved: Resolved, method: Method) -> ApproximateResult:
    at, mode = approximation(resolved, method.expected)
    smoothed = smoother.smooth(at.system, at.filtered(keep=False), covariances=False)
    signal = smoother.signal(smoothed, at.system.Z)
    value = signal.mean + at.system.d if resolved.gaussian else mode.signal
    value = jnp.where(signal.undetermined | resolved.holes, jnp.nan, value)
    status, shape = first_failure(mode.status, smoothed.status), resolved.data.shape
    value, pseudo = void_if_failed((value.reshape(shape), at.y.reshape(shape)), status)
    gaussian = from_matrices(void_if_failed(matrices_of(at.system), status))
    return ApproximateResult(value, pseudo, gaussian, mode.iterations, status)
