"""Profiled coefficients under expectation propagation are at the maximum of its likelihood."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxssm as ssm
from jaxssm import ARIMA, Binomial, Model, Regression, route

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

RNG = np.random.default_rng(5)
X = np.c_[np.ones(50), RNG.normal(size=50)]
LATENT = np.convolve(RNG.normal(size=57), np.full(8, 0.6), "valid")
Y = RNG.binomial(2, special.expit(X @ [0.3, 1.2] + LATENT)).astype(float)


@pytest.fixture(autouse=True)
def general():
    """These models share the programs of a size class."""
    with route("general"):
        yield


def with_process(regression, variance):
    return Model(regression + ARIMA(ar=[0.8], variance=variance), Binomial(2), approximation="ep")


def profiled(variance, x=X):
    return with_process(Regression(x, profile=True), variance)


def coefficients(model, y=Y):
    return ssm.smooth(model, y).state.mean[-1, :2]


@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e-8])
def test_a_glm_has_its_exact_maximum(variance):
    peer = sm.GLM(np.c_[Y, 2 - Y], X, family=sm.families.Binomial()).fit(tol=1e-12)
    model = profiled(variance)
    assert_allclose(ssm.loglik(model, Y), peer.llf, rtol=1e-7)
    state = ssm.smooth(model, Y).state
    assert_allclose(state.mean[-1, :2], peer.params, rtol=1e-6)
    assert_allclose(state.cov[-1, :2, :2], peer.cov_params(), rtol=1e-5)


@pytest.mark.parametrize("variance", [1e-5, 0.7])
def test_the_maximum_beside_other_states(variance):
    def given(beta):
        known = Regression(X, a1=beta, prior_cov=0)
        return float(ssm.loglik(with_process(known, variance), Y))

    best = np.asarray(coefficients(profiled(variance)))
    assert_allclose(ssm.loglik(profiled(variance), Y), given(best), rtol=1e-8)
    for step in 1e-3 * np.eye(2):
        assert abs(given(best + step) - given(best - step)) < 1e-8


def test_a_forecast_takes_the_maximum():
    model = profiled(0.0, {"mean": 1, "x": X[:, 1]})
    ahead = ssm.forecast(model, Y, 1, future={"x": [2.0]}, target="signal")
    assert_allclose(ahead.mean, [coefficients(model) @ np.array([1.0, 2.0])], rtol=1e-6)


def test_a_fit_maximises_the_profile():
    fit = ssm.fit(profiled(ssm.Free()), Y)
    best = optimize.minimize_scalar(
        lambda variance: -float(ssm.loglik(profiled(variance), Y)), bounds=(0, 5)
    )
    assert_allclose(fit.params["arima.variance"], best.x, rtol=1e-3)
    assert_allclose(fit.loglik, -best.fun, rtol=1e-7)


def test_derivatives_follow_the_maximum():
    def slope(variance, x):
        return coefficients(profiled(variance, x))[1]

    with route("specialised"):
        gradient = jax.jit(jax.grad(slope, (0, 1)))
        gradients = {variance: gradient(variance, X) for variance in (0.0, 0.7)}
    step = 1e-4 * np.cos(np.arange(100)).reshape(X.shape)
    for variance, (_, in_x) in gradients.items():
        change = slope(variance, X + step) - slope(variance, X - step)
        assert_allclose(2 * np.sum(in_x * step), change, rtol=1e-3)
    in_variance, _ = gradients[0.7]
    assert_allclose(2e-3 * in_variance, slope(0.701, X) - slope(0.699, X), rtol=1e-3)


def test_a_regression_with_heavy_tails_has_its_exact_maximum():
    y = X @ [1, 2] + np.random.default_rng(0).standard_t(3, 50)
    best = optimize.minimize(lambda beta: -stats.t.logpdf(y - X @ beta, 3).sum(), [1, 2])
    model = Model(Regression(X, profile=True), ssm.StudentT(3, 1))
    assert_allclose(ssm.loglik(model, y), -best.fun, rtol=1e-8)
    assert_allclose(coefficients(model, y), best.x, rtol=1e-4)
