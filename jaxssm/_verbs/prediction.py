"""Define the result of `forecast` and `predict`, and read the arguments that they share."""

from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.failures import nan_on_failure
from .._base.labels import choose
from .._base.status import Status
from .._families.counts import Binomial, NegativeBinomial, Poisson
from .._families.gaussian import has_boxcox
from .._inference.approximations import Laplace, approximation_for
from .._inference.requests import DEFAULT_DRAWS, TARGETS, Band, Request
from .._jax.trees import Key, Tensor, is_traced, numpy_unless_traced, replace
from .._model.forms import Form, families_of, is_gaussian
from .display.figures import Drawing, axis_values, by_series
from .display.frames import Fields, by_level, columns_by_name
from .display.marks import ORANGE, Ribbon
from .doubts import Doubt, ForecastValues, find_doubts, warn_of_doubts
from .forecast_context import ForecastContext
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
        mean: The mean, which is NaN where the data do not determine it.
        std: The standard deviation, which is infinite there.
        lower: The lower end of the interval, with a last axis if there are several levels.
        upper: The upper end, shaped like `lower`.
        level: The coverage of each interval.
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
        median: The median, which differs from `mean` if the distribution is skewed.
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
    # Only a forecast has this.
    _context: ForecastContext | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def doubtful(self) -> bool | Tensor:
        """Whether a forecast is absurd beside its data, or is NaN although its status is OK.

        There is one flag for each series, so its shape is that of `mean` without the time axis. An
        eager call warns of the series that it marks. Under `jit` or `vmap`, check it yourself.
        """
        flags = self._doubts() != Doubt.NONE.value
        if not self._has_series_axis:
            flags = flags[..., 0]
        return flags if flags.ndim or is_traced(flags) else bool(flags)

    @property
    def _has_series_axis(self) -> bool:
        batch_axes = np.ndim(self.status)
        return self.mean.ndim - batch_axes == 2

    def _doubts(self) -> Int[Tensor, "*batch p"]:
        """Return the value of the `Doubt` about each series of a forecast."""
        if self._context is None:
            raise AttributeError("Only a forecast has .doubtful, and this is a result of predict.")
        xp = numpy_unless_traced(self)

        def with_series_axis(x: Tensor) -> Tensor:
            return xp.asarray(x) if self._has_series_axis else xp.asarray(x)[..., None]

        extreme = xp.maximum(abs(xp.asarray(self.lower)), abs(xp.asarray(self.upper)))
        if extreme.ndim > self.mean.ndim:
            extreme = extreme.max(axis=-1)
        values = ForecastValues(
            mean=with_series_axis(self.mean),
            median=with_series_axis(self.median),
            std=with_series_axis(self.std),
            extreme=with_series_axis(extreme),
            y=with_series_axis(xp.asarray(self._y, self.mean.dtype)),
            ok=xp.asarray(self.status == Status.OK.value),
        )
        return find_doubts(values, jax.tree.map(xp.asarray, self._context), self._labels)

    @property
    def _level(self) -> np.ndarray:
        """The coverage of the intervals, without the axes that a batch gives to `level`."""
        level_axes = self.lower.ndim - self.mean.ndim
        batch_axes = self.level.ndim - level_axes
        return np.asarray(np.asarray(self.level)[(0,) * batch_axes])

    def _ends(self) -> dict[str, Tensor]:
        """Return the ends of each interval, under the names of their columns."""
        return by_level(self._level, lower=self.lower, upper=self.upper)

    def _fields(self, rank: int) -> Fields:
        median = self.median if self._labels.skewed else None
        fields = {"mean": self.mean, "median": median, "std": self.std, **self._ends()}
        return columns_by_name(fields, self._labels.series_names, rank)

    def _curves(self) -> list[tuple[np.ndarray, ...]]:
        """Return the mean and the ends of the intervals, for each series."""
        return by_series(self.mean, *self._ends().values())

    def _level_drawn(self, asked: Tensor) -> Tensor:
        return self._level

    def _drawing(self, level: Tensor) -> Drawing:
        labels = self._labels
        is_like_y = labels.target in ("mean", "observation") and not labels.cumulative
        y = self._y if is_like_y and len(self._y) else None
        adjective = "predicted" if labels.horizon is None else "forecast"
        noun = "running total" if labels.cumulative else labels.target
        return self._bands(labels.series_names, y, self._curves(), f"{adjective} {noun}", level)

    def _added_to(self, drawing: Drawing) -> Drawing:
        """Add this forecast to a drawing that has one subplot for each series."""
        if self._labels.cumulative:
            raise ValueError("A running total does not continue the data. Use its own plot().")
        x = axis_values(self._times(len(self.mean)))
        rows = []
        for (subplot,), curves in zip(drawing.rows, self._curves(), strict=True):
            ribbon = Ribbon(x, curves, "forecast", self._level, ORANGE)
            rows.append([subplot._replace(marks=[*subplot.marks, ribbon])])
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
    """Check the options of a prediction. Return its request, and a key only if it needs one."""
    choose("target", target, TARGETS)
    if draws is None:
        needs_draws = key is not None and isinstance(approximation_for(model), Laplace)
        draws = DEFAULT_DRAWS if needs_draws else 0
    method, needed_key = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    if target == "observation" and not is_gaussian(model):
        if key is None:
            raise ValueError(
                "Intervals for non-Gaussian observations are simulated, and need a key. Pass "
                "key=jax.random.key(0), or target='mean' for a result without simulation."
            )
        needed_key = read_key(key, "Simulating observations")
    elif cumulative and target != "signal" and (has_boxcox(model.family) or not is_gaussian(model)):
        needed_key = jax.random.key(0) if key is None else read_key(key, "Simulating totals")
    request = Request(target=target, method=method, states=states, cumulative=bool(cumulative))
    return request, needed_key


def prediction_labels(labels: ResultLabels, model: Form, request: Request) -> ResultLabels:
    """Add to the labels of a result what it predicts."""
    skewed = has_boxcox(model.family) and request.target != "signal"
    families = families_of(model) or (None,)
    return labels.replace(
        target=request.target,
        cumulative=request.cumulative,
        skewed=skewed,
        partial=request.states is not None and not np.all(request.states),
        counts=tuple(isinstance(x, Poisson | NegativeBinomial | Binomial) for x in families),
        log_counts=tuple(isinstance(x, Poisson | NegativeBinomial) for x in families),
    )


def checked_forecast(forecast: Prediction, unestimated: Bool[Tensor, "*batch p"]) -> Prediction:
    """Complete the context of a labelled forecast, and warn if it is doubtful and not traced."""
    context = cast(ForecastContext, forecast._context)._replace(unestimated=unestimated)
    forecast = replace(forecast, _context=context)
    if not is_traced(forecast):
        warn_of_doubts(np.asarray(forecast._doubts()), forecast._labels)
    return forecast


def as_prediction(band: Band, request: Request, level: Tensor, y: Array) -> Prediction:
    """Make the public result from a band. It has a series axis only if y does, and no labels."""
    statistics = nan_on_failure(band.statistics, band.status)
    if y.ndim == 1:
        statistics = {name: x[:, 0] for name, x in statistics.items()}
    return Prediction(
        mean=statistics["mean"],
        std=statistics["std"],
        lower=statistics["lower"],
        upper=statistics["upper"],
        level=jnp.asarray(level, band.mean.dtype),
        ess=band.ess if request.method.draws else None,
        status=band.status,
        _y=y,
        median=statistics["median"],
    )
