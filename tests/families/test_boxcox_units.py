"""A Box-Cox model with a level gives the same answers in any units of y, and any other says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxssm as ssm
from jaxssm import ARIMA, Free, Gaussian, Model, Regression, Seasonal, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
N = 24
COLUMNS = np.exp(0.02 * RNG.normal(size=(N, 12)).cumsum(axis=0) + 0.02 * RNG.normal(size=(N, 12)))
Y = np.where(np.arange(N) == 5, np.nan, COLUMNS[:, 0])
X = RNG.normal(size=N)
# Each is a power and a unit of y. In the first, the usual transform is accurate.
CASES = [(-0.5, 30.0), (-2.0, 1e12), (2.0, 1e-12)]


def seasonal(power, unit=1.0):
    """Return a model whose variances suit `unit * Y`. With None, it is for the transform of Y."""
    size = 1e-4 * unit ** (2 * (power or 0))
    return Model(Trend(1, 4 * size) + Seasonal(3, size), Gaussian(3 * size, boxcox=power))


def by_hand(power, unit):
    """Return the transform of Y, and the factor and shift that give that of `unit * Y`."""
    return special.boxcox(Y, power), unit**power, special.boxcox(unit, power)


def loglik_change(power, unit, y, diffuse):
    """Return what the Jacobian and the units add to the likelihood of the transform of y."""
    count = np.sum(~np.isnan(y))
    return (power - 1) * np.nansum(np.log(unit * y)) - (count - diffuse) * power * np.log(unit)


@pytest.mark.parametrize(("power", "unit"), CASES)
def test_forecasts_follow_the_units(power, unit):
    z, _, _ = by_hand(power, unit)
    expected = ssm.forecast(seasonal(None), z, 3)
    ahead = ssm.forecast(seasonal(power, unit), unit * Y, 3)
    for name, normal in (("median", "mean"), ("lower", "lower"), ("upper", "upper")):
        restored = special.inv_boxcox(getattr(expected, normal), power)
        assert_allclose(getattr(ahead, name), unit * restored, rtol=1e-10)
    nodes = np.linspace(-8, 8, 161)[:, None]
    values = special.inv_boxcox(np.asarray(expected.mean) + nodes * np.asarray(expected.std), power)
    assert_allclose(ahead.mean, unit * 0.1 * stats.norm.pdf(nodes[:, 0]) @ values, rtol=1e-8)


@pytest.mark.parametrize(("power", "unit"), CASES)
def test_smoothed_states_are_on_the_usual_scale(power, unit):
    z, factor, shift = by_hand(power, unit)
    expected = ssm.smooth(seasonal(None), z)
    smoothed = ssm.smooth(seasonal(power, unit), unit * Y)
    assert_allclose(smoothed.state.mean, factor * np.asarray(expected.state.mean) + [shift, 0, 0])
    assert_allclose(smoothed.signal.mean, factor * expected.signal.mean + shift)
    assert_allclose(smoothed.component("trend").mean, smoothed.state.mean[:, 0])
    assert_allclose(smoothed.observation_noise.mean, factor * expected.observation_noise.mean)
    near_one = ssm.smooth(seasonal(power), Y).mean
    assert_allclose(smoothed.mean.std, unit * near_one.std)
    assert_allclose(smoothed.mean.interval()[1], unit * near_one.interval()[1])


@pytest.mark.parametrize(("power", "unit"), CASES)
def test_a_filter_goes_on_in_any_units(power, unit):
    z, factor, shift = by_hand(power, unit)
    model = seasonal(power, unit)
    expected = ssm.filter(seasonal(None), z)
    later = ssm.filter(model, unit * Y[12:], start=ssm.filter(model, unit * Y[:12]))
    assert_allclose(later.loglik, expected.loglik + loglik_change(power, unit, Y, 3))
    states = factor * np.asarray(expected.filtered.mean[12:]) + [shift, 0, 0]
    assert_allclose(later.filtered.mean, states)
    assert_allclose(later.innovation.mean, factor * expected.innovation.mean[12:])
    ahead = ssm.forecast(model, [], 3, start=later)
    assert_allclose(ahead.upper, ssm.forecast(model, unit * Y, 3).upper)


def test_a_later_power_takes_the_state_as_it_is():
    earlier = ssm.filter(seasonal(-0.5), 30 * Y[:12])
    later = ssm.filter(seasonal(0.5), 30 * Y[12:], start=earlier)
    assert_allclose(later.predicted.mean[0], earlier.predicted.mean[-1])
    assert_allclose(later.innovation.mean, special.boxcox(30 * Y[12:], 0.5) - later.signal.mean)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_an_estimated_power_has_no_units(dtype):
    model = Model(Trend(), Gaussian(boxcox=Free(lower=-1.0, upper=1.0)))
    z = 0.1 * np.random.default_rng(1).normal(size=60).cumsum()
    y = special.inv_boxcox(z, -0.5)
    near_one = ssm.fit(model, y.astype(dtype))
    tolerance = np.finfo(dtype).eps ** 0.25
    for unit in (1e-12, 1e12):
        fit = ssm.fit(model, (unit * y).astype(dtype))
        assert fit.status == ssm.Status.OK
        power = fit.params["observation.boxcox"]
        assert_allclose(power, near_one.params["observation.boxcox"], atol=tolerance)
        assert_allclose(fit.forecast(2).upper, unit * near_one.forecast(2).upper, rtol=tolerance)


def test_lost_digits_are_reported():
    stationary = Model(ARIMA(ar=0.5, variance=1.0), Gaussian(1.0, boxcox=-2.0))
    expected = ssm.loglik(Model(stationary.components[0], Gaussian(1.0)), special.boxcox(Y, -2))
    assert_allclose(ssm.loglik(stationary, Y), expected + loglik_change(-2, 1.0, Y, 0))
    with pytest.raises(ssm.StatusError, match=r"PRECISION_LOST.*Rescale y"):
        ssm.loglik(stationary, 1e7 * Y, throw=True)
    # The power is in range for float64, but no variance on its scale would be.
    with pytest.raises(ssm.StatusError, match="PRECISION_LOST"):
        ssm.loglik(seasonal(-20.0), 1e12 * Y, throw=True)


def with_level(kind, variance):
    """Return components that have a level, their data, and their number of diffuse states."""
    one = Y[:, None]
    if kind == "seasonal difference":
        return ARIMA(seasonal_order=(0, 1, 0, 4), variance=variance), one, 4
    if kind == "constant regressor":
        return Regression(np.c_[X, np.full(N, 49.0)]), one, 2
    if kind == "dummies":
        return Regression(np.c_[np.tile(np.eye(3), (N // 3, 1)), X]), one, 4
    if kind == "common":
        return Trend(1, variance, common=True), COLUMNS[:, :3], 1
    return Trend(1, variance) + Regression({"x": X}, common=True), COLUMNS, 13


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["seasonal difference", "constant regressor", "dummies", "common", "panel"]
)
def test_every_kind_of_level_keeps_the_digits(kind):
    power, unit = -2.0, 1e12
    parts, y, diffuse = with_level(kind, 1e-3)
    expected = ssm.loglik(Model(parts, Gaussian(1e-3)), special.boxcox(y, power))
    variance = 1e-3 * unit ** (2 * power)
    model = Model(with_level(kind, variance)[0], Gaussian(variance, boxcox=power))
    assert_allclose(ssm.loglik(model, unit * y), expected + loglik_change(power, unit, y, diffuse))


@pytest.mark.slow
def test_each_series_of_a_batch_has_its_own_units():
    units = np.array([1e-12, 1, 1e12])[:, None]
    fits = ssm.fit_many(Model(Trend(), Gaussian(boxcox=-2.0)), units * Y)
    plain = ssm.fit(Model(Trend()), special.boxcox(Y, -2))
    expected = special.inv_boxcox(np.asarray(plain.forecast(2).upper), -2)
    assert_allclose(fits.forecast(2).upper, units * expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("power", "unit"), CASES)
def test_draws_follow_the_units(power, unit):
    z, factor, shift = by_hand(power, unit)
    expected = ssm.sample(seasonal(None), z, draws=2, key=KEY)
    drawn = ssm.sample(seasonal(power, unit), unit * Y, draws=2, key=KEY)
    assert_allclose(drawn.observation, unit * special.inv_boxcox(expected.observation, power))
    assert_allclose(drawn.signal, factor * expected.signal + shift)
    assert_allclose(drawn.state, factor * np.asarray(expected.state) + [shift, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("power", "unit"), CASES)
def test_predicted_signals_and_components_are_on_the_usual_scale(power, unit):
    z, factor, shift = by_hand(power, unit)
    model = seasonal(power, unit)
    total = ssm.forecast(model, unit * Y, 3, target="signal", cumulative=True)
    expected = ssm.forecast(seasonal(None), z, 3, target="signal", cumulative=True)
    assert_allclose(total.upper, factor * expected.upper + shift * np.arange(1, 4))
    states = ssm.smooth(seasonal(None), z).state.mean
    season = ssm.predict(model, unit * Y, target="signal", components="seasonal")
    assert_allclose(season.mean, factor * states[:, 1])
    trend = ssm.predict(model, unit * Y, target="rate", components="trend")
    assert_allclose(trend.median, unit * special.inv_boxcox(states[:, 0], power))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [30.0, 1e12])
def test_derivatives_are_those_of_the_transform_by_hand(unit):
    y = COLUMNS[:, 0]

    def loglik(power, y, x):
        noise = Gaussian(1e-3 * unit ** (2 * power), boxcox=power)
        return ssm.loglik(Model(Regression(x), noise), unit * y)

    def dense(power, y, x):
        """Return the restricted likelihood of a regression, for the transform of y itself."""
        z = (y**power - 1) / power
        # Only a design whose column of ones is exact absorbs the shift.
        z += (unit**power - 1) / (power * unit**power) * (1 - x[:, 1]) * (unit < 100)
        residuals = z - x @ jnp.linalg.solve(x.T @ x, x.T @ z)
        value = -(residuals @ residuals / 1e-3 + jnp.linalg.slogdet(x.T @ x)[1]) / 2
        return value + (power - 1) * jnp.sum(jnp.log(unit * y)) - (N - 2) * power * np.log(unit)

    arguments = (-2.0, y, np.c_[X, np.ones(N)])
    # Far from 1, the derivative in the column of ones is as large as the shift.
    chosen = (0, 1, 2) if unit < 100 else (0, 1)
    gradients = [jax.jit(jax.grad(f, chosen))(*arguments) for f in (loglik, dense)]
    for actual, expected in zip(*gradients, strict=True):
        assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.slow
def test_matrices_and_their_data_are_on_the_usual_scale():
    model = seasonal(-0.5, 30.0)
    _, z = ssm.diagonalize(model, 30 * Y)
    assert_allclose(z, special.boxcox(30 * Y, -0.5))
    with pytest.raises(ssm.StatusError, match="Rescale y"):
        ssm.diagonalize(seasonal(-2.0, 1e12), 1e12 * Y)
