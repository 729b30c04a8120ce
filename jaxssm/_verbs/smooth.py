"""`smooth`."""

import functools
from collections.abc import Sequence
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._base.status import Status, first_failure
from .._inference.evaluation import Method, approximation, passes
from .._inference.execution import Job, run
from .._inference.footprint import is_large, reserve_covariances, reserve_gains
from .._inference.panels import Places, as_series, placed, worst
from .._inference.posterior import observation_noise, posterior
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
from .loadings import Loadings, Shares, as_shares, part_of
from .moments import Moments, WithMoments, linked, marginal_moments, moments
from .options import Covariances, read_covariances, read_method
from .result import finish, nan_on_failure, time_name, timeline
from .result_labels import labels_of

MOMENTS = "state", "signal", "mean", "state_noise", "observation_noise"
_AXES = {
    "state": "nmm",
    "state_noise": "nkk",
    "_loadings": "nmm",
    "_loadings.Z": "n.m",
    "_loadings.undefined_signal": "n.m",
    "_loadings.drift": "nm",
    "_loadings.units": ".",
}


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

    state: Moments
    signal: Moments
    mean: Moments
    state_noise: Moments
    observation_noise: Moments
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)
    _loadings: Loadings | Shares = eqx.field(repr=False)
    _columns: ClassVar[dict[str, str]] = {"state": "states", "state_noise": "disturbances"}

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
        result = part_of(
            self._loadings, states_named(self._labels.model, name), self._labels.data.single
        )
        return result._labelled(self._labels.replace(columns=self._labels.series_names))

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
    method, key = read_method(model, draws, key, antithetic, information)
    return smooth_bound(bound, method, key, read_covariances(covariances), throw)


def smooth_bound(
    bound: BoundModel, method: Method, key: Key, covariances: Covariances, throw: bool = True
) -> SmoothResult:
    """`smooth`, for a model that is bound to its data."""
    job = Job(
        *("smooth", smoothed, (method, key, covariances), _AXES),
        passes=passes(bound.model, method),
        general=lambda _: (method, key, bool(covariances)),
        join=None if covariances is True or method.draws else _joined,
    )
    result, layout = run(job, bound)
    if covariances == "marginal" and isinstance(result._loadings, Loadings):
        result = jax.device_put(_without_covariances(result, layout))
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
    if covariances == "marginal" or assembled.places is not None:
        return _without_covariances(result, assembled.layout, assembled.places)
    return result


def _in_full(
    assembled: AssembledModel, method: Method, key: Key, covariances: bool
) -> SmoothResult:
    found, single = posterior(assembled, method, key, covariances=covariances), assembled.single
    state, units = found.state, jnp.sqrt(found.smoothed.problem.spread)
    mean = assembled.measured.restored(found.mean)
    cov, Z = state.cov if covariances else None, found.at.system.Z
    result = SmoothResult(
        state=moments(state, False, covariances),
        signal=moments(found.signal, single, covariances),
        mean=linked(moments(mean, single, covariances), found.signal, assembled.measured),
        state_noise=moments(found.state_noise, False, covariances),
        observation_noise=moments(observation_noise(assembled, found), single, covariances),
        ess=found.ess if method.draws else None,
        status=found.status,
        _y=assembled.data,
        _loadings=Loadings(Z, assembled.nan_loadings, state.mean, cov, found.smoothed.drift, units),
    )
    return nan_on_failure(result, found.status)


def _without_covariances(
    result: SmoothResult, layout: Layout, places: Array | None = None
) -> SmoothResult:
    shown = {name: replace(getattr(result, name), cov=None) for name in MOMENTS}
    shares = as_shares(cast(Loadings, result._loadings), signal_groups(layout), places)
    return replace(result, **shown, _loadings=shares)


def _marginally(assembled: AssembledModel, method: Method) -> SmoothResult:
    (at, mode), groups = approximation(assembled, method.expected), signal_groups(assembled.layout)
    found, observations, system = (
        smooth_variances(at.system, at.y, groups),
        assembled.observations,
        at.system,
    )
    signal = found.signal(system.Z, system.d, assembled.undefined_signal)
    mean, noise, single = (
        observations.through("mean", signal),
        found.observation_noise,
        assembled.single,
    )
    if not assembled.gaussian:
        seen, variance = (
            ~jnp.isnan(assembled.y),
            observations.through("conditional_variance", signal).mean,
        )
        error = jnp.where(seen, assembled.y - mean.mean, 0)
        noise = DiagonalNormal(
            error, jnp.where(seen, mean.variance, variance), ~seen & mean.undetermined
        )
    status, units = first_failure(mode.status, found.status), jnp.sqrt(found.problem.spread)
    places = (
        np.arange(len(system.a1), dtype=np.int32) if assembled.places is None else assembled.places
    )
    each = (x[:, None] for x in (*found.state[:2], found.drift))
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
        _loadings=Shares._make(
            (system.Z, assembled.nan_loadings, *each, units, places[None], groups, found.parts)
        ),
    )
    return nan_on_failure(result, status)


def _joined(each: SmoothResult, places: Places) -> SmoothResult:
    """The result for a panel, from those of its members."""
    own, status = cast(Shares, each._loadings), worst(jnp.asarray(each.status))
    over_time = jax.tree.map(as_series, (*own[:5], own.parts))
    shown = {x: jax.tree.map(as_series, getattr(each, x)) for x in MOMENTS if "state" not in x}
    if (link := shown["mean"]._link) is not None:
        link = replace(link, observations=replace(link.observations, width=len(places.states)))
        shown["mean"] = replace(shown["mean"], _link=link)
    for name, where in (("state", places.states), ("state_noise", places.disturbances)):
        shown[name] = jax.tree.map(functools.partial(placed, places=where), getattr(each, name))
    shares = Shares._make(
        (*over_time[:5], own.units[:, 0], own.places[:, 0], own.groups[0], over_time[5])
    )
    result = replace(each, **shown, status=status, _y=as_series(each._y), _loadings=shares)
    return nan_on_failure(result, status)
