"""`smooth` and its result."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.failures import nan_on_failure
from .._base.gaussians import DiagonalNormal
from .._base.status import Status, first_failure
from .._inference.approximations import Method
from .._inference.execution import execute
from .._inference.footprint import is_large, reserve_covariances, reserve_gains
from .._inference.posterior import observation_noise, posterior
from .._inference.routes import Work, choose_execution
from .._inputs.kinds import Series
from .._jax.trees import Key, Tensor, replace
from .._kalman.segmented import smooth_variances
from .._model.assembly import AssembledModel, Layout
from .._model.binding import BoundModel, bind
from .._model.models import AnyModel
from .._model.naming import signal_groups, states_named
from .display.figures import Drawing, Subplot, by_series
from .display.frames import Fields
from .display.marks import Mark, Observed, Ribbon
from .loadings import GroupVariances, Loadings
from .moments import (
    DisturbanceMoments,
    LikeY,
    Moments,
    StateMoments,
    WithMoments,
    linked,
    marginal_moments,
    moments,
)
from .options import Covariances, read_covariances, read_method
from .result import finish, time_name, timeline
from .result_labels import labels_of

MOMENTS = "state", "signal", "mean", "state_noise", "observation_noise"


class SmoothResult(WithMoments):
    """Moments given all the data.

    Attributes:
        state: Of the states.
        signal: Of d + Z alpha.
        mean: Of E[y | signal]. By Laplace's method, it is that function at the mode.
        state_noise: Of eta[t], which moves the state from t to t + 1.
        observation_noise: Of y - E[y | signal].
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
    """

    state: StateMoments
    signal: Moments
    mean: Moments
    state_noise: DisturbanceMoments
    observation_noise: Moments
    ess: Array | None
    status: Status | Array
    _y: LikeY = eqx.field(repr=False)
    _loadings: Loadings = eqx.field(repr=False)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._labels.model.states

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The states that the data do not determine, at some or all time points."""
        lost = np.isnan(np.asarray(self.state.mean)).reshape(-1, len(self.state_names)).any(axis=0)
        return tuple(name for name, flag in zip(self.state_names, lost, strict=True) if flag)

    def component(self, name: str | Sequence[str]) -> Moments:
        """The part of the signal that comes from a component or a named state, or from a list."""
        labels = self._labels
        part = self._loadings.part(states_named(labels.model, name), labels.data.single)
        return part._labelled(labels.replace(columns=labels.series_names))

    def _fields(self, rank: int) -> Fields:
        signal, mean = self.signal._fields_as("signal", rank), self.mean._fields_as("mean", rank)
        return self.state._fields(rank) | signal | mean

    def _level_drawn(self, asked: Tensor) -> Tensor | None:
        return self.mean._level_drawn(asked)

    def _drawing(self, level: Tensor) -> Drawing:
        """One row for the data and one for each component, of up to four series."""
        labels, data = self._labels, by_series(self._y)[:4]
        parts = {"data and mean": self.mean} | {
            x: self.component(x) for x in labels.model.components
        }
        x, rows = timeline(labels, len(self._y)), []
        for i, (name, part) in enumerate(parts.items()):
            panels = []
            for j, (band, (y,)) in enumerate(zip(part._curves(level), data, strict=False)):
                marks: list[Mark] = [
                    Ribbon(x, band, "smoothed", level),
                    *[Observed(x, y)] * (i == 0),
                ]
                xlabel, title = time_name(labels) * (i == len(parts) - 1), labels.series_names[j]
                panels.append(Subplot(marks, xlabel, name * (j == 0), title * (i == 0)))
            rows.append(panels)
        return Drawing(rows, height=2, legend="figure")


