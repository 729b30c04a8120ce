"""`forecast`."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from jaxtyping import PRNGKeyArray

from .._base.extras import Index
from .._inference.bands import band, from_filter
from .._inference.execution import run
from .._inference.footprint import reserve_gains
from .._inference.one_step import Resumption, resumed
from .._inference.origins import from_origin, origin_of
from .._inference.posterior import Window
from .._inference.requests import Request
from .._inference.routes import Work
from .._inputs.arrays import to_count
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
from .prediction import Prediction, as_prediction, described, read_request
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
        select_states(bound, components),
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


def read_horizon(bound: BoundModel, steps: int, future: Table | None) -> Horizon:
    """A checked horizon."""
    steps, labels = to_count(steps, "steps", 1), bound.labels
    index = horizon_labels(labels, len(bound.y), steps)
    reader = Reader(bound.source, bound.p, labels.series, "future", complete=True)
    return Horizon(steps, index, reader.read(future, steps, wanted_times(labels, index)))


def forecast_bound(
    bound: BoundModel,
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
    separable = key is None and after is None
    work = Work("forecast", longer, y, request.method, separable=separable)
    result, _ = run(work, ahead, Window(n, later.steps), request, level, key, after)
    result = replace(result, _y=bound.y)
    labels = ResultLabels(data=bound.labels, horizon=later.times)
    return finish(result, described(labels, bound.model, request), throw, request.method.draws)


def ahead(
    assembled: AssembledModel,
    window: Window,
    request: Request,
    level: Tensor,
    key: Key,
    start: Resumption | None = None,
) -> Prediction:
    """The forecast for a window, in and after which y is missing."""
    reserve_gains(assembled)
    if start is not None:
        steps = resumed(assembled, request.method, start)
        if request.cumulative:
            origin = cast(Filtered, steps.exact).origin(window.start)
            found = from_origin(assembled, origin, request, window, level, key)._replace(
                status=steps.status
            )
        else:
            found = from_filter(assembled, steps, request, window, level, key)
    elif request.cumulative and not request.method.draws:
        origin, status = origin_of(assembled, request, window)
        found = from_origin(assembled, origin, request, window, level, key)._replace(status=status)
    else:
        found = band(assembled, request, window, level, key, ahead=True)
    return as_prediction(found, request, level, assembled.data)
