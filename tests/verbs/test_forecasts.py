"""Box-Cox transforms, medians, running totals, uncertain estimates and backtests."""

import jax
import numpy as np
import pandas as pd
import pytest
from compiling import without_optimisation
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Regression, Seasonal, Trend
from jaxssm._fitting.mixture import weighted_quantile

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=48)
Y = (12 + np.cumsum(RNG.normal(0.4, 0.3, 48)) + RNG.normal(0, 0.5, 48)) ** 2
Y[5] = np.nan
PARTS = Trend(2, (0.3, 0.01)) + Seasonal(4, 0.02)
ESTIMATED = Model(Trend(2, (Free(), 0)), Gaussian(boxcox=Free()))
Z95 = stats.norm.ppf(0.975)


def pair(power, noise=0.5):
    """A model for y, and the same for its transform."""
    return Model(PARTS, Gaussian(noise, boxcox=power)), Model(PARTS, Gaussian(noise))


def expected_value(function, mean, std, power):
    z = np.linspace(-10, 10, 2001)[:, None]
    values = function(special.inv_boxcox(np.asarray(mean) + np.asarray(std) * z, power))
    return stats.norm.pdf(z[:, 0]) @ values * 0.01


# On the log scale these variances are huge, and so the forecasts are doubtful.
@pytest.mark.filterwarnings("ignore::jaxssm.ForecastWarning")
@pytest.mark.parametrize("power", [0, 1e-9, 0.5, 1])
@pytest.mark.slow
def test_a_transform_by_hand_gives_the_same(power):
    (model, plain), z = pair(power), special.boxcox(Y, power)
    loglik = ssm.loglik(plain, z) + (power - 1) * np.nansum(np.log(Y))
    passed = ssm.filter(model, Y[20:], start=ssm.filter(model, Y[:20]))
    assert_allclose([ssm.loglik(model, Y), passed.loglik], loglik)
    found, base = ssm.forecast(model, Y, 6), ssm.forecast(plain, z, 6)
    for name, other in (("median", "mean"), ("lower", "lower"), ("upper", "upper")):
        assert_allclose(getattr(found, name), special.inv_boxcox(getattr(base, other), power))
    assert_allclose(found.mean, expected_value(lambda y: y, base.mean, base.std, power))
    assert_allclose(
        found.std**2,
        expected_value(lambda y: (y - found.mean[None]) ** 2, base.mean, base.std, power),
        1e-6,
    )
    smoothed, signal = ssm.smooth(model, Y), ssm.smooth(plain, z).signal
    assert_allclose(smoothed.signal.mean, signal.mean)
    assert_allclose(
        smoothed.mean.mean,
        expected_value(lambda y: y, signal.mean, np.sqrt(signal.cov + 0.5), power),
    )
    assert_allclose(
        smoothed.mean.interval()[0],
        expected_value(lambda y: y, signal.interval()[0], 0.5**0.5, power),
    )
    assert_allclose(ssm.residuals(model, Y, kind="response"), Y - smoothed.mean.mean)


def test_draws_and_matrices_keep_the_transform():
    (model, plain), z = pair(0.5), special.boxcox(Y, 0.5)
    drawn = ssm.sample(model, Y, draws=4, key=KEY)
    assert_allclose(special.boxcox(drawn.observation, 0.5), drawn.signal + drawn.observation_noise)
    assert_allclose(drawn.observation[0, :5], Y[:5])
    assert_allclose(ssm.loglik(model.state_space(Y), Y), ssm.loglik(model, Y))
    assert list(ssm.forecast(model, Y, 1).to_frame()) == ["mean", "median", "std", "lower", "upper"]
    assert "median" not in ssm.forecast(plain, z, 1).to_frame()


@pytest.mark.quick
def test_bad_powers_and_values_are_refused():
    with pytest.raises(ValueError, match=r"y is 0 in row 2.*Box-Cox"):
        ssm.loglik(pair(0.5)[0], [1, 2, 0])
    for power, error in (
        (True, TypeError),
        ("log", TypeError),
        (np.nan, ValueError),
        (Free(2), ValueError),
    ):
        with pytest.raises(error, match=r"boxcox|within 0 and 1"):
            Gaussian(boxcox=power)
    assert Gaussian(boxcox=Free(lower=-1)).boxcox.upper == 1


@pytest.mark.slow
def test_the_estimated_power_is_the_best_and_has_no_units():
    fit = ssm.fit(ESTIMATED, Y)
    power = float(fit.params["observation.boxcox"])
    assert 0.05 < power < 0.95
    assert_allclose(fit.loglik, ssm.loglik(fit.model, Y))
    for unit in (1e-4, 1e6):
        other = ssm.fit(ESTIMATED, Y * unit)
        assert_allclose(other.params["observation.boxcox"], power, atol=1e-6)
        assert_allclose(other.forecast(3).upper, unit * fit.forecast(3).upper, rtol=1e-6)
    # Over its geometric mean, y has a Jacobian of 1.
    scaled, plain = Y / np.exp(np.nanmean(np.log(Y))), Model(Trend(2, (Free(), 0)))
    below, best, above = (
        ssm.fit(plain, special.boxcox(scaled, power + x)).loglik for x in (-0.01, 0, 0.01)
    )
    assert best > max(below, above)
    assert abs(above - below) < 0.1 * (best - below)


