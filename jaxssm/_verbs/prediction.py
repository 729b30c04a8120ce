"""The result of `forecast` and `predict`."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.failures import nan_on_failure
from .._base.labels import choose
from .._base.status import Status
from .._families.gaussian import has_boxcox
from .._inference.approximations import Laplace, approximation_for
from .._inference.requests import DEFAULT_DRAWS, TARGETS, Band, Request
from .._jax.trees import Key, Tensor
from .._model.forms import Form, is_gaussian
from .display.figures import Drawing, axis_values, by_series
from .display.frames import Fields, by_level, columns_by_name
from .display.marks import ORANGE, Ribbon
from .moments import LikeY
from .options import read_key, read_method
from .result import Result
from .result_labels import ResultLabels

# Arrays with a row for each time point that is predicted. A single series has no axis of its own.
Predicted: TypeAlias = Float[Array, "window p"] | Float[Array, " window"]
PredictedEnds: TypeAlias = (
    Float[Array, "window p levels"]
    | Float[Array, "window p"]
    | Float[Array, "window levels"]
    | Float[Array, " window"]
)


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

    mean: Predicted
    std: Predicted
    lower: PredictedEnds
    upper: PredictedEnds
    level: Float[Array, ""] | Float[Array, " levels"]
    ess: Float[Array, ""] | Float[Array, " window"] | None
    status: Status | Array
    _y: LikeY = eqx.field(repr=False)
    median: Predicted

    @property
    def _level(self) -> np.ndarray:
        """`level`, without the axis that a batch gives it."""
        several = self.lower.ndim - self.mean.ndim
        return np.asarray(np.asarray(self.level)[(0,) * (self.level.ndim - several)])

    def _ends(self) -> dict[str, Tensor]:
        return by_level(self._level, lower=self.lower, upper=self.upper)

    def _fields(self, rank: int) -> Fields:
        median = self.median if self._labels.skewed else None
        fields = {"mean": self.mean, "median": median, "std": self.std, **self._ends()}
        return columns_by_name(fields, self._labels.series_names, rank)

    def _curves(self) -> list[tuple[np.ndarray, ...]]:
        return by_series(self.mean, *self._ends().values())

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._level

    def _drawing(self, level: Tensor) -> Drawing:
        labels, target = self._labels, self._labels.target
        like_y = target in ("mean", "observation") and not labels.cumulative
        y, what = (
            self._y if like_y and len(self._y) else None,
            "running total" if labels.cumulative else target,
        )
        label = f"{'predicted' if labels.horizon is None else 'forecast'} {what}"
        return self._bands(labels.series_names, y, self._curves(), label, level)

    def _added_to(self, drawing: Drawing) -> Drawing:
        """A drawing with one panel a series, continued by this forecast."""
        if self._labels.cumulative:
            raise ValueError("A running total does not continue the data. Use its own plot().")
        x, level = axis_values(self._times(len(self.mean))), self._level
        rows = [
            [panel._replace(marks=[*panel.marks, Ribbon(x, band, "forecast", level, ORANGE)])]
            for (panel,), band in zip(drawing.rows, self._curves(), strict=True)
        ]
        return drawing._replace(rows=rows)


def read_request(
    model: Form,
    states: np.ndarray | None,
    *,
    target: str = "observation",
    cumulative: bool = False,
    draws: int | None = None,
    key: Key = None,
    antithetic: bool = True,
    information: str = "observed",
) -> tuple[Request, Key]:
    """What is to be predicted, and the key if that needs one."""
    choose("target", target, TARGETS)
    if draws is None:
        needs_draws = key is not None and isinstance(approximation_for(model), Laplace)
        draws = DEFAULT_DRAWS if needs_draws else 0
    method, used = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    if target == "observation" and not is_gaussian(model):
        if key is None:
            raise ValueError(
                "Intervals for non-Gaussian observations are simulated, and need a key. Pass "
                "key=jax.random.key(0), or target='mean' for a result without simulation."
            )
        used = read_key(key, "Simulating observations")
    elif cumulative and target != "signal" and (has_boxcox(model.family) or not is_gaussian(model)):
        used = jax.random.key(0) if key is None else read_key(key, "Simulating totals")
    return Request(target, method, states, bool(cumulative)), used


def described(labels: ResultLabels, model: Form, request: Request) -> ResultLabels:
    """The labels of a prediction."""
    skewed = has_boxcox(model.family) and request.target != "signal"
    return labels.replace(target=request.target, cumulative=request.cumulative, skewed=skewed)


def as_prediction(found: Band, request: Request, level: Tensor, y: Array) -> Prediction:
    """The public result, without labels."""
    arrays = nan_on_failure(found.arrays, found.status)
    mean, std, lower, upper, median = (x[:, 0] if y.ndim == 1 else x for x in arrays)
    ess, level = found.ess if request.method.draws else None, jnp.asarray(level, mean.dtype)
    return Prediction(mean, std, lower, upper, level, ess, found.status, y, median)
