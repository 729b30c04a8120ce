"""`backtest`: rolling-origin evaluation of forecasts."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._base.extras import Frame, require
from .._base.trees import Key, Tensor, is_traced, replace
from .._binding.binding import bind
from .._display.figures import Drawing, Panel, by_series
from .._display.frames import crossed, spread
from .._display.marks import Curve, Mark, Rule
from .._fitting.objective import Objective, Task
from .._fitting.one import warn_of_failures
from .._fitting.search import Settings, search
from .._fitting.tasks import make_task, read_settings
from .._inputs.arrays import to_count
from .._inputs.checks import read_level
from .._inputs.kinds import Series
from .._inputs.series import times
from .._model.models import AnyModel
from .._nongaussian.posterior import Window
from .._resolution.naming import series_names
from .._resolution.resolution import resolve
from .._results.result import Result, void_if_failed, warn_of_weights
from .._structure.forms import Form
from .._verbs.intervals import Request, band
from .._verbs.prediction import read_request
from .chunks import Schedule, gather


class Backtest(Result):
    """Forecasts from many origins. Arrays are (origins, steps), with a series axis if y has one.

    Attributes:
        origins: How many time points each forecast had seen.
        mean: The forecasts.
        lower: The lower ends of their intervals.
        upper: The upper ends.
        actual: What was observed. NaN where it is missing or after the data.
        status: One for each origin. The scores leave out a forecast that is NaN.
    """

    origins: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    actual: np.ndarray
    status: np.ndarray

    def _average(self, values: np.ndarray) -> np.ndarray:
        scored = np.isfinite(self.actual - self.mean)
        count = scored.sum(axis=0)
        return np.where(scored, values, 0).sum(axis=0) / np.where(count > 0, count, np.nan)

    @property
    def rmse(self) -> np.ndarray:
        """The root mean squared error at each horizon."""
        return np.sqrt(self._average((self.actual - self.mean) ** 2))

    @property
    def mae(self) -> np.ndarray:
        """The mean absolute error at each horizon."""
        return self._average(abs(self.actual - self.mean))

    @property
    def coverage(self) -> np.ndarray:
        """The share of observations within their interval, at each horizon."""
        return self._average((self.lower <= self.actual) & (self.actual <= self.upper))

    def to_frame(self) -> Frame:
        """The forecasts as a pandas data frame, with one row for each origin and step."""
        labels, steps = self._labels, self.mean.shape[1]
        fields = {name: getattr(self, name) for name in ("actual", "mean", "lower", "upper")}
        seen = require("pandas", "to_frame()").Index(times(labels, self.origins[-1]))
        columns = spread(fields, labels["series_names"], 2)
        return crossed(columns, origin=seen[self.origins - 1], step=range(1, steps + 1))

    def _drawing(self, level: float) -> Drawing:
        labels, scores, rows = self._labels, by_series(self.rmse, self.coverage), []
        steps, nominal = np.arange(1, self.mean.shape[1] + 1), labels["level"]
        for j, (rmse, coverage) in enumerate(scores):
            xlabel, name = "steps ahead" * (j == len(scores) - 1), labels["series_names"][j]
            left = Panel(
                [Curve(steps, rmse, "scores")],
                xlabel,
                f"RMSE of {name}",
                whole=True,
                from_zero=True,
            )
            marks: list[Mark] = [Curve(steps, coverage, "scores"), Rule(nominal, dashed=True)]
            rows.append(
                [left, Panel(marks, xlabel, f"coverage of {nominal:.0%} intervals", whole=True)]
            )
        return Drawing(rows)


def backtest(
    model: AnyModel,
    y: Series,
    steps: int = 1,
    *,
    first: int | None = None,
    every: int = 1,
    level: float = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
) -> Backtest:
    """Forecast from a moving origin, with one compilation for all origins.

    A model with unknowns is fitted anew at each origin, by Laplace's method if it is not
    Gaussian. Inputs keep their actual values over the horizon.

    Args:
        model: With or without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        steps: The horizon.
        first: How many time points the first forecast sees. By default, half of them.
        every: The distance between origins.
        level: As in `forecast`, like `draws` and `key`.
    """
    if is_traced((model, y)):
        raise TypeError("backtest cannot be traced. Under jit or vmap, use fit and forecast.")
    bound, steps = bind(model, y, unknowns=True), to_count(steps, "steps", 1)
    n = len(bound.y)
    first = max(n // 2, 1) if first is None else to_count(first, "first", 1)
    if first >= n:
        raise ValueError(f"first must be less than the {n} time points of y, but is {first}.")
    origins = np.arange(first, n, to_count(every, "every", 1), dtype=np.int32)
    request, key = read_request(model, "observation", None, draws, key, True)
    task, labels = make_task(model, bound, None, None, (0, None))
    shared = (
        task,
        read_settings(task, bound, None, 1000, None),
        steps,
        request,
        read_level(level),
        key,
    )
    mean, lower, upper, ess, status = gather(_from_origin, shared, origins, Schedule())
    warn_of_failures(status, "origins")
    warn_of_weights(ess[status == 0], request.method.draws)
    padding = np.full((steps, *bound.y.shape[1:]), np.nan, mean.dtype)
    actual = np.concatenate([bound.y, padding])[origins[:, None] + np.arange(steps)]
    labels = labels.updated(series_names=series_names(labels, bound.p), level=float(level))
    return Backtest(origins, mean, lower, upper, actual, status, _labels=labels)


def _from_origin(
    shared: tuple[Task, Settings, int, Request, Tensor, Key], origin: Int[Array, ""]
) -> tuple[Array, ...]:
    task, settings, steps, request, level, key = shared
    past = (jnp.arange(len(task.y)) < origin).reshape(-1, *(1,) * (task.y.ndim - 1))
    task, model, status = (
        replace(task, y=jnp.where(past, task.y, jnp.nan)),
        cast(Form, task.model),
        jnp.int32(0),
    )
    if task.init:
        optimum = search(task, settings)
        model, status = Objective(task).model(optimum.values), optimum.status
    key = None if key is None else jax.random.fold_in(key, origin)
    found = band(
        resolve(model, task.y).lengthened(steps),
        request,
        Window(origin, steps),
        level,
        key,
        ahead=True,
    )
    arrays = void_if_failed((found.mean, found.lower, found.upper), found.status)
    shape = (steps, *task.y.shape[1:])
    status = jnp.where(status == 0, found.status, status)
    return *(x.reshape(shape) for x in arrays), found.ess, status
