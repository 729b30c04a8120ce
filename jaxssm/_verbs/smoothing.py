"""`smooth`."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.trees import Key
from .._binding.binding import Bound, bind
from .._inputs.kinds import Series
from .._model.models import AnyModel
from .._nongaussian.laplace import Method, passes
from .._nongaussian.posterior import Posterior, observation_noise, posterior
from .._resolution.memory import reserve_covariances, reserve_gains
from .._resolution.naming import labels_of
from .._resolution.resolution import Resolved
from .._results.moments import linked, moments
from .._results.result import finish, void_if_failed
from .._results.smoothed import Loadings, SmoothResult
from .options import read_method
from .running import Job, run

_AXES = {
    "state": "nmm",
    "state_noise": "nkk",
    "_loadings": "nmm",
    "_loadings.Z": "n.m",
    "_loadings.holes": "n.m",
    "_loadings.drift": "nm",
    "_loadings.units": ".",
}


def loadings(found: Posterior, holes: Array, covariances: bool = True) -> Loadings:
    """The loadings of a posterior over all time points."""
    Z, smoothed, state = found.at.system.Z, found.smoothed, found.state
    units = jnp.sqrt(smoothed.problem.spread)
    return Loadings(Z, holes, state.mean, state.cov if covariances else None, smoothed.drift, units)


def smooth(
    model: AnyModel,
    y: Series,
    *,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    covariances: bool = True,
    throw: bool = True,
) -> SmoothResult:
    """The states, signals and disturbances given all the data.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many importance draws. Memory does not grow with them. With 0, a
            non-Gaussian model gets the Laplace approximation.
        key: Needed with `draws`.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        covariances: If false, give only means, in O(n m) memory instead of O(n m^2).
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    method, key = read_method(model, draws, key, antithetic, information)
    return smooth_bound(bound, method, key, bool(covariances), throw)


def smooth_bound(
    bound: Bound, method: Method, key: Key, covariances: bool = True, throw: bool = True
) -> SmoothResult:
    """`smooth`, for a model that is bound to its data."""
    job = Job(
        "smooth", smoothed, (method, key, covariances), _AXES, passes=passes(bound.model, method)
    )
    result, layout = run(job, bound)
    return finish(result, labels_of(bound, layout), throw, method.draws)


def smoothed(resolved: Resolved, method: Method, key: Key, covariances: bool) -> SmoothResult:
    """The smoothed moments, without labels."""
    single = resolved.single
    reserve_gains(resolved)
    if covariances:
        reserve_covariances(resolved, "Smoothing", "Pass covariances=False to get only the means.")
    found = posterior(resolved, method, key, covariances=covariances)
    result = SmoothResult(
        state=moments(found.state, False, covariances),
        signal=moments(found.signal, single, covariances),
        mean=linked(moments(found.mean, single, covariances), found.signal, resolved.observations),
        state_noise=moments(found.state_noise, False, covariances),
        observation_noise=moments(observation_noise(resolved, found), single, covariances),
        ess=found.ess if method.draws else None,
        status=found.status,
        _y=resolved.data,
        _loadings=loadings(found, resolved.absent, covariances),
    )
    return void_if_failed(result, found.status)
