"""Test known variances that have a value for each time point."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import ARIMA, Cycle, Free, Gaussian, Model, Noise, Regression, Seasonal, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
N = 12
RNG = np.random.default_rng(0)
Y = RNG.normal(size=(N, 2))
X = RNG.normal(size=(N, 2))
# Variances over time: a vector, a covariance and a number for each time point.
V = RNG.uniform(0.5, 2, (N, 2))
ROOTS = RNG.normal(size=(N, 2, 2))
COVS = ROOTS @ ROOTS.mT
Q = V[:, 0]
DATES = pd.period_range("2001", periods=N + 2, freq="M")

PARTS = {
    "trend": lambda v: Trend(2, v),
    "slope": lambda v: Trend(2, (0.5, v)),
    "seasonal": lambda v: Seasonal(3, v, kind="trigonometric"),
    "cycle": lambda v: Cycle(5, 0.8, v),
    "arima": lambda v: ARIMA(ar=[0.5], ma=[0.3], variance=v),
    "noise": Noise,
    "regression": lambda v: Regression(X, variance=v),
    "column": lambda v: Regression({"a": X[:, 0], "b": 1}, variance={"b": v}),
}


@pytest.mark.parametrize("variance", [Q, V, COVS], ids=["number", "vector", "covariance"])
@pytest.mark.parametrize("series", [1, 2])
def test_each_time_point_has_the_matrices_of_its_own_constant(variance, series):
    y = Y[:, :series]
    # On one series, only a regression has several entries for a variance to run over.
    parts = [PARTS["regression"]] if series == 1 and variance.ndim > 1 else PARTS.values()
    timed = Model([part(variance) for part in parts], Gaussian(1)).state_space(y)
    for t in (0, 7):
        constant = Model([part(variance[t]) for part in parts], Gaussian(1)).state_space(y)
        assert_allclose(timed.Q[t], constant.Q)
        if t == 0:
            assert_allclose(timed.P1, constant.P1)


def test_forecasts_backtests_and_batches_use_the_variances_of_future_dates():
    q = np.append(Q, [3, 4])
    y = pd.Series(Y[:, 0], DATES[:N])
    # The reversed order shows that rows are matched by date.
    dated = pd.Series(q, DATES)[::-1]
    model = Model(Trend(2, (dated, 0.1)), Gaussian(1))
    covariances = np.array([np.diag([level, 0.1]) for level in q])
    written = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=covariances, H=1)
    expected = ssm.predict(written, np.append(y, [np.nan] * 2)).upper[N:]
    assert_allclose(ssm.forecast(model, y, 2, future={"level.variance": dated}).upper, expected)
    assert_allclose(ssm.backtest(model, y.reindex(DATES), 2, first=N).upper[0], expected)
    with pytest.raises(ValueError, match=r"lacks values for 'level\.variance'"):
        ssm.forecast(model, y, 2, future={"variance": 2})
    with pytest.raises(ValueError, match="non-negative"):
        ssm.forecast(model, y, 2, future={"level.variance": [1, -1]})
    other = Model(Trend(2, (np.ones(5), 0.1)), Gaussian(1))
    fits = ssm.fit_many(other, [Y[:9, 1], Y[:, 0]], each={"level.variance": [V[:9, 1], Q]})
    assert_allclose(fits.forecast(2, future={"level.variance": 3}).upper[1], expected)
    assert_allclose(ssm.loglik(fits[1].model, Y[:, 0]), ssm.loglik(model, y))


def test_the_number_of_series_is_not_taken_from_time():
    model = Model(Trend(variance=Q) + ARIMA(ar=[Free(), Free()], variance=1), Gaussian(0))
    known = model.with_params({"arima.ar": [0.5, 0.1]})
    assert ssm.simulate(known, N, key=jax.random.key(0)).observation.shape == (1, N)
    with pytest.raises(ValueError, match=r"shape \(12,\), but y has 11 time points"):
        ssm.loglik(known, Y[1:, 0])
    with pytest.raises(ValueError, match="non-negative"):
        Trend(variance=-V)
