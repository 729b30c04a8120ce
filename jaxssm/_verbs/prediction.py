"""`forecast` and `predict`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.gaussians import Marginal
from .._base.labels import choose
from .._base.loops import map_times
from .._base.memory import reserve
from .._base.status import Status, first_failure
from .._base.trees import Key, Tensor, leading, replace
from .._binding.binding import bind
from .._binding.patches import with_future
from .._binding.reader import Reader
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series, Table
from .._inputs.series import horizon, wanted
from .._large.panels import Places, as_series, worst
from .._model.models import AnyModel
from .._nongaussian.filtering import OneStep, gaussian_steps, predicted_signal
from .._nongaussian.laplace import passes
from .._nongaussian.posterior import Window, before
from .._resolution.memory import reserve_covariances, reserve_gains
from .._resolution.naming import series_names, states_of
from .._resolution.padding import Sizes, length_class
from .._resolution.resolution import Resolved
from .._results.filtered import FilterResult
from .._results.prediction import Prediction
from .._results.result import finish, void_if_failed
from .._structure.forms import Form, is_gaussian
from .intervals import DEFAULT_DRAWS, TARGETS, Band, Request, band, from_normal
from .options import read_key, read_method
from .resuming import Resumption, bind_after, padded_resumption, resumed, resumption
from .running import Job, run

_AXES = {"level": "."}


def read_request(
    model: Form,
    target: str,
    states: np.ndarray | None,
    draws: int | None,
    key: Key,
    antithetic: bool,
    information: str,
) -> tuple[Request, Key]:
    """What is to be predicted, and the key if that needs one."""
    choose("target", target, TARGETS)
    draws = (0 if key is None else DEFAULT_DRAWS) if draws is None else draws
    method, used = read_method(model, draws, key, antithetic, information)
    if target == "observation" and not is_gaussian(model):
        if key is None:
            raise ValueError(
                "Intervals for non-Gaussian observations are simulated, and need a key. Pass "
                "key=jax.random.key(0), or target='mean' for a result without simulation."
            )
        used = read_key(key, "Simulating observations")
    return Request(target, method, states), used


def forecast(
    model: AnyModel,
    y: Series,
    steps: int,
    *,
    future: Table | None = None,
    target: str = "observation",
    level: Level = 0.95,
    components: str | Sequence[str] | None = None,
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
        draws: How many importance draws a non-Gaussian model gets: by default 4000 with a key
            and 0, the Laplace approximation, without.
        key: Needed for draws, and for non-Gaussian observations.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        start: A result of `filter` that y continues. Then y may be empty.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound, steps = bind_after(model, y, start, empty=True), to_count(steps, "steps", 1)
    request, key = read_request(
        model, target, states_of(bound, components), draws, key, antithetic, information
    )
    labels, n = bound.labels, len(bound.y)
    index = horizon(labels, n, steps)
    reader = Reader(bound.source, bound.p, labels["series"], "future", complete=True)
    patches = reader.read(future, steps, wanted(labels, index))
    longer, y = with_future(bound.model, bound.y, patches, n, steps)
    job = forecast_job(model, n, steps, request, read_level(level), key, resumption(start))
    result, _ = run(job, bound._replace(model=longer, y=y))
    result = replace(result, _y=bound.y)
    labels = labels.updated(
        series_names=series_names(labels, bound.p), horizon=index, target=target
    )
    return finish(result, labels, throw, request.method.draws)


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
    if start is None:
        found = band(resolved, request, window, level, key, ahead=True)
    else:
        found = _from_filter(resolved, resumed(resolved, start), request, window, level)
    return _prediction(found, request, level, resolved.data)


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
        model, target, states_of(bound, components), draws, key, antithetic, information
    )
    options = read_level(level), key, bool(filtered)
    cost = passes(model, request.method, len(bound.y) if filtered else 1)
    job = Job("predict", _predict, (request, *options), _AXES, passes=cost)
    alone = key is None and not (filtered and components is not None)
    job = job._replace(join=_joined if alone else None)
    result, _ = run(job._replace(general=lambda sizes: (request.padded(sizes), *options)), bound)
    labels = bound.labels.updated(series_names=series_names(bound.labels, bound.p), target=target)
    return finish(result, labels, throw, request.method.draws)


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
        found = from_normal(signal, resolved.observations, request.target, level, None)
        found = found._replace(status=status)
    elif resolved.gaussian:
        found = _from_filter(resolved, gaussian_steps(resolved), request, everything, level)
    else:
        found = _from_each_past(resolved, request, level, key)
    return _prediction(found, request, level, y)


def _from_filter(
    resolved: Resolved, steps: OneStep, request: Request, window: Window, level: Tensor
) -> Band:
    signal = steps.signal.marginal
    if (states := request.chosen(resolved)) is not None and steps.exact is not None:
        signal = steps.exact.part(jnp.where(states, resolved.system.Z, 0)).marginal
        absent = jnp.any(resolved.absent & states, axis=2)
        signal = signal._replace(undetermined=signal.undetermined | absent)
    observations = resolved.observations.rows(*window)
    found = from_normal(window.cut(signal), observations, request.target, level, None)
    return found._replace(status=steps.status)


def _from_each_past(resolved: Resolved, request: Request, level: Tensor, key: Key) -> Band:
    """One-step predictions of a non-Gaussian model. A past without a mode predicts nothing."""

    def one(t: Array) -> Band:
        now = None if key is None else jax.random.fold_in(key, t)
        return band(before(resolved, t), request, Window(t, 1), level, now, ahead=True)

    each = map_times(one, len(resolved.y), resolved.system.steps)
    lost, zero = each.status == Status.NO_MODE.value, jnp.zeros_like(resolved.y)
    nothing = Marginal(zero, zero, jnp.ones(zero.shape, bool))
    target = "mean" if request.target == "observation" else request.target
    unknown = from_normal(nothing, resolved.observations, target, level, None)
    shown = (
        jnp.where(leading(lost, a.ndim), a, b[:, 0])
        for a, b in zip(unknown[:4], each[:4], strict=True)
    )
    status = first_failure(resolved.status, jnp.max(jnp.where(lost, 0, each.status)))
    return Band._make((*shown, jnp.where(lost, request.method.draws, each.ess), status))


def _prediction(found: Band, request: Request, level: Tensor, y: Array) -> Prediction:
    arrays = void_if_failed(found[:4], found.status)
    mean, std, lower, upper = (x[:, 0] if y.ndim == 1 else x for x in arrays)
    ess = found.ess if request.method.draws else None
    return Prediction(
        mean, std, lower, upper, jnp.asarray(level, found.mean.dtype), ess, found.status, y
    )


def _joined(each: Prediction, _: Places) -> Prediction:
    """The prediction for a panel, from those of its members."""
    status = worst(jnp.asarray(each.status))
    arrays = (as_series(x) for x in (each.mean, each.std, each.lower, each.upper))
    mean, std, lower, upper = void_if_failed(tuple(arrays), status)
    return Prediction(mean, std, lower, upper, each.level[0], None, status, as_series(each._y))
