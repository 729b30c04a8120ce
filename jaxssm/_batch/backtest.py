"""`backtest`: rolling-origin evaluation of forecasts."""

import functools
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._fitting.arguments import make_task, read_settings
from .._fitting.objective import Objective, Task
from .._fitting.optimum import Settings, search
from .._fitting.padded import General
from .._inference.evaluation import passes
from .._inference.execution import in_general
from .._inference.one_step import forward_steps
from .._inference.origins import from_origin
from .._inference.posterior import Window
from .._inference.requests import Request
from .._inference.routes import Account
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series
from .._jax.control import map_rows
from .._jax.trees import Key, Tensor, is_traced, leading, namespace, replace
from .._jax.waiting import waiting
from .._kalman.filtering import Filtered
from .._model.assembly import AssembledModel, assemble
from .._model.binding import bind
from .._model.forms import Form
from .._model.models import AnyModel
from .._model.patches import with_future
from .._model.specialising import specialised
from .._verbs.forecast import ahead, forecast_job
from .._verbs.prediction import as_prediction, read_request
from .._verbs.result_labels import ResultLabels
from .backtest_result import Backtest
from .chunks import Schedule, gather
from .per_series import model_of
from .pooling import Item, fit_one, fit_pooled, footprint
from .scoring import Forecasting, Row, own_key, read_origins, row_of, scored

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
    period: int = 1,
    level: Level = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    information: str = "observed",
) -> Backtest:
    """Forecast from a moving origin, with the same programs for all origins.

    A model with unknowns is fitted anew at each origin, without draws. One that has none takes a
    single forward pass under expectation propagation. Inputs keep their actual values over the
    horizon. For many series, see `Fits.backtest`.

    Args:
        model: With or without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        steps: The horizon.
        first: How many time points the first forecast sees. By default, half of them. If it is
            negative, it counts from the end.
        every: The distance between origins.
        period: The lag of the naive forecast whose errors scale `mase` and `msis`.
        level: As in `forecast`, like the remaining arguments.
    """
    if is_traced((model, y)):
        raise TypeError("backtest cannot be traced. Under jit or vmap, use fit and forecast.")
    bound, steps = bind(model, y, unknowns=True), to_count(steps, "steps", 1)
    origins, period = read_origins(len(bound.y), first, every), to_count(period, "period", 1)
    request, key = read_request(model, None, draws=draws, key=key, information=information)
    task, _ = make_task(model, bound, None, None, (0, None, True, information, None))
    asked = steps, request, read_level(level), key
    shared = task, read_settings(task, bound, None, 1000, None), *asked
    with waiting("backtest"):
        forward = task.propagated and not (task.init or request.method.draws)
        found = specialised(_in_one_pass, bound, origins, *asked)[0] if forward else None
        # After a failure, only each origin alone can tell whether it came before that.
        if found is None or np.any(found.status):
            schedule = Schedule(footprint=functools.partial(footprint, task))
            found = _in_general(shared, origins) or gather(_from_origin, shared, origins, schedule)
    labels = ResultLabels(data=bound.labels)
    return scored(found, origins, bound.y, period, asked, labels)


def _in_one_pass(
    assembled: AssembledModel,
    origins: Int[Array, " origins"],
    steps: int,
    request: Request,
    level: Tensor,
    key: Key,
) -> Row:
    passed, longer = forward_steps(assembled), assembled.lengthened(steps)

    def one(t: Int[Array, ""]) -> Row:
        origin = cast(Filtered, passed.exact).origin(t)
        found = from_origin(longer, origin, request, Window(t, steps), level, own_key(key, t))
        return row_of(
            as_prediction(found._replace(status=passed.status), request, level, assembled.data), 0
        )

    return map_rows(one, origins)


def _past(task: Task, origin: Tensor | np.integer) -> Task:
    xp = namespace(task.y, origin)
    past = (xp.arange(len(task.y)) < origin).reshape(-1, *(1,) * (task.y.ndim - 1))
    return replace(task, y=xp.where(past, task.y, np.nan))


def _from_origin(shared: Shared, origin: Int[Array, ""]) -> Row:
    task, settings, steps, request, level, key = shared
    task, model, status = _past(task, origin), cast(Form, task.model), jnp.int32(0)
    if task.init:
        optimum = search(objective := Objective(task), settings)
        model, status = objective.model(optimum.values), optimum.status
    assembled = assemble(model, task.y).lengthened(steps)
    return row_of(
        ahead(assembled, Window(origin, steps), request, level, own_key(key, origin)), status
    )


def _in_general(shared: Shared, origins: np.ndarray) -> Row | None:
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
        assembled = surface.stage(surface.space.start if optimum is None else optimum.x).assembled
        job = forecast_job(model, int(origin), steps, request, level, own_key(key, origin))
        found = in_general(job, assembled, surface.sizes, steps)
        rows.append(row_of(found, np.int32(0) if optimum is None else optimum.status))
    return Row._make(map(np.array, zip(*rows, strict=True)))


def backtest_batch(
    task: Task,
    settings: Settings,
    items: Item,
    schedule: Schedule,
    origins: Int[np.ndarray, "batch origins"],
    asked: Forecasting,
) -> Row:
    """The forecasts of a batch, from one origin of all its series at a time."""
    rows, y = [], items["y"]
    for origin in origins.T:
        seen = np.where(origin > 0, origin, items["length"]).astype(items["length"].dtype)
        # A series without this origin has none of its data in a pooled fit.
        past = leading(np.arange(y.shape[1]) < origin[:, None], y.ndim)
        own = {**items, "y": np.where(past, y, np.nan), "length": seen}
        if task.pooling is None:
            optimum = gather(fit_one, (task, settings), own, schedule)
        elif (found := fit_pooled(task, settings, own, schedule))[1]:
            raise KeyboardInterrupt
        else:
            optimum = found[0]
        own |= {"values": optimum.values, "status": optimum.status}
        rows.append(gather(_of_member, (task, asked), own, schedule))
    return jax.tree.map(lambda *each: np.stack(each, axis=1), *rows)


def _of_member(shared: tuple[Task, Forecasting], item: Item) -> Row:
    (steps, request, level, key), origin = shared[1], item["length"]
    assembled = assemble(model_of(shared, item), item["y"]).lengthened(steps)
    found = ahead(assembled, Window(origin, steps), request, level, own_key(key, origin))
    return row_of(found, item["status"])
