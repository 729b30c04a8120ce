"""The result of `forecast` and `predict`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._base.status import Status
from .._display.figures import Drawing, by_series, on_axis
from .._display.frames import Fields, spread
from .._display.marks import ORANGE, Ribbon
from .result import Result


class Prediction(Result):
    """Predictions with pointwise intervals, each shaped like the rows of y that they are for.

    Attributes:
        mean: NaN where the data do not determine it.
        std: Infinite there.
        lower: The lower end of the interval.
        upper: The upper end.
        level: Its coverage.
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
    """

    mean: Array
    std: Array
    lower: Array
    upper: Array
    level: Array
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)

    def _fields(self, rank: int) -> Fields:
        fields = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        return spread(fields, self._labels["series_names"], rank)

    def _curves(self) -> list[tuple[np.ndarray, ...]]:
        return by_series(self.mean, self.lower, self.upper)

    def _drawing(self, level: float) -> Drawing:
        labels, target = self._labels, self._labels["target"]
        y = self._y if target in ("mean", "observation") and len(self._y) else None
        label = f"{'predicted' if labels['horizon'] is None else 'forecast'} {target}"
        return self._bands(labels["series_names"], y, self._curves(), label, float(self.level))

    def _added_to(self, drawing: Drawing) -> Drawing:
        """A drawing with one panel a series, continued by this forecast."""
        x, level = on_axis(self._labels["horizon"]), float(self.level)
        rows = [
            [panel._replace(marks=[*panel.marks, Ribbon(x, band, "forecast", level, ORANGE)])]
            for (panel,), band in zip(drawing.rows, self._curves(), strict=True)
        ]
        return drawing._replace(rows=rows)
