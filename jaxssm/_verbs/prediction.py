"""`forecast` and `predict`."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._base.gaussians import Normal
from .._base.labels import choose
from .._base.linalg import diagonal_matrix
from .._base.memory import reserve
from .._base.programs import program
from .._base.status import Status, first_failure
from .._model.binding import bind
from .._model.calendar import following
from .._model.conversion import as_columns
from .._model.leaves import component_names
from .._model.models import AnyModel
from .._model.naming import series_names
from .._model.patches import Patch, Reader, splice
from .._model.resolution import Resolved, resolve
from .._model.values import to_count
from .._nongaussian.filtering import OneStep, gaussian_steps
from .._nongaussian.posterior import Window, before
from .common import (
    finish,
    is_gaussian,
    read_key,
    read_level,
    read_method,
    reserve_covariances,
    reserve_gains,
    void_if_failed,
)
from .filtering import FilterResult, bind_after, resumed, resumption
from .intervals import DEFAULT_DRAWS, TARGETS, Band, Request, band, from_normal
from .results import Result


class Prediction(Result):
    """Predictions with pointwise intervals, each shaped like the rows of y that they are for.

    Attributes:
        mean: NaN where the data do not determine it.
        std: Infinite there.
        lower: The lower end of the interval.
        upper: The upper end.
        level: Its coverage.
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    level: Array
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)


def read_request(
    model: AnyModel, target: str, components: Any, draws: int | None, key: Any, antithetic: bool
) -> tuple[Request, Any]:
    """What is to be predicted, and the key if that needs one."""
    choose("target", target, TARGETS)
    draws = (0 if key is None else DEFAULT_DRAWS) if draws is None else draws
    method, used = read_method(model, draws, key, antithetic)
    if target == "observation" and not is_gaussian(model):
        if key is None:
            raise ValueError(
                "Intervals for non-Gaussian observations are simulated, and need a key. Pass "
                "key=jax.random.key(0), or target='mean' for a result without simulation."
            )
        used = read_key(key, "Simulating observations")
    if components is not None:
        names = component_names(model)
        components = [components] if isinstance(components, str) else list(components)
        for name in components:
            choose("component", name, names)
        components = tuple(sorted({names.index(name) for name in components}))
    return Request(target, method, components), used


