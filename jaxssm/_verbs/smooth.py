"""Estimate the states, signals and disturbances of a model from all the data."""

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
from .._inference.footprint import Storage, is_large
from .._inference.posterior import observation_noise, posterior
from .._inference.routes import Work, choose_execution
from .._inputs.kinds import Series
from .._jax.trees import Key, Tensor, replace
from .._kalman.segmented import smooth_variances
from .._model.assembly import AssembledModel, Layout
from .._model.binding import BoundModel, bind
from .._model.models import AnyModel
from .._model.naming import signal_groups, states_named, warn_of_unloaded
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

# The fields of a `SmoothResult` that hold moments.
_MOMENT_FIELDS = ("state", "signal", "mean", "state_noise", "observation_noise")
_MOST_SERIES_PLOTTED = 4


class SmoothResult(WithMoments):
    """The moments of the states, signals and disturbances given all the data.

    Attributes:
        state: The moments of the states.
        signal: The moments of the signal, d + Z alpha.
        mean: The moments of E[y | signal]. Laplace's method evaluates that function at the mode.
        state_noise: The moments of eta[t], which moves the state from t to t + 1.
        observation_noise: The moments of y - E[y | signal].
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
        is_nan = np.isnan(np.asarray(self.state.mean))
        flags = is_nan.reshape(-1, len(self.state_names)).any(axis=0)
        return tuple(name for name, flag in zip(self.state_names, flags, strict=True) if flag)

    def component(self, name: str | Sequence[str]) -> Moments:
        """Return the part of the signal that comes from a component or a state.

        A state that only moves other states, such as a slope, has no part of its own, and naming
        it gives a warning. The states themselves are in `state`.

        Args:
            name: The name of a component or of a state. A list of names gives their sum.
        """
        labels = self._labels
        if not (isinstance(name, str) and name in labels.model.components):
            warn_of_unloaded(labels.model, name, self._loadings.loaded(len(self.state_names)))
        part = self._loadings.part(states_named(labels.model, name), labels.data.single)
        return part._labelled(labels.replace(columns=labels.series_names))

    def _fields(self, rank: int) -> Fields:
        signal = self.signal._fields_as("signal", rank)
        mean = self.mean._fields_as("mean", rank)
        return self.state._fields(rank) | signal | mean

    def _level_drawn(self, asked: Tensor) -> Tensor | None:
        return self.mean._level_drawn(asked)

    def _drawing(self, level: Tensor) -> Drawing:
        """Lay out a row for the data and one for each component, with a column for each series."""
        labels = self._labels
        data = by_series(self._y)[:_MOST_SERIES_PLOTTED]
        components = {name: self.component(name) for name in labels.model.components}
        parts = {"data and mean": self.mean} | components
        x = timeline(labels, len(self._y))
        rows = []
        for i, (name, part) in enumerate(parts.items()):
            is_top = i == 0
            is_bottom = i == len(parts) - 1
            row = []
            for j, (band, (y,)) in enumerate(zip(part._curves(level), data, strict=False)):
                marks: list[Mark] = [Ribbon(x, band, "smoothed", level)]
                if is_top:
                    marks.append(Observed(x, y))
                subplot = Subplot(
                    marks,
                    xlabel=time_name(labels) if is_bottom else "",
                    ylabel=name if j == 0 else "",
                    title=labels.series_names[j] if is_top else "",
                )
                row.append(subplot)
            rows.append(row)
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
    """Estimate the states, signals and disturbances at every time point from all the data.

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

    Returns:
        Their moments. Use `component` for the part of the signal that one component explains.
    """
    bound = bind(model, y)
    method, key = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    return smooth_bound(bound, method, key, read_covariances(covariances), throw)


def smooth_bound(
    bound: BoundModel, method: Method, key: Key, covariances: Covariances, throw: bool = True
) -> SmoothResult:
    """Run `smooth` on a model that is already bound to its data."""
    work = Work(
        "smooth",
        bound.model,
        bound.y,
        method,
        separable=covariances is not True,
        arguments=(key, covariances),
        storage=smoothing_storage(method, covariances),
    )
    execution = choose_execution(work)
    if covariances == "marginal" and execution.padded:
        # A padded program does not know the components, so its covariances are reduced here.
        result, layout = execute(work, execution, smoothed, method, key, True)
        result = jax.device_put(_without_covariances(result, layout))
    else:
        result, layout = execute(work, execution, smoothed, method, key, covariances)
    return finish(result, labels_of(bound, layout), throw, method.draws)


def smoothing_storage(method: Method, covariances: Covariances) -> Storage:
    """Return what `smoothed` stores. Without draws, it can find variances without covariances."""
    if not covariances or (covariances == "marginal" and not method.draws):
        return Storage()
    remedy = "Pass covariances='marginal' and no draws, or covariances=False for the means."
    return Storage(filter="covariances", remedy=remedy)


def smoothed(
    assembled: AssembledModel, method: Method, key: Key, covariances: Covariances
) -> SmoothResult:
    """Return the smoothed moments of an assembled model, without labels."""
    if covariances == "marginal" and is_large(assembled) and not method.draws:
        return _smooth_variances_only(assembled, method)
    result = _smooth_in_full(assembled, method, key, bool(covariances))
    if covariances == "marginal":
        return _without_covariances(result, assembled.layout)
    return result


def _smooth_in_full(
    assembled: AssembledModel, method: Method, key: Key, covariances: bool
) -> SmoothResult:
    """Return the means with their full covariance matrices, or else the means alone."""
    given_data = posterior(assembled, method, key, covariances=covariances)
    single = assembled.single
    state = assembled.usual_states(given_data.state)
    units = jnp.sqrt(given_data.smoothed.problem.spread)
    mean = moments(assembled.data_families.restored(given_data.mean), single, covariances)
    loadings = _loadings(assembled, state.mean, given_data.smoothed.drift[..., 0], units)
    result = SmoothResult(
        state=moments(state, False, covariances),
        signal=moments(assembled.usual_signals(given_data.signal), single, covariances),
        mean=linked(mean, given_data.signal, assembled.data_families),
        state_noise=moments(given_data.state_noise, False, covariances),
        observation_noise=moments(observation_noise(assembled, given_data), single, covariances),
        ess=given_data.ess if method.draws else None,
        status=given_data.status,
        _y=assembled.data,
        _loadings=loadings._replace(cov=state.cov if covariances else None),
    )
    return nan_on_failure(result, given_data.status)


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
    """Drop a result's covariance matrices, keeping the variances of states and of components."""
    reduced = {name: replace(getattr(result, name), cov=None) for name in _MOMENT_FIELDS}
    loadings = result._loadings.without_covariances(signal_groups(layout))
    return replace(result, **reduced, _loadings=loadings)


