"""Choose the origins of a backtest, and set its forecasts beside what was then observed."""

import math
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._base.status import Status
from .._fitting.fit import warn_of_failures
from .._inputs.arrays import to_count
from .._jax.trees import Key, Tensor, numpy_unless_traced, with_trailing_axes
from .._verbs.prediction import Prediction
from .._verbs.result import warn_of_weights
from .._verbs.result_labels import ResultLabels
from .backtest_result import Backtest
from .per_series import Forecasting


class OriginForecast(NamedTuple):
    """The forecast from one origin, or with leading axes those from several."""

    mean: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor
    ess: Tensor
    status: Tensor


def origin_forecast(forecast: Prediction, fit_status: ArrayLike) -> OriginForecast:
    """Keep what a backtest needs of a forecast. A failure of the fit before it takes precedence."""
    xp = numpy_unless_traced(forecast)
    return OriginForecast(
        mean=forecast.mean,
        median=forecast.median,
        lower=forecast.lower,
        upper=forecast.upper,
        ess=xp.zeros(()) if forecast.ess is None else forecast.ess,
        status=xp.where(fit_status == 0, forecast.status, fit_status),
    )


def key_of_origin(key: Key, origin: Array) -> Key:
    """Derive the key of one origin from that of the backtest, if it has one."""
    return None if key is None else jax.random.fold_in(key, origin)


def _counts_from_end(first: int | None) -> bool:
    return isinstance(first, int | np.integer) and operator.index(first) < 0


def read_origins(n: int, first: int | None, every: int) -> Int[np.ndarray, " origins"]:
    """Check `first` and `every`, and return how many of n time points each forecast sees."""
    if first is None:
        start = max(n // 2, 1)
    elif _counts_from_end(first):
        start = n + first
    else:
        start = to_count(first, "first", 1)
    if not 0 < start < n:
        raise ValueError(
            f"first must be less than the {n} time points of y in size, but is {first}."
        )
    return np.arange(start, n, to_count(every, "every", 1), dtype=np.int32)


def batch_origins(
    lengths: Int[np.ndarray, " batch"], first: int | None, every: int
) -> Int[np.ndarray, "batch origins"]:
    """Return the origins of each series of a batch, with 0 where a series has no such origin."""
    if first is None:
        first = -max(math.ceil(np.median(lengths) / 2), 1)
    longest = int(lengths.max())
    origins = read_origins(longest, first, every)[None]
    if _counts_from_end(first):
        origins = origins - (longest - lengths)[:, None]
    exists = (origins > 0) & (origins < lengths[:, None])
    return np.where(exists, origins, 0).astype(np.int32)


def make_backtest(
    forecasts: OriginForecast,
    origins: np.ndarray,
    y: Tensor,
    period: int,
    asked: Forecasting,
    labels: ResultLabels,
    ids: Sequence[Hashable] | None = None,
) -> Backtest:
    """Make the result of a backtest, and warn of the origins that failed.

    In a batch, `forecasts`, `origins` and y have a leading axis over its series, which `ids`
    may name.
    """
    exists = origins > 0
    status = np.where(exists, forecasts.status, Status.NOT_RUN).astype(np.int32)

    def name_of(i: int) -> str:
        place = np.argwhere(exists)[i]
        origin = f"origin {origins[tuple(place)]}"
        if origins.ndim == 1:
            return origin
        return f"{origin} of series {ids[place[0]] if ids else place[0]}"

    warn_of_failures(status[exists], "origins", name_of)
    warn_of_weights(_nan_unless(exists, forecasts.ess)[status == 0], asked.request.method.draws)

    mean = _nan_unless(exists, forecasts.mean)
    y = np.asarray(y, mean.dtype)
    time_axis = origins.ndim - 1
    horizons = origins[..., None] + np.arange(asked.steps)
    actual = _take_rows(_pad_with_nan(y, time_axis, after=asked.steps), horizons, time_axis)
    return Backtest(
        origins=origins,
        mean=mean,
        lower=_nan_unless(exists, forecasts.lower),
        upper=_nan_unless(exists, forecasts.upper),
        actual=_nan_unless(exists, actual),
        status=status,
        median=_nan_unless(exists, forecasts.median),
        scale=_nan_unless(exists, _naive_error(y, origins, period)),
        _labels=labels.replace(level=np.asarray(asked.level)),
    )


def _naive_error(y: np.ndarray, origins: np.ndarray, period: int) -> np.ndarray:
    """Return the mean absolute change over `period` steps before each origin, or NaN for none."""
    time_axis = origins.ndim - 1
    lagged = _pad_with_nan(y, time_axis, before=period)
    errors = abs(_pad_with_nan(y, time_axis, after=period) - lagged)
    total = _take_rows(np.nancumsum(errors, time_axis), origins - 1, time_axis)
    count = _take_rows(np.cumsum(~np.isnan(errors), time_axis), origins - 1, time_axis)
    return (np.where(total > 0, total, np.nan) / np.maximum(count, 1)).astype(y.dtype)


def _nan_unless(exists: np.ndarray, x: Tensor) -> np.ndarray:
    """Put NaN at the origins that do not exist. They are the leading axes of x."""
    return np.where(with_trailing_axes(exists, np.ndim(x)), x, np.nan)


def _take_rows(x: np.ndarray, rows: np.ndarray, time_axis: int) -> np.ndarray:
    """Index the time axis of x. In a batch, each series has rows of its own."""
    if time_axis == 0:
        return x[rows]
    return x[with_trailing_axes(np.arange(len(x)), rows.ndim), rows]


def _pad_with_nan(x: np.ndarray, axis: int, before: int = 0, after: int = 0) -> np.ndarray:
    widths = [(0, 0)] * x.ndim
    widths[axis] = (before, after)
    return np.pad(x, widths, constant_values=np.nan)
