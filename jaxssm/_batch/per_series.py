"""What a batch runs for each of its series. Every function here is traced within a chunk."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.axes import AxisNames, map_with_axes
from .._fitting.curvature import Uncertainty
from .._fitting.evaluators import TracedEvaluator
from .._fitting.mixture import Mixing, mixture_forecast
from .._fitting.objective import Calibration, Objective
from .._fitting.optimum import Optimum, SearchOptions, find_optimum
from .._fitting.search.drivers import run_traced
from .._fitting.uncertainty import hessian, uncertainty_by_autodiff
from .._inference.approximations import Method
from .._inference.differenced import ArimaRegression
from .._inference.engines import Engine
from .._inference.posterior import Window
from .._inference.requests import Request
from .._jax.trees import Key, Tensor, numpy_unless_traced, replace, with_trailing_axes
from .._model.assembly import Layout, assemble, in_common_precision
from .._model.forms import Form
from .._model.parameters.space import SearchSpace
from .._model.patches import Patch, with_future
from .._verbs.forecast import forecast_window
from .._verbs.options import Covariances
from .._verbs.prediction import Prediction
from .._verbs.smooth import SmoothResult, smoothed


class OneSeries(NamedTuple):
    """What belongs to one series of a batch, or with a leading axis to each of them.

    Attributes:
        y: Its data, padded to the length of the longest.
        length: How many of those rows it may use.
        inputs: Its own inputs, if the series differ in any.
    """

    y: Tensor
    length: Tensor
    inputs: dict[int, Patch] | None


def objective_for(shared: Objective, series: OneSeries) -> Objective:
    """Complete the objective that a batch shares with the data of one series."""
    xp = numpy_unless_traced(series)
    usable = with_trailing_axes(xp.arange(len(series.y)) < series.length, series.y.ndim)
    return replace(
        shared,
        unknowns=replace(shared.unknowns, inputs=series.inputs),
        y=xp.where(usable, series.y, np.nan),
        length=series.length,
    )


def can_be_differenced(shared: Objective, series: OneSeries) -> Bool[Array, ""]:
    """Return whether a series of an ARIMA model has the likelihood of its differences."""
    objective = objective_for(shared, series)
    model = objective.unknowns.example(len(series.y))
    return ArimaRegression.of(*in_common_precision(model, objective.y)).can_be_differenced()


def calibrate_series(
    shared: Objective, engine: Engine, series: OneSeries, scales: PyTree
) -> tuple[Calibration, SearchSpace]:
    """Calibrate a series, with these scales unless they are None."""
    objective = objective_for(shared, series)
    return (objective if scales is None else objective.with_scales(scales)).calibrate(engine)


def fit_series(
    shared: Objective, engine: Engine, options: SearchOptions, series: OneSeries
) -> Optimum:
    """Search for the optimum of a series."""
    return find_optimum(TracedEvaluator(objective_for(shared, series), engine), options, run_traced)


def refit_series(
    shared: Objective,
    engine: Engine,
    options: SearchOptions,
    series: OneSeries,
    scales: PyTree,
    start: Array,
) -> Optimum:
    """Search for the optimum of a series from one start, in coordinates with these scales."""
    evaluator = TracedEvaluator(objective_for(shared, series).with_scales(scales), engine)
    evaluator.space = evaluator.space.starting_at(start)
    return find_optimum(evaluator, options, run_traced)


def fitted_model(shared: Objective, series: OneSeries, values: list[Array]) -> Form:
    """Return the model of a series with these values for its parameters."""
    return objective_for(shared, series).unknowns.to_model(values, len(series.y))


def hessian_of_series(
    shared: Objective, engine: Engine, series: OneSeries, optimum: Optimum
) -> Float[Array, "size size"]:
    """Compute the Hessian of a series at its optimum."""
    return hessian(objective_for(shared, series), engine, optimum)


def uncertainty_of_series(
    shared: Objective, engine: Engine, series: OneSeries, optimum: Optimum, borrowed: Array | None
) -> Uncertainty:
    """Measure the uncertainty of a series' estimates."""
    return uncertainty_by_autodiff(objective_for(shared, series), engine, optimum, borrowed)


class Forecasting(NamedTuple):
    """What is asked of each forecast of a batch or a backtest."""

    steps: int
    request: Request
    level: Tensor
    key: Key


def forecast_series(
    shared: Objective,
    asked: Forecasting,
    series: OneSeries,
    values: list[Array],
    future: dict[int, Patch] | None,
) -> Prediction:
    """Forecast a series from the last row that it may use."""
    y = objective_for(shared, series).y
    origin = jnp.asarray(series.length)
    model = fitted_model(shared, series, values)
    longer = assemble(*with_future(model, y, future or {}, origin, asked.steps))
    window = Window(origin, asked.steps)
    forecast = forecast_window(longer, window, asked.request, asked.level, asked.key)
    return replace(forecast, _y=y)


def mixture_forecast_of_series(
    shared: Objective,
    engine: Engine,
    asked: Forecasting,
    mixing: Mixing,
    series: OneSeries,
    optimum: Optimum,
    spread: Array,
    future: dict[int, Patch] | None,
) -> Prediction:
    """Forecast a series with the uncertainty of its estimates."""
    plain = forecast_series(shared, asked, series, optimum.values, future)
    objective = objective_for(shared, series)
    return mixture_forecast(objective, engine, optimum, spread, plain, future, mixing)


def smooth_series(
    shared: Objective,
    method: Method,
    key: Key,
    covariances: Covariances,
    series: OneSeries,
    values: list[Array],
) -> tuple[SmoothResult, Layout]:
    """Smooth a series. All that runs over time is NaN past its end."""
    assembled = assemble(fitted_model(shared, series, values), series.y)
    inside = jnp.arange(len(series.y)) < series.length

    def masked(x: Array, axes: AxisNames) -> Array:
        if axes[:1] != ("n",) or len(x) != len(inside) or not eqx.is_inexact_array(x):
            return x
        return jnp.where(with_trailing_axes(inside, x.ndim), x, jnp.nan)

    return map_with_axes(masked, smoothed(assembled, method, key, covariances)), assembled.layout
