"""The standardised residuals of a short ARIMA series, from the covariance of its differences.

NumPy finds them in milliseconds. A filter and smoother for a long season would take seconds to
compile, and then several times as long to run.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._jax.trees import Tensor
from .._model.forms import Form
from .differenced import ArimaRegression, is_arima_regression

# The work is cubic in n, so it pays up to this length, or this many times the number of states.
_SHORT = 512
_LENGTH_PER_STATE = 8
_WORST_CONDITION = 1e8


class ArimaResiduals(NamedTuple):
    """The one-step residuals, and the t statistics of an outlier and of a break at each time."""

    one_step: Float[np.ndarray, "n 1"]
    observation: Float[np.ndarray, "n 1"]
    state: Float[np.ndarray, "n 1"]


def arima_residuals(model: Form, y: Tensor) -> ArimaResiduals | None:
    """Return the residuals of a bound model and known data, or None if they need the filter."""
    if not is_arima_regression(model, y):
        return None
    regression = ArimaRegression.of(model, y)
    arima = regression.arima
    variance = np.asarray(arima.variance, float).item()
    if regression.regressions or not 0 < variance < np.inf or not regression.can_be_differenced():
        return None
    ar, ma = (np.asarray(x, float) for x in arima._expanded_coefficients())
    phi = np.r_[1, -ar]
    theta = np.r_[1, ma]
    n = len(y)
    states = sum(arima._differences()) + max(len(phi), len(theta))
    if n > max(_SHORT, _LENGTH_PER_STATE * states) or not regression.has_valid_coefficients():
        return None

    # The same differences of an identity give the effect of an outlier at each time.
    values = np.asarray(regression.y, float)[:, 0]
    seen = np.flatnonzero(~np.isnan(values))
    changes = values[seen]
    outliers = np.eye(n)[seen]
    for lag in arima._differences():
        changes = changes[lag:] - changes[:-lag]
        outliers = outliers[lag:] - outliers[:-lag]
    times = seen[-len(changes) :]

    psi = _with_autoregression(np.pad(theta, (0, max(n - len(theta), 0))), phi, first=1)
    whitening = _whitening(_autocovariances(phi, theta, psi, len(times)))
    if whitening is None:
        return None
    errors = whitening @ changes / np.sqrt(variance)
    one_step = np.full(n, np.nan)
    one_step[times] = errors
    # The disturbance of row t is the innovation of row t + 1.
    lags = times[:, None] - np.arange(1, n + 1)
    shocks = np.where(lags >= 0, psi[lags], 0)
    return ArimaResiduals(
        one_step=one_step[:, None],
        observation=_t_statistics(whitening @ outliers, errors)[:, None],
        state=_t_statistics(whitening @ shocks, errors)[:, None],
    )


def _with_autoregression(values: np.ndarray, phi: np.ndarray, first: int) -> np.ndarray:
    """Add to each value from `first` on the autoregression on those before it, in place."""
    for k in range(first, len(values)):
        lags = np.arange(1, min(k + 1, len(phi)))
        values[k] -= phi[lags] @ values[k - lags]
    return values


def _autocovariances(
    phi: np.ndarray, theta: np.ndarray, psi: np.ndarray, size: int
) -> Float[np.ndarray, " size"]:
    """Return those of an ARMA process with innovations of variance 1 and the weights psi."""
    p = len(phi)
    q = len(theta)
    gamma = np.zeros(max(size, p, q))
    gamma[:q] = np.correlate(theta, psi[:q], "full")[q - 1 :]
    # The first p solve the Yule-Walker equations, and the rest follow by the recursion.
    equations = np.zeros((p, p))
    k, lag = np.indices((p, p))
    np.add.at(equations, (k, abs(k - lag)), phi[lag])
    gamma[:p] = np.linalg.lstsq(equations, gamma[:p], rcond=0)[0]
    return _with_autoregression(gamma, phi, first=p)[:size]


def _whitening(gamma: Float[np.ndarray, " size"]) -> Float[np.ndarray, "size size"] | None:
    """Return the inverse of the covariance's Cholesky factor, unless rounding would spoil it."""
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
    """Return the t statistic of each column as the only regressor. A column of zeros has none."""
    sizes = np.linalg.norm(effects, axis=0)
    return errors @ effects / np.where(sizes > 0, sizes, np.nan)
