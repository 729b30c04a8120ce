"""`backtest`: rolling-origin evaluation of forecasts."""

import functools
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from .._base.trees import Key, Tensor, is_traced, namespace, replace
from .._binding.binding import bind
from .._binding.patches import with_future
from .._compilation.routes import Account
from .._compilation.waiting import waiting
from .._fitting.one import warn_of_failures
from .._fitting.tasks import make_task, read_settings
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series
from .._model.models import AnyModel
from .._nongaussian.laplace import passes
from .._nongaussian.posterior import Window
from .._optimum.general import General
from .._optimum.objective import Objective, Task
from .._optimum.search import Settings, search
from .._resolution.naming import series_names
from .._resolution.resolution import resolve
from .._results.backtest import Backtest
from .._results.prediction import Prediction
from .._results.result import warn_of_weights
from .._structure.forms import Form
from .._verbs.intervals import Request
from .._verbs.prediction import ahead, forecast_job, read_request
from .._verbs.running import in_general
from .chunks import Schedule, gather
from .pooling import footprint

_REPEATS = 10

# The task and its settings, the horizon, the request, the level and the key.
Shared: TypeAlias = tuple[Task, Settings, int, Request, Tensor, Key]


def backtest(
    model: AnyModel,
    y: Series,
    steps: int = 1,
    *,
    first: int | None = None,
    every: int = 1,
    level: Level = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    information: str = "observed",
) -> Backtest:
    """Forecast from a moving origin, with the same programs for all origins.

    A model with unknowns is fitted anew at each origin, by Laplace's method if it is not
    Gaussian. Inputs keep their actual values over the horizon.

    Args:
        model: With or without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        steps: The horizon.
        first: How many time points the first forecast sees. By default, half of them.
        every: The distance between origins.
        level: As in `forecast`, like the remaining arguments.
    """
    if is_traced((model, y)):
        raise TypeError("backtest cannot be traced. Under jit or vmap, use fit and forecast.")
    bound, steps = bind(model, y, unknowns=True), to_count(steps, "steps", 1)
    n = len(bound.y)
    first = max(n // 2, 1) if first is None else to_count(first, "first", 1)
    if first >= n:
        raise ValueError(f"first must be less than the {n} time points of y, but is {first}.")
    origins = np.arange(first, n, to_count(every, "every", 1), dtype=np.int32)
    request, key = read_request(model, "observation", None, draws, key, True, information)
    task, labels = make_task(model, bound, None, None, (0, None, True, information, None))
    shared = (
        task,
        read_settings(task, bound, None, 1000, None),
        steps,
        request,
        level := read_level(level),
        key,
    )
    with waiting("backtest"):
        schedule = Schedule(footprint=functools.partial(footprint, task))
        found = _in_general(shared, origins) or gather(_from_origin, shared, origins, schedule)
    mean, lower, upper, ess, status = found
    warn_of_failures(status, "origins")
    warn_of_weights(ess[status == 0], request.method.draws)
    padding = np.full((steps, *bound.y.shape[1:]), np.nan, mean.dtype)
    actual = np.concatenate([bound.y, padding])[origins[:, None] + np.arange(steps)]
    labels = labels.updated(series_names=series_names(labels, bound.p), level=np.asarray(level))
    return Backtest(origins, mean, lower, upper, actual, status, _labels=labels)


def _past(task: Task, origin: Tensor | np.integer) -> Task:
    xp = namespace(task.y, origin)
    past = (xp.arange(len(task.y)) < origin).reshape(-1, *(1,) * (task.y.ndim - 1))
    return replace(task, y=xp.where(past, task.y, np.nan))


def _own_key(key: Key, origin: Array) -> Key:
    return None if key is None else jax.random.fold_in(key, origin)


def _row(found: Prediction, status: ArrayLike) -> tuple[Array, ...]:
    xp = namespace(found)
    ess = xp.zeros(()) if found.ess is None else found.ess
    return found.mean, found.lower, found.upper, ess, xp.where(status == 0, found.status, status)


def _from_origin(shared: Shared, origin: Int[Array, ""]) -> tuple[Array, ...]:
    task, settings, steps, request, level, key = shared
    task, model, status = _past(task, origin), cast(Form, task.model), jnp.int32(0)
    if task.init:
        optimum = search(objective := Objective(task), settings)
        model, status = objective.model(optimum.values), optimum.status
    resolved = resolve(model, task.y).lengthened(steps)
    return _row(
        ahead(resolved, Window(origin, steps), request, level, _own_key(key, origin)), status
    )


def _in_general(shared: Shared, origins: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """`_from_origin` for each origin on the general route, if the work is small enough."""
    task, settings, steps, request, level, key = shared
    if not (account := Account((shared, origins), _REPEATS)).open:
        return None
    model, y = with_future(cast(Form, task.model), task.y, {}, 0, steps)
    whole = General(task := replace(task, model=model, y=y))
    seconds = passes(model, request.method) * whole.sizes.seconds(len(y))
    seconds += whole.search_seconds(settings) if task.init else 0
    if not account.affords(len(origins) * seconds):
        return None
    rows = []
    for origin in origins:
        surface = General(replace(_past(task, origin), length=origin + np.int32(steps)))
        optimum = search(surface, settings) if task.init else None
        resolved = surface.stage(surface.terrain.start if optimum is None else optimum.x).resolved
        job = forecast_job(model, int(origin), steps, request, level, _own_key(key, origin))
        found = in_general(job, resolved, surface.sizes, steps)
        rows.append(_row(found, np.int32(0) if optimum is None else optimum.status))
    return tuple(map(np.array, zip(*rows, strict=True)))
