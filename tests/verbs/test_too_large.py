"""Test that a call which is too large is refused before its model is assembled."""

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm import ARIMA, VAR, Gaussian, Model, Poisson, Seasonal, StatusError, Trend
from jaxssm._jax import memory
from jaxssm._model import assembly

Y = np.random.default_rng(0).poisson(5, 100).astype(float)
KEY = jax.random.key(0)
LEVEL = Model(Trend(variance=1.0), Gaussian(1.0))
COUNTS = Model(Trend(variance=0.1), Poisson())
WEEKLY = Model(Seasonal(168, 1.0), Gaussian(1.0))
LONG = np.zeros(10**5)


class AssemblyError(Exception):
    """A call was accepted, and went on to assemble its model."""


@pytest.fixture
def small_machine(monkeypatch):
    """Give the device 4 GiB, and stop every call where it would begin to assemble a model."""

    def stop(*_):
        raise AssemblyError

    monkeypatch.setattr(memory, "capacity", lambda: 4 * 2**30)
    monkeypatch.setattr(assembly, "assemble_piece", stop)


TOO_LARGE = [
    (lambda: ssm.loglik(COUNTS, Y, draws=10**9, key=KEY), "^draws is"),
    (lambda: ssm.fit(COUNTS, Y, draws=10**9, key=KEY), "^draws is"),
    (lambda: ssm.sample(LEVEL, Y, draws=10**9, key=KEY, keep=len), "^draws is"),
    (lambda: ssm.sample(LEVEL, Y, draws=10**7, key=KEY), "fewer draws"),
    (lambda: ssm.simulate(LEVEL, 100, draws=10**7, key=KEY), "fewer draws"),
    (lambda: ssm.predict(COUNTS, Y, draws=10**7, key=KEY), "fewer draws"),
    (lambda: ssm.forecast(COUNTS, Y, 100, draws=10**7, key=KEY), "fewer draws"),
    (lambda: ssm.forecast(COUNTS, Y, 10**6, draws=0, key=KEY), "steps"),
    (lambda: ssm.forecast(LEVEL, Y, 10**12), "^steps is"),
    (lambda: ssm.forecast(LEVEL, np.zeros((5, 100)), 10**7), "^steps="),
    (lambda: ssm.forecast(WEEKLY, Y, 10**6), "steps ahead"),
    (lambda: ssm.backtest(LEVEL, Y, 10**7), "^steps="),
    (lambda: ssm.backtest(COUNTS, Y, 100, draws=10**7, key=KEY), "fewer draws"),
    (lambda: ssm.impulse_responses(WEEKLY, Y, 10**7), "fewer steps"),
    (lambda: ssm.variance_decomposition(LEVEL, Y, 10**9), "^steps is"),
    (lambda: ssm.simulate(LEVEL, 10**12, key=KEY), "^n is"),
    (lambda: ssm.simulate(LEVEL, 100, series=10**8, key=KEY), "n or series"),
    (lambda: ssm.fit(Model(Trend()), Y, starts=10**9), "^starts is"),
    (lambda: ssm.fit_many(Model(Trend()), [Y], starts=10**9), "^starts is"),
    (lambda: ssm.fit_many(Model(Seasonal(15_000)), [Y]), "Seasonal, by its period"),
    (lambda: ssm.fit(Model(Seasonal(15_000)), Y, throw=False), "Seasonal, by its period"),
    (lambda: ssm.fit(Model(VAR(1)), np.ones((10, 300))), "Estimating 135,450 numbers"),
    (
        lambda: ssm.predict(Model(Seasonal(15_000, 1), Gaussian(1)), Y, components="seasonal"),
        "period",
    ),
    (lambda: ssm.filter(WEEKLY, LONG), "start="),
    (lambda: ssm.smooth(WEEKLY, LONG), "covariances=False"),
    (lambda: ssm.residuals(WEEKLY, LONG, kind="pearson"), "covariances=False"),
    (lambda: ssm.hat_values(WEEKLY, LONG), "shorter series"),
    (lambda: jax.jit(lambda y: ssm.smooth(WEEKLY, y))(LONG), "covariances=False"),
]


@pytest.mark.parametrize(("call", "message"), TOO_LARGE)
def test_too_large(call, message, small_machine):
    with pytest.raises(MemoryError, match=message):
        call()


FITTING = [
    lambda: ssm.smooth(WEEKLY, LONG, covariances="marginal"),
    lambda: ssm.residuals(WEEKLY, LONG),
    lambda: ssm.impulse_responses(WEEKLY, Y, 10**5),
    lambda: ssm.simulate(WEEKLY, 10**6, key=KEY),
    lambda: ssm.loglik(LEVEL, np.zeros((20, 30_000))),
    lambda: ssm.fit(Model(Seasonal(200)), Y, throw=False),
    lambda: ssm.fit(Model(Seasonal(101)), np.r_[Y, 1]),
    lambda: ssm.fit(Model(Seasonal(200, P1=1.0)), Y),
    lambda: ssm.fit(Model(Trend() + Seasonal(200, series=0)), np.c_[Y, Y]),
]


@pytest.mark.parametrize("call", FITTING)
def test_what_fits_is_accepted(call, small_machine):
    with pytest.raises(AssemblyError):
        call()


@pytest.mark.parametrize(
    "component",
    [Seasonal(101), Seasonal(365.25), Trend(100), ARIMA((0, 0, 1), (0, 1, 0, 2000))],
    ids=["dummy", "trigonometric", "trend", "arima"],
)
def test_a_component_that_uses_every_observation_is_not_fitted(component, small_machine):
    with pytest.raises(StatusError, match="TOO_FEW_OBSERVATIONS"):
        ssm.fit(Model(component), Y)


@pytest.mark.slow
def test_the_search_agrees_that_there_are_too_few_observations():
    assert ssm.fit(Model(Seasonal(101)), Y, throw=False).status == ssm.Status.TOO_FEW_OBSERVATIONS


@pytest.mark.slow
def test_an_arima_likelihood_by_differences_needs_no_matrices(small_machine):
    period = 9000
    y = np.random.default_rng(1).normal(size=period + 50)
    model = Model(ARIMA((0, 0, 0), (0, 1, 0, period), variance=1.0), Gaussian(0))
    expected = -np.sum(np.log(2 * np.pi) + (y[period:] - y[:-period]) ** 2) / 2
    np.testing.assert_allclose(ssm.loglik(model, y), expected, rtol=1e-10)


@pytest.mark.slow
def test_a_batch_refuses_too_large_a_forecast():
    fits = ssm.fit_many(Model(Trend(), Poisson()), [Y, Y], chunk_size=10**12)
    assert fits.converged.all()
    with pytest.raises(MemoryError, match=r"^steps is"):
        fits.forecast(10**9, key=KEY)
    with pytest.raises(MemoryError, match="fewer draws"):
        fits.forecast(10**4, draws=10**8, key=KEY)
    with pytest.raises(MemoryError, match="fewer draws"):
        fits.backtest(10**4, draws=10**8, key=KEY)
