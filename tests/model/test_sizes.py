"""Test the counts of states against assembled systems, and the limits on them."""

import equinox as eqx
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm import (
    ARIMA,
    VAR,
    Custom,
    Cycle,
    Factors,
    Gaussian,
    Model,
    Noise,
    Regression,
    Seasonal,
    StateSpace,
    Trend,
)
from jaxssm._model.assembly import assemble
from jaxssm._model.binding import bind
from jaxssm._model.sizes import measure

PAIR = np.random.default_rng(0).normal(size=(6, 2))


class OneState(Seasonal):
    def block(self):
        return ssm.Block(Z=1, T=-1, variance=self.variance)


COMPONENTS = [
    Trend(3, 1.0),
    Trend(2, 1.0, damping=0.9),
    Trend(2, 1.0, P1=1.0, diffuse=(True, False)),
    Seasonal(7, 1.0),
    Seasonal(8, 1.0, common=True),
    Seasonal(8, 1.0, "trigonometric"),
    Seasonal(6.5, 1.0, series=1),
    Seasonal(8, 1.0, harmonics=[1, 4]),
    OneState(12, 1.0),
    Cycle(9, 0.9, 1.0),
    Noise(1.0),
    ARIMA((1, 1, 0), (1, 1, 0, 4), ar=0.5, seasonal_ar=0.3, variance=1.0),
    ARIMA((0, 0, 1), (0, 0, 1, 4), ma=0.5, seasonal_ma=0.3, variance=1.0, stationary=False),
    VAR(3, np.zeros((3, 2, 2)), 1.0),
    Factors(1, 2, [1.0, 2.0], coefficients=[0.5, 0.1]),
    Factors(2, loadings=np.eye(2), stationary=False),
    Regression(PAIR, prior_cov=1.0),
    Custom([1, 0, 0], np.eye(3), 1.0, R=[1, 0, 1]),
]
MODELS = [Model(component, Gaussian(1.0)) for component in COMPONENTS]
MODELS.append(StateSpace(Z=np.eye(2, 3), T=np.eye(3), R=[1, 0, 1], Q=1, H=[1, 1]))


@pytest.mark.parametrize("model", MODELS)
def test_counts_are_those_of_the_assembled_system(model):
    bound = bind(model, PAIR)
    system = eqx.filter_eval_shape(assemble, bound.model, bound.y).system
    sizes = measure(bound.model, bound.y)
    assert (sizes.m, sizes.k) == system.R.shape[1:]
    assert sizes.diffuse == sum(system.structure.diffuse)


LEVEL = Model(Trend(variance=1.0), Gaussian(1.0))
TOO_MANY_STATES = [
    (lambda: Seasonal(10**6), "period"),
    (lambda: Seasonal(1e30, kind="trigonometric"), "period"),
    (lambda: Seasonal(10**12, harmonics=10**10), "harmonics"),
    (lambda: Trend(10**9), "degree"),
    (lambda: ARIMA((5000, 0, 0)), "ARIMA's ar"),
    (lambda: ARIMA((0, 10**12, 0)), "order"),
    (lambda: ARIMA((0, 1, 1), (0, 1, 1, 10**6)), "seasonal_order"),
    (lambda: VAR(10**6), "VAR's order"),
    (lambda: Factors(10**6), "count"),
    (lambda: Factors(2, 5000), "order"),
    (lambda: ssm.fit(Model(VAR(1000)), np.ones((5, 50))), "order times the number of series"),
    (lambda: ssm.filter(LEVEL, np.ones((2, 30_000))), "30000 series"),
    (lambda: LEVEL.state_space(np.ones((2, 30_000))), "30000 series"),
]


@pytest.mark.parametrize(("call", "message"), TOO_MANY_STATES)
def test_too_many_states_are_refused(call, message):
    with pytest.raises(MemoryError, match=message):
        call()


def test_long_periods_and_known_lags_are_accepted():
    Seasonal(10**6, harmonics=3)
    ARIMA((0, 1, 1), (0, 1, 1, 8760))
    ARIMA(ma=np.full(3000, 1e-4))
