"""The result of `backtest`."""

from typing import cast

import jax
import numpy as np

from .._base.extras import Figure, Frame, require
from .._inputs.kinds import Level
from .._inputs.series import times
from .._jax.trees import Tensor, leading, replace
from .._verbs.display.figures import Drawing, Subplot, by_series
from .._verbs.display.frames import by_level, crossed, spread
from .._verbs.display.marks import Curve, Mark, Rule, percent
from .._verbs.result import Result
from .._verbs.result_labels import BatchLabels


class Backtest(Result):
    """Forecasts from many origins. Arrays are (origins, steps), with a series axis if y has one.

    For a batch, they and the scores have a leading axis for it.

    Attributes:
        origins: How many time points each forecast had seen, and 0 if its series has no such one.
        mean: The forecasts.
        lower: The lower ends of their intervals, with a last axis if there are several levels.
        upper: The upper ends.
        actual: What was observed. NaN where it is missing or after the data.
        status: One for each origin. The scores leave out a forecast that is NaN.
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
    def _level(self) -> np.ndarray:
        return np.asarray(self._labels.level)

    def _average(self, values: np.ndarray) -> np.ndarray:
        scored = leading(~np.isnan(self.actual - self.median), values.ndim)
        scored, axis = scored & ~np.isnan(values), self.origins.ndim - 1
        count = scored.sum(axis=axis)
        return np.where(scored, values, 0).sum(axis=axis) / np.where(count > 0, count, np.nan)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        scale = np.expand_dims(self.scale, self.origins.ndim)
        return self._average(values / leading(scale, values.ndim))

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
        """The share of observations within their interval, at each horizon and level."""
        actual = leading(self.actual, self.lower.ndim)
        return self._average((self.lower <= actual) & (actual <= self.upper))

    @property
    def mase(self) -> np.ndarray:
        """The mean absolute error of the median over `scale`, at each horizon."""
        return self._scaled(abs(self.actual - self.median))

    @property
    def msis(self) -> np.ndarray:
        """The mean interval score over `scale`, at each horizon and level. Lower is better.

        It is the width, plus 2 / (1 - level) times the distance by which an observation is missed.
        """
        actual = leading(self.actual, self.lower.ndim)
        missed = np.maximum(self.lower - actual, 0) + np.maximum(actual - self.upper, 0)
        return self._scaled(self.upper - self.lower + 2 / (1 - self._level) * missed)

    def to_frame(self) -> Frame:
        """The forecasts as a pandas data frame, with one row for each origin and step."""
        labels = self._labels
        if labels.batch is not None:
            frames = [self._of(i).to_frame() for i in range(len(self.origins))]
            return require("pandas", "to_frame()").concat(
                frames, keys=labels.batch.ids, names=labels.batch.headings[:1]
            )
        steps = self.mean.shape[1]
        ends = by_level(self._level, lower=self.lower, upper=self.upper)
        fields = {"actual": self.actual, "mean": self.mean, **ends}
        seen = require("pandas", "to_frame()").Index(
            times(labels.data, self.origins.max(initial=0))
        )
        columns = spread(fields, labels.series_names, 2)
        return crossed(columns, origin=seen[self.origins - 1], step=range(1, steps + 1))

    def _of(self, i: int) -> "Backtest":
        """That of one series of a batch."""
        index = cast(BatchLabels, self._labels.batch).indexes[i]
        data = self._labels.data.replace(index=None if isinstance(index, range) else index)
        labels = self._labels.replace(batch=None, data=data)
        return replace(jax.tree.map(lambda x: x[i][self.origins[i] > 0], self), _labels=labels)

    def plot(self, *, level: Level | None = None) -> Figure:
        """RMSE and coverage by horizon. For a batch, the means of MASE and coverage over it."""
        return Result.plot(replace(self, _labels=self._labels.replace(batch=None)), level=level)

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._level

    def _drawing(self, level: Tensor) -> Drawing:
        error, coverage, title = self.rmse, self.coverage, "RMSE"
        if self.origins.ndim > 1:
            means = (
                np.ma.masked_invalid(x).mean(axis=0).filled(np.nan) for x in (self.mase, coverage)
            )
            (error, coverage), title = means, "MASE"
        scores = by_series(error, *by_level(level, coverage=coverage).values())
        labels, steps, rows = self._labels, np.arange(1, len(error) + 1), []
        for j, (rmse, *coverages) in enumerate(scores):
            xlabel, name = "steps ahead" * (j == len(scores) - 1), labels.series_names[j]
            left = Subplot(
                [Curve(steps, rmse, "scores")],
                xlabel,
                f"{title} of {name}",
                whole=True,
                from_zero=True,
            )
            marks: list[Mark] = [Curve(steps, np.transpose(coverages), "scores")]
            marks += [Rule(nominal, dashed=True) for nominal in np.ravel(level).tolist()]
            rows.append(
                [
                    left,
                    Subplot(marks, xlabel, f"coverage of {percent(level)} intervals", whole=True),
                ]
            )
        return Drawing(rows)
