"""`forecast` and `predict`."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.extras import Index
from .._base.gaussians import Marginal
from .._base.labels import Labels, choose
from .._base.loops import map_times
from .._base.memory import reserve
from .._base.status import Status, first_failure
from .._base.trees import Key, Tensor, leading, replace
from .._binding.binding import Bound, bind
from .._binding.patches import Patch, with_future
from .._binding.reader import Reader
from .._families.gaussian import has_power
from .._gaussian.filtering import Filtered
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series, Table
from .._inputs.series import horizon, wanted
from .._large.panels import Places, as_series, worst
from .._model.models import AnyModel
from .._nongaussian.evaluation import passes
from .._nongaussian.filtering import forward_steps, is_forward, predicted_signal
from .._nongaussian.posterior import Window, before
from .._predictive.bands import band, from_filter, from_normal
from .._predictive.origins import from_origin, origin_of
from .._predictive.requests import DEFAULT_DRAWS, TARGETS, Band, Request
from .._resolution.memory import reserve_covariances, reserve_gains
from .._resolution.naming import series_names, states_of
from .._resolution.padding import Sizes, length_class
from .._resolution.resolution import Resolved
from .._results.filtered import FilterResult
from .._results.prediction import Prediction
from .._results.result import finish, void_if_failed
from .._structure.forms import Form, is_gaussian, is_propagated
from .options import read_key, read_method
from .resuming import Resumption, bind_after, padded_resumption, resumed, resumption
from .running import Job, run

_AXES = {"level": "."}


def read_request(
    model: Form,
    states: np.ndarray | None,
    *,
    target: str = "observation",
    cumulative: bool = False,
    draws: int | None = None,
    key: Key = None,
    antithetic: bool = True,
    information: str = "observed",
) -> tuple[Request, Key]:
    """What is to be predicted, and the key if that needs one."""
    choose("target", target, TARGETS)
    if draws is None:
        draws = 0 if key is None or is_propagated(model) else DEFAULT_DRAWS
    method, used = read_method(model, draws, key, antithetic, information)
    if target == "observation" and not is_gaussian(model):
        if key is None:
            raise ValueError(
                "Intervals for non-Gaussian observations are simulated, and need a key. Pass "
                "key=jax.random.key(0), or target='mean' for a result without simulation."
            )
        used = read_key(key, "Simulating observations")
    elif cumulative and target != "signal" and (has_power(model.family) or not is_gaussian(model)):
        used = jax.random.key(0) if key is None else read_key(key, "Simulating totals")
    return Request(target, method, states, bool(cumulative)), used


def forecast(
    model: AnyModel,
    y: Series,
    steps: int,
    *,
    future: Table | None = None,
    target: str = "observation",
    level: Level = 0.95,
    components: str | Sequence[str] | None = None,
    cumulative: bool = False,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    start: FilterResult | None = None,
    throw: bool = True,
) -> Prediction:
    """Predict the time points that follow the data.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        steps: How many time points.
        future: Values over the horizon, by name, for the regressors and for every family
            parameter or matrix that varies in time. A number is held constant.
        target: `"signal"`, `"rate"` (the inverse link, without exposure or trials), `"mean"`
            (E[y | signal]) or `"observation"`.
        level: The coverage of the intervals. With a list, `lower` and `upper` get a last axis
            for the levels.
        components: Build the signal from only these components or named states.
        cumulative: Predict the running total over the horizon. One that is not normal is
            simulated, with `key` or else with a fixed one.
        draws: How many importance draws a non-Gaussian model gets. By default none, except
            4000 for Laplace's method with a key.
        key: Needed for draws, and for non-Gaussian observations.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        start: A result of `filter` that y continues. Then y may be empty.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind_after(model, y, start, empty=True)
    request, key = read_request(
        model,
        states_of(bound, components),
        target=target,
        cumulative=cumulative,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
    )
    return forecast_bound(
        bound, read_horizon(bound, steps, future), request, read_level(level), key, start, throw
    )


class Horizon(NamedTuple):
    """The time points after the data: how many, their labels, and the inputs over them."""

    steps: int
    times: Index | range
    patches: dict[int, Patch]


def read_horizon(bound: Bound, steps: int, future: Table | None) -> Horizon:
    """A checked horizon."""
    steps, labels = to_count(steps, "steps", 1), bound.labels
    index = horizon(labels, len(bound.y), steps)
    reader = Reader(bound.source, bound.p, labels["series"], "future", complete=True)
    return Horizon(steps, index, reader.read(future, steps, wanted(labels, index)))


def described(labels: Labels, model: Form, request: Request) -> Labels:
    """The labels of a prediction."""
    skewed = has_power(model.family) and request.target != "signal"
    return labels.updated(
        target=request.target, cumulative=request.cumulative or None, skewed=skewed or None
    )


def forecast_bound(
    bound: Bound,
    later: Horizon,
    request: Request,
    level: Tensor,
    key: Key,
    start: FilterResult | None = None,
    throw: bool = True,
) -> Prediction:
    """`forecast`, once its arguments have been read."""
    n, after = len(bound.y), resumption(start, request.method)
    longer, y = with_future(bound.model, bound.y, later.patches, n, later.steps)
    job = forecast_job(bound.model, n, later.steps, request, level, key, after)
    result = replace(run(job, bound._replace(model=longer, y=y))[0], _y=bound.y)
    labels = bound.labels.updated(
        series_names=series_names(bound.labels, bound.p), horizon=later.times
    )
    return finish(result, described(labels, bound.model, request), throw, request.method.draws)