def forecast(
    model: AnyModel,
    y: Any,
    steps: int,
    *,
    future: Mapping[str, Any] | None = None,
    target: str = "observation",
    level: float = 0.95,
    components: str | Sequence[str] | None = None,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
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
        level: The coverage of the intervals.
        components: Build the signal from only these components.
        draws: How many importance draws a non-Gaussian model gets: by default 4000 with a key
            and 0, the Laplace approximation, without.
        key: Needed for draws, and for non-Gaussian observations.
        antithetic: Balance the draws in location and scale.
        start: A result of `filter` that y continues. Then y may be empty.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound, steps = bind_after(model, y, start, empty=True), to_count(steps, "steps", 1)
    request, key = read_request(model, target, components, draws, key, antithetic)
    labels, n = bound.labels, len(bound.y)
    known = labels["index"] if n else labels["past"]
    index = following(known, n + (labels["offset"] or 0), steps)
    reader = Reader(bound.source, bound.p, labels["series"], "future", complete=True)
    patches = reader.read(future, steps, index)
    arguments = patches, steps, request, read_level(level), key
    result = ahead(bound.model, bound.y, *arguments, None, resumption(start))
    labels = labels.updated(
        series_names=series_names(labels, bound.p), horizon=index, target=target
    )
    return finish(result, labels, throw, request.method.draws)


@program
def ahead(
    model: AnyModel,
    y: Array,
    patches: dict[int, Patch],
    steps: int,
    request: Request,
    level: Any,
    key: Any,
    length: Array | None = None,
    start: Any = None,
) -> Prediction:
    """`forecast`, for a model that is bound to its data. y is padding from `length` on."""
    origin = len(y) if length is None else length
    extended = jnp.pad(as_columns(y), ((0, steps), (0, 0)), constant_values=jnp.nan)
    resolved = resolve(splice(model, extended.shape[1], patches, origin, len(extended)), extended)
    reserve_gains(resolved)
    window = Window(origin, steps)
    if start is None:
        found = band(resolved, request, window, level, key, ahead=True)
    else:
        found = _from_filter(resolved, resumed(resolved, start), request, window, level)
    return _prediction(found, request, level, y)


def predict(
    model: AnyModel,
    y: Any,
    *,
    filtered: bool = False,
    target: str = "observation",
    level: float = 0.95,
    components: str | Sequence[str] | None = None,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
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
    request, key = read_request(model, target, components, draws, key, antithetic)
    result = _predict(bound.model, bound.y, request, read_level(level), key, bool(filtered))
    labels = bound.labels.updated(series_names=series_names(bound.labels, bound.p), target=target)
    return finish(result, labels, throw, request.method.draws)


@program
def _predict(
    model: AnyModel, y: Array, request: Request, level: Any, key: Any, filtered: bool
) -> Prediction:
    resolved, everything = resolve(model, as_columns(y)), Window(0, len(y))
    reserve_covariances(resolved, "Predicting", "Use smooth(..., covariances=False) for means.")
    if not filtered:
        remedy = "Use fewer draws, or smooth, whose memory does not grow with them."
        reserve(4 * request.method.draws * y.size, resolved.y.dtype, "These intervals", remedy)
        found = band(resolved, request, everything, level, key, ahead=False)
    elif resolved.gaussian:
        found = _from_filter(resolved, gaussian_steps(resolved), request, everything, level)
    else:
        found = _from_each_past(resolved, request, level, key)
    return _prediction(found, request, level, y)


def _from_filter(
    resolved: Resolved, steps: OneStep, request: Request, window: Window, level: Any
) -> Band:
    signal = steps.signal
    if request.components is not None and steps.exact is not None:
        states = resolved.layout.mask(request.components)[None, None]
        signal = steps.exact.part(jnp.where(states, resolved.system.Z, 0))
        absent = jnp.any(resolved.absent & states, axis=2)
        signal = signal._replace(undetermined=signal.undetermined | absent)
    observations = resolved.observations.rows(*window)
    found = from_normal(window.cut(signal), observations, request.target, level, None)
    return found._replace(status=steps.status)


def _from_each_past(resolved: Resolved, request: Request, level: Any, key: Any) -> Band:
    """One-step predictions of a non-Gaussian model. A past without a mode predicts nothing."""

    def one(t: Array) -> Band:
        now = None if key is None else jax.random.fold_in(key, t)
        return band(before(resolved, t), request, Window(t, 1), level, now, ahead=True)

    each = lax.map(one, jnp.arange(len(resolved.y)))
    lost, zero = each.status == Status.NO_MODE.value, jnp.zeros_like(resolved.y)
    nothing = Normal(zero, diagonal_matrix(zero), jnp.ones(zero.shape, bool))
    target = "mean" if request.target == "observation" else request.target
    unknown = from_normal(nothing, resolved.observations, target, level, None)
    shown = (
        jnp.where(lost[:, None], a, b[:, 0]) for a, b in zip(unknown[:4], each[:4], strict=True)
    )
    status = first_failure(resolved.status, jnp.max(jnp.where(lost, 0, each.status)))
    return Band._make((*shown, jnp.where(lost, request.method.draws, each.ess), status))


def _prediction(found: Band, request: Request, level: Any, y: Array) -> Prediction:
    arrays = void_if_failed(found[:4], found.status)
    mean, std, lower, upper = (x[:, 0] if y.ndim == 1 else x for x in arrays)
    ess = found.ess if request.method.draws else None
    return Prediction(
        mean, std, lower, upper, jnp.asarray(level, found.mean.dtype), ess, found.status, y
    )
