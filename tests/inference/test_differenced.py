"""ARIMA models by their differences, against the filter on the same model's matrices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import central

import jaxssm as ssm
from jaxssm import ARIMA, Gaussian, Model, Regression

pytestmark = pytest.mark.usefixtures("unoptimised")

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=60).cumsum(), RNG.normal(size=(60, 3))
RAGGED = np.where((np.arange(60) < 5) | (np.arange(60) > 55), np.nan, Y)


def seasonal(theta, x=X):
    polynomials = {
        "ar": theta[:2],
        "ma": theta[2:3],
        "seasonal_ar": theta[3:4],
        "seasonal_ma": theta[4:5],
    }
    process = ARIMA((2, 1, 1), (1, 1, 1, 4), **polynomials, variance=theta[5])
    return Model(Regression(x[:, :1], profile=True) + process + Regression(x[:, 1:]), Gaussian(0))


THETA = np.array([0.5, -0.2, 0.4, 0.3, -0.6, 1.5])
CASES = {
    "regressors and every polynomial": (seasonal(THETA), RAGGED),
    "a unit MA root": (
        Model(ARIMA((0, 1, 1), (0, 1, 1, 4), ma=-1, seasonal_ma=-1, variance=2), Gaussian(0)),
        Y,
    ),
    "an MA root inside": (Model(ARIMA(ma=[-2.5, 1], variance=1), Gaussian(0)), Y),
    "an AR root near 1": (Model(ARIMA(ar=[1.499999, -0.5], ma=0.9, variance=1), Gaussian(0)), Y),
    "no MA part, and a large mean": (
        Model(ARIMA((1, 2, 0), ar=0.3, variance=1), Gaussian(0)),
        Y + 1e6,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_differences_have_the_same_likelihood(name, choices):
    model, y = CASES[name]
    with ssm.route("specialised"):
        found = ssm.loglik(model, y)
    assert "Differenced engine" in choices("loglik")[0]
    assert_allclose(found, ssm.loglik(model.state_space(y), y), rtol=1e-9)


@pytest.mark.parametrize("gaps", [[], [1], [0, 1]], ids=["no gaps", "some", "all"])
@pytest.mark.slow
def test_a_batch_takes_the_differences_where_it_can(gaps):
    model, ys = Model(ARIMA((0, 1, 1)), Gaussian(0)), np.stack([Y, RAGGED[::-1]])
    ys[gaps, 30] = np.nan
    fits = ssm.fit_many(model, ys)
    assert_allclose(fits.loglik, [ssm.fit(model, y).loglik for y in ys], atol=1e-6)


def loglik(theta, x, y):
    return ssm.loglik(seasonal(theta, x), y)


both = jax.jit(jax.value_and_grad(loglik, (0, 1, 2)))


@pytest.mark.parametrize(
    ("x", "y", "holds"),
    [
        (X, RAGGED, True),
        (X, np.where(np.arange(60) == 30, np.nan, Y), False),
        (X, np.where(np.arange(60) < 12, Y, np.nan), False),
        (np.c_[X[:, :2], np.arange(60) / 7], Y, False),
    ],
    ids=["whole", "a gap", "too short", "a regressor that is differenced away"],
)
@pytest.mark.slow
def test_traced_data_choose_at_run_time(x, y, holds, choices):
    def by_filter(theta, x=x, y=y):
        return ssm.loglik(seasonal(theta, x).state_space(y), y)

    jax.eval_shape(lambda theta: loglik(theta, x, y), THETA)
    assert ("Differenced engine" in choices("loglik")[0]) == holds
    value, (in_theta, in_x, in_y) = both(THETA, x, y)
    assert_allclose(value, by_filter(THETA), rtol=1e-10)
    along = np.random.default_rng(1).normal(size=6)
    assert_allclose(in_theta @ along, central(by_filter, THETA, along), rtol=1e-6, atol=1e-6)
    if holds:
        moved = central(lambda s: by_filter(THETA, x + s * X[::-1], y + s * Y[::-1]), 0.0, 1.0)
        assert_allclose(np.sum(np.asarray(in_x) * X[::-1]) + in_y @ Y[::-1], moved, rtol=1e-6)


def test_failures_are_not_numbers():
    assert np.isnan(both(THETA * np.array([3, 1, 1, 1, 1, 1]), X, Y)[0])
    assert np.isnan(both(THETA * np.array([1, 1, 1, 1, 1, -1]), X, Y)[0])
    assert both(THETA * np.array([1, 1, 1, 1, 1, 0]), X, Y)[0] == -np.inf
    assert np.isnan(both(THETA, X, np.where(np.arange(60) == 9, np.inf, Y))[0])


@pytest.mark.slow
def test_second_derivatives():
    def loglik(theta):
        process = ARIMA((1, 1, 1), ar=theta[:1], ma=theta[1:2], variance=theta[2])
        return ssm.loglik(Model(process, Gaussian(0)), Y)

    theta, gradient = jnp.array([0.5, -0.3, 2.0]), jax.jit(jax.grad(loglik))
    expected = [central(gradient, theta, row) for row in np.eye(3)]
    assert_allclose(jax.jit(jax.jacrev(gradient))(theta), expected, rtol=1e-7)


PURE = {
    "every polynomial": (Model(seasonal(THETA).components[1], Gaussian(0)), RAGGED),
    "white noise": (Model(ARIMA((0, 0, 0), variance=30), Gaussian(0)), RAGGED),
    "rows that no difference holds": (
        Model(ARIMA((0, 0, 1), (0, 1, 0, 7), ma=0.5, variance=2), Gaussian(0)),
        Y[:11],
    ),
    "a persistent series": (Model(ARIMA(ar=[1.499, -0.5], ma=0.5, variance=1), Gaussian(0)), Y),
    **{name: case for name, case in CASES.items() if "MA" in name},
}


@pytest.mark.parametrize("name", PURE)
def test_diagnostics_need_no_filter(name, compilations):
    model, y = PURE[name]
    found = ssm.diagnose(model, y, threshold=0.5)
    assert not compilations
    expected = ssm.diagnose(model.state_space(y), y, threshold=0.5)
    assert_allclose(found.residuals, expected.residuals, atol=1e-7)
    for events in ("outliers", "breaks"):
        ours, theirs = (
            {x.time: x.statistic for x in getattr(r, events)} for r in (found, expected)
        )
        assert ours == pytest.approx(theirs, abs=1e-7)


def test_the_filter_diagnoses_what_a_dense_covariance_cannot(choices):
    def takes_the_filter(model, y=Y):
        ssm.diagnose(model, y)
        return "general route" in choices("diagnose")[0]

    model = Model(ARIMA(ar=0.5, variance=1), Gaussian(0))
    assert not takes_the_filter(model)
    assert takes_the_filter(model, np.where(np.arange(60) == 30, np.nan, Y))
    assert takes_the_filter(model, np.tile(Y, 10))
    assert takes_the_filter(Model(ARIMA(ma=np.poly(np.ones(6))[1:], variance=1), Gaussian(0)))
    assert takes_the_filter(*CASES["an AR root near 1"])
    explosive = eqx.tree_at(lambda x: x.components[0].ar, model, np.array([1.5]))
    with pytest.raises(ssm.StatusError):
        ssm.diagnose(explosive, Y)