def _smooth_variances_only(assembled: AssembledModel, method: Method) -> SmoothResult:
    """Return the means and variances, without storing a covariance matrix for each time point."""
    gaussian, mode = method.approximation.gaussian_model(assembled)
    system = gaussian.system
    groups = signal_groups(assembled.layout)
    given_data = smooth_variances(system, gaussian.y, groups)
    signal = given_data.signal(system.Z, system.d, assembled.undefined_signal)
    mean = assembled.observations.through("mean", signal, method.approximation.averages)
    if assembled.gaussian:
        noise = given_data.observation_noise
    else:
        noise = _non_gaussian_noise(assembled, method, signal, mean)

    status = first_failure(mode.status, given_data.status)
    units = jnp.sqrt(given_data.problem.spread)
    state = assembled.usual_states(given_data.state)
    loadings = _loadings(assembled, state.mean, given_data.drift, units)
    group_variances = GroupVariances(
        variance=state.variance[:, None], groups=groups, cov=given_data.parts
    )
    single = assembled.single
    mean_of_y = marginal_moments(assembled.data_families.restored(mean), single)
    result = SmoothResult(
        state=marginal_moments(state),
        signal=marginal_moments(assembled.usual_signals(signal), single),
        mean=linked(mean_of_y, signal, assembled.data_families),
        state_noise=marginal_moments(given_data.state_noise),
        observation_noise=marginal_moments(noise, single),
        ess=None,
        status=status,
        _y=assembled.data,
        _loadings=loadings._replace(group_variances=group_variances),
    )
    return nan_on_failure(result, status)


def _non_gaussian_noise(
    assembled: AssembledModel, method: Method, signal: DiagonalNormal, mean: DiagonalNormal
) -> DiagonalNormal:
    """Return the moments of y - E[y | signal], given those of the signal and of E[y | signal]."""
    seen = ~jnp.isnan(assembled.y)
    conditional_variance = assembled.observations.through(
        "conditional_variance", signal, method.approximation.averages
    )
    return DiagonalNormal(
        mean=jnp.where(seen, assembled.y - mean.mean, 0),
        variance=jnp.where(seen, mean.variance, conditional_variance.mean),
        undetermined=~seen & mean.undetermined,
    )
