"""`smooth`."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._base.gaussians import Normal
from .._base.labels import choose
from .._base.linalg import matmul, sandwich
from .._base.programs import program
from .._base.status import Status
from .._gaussian.diffuse import drifts
from .._model.binding import bind
from .._model.conversion import as_columns
from .._model.models import AnyModel
from .._model.resolution import Layout, resolve
from .._nongaussian.laplace import Method
from .._nongaussian.posterior import Posterior, observation_noise, posterior
from .common import (
    finish,
    labels_of,
    read_method,
    reserve_covariances,
    reserve_gains,
    void_if_failed,
)
from .results import Moments, Result, linked, moments


class Loadings(NamedTuple):
    """What it takes to find the part of the signal that comes from some states."""

    Z: Float[Array, "#n p m"]
    holes: Bool[Array, "#n p m"]
    mean: Float[Array, "n m"]
    cov: Float[Array, "n m m"] | None
    drift: Float[Array, "n m 1"]
    units: Float[Array, " p"]

    def part(self, states: Bool[Array, " m"]) -> Normal:
        """The moments of Z alpha over these states."""
        Z = jnp.where(states[None, None], self.Z, 0)
        mean = matmul(Z, self.mean[..., None])[..., 0]
        cov = jnp.zeros(mean.shape + mean.shape[1:], Z.dtype)
        open_ = drifts(matmul(Z, self.drift), self.units) | (self.holes & states[None, None]).any(2)
        return Normal(mean, cov if self.cov is None else sandwich(Z, self.cov), open_)


def loadings(found: Posterior, holes: Array, covariances: bool = True) -> Loadings:
    """The loadings of a posterior over all time points."""
    Z, smoothed, state = found.at.system.Z, found.smoothed, found.state
    units = jnp.sqrt(smoothed.problem.spread)
    return Loadings(Z, holes, state.mean, state.cov if covariances else None, smoothed.drift, units)


class SmoothResult(Result):
    """Moments given all the data.

    Attributes:
        state: Of the states.
        signal: Of d + Z alpha.
        mean: Of E[y | signal]. Without draws, it is that function at the mode.
        state_noise: Of eta[t], which moves the state from t to t + 1.
        observation_noise: Of y - E[y | signal].
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
    """

    state: Moments
    signal: Moments
    mean: Moments
    state_noise: Moments
    observation_noise: Moments
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)
    _loadings: Loadings = eqx.field(repr=False)
    _columns: ClassVar[dict[str, str]] = {"state": "states", "state_noise": "disturbances"}

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._labels["states"]

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The states that the data do not determine, at some or all time points."""
        lost = np.isnan(np.asarray(self.state.mean)).reshape(-1, len(self.state_names)).any(axis=0)
        return tuple(name for name, flag in zip(self.state_names, lost, strict=True) if flag)

    def component(self, name: str) -> Moments:
        """The part of the signal that comes from one component, or from one named state."""
        groups = self._labels["groups"]
        choose("component", name, groups)
        states = np.isin(np.arange(len(self.state_names)), groups[name])
        result = _component(self._loadings, states, self._labels["single"])
        return result._labelled(self._labels.updated(columns=self._labels["series_names"]))


@program
def _component(loadings: Loadings, states: Any, single: bool) -> Moments:
    if loadings.mean.ndim > 2:
        return jax.vmap(lambda each: _component(each, states, single))(loadings)
    return moments(loadings.part(states), single, loadings.cov is not None)


def smooth(
    model: AnyModel,
    y: Any,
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
    result, layout = smoothed(bound.model, bound.y, method, key, bool(covariances))
    return finish(result, labels_of(bound, layout), throw, method.draws)


@program
def smoothed(
    model: AnyModel, y: Array, method: Method, key: Any, covariances: bool
) -> tuple[SmoothResult, Layout]:
    """`smooth`, for a model that is bound to its data."""
    resolved, single = resolve(model, as_columns(y)), y.ndim == 1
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
        _y=y,
        _loadings=loadings(found, resolved.absent, covariances),
    )
    return void_if_failed(result, found.status), resolved.layout
