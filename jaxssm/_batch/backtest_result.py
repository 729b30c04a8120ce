"""Define the result of `backtest`, with its scores, its data frame and its plot."""

from typing import cast

import jax
import numpy as np

from .._base.extras import Figure, Frame, require
from .._inputs.kinds import Level
from .._inputs.series import time_labels
from .._jax.trees import Tensor, replace, with_trailing_axes
from .._verbs.display.figures import Drawing, Subplot, by_series
from .._verbs.display.frames import by_level, columns_by_name, product_frame
from .._verbs.display.marks import Curve, Rule, percent
from .._verbs.result import Result
from .._verbs.result_labels import BatchLabels


class Backtest(Result):
    """Forecasts from many origins, beside what was then observed.

    The arrays have axes (origins, steps), and a series axis if y has one. The scores average over
    the origins. For a batch, the arrays and the scores have a leading axis over its series.

    Attributes:
        origins: How many time points each forecast had seen. In a batch, it is 0 where a series
            has no such origin.
        mean: The means of the forecasts.
        lower: The lower ends of their intervals, with a last axis if there are several levels.
        upper: The upper ends of their intervals, shaped like `lower`.
        actual: What was observed. It is NaN where y is missing, and after the end of y.
        status: The status at each origin. The scores leave out a forecast that is NaN.
        median: The medians of the forecasts.
        scale: For each origin, the mean absolute change of the data before it over `period` steps.
    """

    origins: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    actual: np.ndarray
    status: np.ndarray
    median: np.ndarray
    scale: np.ndarray

    @property
    def rmse(self) -> np.ndarray:
        """The root mean squared error at each horizon."""
        return np.sqrt(self._mean_over_origins((self.actual - self.mean) ** 2))

    @property
    def mae(self) -> np.ndarray:
        """The mean absolute error at each horizon."""
        return self._mean_over_origins(abs(self.actual - self.mean))

    @property
    def coverage(self) -> np.ndarray:
        """The share of observations within their interval, at each horizon and level."""
        actual = with_trailing_axes(self.actual, self.lower.ndim)
        return self._mean_over_origins((self.lower <= actual) & (actual <= self.upper))

    @property
    def mase(self) -> np.ndarray:
        """The mean absolute error of the median, divided by `scale`, at each horizon."""
        return self._scaled_mean(abs(self.actual - self.median))

    @property
    def msis(self) -> np.ndarray:
        """The mean interval score, divided by `scale`, at each horizon and level.

        The score is the width of the interval, plus 2 / (1 - level) times the distance by which it
        misses the observation. Lower is better.
        """
        actual = with_trailing_axes(self.actual, self.lower.ndim)
        miss = np.maximum(self.lower - actual, 0) + np.maximum(actual - self.upper, 0)
        return self._scaled_mean(self.upper - self.lower + 2 / (1 - self._level) * miss)

    def to_frame(self) -> Frame:
        """Return the forecasts as a pandas data frame, with a row for each origin and step."""
        pandas = require("pandas", "to_frame()")
        labels = self._labels
        if labels.batch is not None:
            frames = [self._of_series(i).to_frame() for i in range(len(self.origins))]
            id_heading, _ = labels.batch.headings
            return pandas.concat(frames, keys=labels.batch.ids, names=[id_heading])
        ends = by_level(self._level, lower=self.lower, upper=self.upper)
        statistics = {"actual": self.actual, "mean": self.mean, **ends}
        columns = columns_by_name(statistics, labels.series_names, rank=2)
        # An origin is labelled by the last time point that its forecast had seen.
        time_points = pandas.Index(time_labels(labels.data, self.origins.max(initial=0)))
        steps = self.mean.shape[1]
        return product_frame(
            columns, origin=time_points[self.origins - 1], step=range(1, steps + 1)
        )

    def plot(self, *, level: Level | None = None) -> Figure:
        """Plot the RMSE and the coverage by horizon, or for a batch the mean MASE and coverage."""
        # `Result.plot` refuses a result that is labelled as a batch.
        unbatched = replace(self, _labels=self._labels.replace(batch=None))
        return Result.plot(unbatched, level=level)

    @property
    def _level(self) -> np.ndarray:
        return np.asarray(self._labels.level)

    def _mean_over_origins(self, values: np.ndarray) -> np.ndarray:
        """Average over the origins that have a forecast and an observation, or else give NaN."""
        origin_axis = self.origins.ndim - 1
        has_error = with_trailing_axes(~np.isnan(self.actual - self.median), values.ndim)
        scored = has_error & ~np.isnan(values)
        total = np.where(scored, values, 0).sum(axis=origin_axis)
        count = scored.sum(axis=origin_axis)
        return total / np.where(count > 0, count, np.nan)

    def _scaled_mean(self, values: np.ndarray) -> np.ndarray:
        """Divide values by the `scale` of their origin, and average over the origins."""
        step_axis = self.origins.ndim
        scale = np.expand_dims(self.scale, step_axis)
        return self._mean_over_origins(values / with_trailing_axes(scale, values.ndim))

    def _of_series(self, i: int) -> "Backtest":
        """Return the backtest of the i-th series of a batch, without the origins that it lacks."""
        index = cast(BatchLabels, self._labels.batch).indexes[i]
        data_labels = self._labels.data.replace(index=None if isinstance(index, range) else index)
        has_origin = self.origins[i] > 0
        selected = jax.tree.map(lambda x: x[i][has_origin], self)
        return replace(selected, _labels=self._labels.replace(batch=None, data=data_labels))

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._level

    def _drawing(self, level: Tensor) -> Drawing:
        is_batch = self.origins.ndim > 1
        error_name = "MASE" if is_batch else "RMSE"
        error = _mean_over_batch(self.mase) if is_batch else self.rmse
        coverage = _mean_over_batch(self.coverage) if is_batch else self.coverage
        scores = by_series(error, *by_level(level, coverage=coverage).values())
        steps = np.arange(1, len(error) + 1)
        nominal_lines = [Rule(nominal, dashed=True) for nominal in np.ravel(level).tolist()]
        rows = []
        for j, (errors, *coverages) in enumerate(scores):
            xlabel = "steps ahead" if j == len(scores) - 1 else ""
            error_plot = Subplot(
                marks=[Curve(x=steps, y=errors, style="scores")],
                xlabel=xlabel,
                ylabel=f"{error_name} of {self._labels.series_names[j]}",
                whole=True,
                from_zero=True,
            )
            curves = Curve(x=steps, y=np.transpose(coverages), style="scores")
            coverage_plot = Subplot(
                marks=[curves, *nominal_lines],
                xlabel=xlabel,
                ylabel=f"coverage of {percent(level)} intervals",
                whole=True,
            )
            rows.append([error_plot, coverage_plot])
        return Drawing(rows=rows)


def _mean_over_batch(scores: np.ndarray) -> np.ndarray:
    """Average the finite scores over the series of a batch. Where none is finite, give NaN."""
    return np.ma.masked_invalid(scores).mean(axis=0).filled(np.nan)
