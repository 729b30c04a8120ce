"""`backtest`: rolling-origin evaluation of forecasts."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from .._base.status import Status
from .._fitting.arguments import make_objective, read_search_options
from .._fitting.estimation import run_search, search_work
from .._fitting.objective import Objective
from .._fitting.optimum import SearchOptions
from .._inference.approximations import ExpectationPropagation
from .._inference.execution import run
from .._inference.footprint import prediction_storage
from .._inference.one_step import forward_steps
from .._inference.origins import from_origin
from .._inference.posterior import Window
from .._inference.routes import Work, choose_execution, route
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series
from .._jax.control import map_rows
from .._jax.trees import Tensor, extend_rows, is_traced, replace
from .._jax.waiting import waiting
from .._kalman.filtering import Filtered
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel, bind
from .._model.from_unknowns import FromUnknowns
from .._model.models import AnyModel
from .._model.patches import with_future
from .._verbs.forecast import forecast_window
from .._verbs.options import read_method, read_steps
from .._verbs.prediction import as_prediction, read_request
from .._verbs.result_labels import ResultLabels
from .backtest_result import Backtest
from .chunks import Schedule, make_schedule, map_series
from .per_series import Forecasting, OneSeries, forecast_series
from .pooling import fit_pooled
from .runner import BatchProblem, engine_for_batch, fit_each
from .scoring import OriginForecast, key_of_origin, make_backtest, origin_forecast, read_origins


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
    bound = bind(model, y, unknowns=True)
    origins = read_origins(len(bound.y), first, every)
    steps = read_steps(steps, len(origins) * bound.p)
    period = to_count(period, "period", 1)
    request, key = read_request(model, None, draws=draws, key=key, information=information)
    asked = Forecasting(steps, request, read_level(level), key)
    method, _ = read_method(model, information=information, marginal=None)
    objective = make_objective(model, bound, method)
    with waiting("backtest"):
        rows = _in_one_pass(bound, objective, origins, asked)
        if rows is None:
            rows = _origin_by_origin(objective, origins, asked)
    return make_backtest(rows, origins, bound.y, period, asked, ResultLabels(data=bound.labels))


def _in_one_pass(
    bound: BoundModel, objective: Objective, origins: np.ndarray, asked: Forecasting
) -> OriginForecast | None:
    """Forecast from all origins with one forward pass of EP, if the model has no unknowns."""
    method = asked.request.method
    is_ep = isinstance(method.approximation, ExpectationPropagation)
    if objective.unknowns.names or not is_ep or method.draws:
        return None
    storage = prediction_storage(asked.request, asked.key, asked.steps)
    work = Work("backtest", bound.model, bound.y, method, paddable=False, storage=storage)
    rows, _ = run(work, _from_filtered_origins, origins, asked)
    # After a failure, only each origin alone can tell whether it came before that.
    return None if np.any(rows.status) else rows


def _from_filtered_origins(
    assembled: AssembledModel, origins: Int[Array, " origins"], asked: Forecasting
) -> OriginForecast:
    steps, request, level, key = asked
    one_step = forward_steps(assembled, request.method)
    longer = assembled.lengthened(steps)

    def from_time(t: Int[Array, ""]) -> OriginForecast:
        origin = cast(Filtered, one_step.forward_pass).origin(t)
        band = from_origin(longer, origin, request, Window(t, steps), level, key_of_origin(key, t))
        band = band._replace(status=one_step.status)
        return origin_forecast(as_prediction(band, request, level, assembled.data), Status.OK.value)

    return map_rows(from_time, origins)


def _origin_by_origin(
    objective: Objective, origins: np.ndarray, asked: Forecasting
) -> OriginForecast:
    """Treat the origins as a batch, whose series are the data up to each of them."""
    options = read_search_options(objective)
    copies = np.broadcast_to(objective.y, (len(origins), *objective.y.shape))
    series = OneSeries(y=copies, length=origins, inputs=None)
    problem = BatchProblem(replace(objective, y=None), series, options)

    search = search_work("backtest", objective, options)
    posteriors = 1 + (search.evaluations if objective.unknowns.names else 0)
    work = search._replace(
        y=extend_rows(objective.y, len(objective.y) + asked.steps, np.nan),
        posteriors=len(origins) * posteriors,
        evaluations=0,
        final_data=False,
        arguments=(problem, asked),
        storage=prediction_storage(asked.request, asked.key, asked.steps),
    )
    if not choose_execution(work).padded:
        schedule = make_schedule(len(origins), problem.bytes_per_series)
        return _fit_and_forecast(problem, asked, schedule)
    with route("general"):
        rows = [
            _by_plain_calls(problem.objective_of(i), options, asked) for i in range(len(origins))
        ]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *rows)


def _by_plain_calls(
    objective: Objective, options: SearchOptions, asked: Forecasting
) -> OriginForecast:
    """Fit and forecast one series as the verbs do, so that their programs serve."""
    steps, request, level, key = asked
    model = cast(FromUnknowns, objective.unknowns).template
    status: ArrayLike = Status.OK.value
    if objective.unknowns.names:
        execution = choose_execution(search_work("fit", objective, options))
        estimates = run_search(objective, options, execution)
        model = objective.unknowns.fitted_model(model, estimates.fillings)
        status = np.asarray(estimates.optimum.status)
    origin = cast(Array, objective.length)
    work = Work("forecast", *with_future(model, objective.y, {}, 0, steps), request.method)
    window = Window(start=origin, size=steps)
    forecast, _ = run(
        work, forecast_window, window, request, level, key_of_origin(key, origin), None
    )
    return origin_forecast(jax.device_get(forecast), status)


def backtest_batch(
    problem: BatchProblem,
    origins: Int[np.ndarray, "batch origins"],
    asked: Forecasting,
    schedule: Schedule,
) -> OriginForecast:
    """Forecast a batch from one origin of all its series at a time. An origin of 0 sees no data."""
    rows = []
    for lengths in origins.T:
        shortened = problem._replace(series=problem.series._replace(length=lengths))
        rows.append(_fit_and_forecast(shortened, asked, schedule))
    return jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *rows)


def _fit_and_forecast(
    problem: BatchProblem, asked: Forecasting, schedule: Schedule
) -> OriginForecast:
    """Fit each series of a batch to the rows that it may use, and forecast those that follow."""
    unknowns = problem.objective.unknowns
    values: list[Array] = []
    status: Tensor = np.zeros(len(problem.series.length), np.int32)
    if unknowns.names:
        fit_all = fit_pooled if any(unknowns.pooled) else fit_each
        engine = engine_for_batch("backtest", problem, schedule)
        optima, interrupted = fit_all(problem, engine, schedule)
        if interrupted:
            raise KeyboardInterrupt
        values = optima.values
        status = optima.status
    own = problem.series, values, status
    return map_series(_forecast_row, (problem.objective, asked), own, schedule)


def _forecast_row(
    shared: Objective, asked: Forecasting, series: OneSeries, values: list[Array], status: Array
) -> OriginForecast:
    asked = asked._replace(key=key_of_origin(asked.key, jnp.asarray(series.length)))
    return origin_forecast(forecast_series(shared, asked, series, values, None), status)
