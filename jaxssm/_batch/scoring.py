"""The origins of a backtest, and its forecasts beside what came to pass."""

import math
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._base.status import Status
from .._fitting.fit import warn_of_failures
from .._inputs.arrays import to_count
from .._jax.trees import Key, Tensor, leading, namespace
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


def origin_forecast(found: Prediction, status: ArrayLike) -> OriginForecast:
    """A forecast, after a fit that ended with this status."""
    xp = namespace(found)
    ess, status = (
        xp.zeros(()) if found.ess is None else found.ess,
        xp.where(status == 0, found.status, status),
    )
    return OriginForecast(found.mean, found.median, found.lower, found.upper, ess, status)


def key_of_origin(key: Key, origin: Array) -> Key:
    """The key of one origin."""
    return None if key is None else jax.random.fold_in(key, origin)


def _is_negative(first: int | None) -> bool:
    return isinstance(first, int | np.integer) and operator.index(first) < 0


def read_origins(n: int, first: int | None, every: int) -> Int[np.ndarray, " origins"]:
    """How many of n time points each forecast sees."""
    if first is None:
        start = max(n // 2, 1)
    else:
        start = n + first if _is_negative(first) else to_count(first, "first", 1)
    if not 0 < start < n:
        raise ValueError(
            f"first must be less than the {n} time points of y in size, but is {first}."
        )
    return np.arange(start, n, to_count(every, "every", 1), dtype=np.int32)


def batch_origins(
    lengths: np.ndarray, first: int | None, every: int
) -> Int[np.ndarray, "batch origins"]:
    """Those of each series of a batch. Where a series has no such origin, there is 0."""
    first = -max(math.ceil(np.median(lengths) / 2), 1) if first is None else first
    longest = read_origins(int(lengths.max()), first, every)
    origins = longest[None] + (lengths - lengths.max())[:, None] * _is_negative(first)
    return np.where((origins > 0) & (origins < lengths[:, None]), origins, 0).astype(np.int32)


def scored(
    found: OriginForecast,
    origins: np.ndarray,
    y: Tensor,
    period: int,
    asked: Forecasting,
    labels: ResultLabels,
) -> Backtest:
    """The result. In a batch, `origins` and y have a leading axis for it."""
    steps, request, level, _ = asked
    run, time = origins > 0, origins.ndim - 1
    mean, median, lower, upper, ess = (
        np.where(leading(run, np.ndim(x)), x, np.nan) for x in found[:-1]
    )
    status = np.where(run, found.status, Status.NOT_RUN).astype(np.int32)
    warn_of_failures(status[run], "origins")
    warn_of_weights(ess[status == 0], request.method.draws)

    def at(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own = x[leading(np.arange(len(x)), rows.ndim), rows] if time else x[rows]
        return np.where(leading(run, own.ndim), own, np.nan)

    def padded(x: np.ndarray, before: int, after: int) -> np.ndarray:
        widths = [(before, after) if axis == time else (0, 0) for axis in range(x.ndim)]
        return np.pad(x, widths, constant_values=np.nan)

    y = np.asarray(y, mean.dtype)
    actual = at(padded(y, 0, steps), origins[..., None] + np.arange(steps))
    errors = abs(padded(y, 0, period) - padded(y, period, 0))
    total, count = (at(np.nancumsum(x, time), origins - 1) for x in (errors, ~np.isnan(errors)))
    scale = (np.where(total > 0, total, np.nan) / np.maximum(count, 1)).astype(mean.dtype)
    labels = labels.replace(level=np.asarray(level))
    return Backtest(origins, mean, lower, upper, actual, status, median, scale, _labels=labels)
