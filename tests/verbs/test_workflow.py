"""Forecasts, residuals, diagnostics and new data."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import random_system
from scipy import stats

import jaxssm as ssm
from jaxssm import Gaussian, Model, Poisson, Regression, Seasonal, StateSpace, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
Y, X = np.cumsum(RNG.normal(size=100)) + RNG.normal(size=100), RNG.normal(size=(103, 2))
LEVEL = Model(Trend(variance=1.0), Gaussian(1.0))
NILE = pd.Series(ssm.datasets.nile()["flow"], ssm.datasets.nile()["year"], name="flow")


def seasonal(n):
    x = {"a": X[:n, 0], "b": X[:n, 1]}
    return Model(Trend(2, 0.1) + Seasonal(12, 0.1) + Regression(x), Gaussian(1))


def with_regressor(x, q=1.0):
    return Model(Trend(variance=q) + Regression(x), Gaussian(1.0))


@pytest.mark.quick
def test_forecast_variances_in_closed_form():
    expected = np.arange(1, 6) + 0.618034
    assert_allclose(ssm.forecast(LEVEL, Y, 5, target="signal").std ** 2, expected, rtol=1e-6)
    assert_allclose(ssm.forecast(LEVEL, Y, 5).std ** 2, expected + 1, rtol=1e-6)


def test_a_forecast_is_the_smoothed_extension():
    future, extended = {"b": X[100:, 1], "a": X[100:, 0]}, np.append(Y, [np.nan] * 3)
    smoothed = ssm.smooth(seasonal(103), extended)
    ahead = ssm.forecast(seasonal(100), Y, 3, future=future, target="signal")
    assert_allclose(ahead.mean, smoothed.signal.mean[100:])
    assert_allclose(ahead.std, smoothed.signal.std[100:])
    parts = [
        ssm.forecast(seasonal(100), Y, 3, future=future, target="signal", components=names)
        for names in (["trend", "regression"], "seasonal")
    ]
    assert_allclose(parts[0].mean + parts[1].mean, ahead.mean)
    assert_allclose(parts[1].std, smoothed.component("seasonal").std[100:])
    assert_allclose(ssm.predict(seasonal(103), extended).std ** 2, smoothed.signal.cov + 1)


def test_future_matrices():
    system, y = random_system(0, n=9)
    y[7:] = np.nan
    past = StateSpace(**system | {name: system[name][:7] for name in "ZTRQHcd"})
    ahead = ssm.forecast(past, y[:7], 2, future={name: system[name][7:] for name in "ZTRQHcd"})
    expected = ssm.predict(StateSpace(**system), y)
    assert_allclose([ahead.lower, ahead.upper], [expected.lower[7:], expected.upper[7:]])
    with pytest.raises(ValueError, match="lacks values for 'Z'"):
        ssm.forecast(past, y[:7], 2)


@pytest.mark.parametrize(
    ("future", "message"),
    [
        (None, "lacks values for 'a', 'b'"),
        ({"a": 1}, "lacks values for 'b'"),
        ({"a": 1, "b": 1, "bb": 1}, "Did you mean 'b'"),
        ({"a": 1, "b": [1, 2]}, r"future\['b'\] has shape"),
        ({"a": 1, "b": [1]}, r"future\['b'\] has shape"),
        ({"a": 1, "b": [1, np.nan, 2]}, "finite"),
        ({"a": 1, "b": 1, "variance": -1}, "variance"),
    ],
)
def test_bad_futures_are_refused(future, message):
    with pytest.raises(ValueError, match=message):
        ssm.forecast(seasonal(100), Y, 3, future=future)


def test_a_late_dummy_costs_one_residual():
    y = np.where(np.arange(100) == 29, np.nan, Y)
    found = ssm.residuals(with_regressor(np.arange(100) >= 79), y)
    assert np.flatnonzero(np.isnan(found)).tolist() == [0, 29, 79]
    assert_allclose(found[:79], ssm.residuals(LEVEL, y)[:79])


@pytest.mark.parametrize("q", [1.0, 1e-14])
def test_auxiliary_residuals_are_t_statistics(q):
    time, model = np.arange(100), Model(Trend(variance=q), Gaussian(1.0))
    for kind, x in (("observation", time == 40), ("state", time > 40)):
        state = ssm.smooth(with_regressor(x, q), Y).state
        found = ssm.residuals(model, Y, kind=kind)[40]
        assert_allclose(found, state.mean[0, 1] / state.std[0, 1], rtol=1e-7)


def test_standardisations_of_several_series():
    system, _ = random_system(0)
    model, y = StateSpace(**system), RNG.normal(size=(7, 3))
    innovation = ssm.filter(model, y).innovation
    v, F = np.asarray(innovation.mean[1:]), np.asarray(innovation.cov[1:])
    whitened = np.linalg.solve(np.linalg.cholesky(F), v[..., None])[..., 0]
    expected = {"raw": v, "cholesky": whitened, "quadratic": np.sum(whitened**2, axis=1)}
    for way, values in expected.items():
        assert_allclose(ssm.residuals(model, y, standardize=way)[1:], values)


@pytest.mark.slow
def test_residuals_and_leverage_of_a_glm():
    import statsmodels.api as sm

    y, x = RNG.poisson(np.exp(1 + X[:, 0] / 2)), np.column_stack([np.ones(103), X[:, 0]])
    model, peer = (
        Model(Regression(x), Poisson()),
        sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13),
    )
    hat = peer.get_influence().hat_matrix_diag
    assert_allclose(ssm.hat_values(model, y), hat, rtol=1e-6)
    assert_allclose(ssm.residuals(model, y, kind="response"), peer.resid_response, atol=1e-7)
    expected = peer.resid_pearson / np.sqrt(1 - hat)
    assert_allclose(ssm.residuals(model, y, kind="pearson"), expected, atol=1e-7)


@pytest.mark.slow
def test_quantile_residuals_of_small_counts_are_normal():
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(np.cumsum(0.03 * rng.normal(size=250))))
    checks = ssm.diagnose(Model(Trend(variance=0.03**2), Poisson()), y, key=KEY)
    assert stats.kstest(checks.residuals[np.isfinite(checks.residuals)], "norm").pvalue > 0.05
    assert checks.normality.pvalue > 0.01


def test_diagnostics_agree_with_statsmodels_and_find_the_dam():
    from statsmodels.tsa.api import UnobservedComponents

    peer = UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True).smooth(
        [15099, 1469.1]
    )
    model = Model(Trend(variance=1469.1), Gaussian(15099.0))
    checks = ssm.diagnose(model, NILE)
    assert_allclose(
        checks.serial_correlation, peer.test_serial_correlation("ljungbox", lags=10)[0, :, -1]
    )
    assert_allclose(checks.normality, peer.test_normality("jarquebera")[0, :2])
    assert_allclose(checks.heteroscedasticity, peer.test_heteroskedasticity("breakvar")[0])
    assert [event[:2] for event in checks.outliers + checks.breaks] == [
        (1913, "flow"),
        (1899, "level"),
    ]
    assert ssm.diagnose(model, NILE, lags=10**9).lags == len(NILE) - 1
    gappy = ssm.diagnose(model, NILE.where(NILE.index % 2 == 0), lags=2)
    e = gappy.residuals[np.isfinite(gappy.residuals)]
    e, n = e - e.mean(), len(e)
    box = n * (n + 2) * (e[1:] @ e[:-1] / (e @ e)) ** 2 / (n - 1)
    assert_allclose(gappy.serial_correlation, [box, stats.chi2.sf(box, 1)])


@pytest.mark.parametrize("split", [1, 5, 13, 59])
def test_continuing_equals_one_run(split):
    model, y = Model(Trend(2, 0.1) + Seasonal(12, 0.1), Gaussian(1)), Y[:60]
    whole, first = ssm.filter(model, y), ssm.filter(model, y[:split])
    second = ssm.filter(model, y[split:], start=first)
    assert_allclose(second.loglik, whole.loglik)
    assert second.diffuse_steps == whole.diffuse_steps == 13
    assert_allclose(second.filtered.mean, whole.filtered.mean[split:], atol=1e-9)
    assert_allclose(second.predicted.cov, whole.predicted.cov[split:], atol=1e-8)
    assert_allclose(ssm.forecast(model, [], 3, start=second).upper, ssm.forecast(model, y, 3).upper)


def test_continuing_by_date():
    first = ssm.filter(LEVEL, NILE[:50])
    later = ssm.filter(LEVEL, NILE[52:], start=first)
    assert later.to_frame().index[0] == 1921
    assert_allclose(later.loglik, ssm.filter(LEVEL, NILE.drop([1921, 1922])).loglik)
    assert ssm.forecast(LEVEL, [], 1, start=later).to_frame().index[0] == 1971
    with pytest.raises(ValueError, match="end at 1920, but has the date 1919"):
        ssm.filter(LEVEL, NILE[48:], start=first)


def test_a_backtest_is_many_fits_and_forecasts_from_one_program_each(compilations, specialised):
    result = ssm.backtest(Model(Trend()), Y, 5, first=80, every=2, level=0.8)
    assert len(compilations) == 2
    expected = ssm.forecast(ssm.fit(Model(Trend()), Y[:84]).model, Y[:84], 5, level=0.8)
    assert_allclose(result.lower[2], expected.lower, rtol=1e-5)
    assert_allclose(result.actual[-1], [*Y[98:], np.nan, np.nan, np.nan])
    inside = (result.lower[:, 0] <= Y[80::2]) & (Y[80::2] <= result.upper[:, 0])
    assert result.coverage[0] == inside.mean()
    assert_allclose(result.rmse[0] ** 2, np.mean((result.mean[:, 0] - Y[80::2]) ** 2))
    assert result.to_frame().loc[(83, 1), "actual"] == Y[84]
    assert len(result.plot().axes) == 2
