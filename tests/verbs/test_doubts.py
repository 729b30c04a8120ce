"""Test `.doubtful`, its warning, and the warning about a part of the signal without its level."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Poisson, Regression, Seasonal, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
N = 40
NOISE = np.random.default_rng(0).normal(size=N)
COUNTS = np.random.default_rng(1).poisson(4, N).astype(float)
LUMPS = np.where(np.arange(N) % 7 == 2, 10 * COUNTS, 0)


def level(variance, noise=1.0):
    return Model(Trend(variance=variance), Gaussian(noise))


def counts(variance, exposure=1.0):
    return Model(Trend(variance=variance), Poisson(exposure), approximation="ep")


def warned(match, verb, *arguments, **options):
    """Return the result of a call that gives exactly one warning, at the caller's line."""
    with pytest.warns(RuntimeWarning, match=match) as caught:
        result = verb(*arguments, **options)
    assert [warning.filename for warning in caught] == [__file__]
    return result


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_verdict_has_no_units_and_the_numbers_stay(unit):
    y = unit * NOISE
    assert ssm.forecast(level(unit**2, unit**2), y, 3).doubtful is False
    wild = level(1e6 * unit**2, 0.0)
    forecast = warned("series 'y'.* far beyond the data", ssm.forecast, wild, y, 3)
    assert forecast.doubtful is True
    assert_allclose(forecast.std, 1e3 * unit * np.sqrt([1, 2, 3]))


@pytest.mark.parametrize(
    "options",
    [
        {"target": "mean"},
        {"target": "rate", "level": [0.5, 0.95]},
        {"target": "signal"},
        pytest.param({"key": KEY}, marks=pytest.mark.slow),
        pytest.param({"key": KEY, "cumulative": True}, marks=pytest.mark.slow),
    ],
)
def test_lumpy_counts_are_doubtful_for_every_target(options):
    assert not ssm.forecast(counts(0.01), COUNTS, 6, **options).doubtful
    assert warned("log link", ssm.forecast, counts(20.0), LUMPS, 6, **options).doubtful


def test_the_size_of_counts_follows_their_exposure():
    for exposure in (1e-6, 1e6):
        scaled = ssm.forecast(counts(0.01), COUNTS, 6, target="mean", future={"exposure": exposure})
        assert_allclose(scaled.mean, 4 * exposure, rtol=0.5)
        assert not scaled.doubtful
    rate = ssm.forecast(counts(0.01, 1e-6), COUNTS, 6, target="rate", level=[0.5, 0.95])
    assert_allclose(rate.mean, 4e6, rtol=0.5)
    assert not rate.doubtful


def test_steep_growth_long_horizons_and_totals_are_not_doubtful():
    doubling = 2 ** (np.arange(N) / 2 + 0.01 * NOISE)
    growing = ssm.forecast(Model(Trend(2, (1e-4, 0)), Gaussian(1e-4, boxcox=0)), doubling, 24)
    assert growing.mean[-1] > 1000 * doubling.max()
    assert not growing.doubtful
    # A line that falls has no growth to show, and is far below 0 after 50 times its length.
    line = Model(Trend(2, (0.0, 0.0)), Gaussian(1.0))
    falling = ssm.forecast(line, N - np.arange(N) + NOISE, 50 * N)
    assert falling.mean[-1] < -40 * N
    assert not falling.doubtful
    assert not ssm.forecast(level(1.0), 100 + NOISE, 60, cumulative=True).doubtful


def test_an_infinite_mean_is_told_from_a_wide_interval():
    model = Model(Trend(2, (1e-4, 0)), Gaussian(1e-2, boxcox=-0.5))
    forecast = warned("Use the median", ssm.forecast, model, 50 + NOISE, 3)
    assert np.isinf(forecast.mean).all()
    assert np.isfinite(forecast.upper).all()


def test_nan_is_doubtful_only_if_the_status_is_ok():
    model = Model(Trend(variance=1.0) + Regression({"promotion": np.zeros(N)}), Gaussian(1.0))
    assert not ssm.forecast(model, NOISE, 3, future={"promotion": 0}).doubtful
    first = warned("not determined", ssm.forecast, model, NOISE, 3, future={"promotion": [0, 0, 1]})
    assert first.doubtful
    assert first.status == ssm.Status.OK
    failed = ssm.forecast(level(0.0, 0.0), NOISE, 3, throw=False)
    assert np.isnan(failed.mean).all()
    assert not failed.doubtful