def smooth(
    model: AnyModel,
    y: Series,
    *,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    covariances: Covariances = True,
    throw: bool = True,
) -> SmoothResult:
    """The states, signals and disturbances given all the data.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many importance draws. Memory does not grow with them. With 0, a
            non-Gaussian model gets its approximation.
        key: Needed with `draws`.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        covariances: `"marginal"` gives `std` and intervals, also for components, but no `cov`.
            `False` gives only means. Either takes O(n m) memory instead of O(n m^2).
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    method, key = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    return smooth_bound(bound, method, key, read_covariances(covariances), throw)


def smooth_bound(
    bound: BoundModel, method: Method, key: Key, covariances: Covariances, throw: bool = True
) -> SmoothResult:
    """`smooth`, for a model that is bound to its data."""
    work = Work(
        "smooth",
        bound.model,
        bound.y,
        method,
        separable=covariances is not True,
        arguments=(key, covariances),
    )
    execution = choose_execution(work)
    if covariances == "marginal" and execution.padded:
        # A size class knows no components, so its covariances are reduced afterwards.
        result, layout = execute(work, execution, smoothed, method, key, True)
        result = jax.device_put(_without_covariances(result, layout))
    else:
        result, layout = execute(work, execution, smoothed, method, key, covariances)
    return finish(result, labels_of(bound, layout), throw, method.draws)


def smoothed(
    assembled: AssembledModel, method: Method, key: Key, covariances: Covariances
) -> SmoothResult:
    """The smoothed moments, without labels."""
    reserve_gains(assembled)
    if covariances == "marginal" and is_large(assembled) and not method.draws:
        return _marginally(assembled, method)
    if covariances:
        remedy = "Pass covariances='marginal' and no draws, or covariances=False for the means."
        reserve_covariances(assembled, "Smoothing", remedy)
    result = _in_full(assembled, method, key, bool(covariances))
    if covariances == "marginal":
        return _without_covariances(result, assembled.layout)
    return result


def _in_full(
    assembled: AssembledModel, method: Method, key: Key, covariances: bool
) -> SmoothResult:
    found, single = posterior(assembled, method, key, covariances=covariances), assembled.single
    state, units = found.state, jnp.sqrt(found.smoothed.problem.spread)
    mean = assembled.measured.restored(found.mean)
    cov = state.cov if covariances else None
    result = SmoothResult(
        state=moments(state, False, covariances),
        signal=moments(found.signal, single, covariances),
        mean=linked(moments(mean, single, covariances), found.signal, assembled.measured),
        state_noise=moments(found.state_noise, False, covariances),
        observation_noise=moments(observation_noise(assembled, found), single, covariances),
        ess=found.ess if method.draws else None,
        status=found.status,
        _y=assembled.data,
        _loadings=_loadings(assembled, state.mean, found.smoothed.drift[..., 0], units)._replace(
            cov=cov
        ),
    )
    return nan_on_failure(result, found.status)


def _loadings(
    assembled: AssembledModel,
    mean: Float[Array, "n m"],
    drift: Float[Array, "n m"],
    units: Float[Array, " p"],
) -> Loadings:
    """Collect the loadings with the means of the states, and no variances yet."""
    places = assembled.places
    if places is None:
        places = jnp.arange(mean.shape[1], dtype=jnp.int32)
    return Loadings(
        Z=assembled.system.Z,
        nan_loadings=assembled.nan_loadings,
        mean=mean[:, None],
        drift=drift[:, None],
        units=units,
        places=places[None],
    )


def _without_covariances(result: SmoothResult, layout: Layout) -> SmoothResult:
    shown = {name: replace(getattr(result, name), cov=None) for name in MOMENTS}
    loadings = result._loadings.without_covariances(signal_groups(layout))
    return replace(result, **shown, _loadings=loadings)


def _marginally(assembled: AssembledModel, method: Method) -> SmoothResult:
    (at, mode), groups = (
        method.approximation.gaussian_model(assembled),
        signal_groups(assembled.layout),
    )
    found, observations, system = (
        smooth_variances(at.system, at.y, groups),
        assembled.observations,
        at.system,
    )
    signal = found.signal(system.Z, system.d, assembled.undefined_signal)
    mean, noise, single = (
        observations.through("mean", signal, method.approximation.averages),
        found.observation_noise,
        assembled.single,
    )
    if not assembled.gaussian:
        seen, variance = (
            ~jnp.isnan(assembled.y),
            observations.through(
                "conditional_variance", signal, method.approximation.averages
            ).mean,
        )
        error = jnp.where(seen, assembled.y - mean.mean, 0)
        noise = DiagonalNormal(
            error, jnp.where(seen, mean.variance, variance), ~seen & mean.undetermined
        )
    status, units = first_failure(mode.status, found.status), jnp.sqrt(found.problem.spread)
    loadings = _loadings(assembled, found.state.mean, found.drift, units)
    kept = GroupVariances(found.state.variance[:, None], groups, found.parts)
    result = SmoothResult(
        state=marginal_moments(found.state),
        signal=marginal_moments(signal, single),
        mean=linked(
            marginal_moments(assembled.measured.restored(mean), single), signal, assembled.measured
        ),
        state_noise=marginal_moments(found.state_noise),
        observation_noise=marginal_moments(noise, single),
        ess=None,
        status=status,
        _y=assembled.data,
        _loadings=loadings._replace(group_variances=kept),
    )
    return nan_on_failure(result, status)