def forecast_job(
    model: Form,
    origin: int,
    steps: int,
    request: Request,
    level: Tensor,
    key: Key,
    start: Resumption | None = None,
) -> Job:
    """The job of forecasting from `origin`, for a model whose y is missing from there on."""

    def general(sizes: Sizes) -> tuple[PyTree, ...]:
        # A simulation pays for each step of its window, and anything else can take them all.
        window = Window(np.int32(origin), sizes.rows if key is None else length_class(steps, 64))
        return window, request.padded(sizes), level, key, padded_resumption(start, sizes)

    arguments = Window(origin, steps), request, level, key, start
    cost, join = passes(model, request.method), _joined if key is start is None else None
    return Job("forecast", ahead, arguments, _AXES, steps, cost, general, join)


def ahead(
    resolved: Resolved,
    window: Window,
    request: Request,
    level: Tensor,
    key: Key,
    start: Resumption | None = None,
) -> Prediction:
    """The forecast for a window, in and after which y is missing."""
    reserve_gains(resolved)
    if start is not None:
        steps = resumed(resolved, start)
        if request.cumulative:
            origin = cast(Filtered, steps.exact).origin(window.start)
            found = from_origin(resolved, origin, request, window, level, key)._replace(
                status=steps.status
            )
        else:
            found = from_filter(resolved, steps, request, window, level, key)
    elif request.cumulative and not request.method.draws:
        origin, status = origin_of(resolved, request, window)
        found = from_origin(resolved, origin, request, window, level, key)._replace(status=status)
    else:
        found = band(resolved, request, window, level, key, ahead=True)
    return as_prediction(found, request, level, resolved.data)


def predict(
    model: AnyModel,
    y: Series,
    *,
    filtered: bool = False,
    target: str = "observation",
    level: Level = 0.95,
    components: str | Sequence[str] | None = None,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    throw: bool = True,
) -> Prediction:
    """Predict within the sample. An observation is a new one, with noise of its own.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        filtered: Predict each time point from the data before it, instead of from all.
        target: As in `forecast`, like the remaining arguments.
    """
    bound = bind(model, y)
    request, key = read_request(
        model,
        states_of(bound, components),
        target=target,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
    )
    options = read_level(level), key, bool(filtered)
    cost = passes(model, request.method, len(bound.y) if filtered else 1)
    job = Job("predict", _predict, (request, *options), _AXES, passes=cost)
    alone = key is None and not (filtered and (components is not None or is_propagated(model)))
    job = job._replace(join=_joined if alone else None)
    result, _ = run(job._replace(general=lambda sizes: (request.padded(sizes), *options)), bound)
    labels = bound.labels.updated(series_names=series_names(bound.labels, bound.p))
    return finish(result, described(labels, model, request), throw, request.method.draws)


def _predict(
    resolved: Resolved, request: Request, level: Tensor, key: Key, filtered: bool
) -> Prediction:
    y, everything = resolved.data, Window(0, len(resolved.y))
    simple = filtered and resolved.gaussian and request.states is None
    if request.method.draws or (filtered and not simple):
        reserve_covariances(resolved, "Predicting", "Use smooth(..., covariances='marginal').")
    if not filtered:
        remedy = "Use fewer draws, or smooth, whose memory does not grow with them."
        reserve(4 * request.method.draws * y.size, resolved.y.dtype, "These intervals", remedy)
        found = band(resolved, request, everything, level, key, ahead=False)
    elif simple:
        signal, status = predicted_signal(resolved)
        found = from_normal(signal, resolved.measured, request, level, None)
        found = found._replace(status=status)
    elif is_forward(resolved, request.method):
        found = from_filter(resolved, forward_steps(resolved), request, everything, level, key)
    else:
        found = _from_each_past(resolved, request, level, key)
    return as_prediction(found, request, level, y)


def _from_each_past(resolved: Resolved, request: Request, level: Tensor, key: Key) -> Band:
    """One-step predictions of a non-Gaussian model. A past without a mode predicts nothing."""

    def one(t: Array) -> Band:
        now = None if key is None else jax.random.fold_in(key, t)
        return band(before(resolved, t), request, Window(t, 1), level, now, ahead=True)

    each = map_times(one, len(resolved.y), resolved.system.steps)
    lost, zero = each.status == Status.NO_MODE.value, jnp.zeros_like(resolved.y)
    nothing = Marginal(zero, zero, jnp.ones(zero.shape, bool))
    target = "mean" if request.target == "observation" else request.target
    unknown = from_normal(nothing, resolved.measured, replace(request, target=target), level, None)
    shown = (
        jnp.where(leading(lost, a.ndim), a, b[:, 0])
        for a, b in zip(unknown.arrays, each.arrays, strict=True)
    )
    status = first_failure(resolved.status, jnp.max(jnp.where(lost, 0, each.status)))
    return Band._make((*shown, jnp.where(lost, request.method.draws, each.ess), status))


def as_prediction(found: Band, request: Request, level: Tensor, y: Array) -> Prediction:
    """The public result, without labels."""
    arrays = void_if_failed(found.arrays, found.status)
    mean, std, lower, upper, median = (x[:, 0] if y.ndim == 1 else x for x in arrays)
    ess, level = found.ess if request.method.draws else None, jnp.asarray(level, mean.dtype)
    return Prediction(mean, std, lower, upper, level, ess, found.status, y, median)


def _joined(each: Prediction, _: Places) -> Prediction:
    """The prediction for a panel, from those of its members."""
    status, names = worst(jnp.asarray(each.status)), Band._fields[:5]
    arrays = void_if_failed({name: as_series(getattr(each, name)) for name in names}, status)
    return replace(each, **arrays, level=each.level[0], status=status, _y=as_series(each._y))