@pytest.mark.slow
def test_a_series_with_a_zero_is_left_untransformed():
    y = np.where(np.arange(48) == 1, 0, Y)
    fit, plain = ssm.fit(ESTIMATED, y), ssm.fit(Model(Trend(2, (Free(), 0))), y)
    assert fit.params["observation.boxcox"] == 1
    assert "not transformed" in fit.summary(diagnostics=False)
    assert_allclose(fit.forecast(3).lower, plain.forecast(3).lower, rtol=1e-5)
    fits = ssm.fit_many(ESTIMATED, [y, Y, -Y])
    assert "2 of the series" in fits.summary()
    alone = [ssm.fit(ESTIMATED, x).forecast(3).mean for x in (y, Y, -Y)]
    assert_allclose(fits.forecast(3).mean, alone, rtol=1e-5)


def test_a_gaussian_total_is_that_of_dense_conditioning(either_route):
    y, x = np.stack([np.sqrt(Y[:12]), X[:12]], 1), X[:17]
    parts = Trend(variance=np.array([[0.3, 0.2], [0.2, 0.4]])) + Regression({"x": x[:12]})
    model = Model(parts, Gaussian([0.5, 0.1]))
    found = ssm.forecast(model, y, 5, future={"x": x[12:]}, cumulative=True)
    times = np.arange(17)
    cov = np.kron(np.minimum.outer(times, times), [[0.3, 0.2], [0.2, 0.4]]) + np.diag(
        [0.5, 0.1] * 17
    )
    design, seen = np.kron(np.stack([np.ones(17), x], 1), np.eye(2)), np.flatnonzero(~np.isnan(y))
    totals = np.pad(np.kron(np.tri(5), np.eye(2)), ((0, 0), (24, 0)))
    system = np.block([[cov[np.ix_(seen, seen)], design[seen]], [design[seen].T, np.zeros((4, 4))]])
    right = np.vstack([cov[seen], design.T]) @ totals.T
    weights = np.linalg.solve(system, right)
    assert_allclose(found.mean.ravel(), y.ravel()[seen] @ weights[:-4])
    assert_allclose(found.std.ravel() ** 2, np.diag(totals @ cov @ totals.T - right.T @ weights))
    assert_allclose(found.upper, found.median + Z95 * found.std)


def test_a_total_goes_on_from_a_filter():
    plain = pair(1)[1]
    found = ssm.forecast(plain, Y[40:], 4, start=ssm.filter(plain, Y[:40]), cumulative=True)
    assert_allclose(found.upper, ssm.forecast(plain, Y, 4, cumulative=True).upper)


def test_a_transformed_total_has_the_moments_of_lognormals():
    model = Model(Trend(variance=0.02), Gaussian(0.01, boxcox=0))
    found, signal = (
        ssm.forecast(model, Y, 6, **x) for x in ({"cumulative": True}, {"target": "signal"})
    )
    cov = np.minimum.outer(*[np.asarray(signal.std) ** 2] * 2) + 0.01 * np.eye(6)
    means = np.exp(np.asarray(signal.mean) + np.diag(cov) / 2)
    assert_allclose(found.mean, np.cumsum(means))
    assert_allclose(found.std[-1] ** 2, means @ np.expm1(cov) @ means, rtol=0.08)
    assert found.lower[-1] < found.median[-1] < found.mean[-1] < found.upper[-1]


@pytest.mark.parametrize("draws", [0, 4000])
@pytest.mark.slow
def test_a_total_of_counts_is_negative_binomial(draws):
    counts = np.random.default_rng(1).poisson(4, 48)
    model = Model(Trend(variance=0), ssm.Poisson())
    found = ssm.forecast(model, counts, 30, cumulative=True, draws=draws, key=KEY)
    exact = stats.nbinom(counts.sum(), 48 / (48 + np.arange(1, 31)))
    assert_allclose(found.mean, exact.mean(), rtol=0.01)
    assert_allclose(found.std, exact.std(), rtol=0.03)
    for name, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        assert_allclose(getattr(found, name), exact.ppf(share), atol=2)


@pytest.mark.slow
def test_an_uncertain_variance_gives_student_t_intervals():
    """The prior is flat in log(sd) at the estimate's size, nearly enough."""
    y = X[:8]
    fit = ssm.fit(Model(Regression({"mean": 1})), y)
    plain = fit.forecast(2, level=[0.8, 0.95])
    wide = fit.forecast(2, level=[0.8, 0.95], parameter_uncertainty=True, key=KEY)
    half = y.std(ddof=1) * np.sqrt(1 + 1 / 8) * stats.t.ppf([0.9, 0.975], 7)
    assert_allclose((wide.upper - wide.lower)[0] / 2, half, rtol=0.03)
    assert_allclose(wide.mean, plain.mean)
    assert np.all(wide.std > 1.1 * plain.std)
    with pytest.raises(ValueError, match="parameter_uncertainty=True needs a random key"):
        fit.forecast(2, parameter_uncertainty=True)


