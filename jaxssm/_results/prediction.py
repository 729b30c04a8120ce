"""The result of `forecast` and `predict`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._base.status import Status
from .._base.trees import Tensor
from .._display.figures import Drawing, by_series, on_axis
from .._display.frames import Fields, by_level, spread
from .._display.marks import ORANGE, Ribbon
from .result import Result


class Prediction(Result):
    """Predictions with pointwise intervals, each shaped like the rows of y that they are for.

    Attributes:
        mean: NaN where the data do not determine it.
        std: Infinite there.
        lower: The lower end of the interval, with a last axis if there are several levels.
        upper: The upper end.
        level: The coverage of each.
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
        median: Like `mean`, from which it differs if the distribution is skewed.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    level: Array
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)
    median: Array

    @property
    def _level(self) -> np.ndarray:
        """`level`, without the axis that a batch gives it."""
        several = self.lower.ndim - self.mean.ndim
        return np.asarray(np.asarray(self.level)[(0,) * (self.level.ndim - several)])

    def _ends(self) -> dict[str, Tensor]:
        return by_level(self._level, lower=self.lower, upper=self.upper)

    def _fields(self, rank: int) -> Fields:
        median = self.median if self._labels["skewed"] else None
        fields = {"mean": self.mean, "median": median, "std": self.std, **self._ends()}
        return spread(fields, self._labels["series_names"], rank)

    def _curves(self) -> list[tuple[np.ndarray, ...]]:
        return by_series(self.mean, *self._ends().values())

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._level

    def _drawing(self, level: Tensor) -> Drawing:
        labels, target = self._labels, self._labels["target"]
        like_y = target in ("mean", "observation") and not labels["cumulative"]
        y, what = (
            self._y if like_y and len(self._y) else None,
            "running total" if labels["cumulative"] else target,
        )
        label = f"{'predicted' if labels['horizon'] is None else 'forecast'} {what}"
        return self._bands(labels["series_names"], y, self._curves(), label, level)

    def _added_to(self, drawing: Drawing) -> Drawing:
        """A drawing with one panel a series, continued by this forecast."""
        if self._labels["cumulative"]:
            raise ValueError("A running total does not continue the data. Use its own plot().")
        x, level = on_axis(self._labels["horizon"]), self._level
        rows = [
            [panel._replace(marks=[*panel.marks, Ribbon(x, band, "forecast", level, ORANGE)])]
            for (panel,), band in zip(drawing.rows, self._curves(), strict=True)
        ]
        return drawing._replace(rows=rows)
