"""Define `forecast`, which predicts the time points that follow the data."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.extras import Index
from .._inference.bands import from_filter, from_posterior
from .._inference.execution import run
from .._inference.footprint import prediction_storage
from .._inference.one_step import Resumption, resumed
from .._inference.origins import from_origin, origin_of
from .._inference.posterior import Window
from .._inference.requests import Request
from .._inference.routes import Work
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series, Table
from .._inputs.series import horizon_labels, wanted_times
from .._jax.trees import Key, Tensor, replace
from .._kalman.filtering import Filtered
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel
from .._model.models import AnyModel
from .._model.naming import select_states
from .._model.patches import Patch, with_future
from .._model.reader import Reader
from .filter import FilterResult, bind_after, resumption
from .forecast_context import ForecastContext, context_from_families, rates_before
from .options import read_steps
from .partial_signal import check_components
from .prediction import Prediction, as_prediction, checked_forecast, prediction_labels, read_request
from .result import finish
from .result_labels import ResultLabels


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
        components: Build the signal from only these components or named states. Under a link or
            a Box-Cox power other than the logarithm, a part without the level needs the target
            `"signal"`.
        cumulative: Predict the running total over the horizon. One that is not normal is
            simulated, with `key` or else with a fixed one.
        draws: How many importance draws a non-Gaussian model gets. By default none, except
            4000 for Laplace's method with a key.
        key: Needed for draws, and for non-Gaussian observations.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        start: A result of `filter` that y continues. Then y may be empty.
        throw: When called eagerly, raise on a bad status instead of returning it.

    Returns:
        The mean, median, standard deviation and interval at each of the time points. If they are
        absurd beside the data, `.doubtful` is True and an eager call warns.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(variance=1469.0), ssm.Gaussian(15099.0))
        print(ssm.forecast(model, ssm.datasets.nile()["flow"], 3).upper)
        ```
    """
    bound = bind_after(model, y, start, empty=True)
    request, key = read_request(
        model,
        select_states(bound, components),
        target=target,
        cumulative=cumulative,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
    )
    horizon = read_horizon(bound, steps, future)
    result = forecast_bound(bound, horizon, request, read_level(level), key, start, throw)
    return checked_forecast(result, unestimated=np.zeros(bound.p, bool))


class Horizon(NamedTuple):
    """The time points after the data.

    Attributes:
        steps: How many there are.
        times: Their labels.
        patches: The values of the model's inputs over them.
    """

    steps: int
    times: Index | range
    patches: dict[int, Patch]


def read_horizon(bound: BoundModel, steps: int, future: Table | None) -> Horizon:
    """Check `steps` and `future`, and label the time points that follow the data."""
    steps = read_steps(steps, bound.p)
    labels = bound.labels
    times = horizon_labels(labels, len(bound.y), steps)
    reader = Reader(bound.source, bound.p, labels.series, "future", complete=True)
    patches = reader.read(future, steps, wanted_times(labels, times))
    return Horizon(steps=steps, times=times, patches=patches)


def forecast_bound(
    bound: BoundModel,
    horizon: Horizon,
    request: Request,
    level: Tensor,
    key: Key,
    start: FilterResult | None = None,
    throw: bool = True,
) -> Prediction:
    """Forecast a bound model, once the arguments of `forecast` have been read.

    The caller passes the result to `checked_forecast`, once its numbers are final.
    """
    check_components(bound, request)
    n = len(bound.y)
    resume_from = resumption(start, request.method)
    model, y = with_future(bound.model, bound.y, horizon.patches, n, horizon.steps)
    separable = key is None and resume_from is None
    storage = prediction_storage(request, key, horizon.steps)
    work = Work("forecast", model, y, request.method, separable=separable, storage=storage)
    window = Window(start=n, size=horizon.steps)
    result, _ = run(work, forecast_window, window, request, level, key, resume_from)
    if start is not None:
        context = cast(ForecastContext, result._context)
        result = replace(result, _context=context._replace(earlier_rates=rates_before(start)))
    labels = ResultLabels(data=bound.labels, horizon=horizon.times)
    labels = prediction_labels(labels, bound.model, request)
    return finish(replace(result, _y=bound.y), labels, throw, request.method.draws)


def forecast_window(
    assembled: AssembledModel,
    window: Window,
    request: Request,
    level: Tensor,
    key: Key,
    start: Resumption | None = None,
) -> Prediction:
    """Forecast a window in and after which y is missing. This runs within a compiled program."""
    if start is not None:
        assembled, one_step = resumed(assembled, request.method, start)
        if request.cumulative:
            origin = cast(Filtered, one_step.forward_pass).origin(window.start)
            band = from_origin(assembled, origin, request, window, level, key)
            band = band._replace(status=one_step.status)
        else:
            band = from_filter(assembled, one_step, request, window, level, key)
    elif request.cumulative and not request.method.draws:
        origin, status = origin_of(assembled, request, window)
        band = from_origin(assembled, origin, request, window, level, key)
        band = band._replace(status=status)
    else:
        band = from_posterior(assembled, request, window, level, key, ahead=True)
    context = context_from_families(assembled, window, request, band)
    band = request.on_usual_scale(band, assembled, window)
    return replace(as_prediction(band, request, level, assembled.data), _context=context)