@pytest.mark.slow
def test_uncertain_estimates_restore_the_coverage():
    rng = np.random.default_rng(2)
    ys = np.cumsum(rng.normal(0, 0.3, (1500, 60)), axis=1) + rng.normal(size=(1500, 60))
    with without_optimisation(False):
        fits = ssm.fit_many(Model(Trend()), ys[:, :48])
        wide = fits.forecast(12, parameter_uncertainty=True, key=KEY)
    assert (
        0.93 <= np.mean((wide.lower[:, -1] <= ys[:, -1]) & (ys[:, -1] <= wide.upper[:, -1])) <= 0.97
    )


@pytest.mark.slow
def test_uncertain_estimates_widen_a_total_of_counts():
    rng = np.random.default_rng(3)
    fit = ssm.fit(Model(Trend(), ssm.Poisson()), rng.poisson(30, 20))
    plain, wide = (
        fit.forecast(30, cumulative=True, draws=0, key=KEY, parameter_uncertainty=x)
        for x in (False, True)
    )
    assert wide.lower[-1] < plain.lower[-1] < plain.upper[-1] < wide.upper[-1]
    assert np.all(wide.upper % 1 == 0)


def test_a_fit_has_the_verbs():
    y = pd.Series(Y, pd.period_range("2001-01", periods=48, freq="M"), name="sales")
    fit = ssm.fit(ESTIMATED, y)
    for verb in ("smooth", "filter", "predict"):
        pd.testing.assert_frame_equal(
            getattr(fit, verb)().to_frame(), getattr(ssm, verb)(fit.model, y).to_frame()
        )
    assert_allclose(
        fit.residuals(standardize="raw"), ssm.residuals(fit.model, y, standardize="raw")
    )
    assert fit.diagnose(lags=3).lags == 3
    fan = fit.forecast(3, level=[0.5, 0.8, 0.95])
    pd.testing.assert_frame_equal(
        fan.to_frame(), ssm.forecast(fit.model, y, 3, level=[0.5, 0.8, 0.95]).to_frame()
    )
    assert len(fan.plot().axes[0].collections) == 3


def test_a_backtest_scores_intervals_alone_and_in_a_batch():
    model, ys = Model(Trend()), {"long": Y, "short": np.sqrt(Y[10:40])}
    alone = ssm.backtest(model, Y, 2, first=-5, every=2, period=4, level=0.5)
    scale = np.array([np.nanmean(abs(Y[4:t] - Y[: t - 4])) for t in (43, 45, 47)])[:, None]
    missed = abs(alone.actual - np.clip(alone.actual, alone.lower, alone.upper))
    assert np.nanmax(missed) > 0
    assert_allclose(
        alone.msis, np.nanmean((alone.upper - alone.lower + 4 * missed) / scale, axis=0)
    )
    assert_allclose(alone.mase, np.nanmean(abs(alone.actual - alone.mean) / scale, axis=0))
    fits = ssm.fit_many(model, ys)
    batch = fits.backtest(2, first=-5, every=2, period=4, level=0.5)
    other = ssm.backtest(model, ys["short"], 2, first=25, every=2, period=4, level=0.5)
    for name in ("origins", "upper", "actual", "mase", "msis", "coverage"):
        assert_allclose(getattr(batch, name), [getattr(alone, name), getattr(other, name)], 1e-5)
    ragged = fits.backtest(2, first=28, every=10, level=0.5)
    assert ragged.origins.tolist() == [[28, 38], [28, 0]]
    assert ragged.status[1, 1] == ssm.Status.NOT_RUN
    assert ragged.to_frame().index.get_level_values("id").tolist() == ["long"] * 4 + ["short"] * 2
    assert ragged.plot().axes[0].get_ylabel() == "MASE of y"


@pytest.mark.quick
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weighted_quantiles_are_exact_over_any_range(dtype):
    values = np.array([[3, -1e30, 2.5, np.inf, -2, 1e-20, 1e30]], dtype)
    weights = np.array([0.2, 1e-9, 0.2, 0.05, 0.3, 0.25, 0], dtype)
    found = [
        jax.jit(weighted_quantile)(values, weights, dtype(x))[0]
        for x in (0.01, 0.4, 0.6, 0.9, 0.99)
    ]
    assert_allclose(found, [-2, 1e-20, 2.5, 3, np.inf], rtol=1e-6)


def test_an_infinite_mean_leaves_the_other_scores():
    model = Model(Trend(variance=0.02), Gaussian(0.01, boxcox=-0.5))
    scores = ssm.backtest(model, Y, first=-3)
    assert np.isinf(scores.rmse).all()
    assert_allclose(scores.mase, np.mean(abs(scores.actual - scores.median)[:, 0] / scores.scale))
