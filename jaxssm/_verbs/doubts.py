"""Find the forecasts that are absurd beside their data, and warn of them.

The yardstick is the largest absolute value in the data, which has their units. It is carried over
the horizon at the pace that the data themselves show, and follows the exposure. The check uses
NumPy unless the forecast is traced, so an eager call compiles nothing for it.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.notices import warn
from .._jax.trees import Tensor, array_module
from .forecast_context import ForecastContext
from .result_labels import ResultLabels

# A mean or a median is absurd beyond this multiple of the yardstick.
_CENTRE_LIMIT = 10
# A standard deviation or an end of an interval is absurd beyond this multiple.
_SPREAD_LIMIT = 50
# Fewer observations than this show no growth, and say little of the size of earlier ones.
_FEWEST_TELLING = 8
# The yardstick is this much longer if it comes from just those few, as in a stream of updates.
_SLACK_FOR_FEW = 100
# Growth counts if it lasts through this many equal periods of the data.
_GROWTH_PERIODS = 4
# A warning names no more series than this for each cause.
_MOST_NAMED = 10


class ForecastWarning(RuntimeWarning, UserWarning):
    """A forecast is absurd beside its data, or is NaN although its status is OK."""


class Doubt(enum.IntEnum):
    """Why the forecast of a series is doubtful. If several apply, the first is reported."""

    NONE = 0
    UNDETERMINED = 1
    UNESTIMATED = 2
    LUMPY_COUNTS = 3
    LONG_TAIL = 4
    TOO_LARGE = 5


_EXPLANATIONS = {
    Doubt.UNDETERMINED: (
        "It is NaN, because it depends on something that the data have not determined, such as "
        "the coefficient of a regressor that has never varied or a season that has not been seen. "
        "Supply more data, give those states a proper prior (prior_cov= or P1=), or remove them."
    ),
    Doubt.UNESTIMATED: (
        "The observations are too few to estimate the series' own parameters, so its interval "
        "comes from their starting values. Supply more data, share the parameters with "
        "Free(shared=True), or leave the series out."
    ),
    Doubt.LUMPY_COUNTS: (
        "Its mean or spread is far beyond the data. Zeros beside larger counts make the signal "
        "very uncertain, and the log link turns that into huge values. Use the Gaussian family, "
        "or with more than a few counts above 0, NegativeBinomial() with Trend(variance=0)."
    ),
    Doubt.LONG_TAIL: (
        "Its mean or standard deviation is infinite or far beyond the data, because the "
        "distribution has a very long tail. Use the median and the interval, which are not."
    ),
    Doubt.TOO_LARGE: (
        "Its mean or interval is far beyond the data. Usually the series is too short or too "
        "erratic for the model, as with a season of which it holds only a part: use fewer "
        "components or a shorter horizon. Otherwise check the units of the future inputs and of "
        "any variances that you gave."
    ),
}


class ForecastValues(NamedTuple):
    """The numbers of a forecast and its data, each with a series axis.

    Attributes:
        extreme: The largest absolute value at an end of the intervals.
        ok: Whether the status is OK.
    """

    mean: Float[Tensor, "*batch window p"]
    median: Float[Tensor, "*batch window p"]
    std: Float[Tensor, "*batch window p"]
    extreme: Float[Tensor, "*batch window p"]
    y: Float[Tensor, "*batch n p"]
    ok: Bool[Tensor, "*batch"]


@np.errstate(all="ignore")
def find_doubts(
    forecast: ForecastValues, context: ForecastContext, labels: ResultLabels
) -> Int[Tensor, "*batch p"]:
    """Return the value of the `Doubt` about each series.

    The arrays must be all NumPy's, or else all JAX's.
    """
    rates = _past_rates(forecast.y, context)
    if array_module(rates) is np:
        # Growth only lengthens the yardstick, so most forecasts pass without the cost of it.
        no_growth = np.ones_like(forecast.mean)
        doubts = _classify(forecast, rates, no_growth, context, labels)
        if not doubts.any():
            return doubts
    growth = _growth(rates, steps=forecast.mean.shape[-2])
    return _classify(forecast, rates, growth, context, labels)


def _classify(
    forecast: ForecastValues,
    rates: Float[Tensor, "*batch rows p"],
    growth: Float[Tensor, "*batch window p"],
    context: ForecastContext,
    labels: ResultLabels,
) -> Int[Tensor, "*batch p"]:
    """Compare a forecast with data that may grow by these factors, and choose the causes."""
    xp = array_module(growth)
    yardstick = _yardstick(rates, growth, context, labels)

    def exceeds(values: Tensor, limit: int) -> Tensor:
        # The yardstick may be infinite, and NaN must count as too large.
        return ~(xp.abs(values) / limit < yardstick).all(axis=-2)

    if context.central_rate is None or context.extreme_rate is None:
        bad_quantiles = exceeds(forecast.median, _CENTRE_LIMIT)
        bad_quantiles |= exceeds(forecast.extreme, _SPREAD_LIMIT)
        bad_moments = exceeds(forecast.mean, _CENTRE_LIMIT) | exceeds(forecast.std, _SPREAD_LIMIT)
    else:
        bad_quantiles = exceeds(context.central_rate, _CENTRE_LIMIT)
        bad_quantiles |= exceeds(context.extreme_rate, _SPREAD_LIMIT)
        bad_moments = ~xp.isfinite(forecast.std).all(axis=-2)

    has_zeros = (rates == 0).any(axis=-2)
    is_lumpy = has_zeros & _by_series(labels.log_counts, has_zeros)
    causes = {
        Doubt.UNDETERMINED: xp.isnan(forecast.median).any(axis=-2),
        Doubt.UNESTIMATED: context.unestimated,
        Doubt.LUMPY_COUNTS: is_lumpy & (bad_quantiles | bad_moments),
        Doubt.LONG_TAIL: bad_moments & ~bad_quantiles,
        Doubt.TOO_LARGE: bad_quantiles,
    }
    doubts = xp.zeros(has_zeros.shape, np.int32)
    for doubt, applies in reversed(causes.items()):
        doubts = xp.where(applies & forecast.ok[..., None], np.int32(doubt), doubts)
    return doubts


def _by_series(flags: tuple[bool, ...], like: Tensor) -> np.ndarray:
    """Broadcast a flag for each family against an array whose last axis runs over the series."""
    return np.broadcast_to(np.array(flags, bool), like.shape)


def _past_rates(y: Tensor, context: ForecastContext) -> Float[Tensor, "*batch rows p"]:
    """Return all the data at hand, divided by their exposure."""
    rates = y
    if context.past_exposure is not None:
        rates = y / context.past_exposure[..., : y.shape[-2], :]
    if context.earlier_rates is None:
        return rates
    return array_module(rates).concatenate([context.earlier_rates, rates], axis=-2)


def _yardstick(
    rates: Float[Tensor, "*batch rows p"],
    growth: Float[Tensor, "*batch window p"],
    context: ForecastContext,
    labels: ResultLabels,
) -> Float[Tensor, "*batch window p"]:
    """Return the size that the data suggest for the target at each step, or infinity for none."""
    xp = array_module(growth)
    dtype = rates.dtype
    observed = xp.isfinite(rates)
    largest = xp.where(observed, abs(rates), 0).max(axis=-2, keepdims=True, initial=0)
    count = observed.sum(axis=-2, keepdims=True)

    # Counts have a unit of their own: a single one is never absurd.
    one_count = _by_series(labels.counts, largest).astype(dtype)
    most_exposure = 1
    if context.past_exposure is not None:
        most_exposure = xp.nan_to_num(context.past_exposure).max(axis=-2, keepdims=True)
    largest = xp.fmax(largest, one_count / most_exposure)

    yardstick = largest * growth
    earlier_rows = 0 if context.earlier_rates is None else context.earlier_rates.shape[-2]
    if labels.data.offset > earlier_rows:
        yardstick = xp.where(count < _FEWEST_TELLING, _SLACK_FOR_FEW * yardstick, yardstick)
    if labels.target in ("mean", "observation") and context.exposure is not None:
        yardstick = xp.fmax(yardstick * context.exposure, one_count)
    if labels.cumulative:
        yardstick = xp.cumsum(yardstick, axis=-2)
    # A part of the signal need not be like the data at all.
    has_size = (yardstick > 0) & (count > 0) & (not labels.partial)
    return xp.where(has_size, yardstick, np.inf)


def _growth(rates: Float[Tensor, "*batch rows p"], steps: int) -> Float[Tensor, "*batch window p"]:
    """Return by how much a series may have grown at each step of the horizon.

    Any series may grow in proportion to a horizon that is longer than its data. One that rose from
    each period of its data to the next may also go on at the slowest of those rates.
    """
    xp = array_module(rates)
    dtype = rates.dtype
    observed = xp.isfinite(rates)
    sizes = xp.abs(rates)
    n = sizes.shape[-2]
    rows = np.arange(n, dtype=np.int32).reshape((1,) * (sizes.ndim - 2) + (n, 1))
    first = xp.where(observed, rows, n).min(axis=-2, keepdims=True, initial=n)
    last = xp.where(observed, rows, 0).max(axis=-2, keepdims=True, initial=0)
    span = xp.maximum(last - first + 1, 1)

    period_of_row = (rows - first) * _GROWTH_PERIODS // span
    means = []
    for period in range(_GROWTH_PERIODS):
        inside = observed & (period_of_row == period)
        total = xp.where(inside, sizes, 0).sum(axis=-2, keepdims=True)
        means.append(total / inside.sum(axis=-2, keepdims=True, dtype=dtype))
    slowest = (xp.stack(means[1:]) / xp.stack(means[:-1])).min(axis=0)
    grows = (slowest > 1) & (observed.sum(axis=-2, keepdims=True) >= _FEWEST_TELLING)

    steps_ahead = np.arange(1, steps + 1, dtype=dtype).reshape((*rows.shape[:-2], steps, 1))
    spans_ahead = steps_ahead / span.astype(dtype)
    compounded = xp.where(grows, slowest, 1) ** (_GROWTH_PERIODS * spans_ahead)
    return xp.maximum(spans_ahead, 1) * compounded


def warn_of_doubts(doubts: Int[np.ndarray, "*batch p"], labels: ResultLabels) -> None:
    """Warn once of all the doubtful series, with the cause and the remedy for each."""
    if not doubts.any():
        return
    paragraphs = []
    for doubt, explanation in _EXPLANATIONS.items():
        positions = np.argwhere(doubts == doubt)
        if len(positions):
            names = ", ".join(_name(position, labels) for position in positions[:_MOST_NAMED])
            if len(positions) > _MOST_NAMED:
                names += f" and {len(positions) - _MOST_NAMED} more"
            paragraphs.append(f"The forecast is doubtful for series {names}. {explanation}")
    warn("\n".join(paragraphs) + " See .doubtful.", ForecastWarning)


def _name(position: np.ndarray, labels: ResultLabels) -> str:
    """Name the series at a position: by its id in a batch, and by its column if y has several."""
    column = f"'{labels.series_names[position[-1]]}'"
    if labels.batch is None:
        return column
    series_id = labels.batch.ids[position[0]]
    name = f"'{series_id}'" if isinstance(series_id, str) else str(series_id)
    return name if labels.data.width == 1 else f"{name} (column {column})"
