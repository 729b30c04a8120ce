"""The standardised residuals of a short ARIMA series, from the covariance of its differences.

NumPy finds them in milliseconds, where a filter and smoother would take seconds to compile.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._components.arima import ARIMA
from .differenced import Differenced

# The work is cubic in n, so it pays up to this length, or this many times the number of states.
_SHORT, _PER_STATE = 512, 8
_WORST_CONDITION = 1e8


class Scores(NamedTuple):
    """As in `Checks`, for the one series and its one disturbance."""

    one_step: Float[np.ndarray, "n 1"]
    observation: Float[np.ndarray, "n 1"]
    state: Float[np.ndarray, "n 1"]


def dense_scores(parts: Differenced) -> Scores | None:
    """The scores of concrete data, or None if the filter should find them."""
    arima, y = parts.arima, np.asarray(parts.y, float)[:, 0]
    variance, n = np.asarray(arima.variance, float).item(), len(y)
    if parts.regressions or not 0 < variance < np.inf or not parts.known_to_hold():
        return None
    phi, theta = _polynomial(arima, "ar", -1), _polynomial(arima, "ma", 1)
    states = sum(arima._differences()) + max(len(phi), len(theta))
    if n > max(_SHORT, _PER_STATE * states) or not _is_valid(arima, phi, theta):
        return None

    seen = np.flatnonzero(~np.isnan(y))
    changes, differences = y[seen], np.eye(n)[seen]
    for lag in arima._differences():
        changes, differences = (x[lag:] - x[:-lag] for x in (changes, differences))
    times = seen[-len(changes) :]
    psi = _divided(theta, phi, max(n, len(theta)))
    gamma = _autocovariances(phi, theta, psi, len(times))
    if (whiten := _whitening(gamma)) is None:
        return None

    errors, one_step = whiten @ changes / np.sqrt(variance), np.full(n, np.nan)
    one_step[times] = errors
    # The disturbance of row t is the innovation of row t + 1.
    lags = times[:, None] - np.arange(1, n + 1)
    shocks = np.where(lags >= 0, psi[lags], 0)
    effects = (_t_statistics(whiten @ x, errors) for x in (differences, shocks))
    return Scores._make(x[:, None] for x in (one_step, *effects))


def _coefficients(arima: ARIMA, field: str) -> Float[np.ndarray, " order"]:
    value = getattr(arima, field)
    return np.broadcast_to(np.asarray(0 if value is None else value, float), arima._count(field))


def _polynomial(arima: ARIMA, field: str, sign: int) -> Float[np.ndarray, " lags"]:
    """The product of a plain polynomial and the seasonal one, from lag 0 on."""
    period = (arima.seasonal_order or (1,))[-1] or 1
    seasonal = np.kron(_coefficients(arima, f"seasonal_{field}"), np.eye(period)[-1])
    return np.convolve(np.r_[1, sign * _coefficients(arima, field)], np.r_[1, sign * seasonal])


def _is_valid(arima: ARIMA, phi: np.ndarray, theta: np.ndarray) -> bool:
    return bool(np.isfinite(np.r_[phi, theta]).all()) and all(
        np.all(abs(np.roots(np.r_[1, -_coefficients(arima, field)])) < 1)
        for field in ("ar", "seasonal_ar")
    )


def _continued(values: np.ndarray, phi: np.ndarray, first: int) -> np.ndarray:
    """The values from `first` on, each with the autoregression on those before it added."""
    for k in range(first, len(values)):
        lags = np.arange(1, min(k + 1, len(phi)))
        values[k] -= phi[lags] @ values[k - lags]
    return values


def _divided(theta: np.ndarray, phi: np.ndarray, size: int) -> Float[np.ndarray, " size"]:
    """The weights of the infinite moving average."""
    return _continued(np.pad(theta, (0, size - len(theta))), phi, 1)


def _autocovariances(
    phi: np.ndarray, theta: np.ndarray, psi: np.ndarray, size: int
) -> Float[np.ndarray, " size"]:
    """Those for innovations of variance 1."""
    p, q = len(phi), len(theta)
    gamma = np.zeros(max(size, p, q))
    gamma[:q] = np.correlate(theta, psi[:q], "full")[q - 1 :]
    equations, (k, lag) = np.zeros((p, p)), np.indices((p, p))
    np.add.at(equations, (k, abs(k - lag)), phi[lag])
    gamma[:p] = np.linalg.lstsq(equations, gamma[:p], rcond=0)[0]
    return _continued(gamma, phi, p)[:size]


def _whitening(gamma: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size size"] | None:
    """The inverse of the covariance's Cholesky factor, unless rounding would spoil it."""
    from scipy import linalg

    try:
        root = linalg.cholesky(linalg.toeplitz(gamma), lower=True)
    except (ValueError, linalg.LinAlgError):
        return None
    inverse = linalg.solve_triangular(root, np.eye(len(gamma)), lower=True)
    return inverse if gamma[0] * np.sum(inverse**2) < _WORST_CONDITION else None


def _t_statistics(
    effects: Float[np.ndarray, "size n"], errors: Float[np.ndarray, " size"]
) -> Float[np.ndarray, " n"]:
    """Of each column as the only regressor. A column of zeros has none."""
    sizes = np.linalg.norm(effects, axis=0)
    return errors @ effects / np.where(sizes > 0, sizes, np.nan)