def test_a_forecast_from_a_state_is_judged_by_the_data_of_that_state():
    wild = level(1e6)
    assert warned("far beyond", ssm.forecast, wild, [], 3, start=ssm.filter(wild, NOISE)).doubtful
    # One small value, which is all that a stream of updates keeps, says little of the others.
    model = level(1.0)
    updated = ssm.filter(model, [0.01], start=ssm.filter(model, NOISE))
    assert not ssm.forecast(model, [], 3, start=updated).doubtful


def test_the_flag_works_within_and_after_jit_and_vmap():
    def forecast(variance):
        result = ssm.forecast(level(variance), NOISE, 3)
        return result, result.doubtful

    with jax.numpy_dtype_promotion("strict"):
        result, within = jax.jit(jax.vmap(forecast))(np.array([1, 1e6, -1]))
    assert within.tolist() == result.doubtful.tolist() == [False, True, False]
    assert jax.tree.map(lambda x: x[1], result).doubtful is True
    assert jax.tree.structure(result) == jax.tree.structure(ssm.forecast(level(1.0), NOISE, 3))


def test_an_interval_made_of_starting_values_is_doubtful():
    y = pd.DataFrame({"new": np.nan, "old": NOISE.cumsum() + NOISE[::-1]})
    y.loc[30, "new"] = 5000
    fit = ssm.fit(Model(Trend()), y)
    forecast = warned("series 'new'\\. .*starting values", fit.forecast, 3)
    assert forecast.doubtful.tolist() == [True, False]
    y.loc[31, "new"] = 5010
    assert not ssm.fit(Model(Trend()), y).forecast(3).doubtful.any()


@pytest.mark.slow
def test_one_observation_is_enough_beside_shared_parameters():
    y = np.c_[np.where(np.arange(N) == 30, 5.0, np.nan), NOISE.cumsum() + NOISE[::-1]]
    model = Model(Trend(variance=Free(shared=True)), Gaussian(Free(shared=True)))
    assert not ssm.fit(model, y).forecast(3).doubtful.any()


@pytest.mark.slow
def test_one_warning_names_the_ids_of_a_batch_by_cause():
    ys = {"steady": COUNTS, "lumpy": LUMPS, "no offer yet": COUNTS, "empty": np.full(N, np.nan)}
    offers = [np.arange(N) % 2, np.arange(N) % 2, np.zeros(N), np.arange(N) % 2]
    model = Model(Trend() + Regression({"offer": 0}), Poisson(), approximation="ep")
    with pytest.warns(ssm.ConvergenceWarning):
        fits = ssm.fit_many(model, ys, each={"offer": offers})
    causes = "series 'no offer yet'\\. It is NaN.*\n.*series 'lumpy'\\. .*log link"
    forecast = warned(causes, fits.forecast, 6, future={"offer": 1}, target="mean")
    assert forecast.doubtful.tolist() == [False, True, True, False]


@pytest.mark.slow
def test_the_spread_under_an_uncertain_power_agrees_with_the_interval():
    """A normal's 95% interval is 3.9 standard deviations wide, and a heavier tail's fewer."""
    model = Model(Trend(2), Gaussian(boxcox=Free()))
    for seed in (1, 2, 7):
        y = 20 + np.random.default_rng(seed).normal(size=36)[-6:]
        wide = ssm.fit(model, y).forecast(6, parameter_uncertainty=True, key=KEY)
        assert_allclose((wide.upper - wide.lower) / wide.std, 4, rtol=0.25)


def seasonal(family):
    return Model(Trend(variance=0.01) + Seasonal(4, variance=0), family)


@pytest.mark.parametrize(
    "family",
    [
        Gaussian(0.01, boxcox=0.5),
        Gaussian(0.01, boxcox=1),
        pytest.param(ssm.Binomial(99), marks=pytest.mark.slow),
    ],
)
def test_a_season_alone_has_no_value_on_the_scale_of_y(family):
    model = seasonal(family)
    y = COUNTS + 20
    with pytest.warns(UserWarning, match="leaves out the level"):
        ssm.forecast(model, y, 4, components="seasonal", target="mean")
    adjusted = ssm.forecast(model, y, 4, components="level", target="mean")
    assert_allclose(adjusted.mean, y.mean(), rtol=0.2)


def test_a_season_under_the_logarithm_is_a_factor():
    factors = np.array([2, 0.5, 4, 0.25])
    y = 1e-6 * np.tile(factors, N // 4)
    model = seasonal(Gaussian(0.01, boxcox=0))
    season = ssm.forecast(model, y, 4, components="seasonal", target="mean")
    assert_allclose(season.median, factors, rtol=0.01)
    assert not season.doubtful
