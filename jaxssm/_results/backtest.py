"""The result of `backtest`."""

import numpy as np

from .._base.extras import Frame, require
from .._base.trees import Tensor, leading
from .._display.figures import Drawing, Panel, by_series
from .._display.frames import by_level, crossed, spread
from .._display.marks import Curve, Mark, Rule, percent
from .._inputs.series import times
from .result import Result


class Backtest(Result):
    """Forecasts from many origins. Arrays are (origins, steps), with a series axis if y has one.

    Attributes:
        origins: How many time points each forecast had seen.
        mean: The forecasts.
        lower: The lower ends of their intervals, with a last axis if there are several levels.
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
        scored = leading(np.isfinite(self.actual - self.mean), values.ndim)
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
        """The share of observations within their interval, at each horizon and level."""
        actual = leading(self.actual, self.lower.ndim)
        return self._average((self.lower <= actual) & (actual <= self.upper))

    def to_frame(self) -> Frame:
        """The forecasts as a pandas data frame, with one row for each origin and step."""
        labels, steps = self._labels, self.mean.shape[1]
        ends = by_level(labels["level"], lower=self.lower, upper=self.upper)
        fields = {"actual": self.actual, "mean": self.mean, **ends}
        seen = require("pandas", "to_frame()").Index(times(labels, self.origins[-1]))
        columns = spread(fields, labels["series_names"], 2)
        return crossed(columns, origin=seen[self.origins - 1], step=range(1, steps + 1))

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._labels["level"]

    def _drawing(self, level: Tensor) -> Drawing:
        scores = by_series(self.rmse, *by_level(level, coverage=self.coverage).values())
        labels, steps, rows = self._labels, np.arange(1, self.mean.shape[1] + 1), []
        for j, (rmse, *coverages) in enumerate(scores):
            xlabel, name = "steps ahead" * (j == len(scores) - 1), labels["series_names"][j]
            left = Panel(
                [Curve(steps, rmse, "scores")],
                xlabel,
                f"RMSE of {name}",
                whole=True,
                from_zero=True,
            )
            marks: list[Mark] = [Curve(steps, np.transpose(coverages), "scores")]
            marks += [Rule(nominal, dashed=True) for nominal in np.ravel(level).tolist()]
            rows.append(
                [left, Panel(marks, xlabel, f"coverage of {percent(level)} intervals", whole=True)]
            )
        return Drawing(rows)
