"""Profiled coefficients, scaled unknowns, and the uncertainty of estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracle import central
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import jaxssm as ssm
from jaxssm import ARIMA, Free, FreeCovariance, Gaussian, Model, Regression, StateSpace, Trend
from jaxssm._jax.programs import jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
N = 60
RNG = np.random.default_rng(0)
X, NOISE = np.c_[np.ones(N), RNG.normal(size=N)], RNG.normal(size=(3, N))
Y = X @ [5, 2] + lfilter([1], [1, -0.6], NOISE[0])
WALK = NOISE[1].cumsum() + NOISE[2]


def table(fit, *names):
    """The estimates and standard errors that the summary prints for these coefficients."""
    rows = {line.split()[0]: line.split() for line in str(fit.summary()).splitlines() if line}
    return np.array([rows[name][1:3] for name in names], float).T


def test_a_profiled_regression_with_arma_errors_is_sarimax():
    fit = ssm.fit(Model(Regression(X, profile=True) + ARIMA((1, 0, 0)), Gaussian(0)), Y)
    peer = sm.tsa.SARIMAX(Y, X, order=(1, 0, 0)).fit(disp=False, pgtol=1e-9, factr=10)
    assert_allclose([fit.loglik, fit.aic, fit.bic], [peer.llf, peer.aic, peer.bic], rtol=1e-9)
    assert_allclose(np.hstack(list(fit.params.values())), peer.params[2:], rtol=1e-4)
    estimates, errors = table(fit, "x0", "x1")
    assert_allclose(estimates, peer.params[:2], rtol=1e-4)
    phi, variance = peer.params[2:]
    cov = variance / (1 - phi**2) * phi ** abs(np.subtract.outer(range(N), range(N)))
    assert_allclose(errors**2, np.diag(np.linalg.inv(X.T @ np.linalg.solve(cov, X))), rtol=1e-3)


def test_a_profiled_mixed_model_is_maximum_likelihood():
    groups = np.arange(N) % 6
    y = Y + 2 * NOISE[1, groups]
    effects = Regression(np.eye(6)[groups], prior_cov=Free(), name="groups")
    fit = ssm.fit(Model(Regression(X, profile=True) + effects), y)
    peer = sm.MixedLM(y, X, groups).fit(reml=False, gtol=1e-9)
    assert_allclose(fit.loglik, peer.llf, rtol=1e-9)
    assert_allclose(list(fit.params.values()), [peer.cov_re[0, 0], peer.scale], rtol=1e-4)


def profiled(v, x):
    """The coefficient comes before a level that stays diffuse, and one column is redundant."""
    parts = Regression(x[:, None] * np.array([[1, 2]]), profile=True) + Trend(variance=v[0])
    return Model(parts + ARIMA(ar=v[2:], variance=v[1]), Gaussian(0))


def by_differences(v, x):
    lags = abs(np.subtract.outer(range(N), range(N)))
    D, stationary = np.diff(np.eye(N), axis=0), v[1] / (1 - v[2] ** 2) * v[2] ** lags
    cov, dx, dy = v[0] * np.eye(N - 1) + D @ stationary @ D.T, D @ x, D @ WALK
    slope = (dx @ np.linalg.solve(cov, dy)) / (dx @ np.linalg.solve(cov, dx))
    return multivariate_normal(slope * dx, cov).logpdf(dy)


def test_every_verb_gives_the_profile_likelihood_beside_a_diffuse_level(either_route):
    v = np.array([0.8, 1.1, 0.3])
    model, expected = profiled(v, X[:, 1]), by_differences(v, X[:, 1])
    assert_allclose(ssm.filter(model, WALK).loglik, expected, rtol=1e-10)
    for form in (model, model.state_space(WALK)):
        assert_allclose(ssm.loglik(form, WALK), expected, rtol=1e-10)
    assert_allclose(ssm.loglik(model, WALK, marginal=True), expected + np.log(N) / 2, rtol=1e-10)


def test_the_gradient_of_a_profile_likelihood():
    at, direction = np.append([0.8, 1.1, 0.3], X[:, 1]), np.append([1, -1, 0.5], NOISE[0])
    gradient = jit(jax.grad(lambda z: ssm.loglik(profiled(z[:3], z[3:]), WALK)))(at)
    expected = central(lambda z: by_differences(z[:3], z[3:]), at, direction)
    assert_allclose(gradient @ direction, expected, rtol=1e-7)


def test_a_profiled_glm_has_its_maximum_with_or_without_draws():
    y = np.round(np.exp(Y / 3))
    model, peer = Model(Regression(X, profile=True), ssm.Poisson()), sm.Poisson(y, X).fit(disp=0)
    assert_allclose(ssm.loglik(model, y, draws=8, key=jax.random.key(0)), peer.llf, rtol=1e-10)
    with pytest.raises(ValueError, match="without a prior"):
        Regression(X, prior_cov=1, profile=True)


def test_estimated_first_coefficients_have_their_errors_and_all_a_covariance():
    fit = ssm.fit(Model(Regression(X, a1=Free(), diffuse=False)), Y)
    peer = sm.OLS(Y, X).fit()
    variance = peer.ssr / N
    cov = np.diag([0, 0, 2 * variance**2 / N])
    cov[:2, :2] = peer.cov_params(scale=variance)
    assert_allclose(table(fit, "x0", "x1"), [peer.params, np.diag(cov)[:2] ** 0.5], rtol=1e-3)
    assert_allclose(fit.cov_params(), cov, rtol=1e-4, atol=1e-7)
    found, z = fit.conf_int([0.5, 0.9]), norm.ppf([0.75, 0.95])
    half = np.outer(np.diag(cov)[:2] ** 0.5, z)
    assert_allclose(found["regression.a1"], peer.params[:, None] + [-half, half], rtol=1e-4)
    factor = np.exp(z * (2 / N) ** 0.5)
    assert_allclose(found["observation.variance"], [variance / factor, variance * factor], 1e-4)


def test_intervals_stay_within_their_constraints():
    fit = ssm.fit(Model(ARIMA((1, 0, 0))), NOISE[1].cumsum()[:25] + 3)
    (phi,), (error,) = fit.params["arima.ar"], fit.std_errors["arima.ar"]
    assert phi + 1.96 * error > 1
    half = norm.ppf(0.975) * error / (1 - phi**2)
    assert_allclose(
        np.ravel(fit.conf_int()["arima.ar"]), np.tanh(np.arctanh(phi) + np.r_[-half, half])
    )
    assert fit.flags == {"observation.variance": "boundary"}
    assert fit.conf_int()["observation.variance"] == (0, np.inf)
    assert_allclose(np.diag(fit.cov_params()) ** 0.5, fit.to_frame()["std_error"])
    assert np.isnan(fit.cov_params()[0, 2])


def test_the_covariance_lists_each_entry_of_a_matrix_once():
    y = NOISE[:2].T @ [[1, 0.5], [0, 2]]
    fit = ssm.fit(StateSpace(Z=np.zeros((2, 1)), T=0, Q=0, P1=0, H=FreeCovariance()), y)
    S, pairs = y.T @ y / N, [(0, 0), (1, 0), (1, 1)]
    wishart = [[S[i, k] * S[j, m] + S[i, m] * S[j, k] for k, m in pairs] for i, j in pairs]
    assert list(fit.to_frame().index) == ["H[0,0]", "H[1,0]", "H[1,1]"]
    assert_allclose(fit.cov_params(), np.array(wishart) / N, rtol=1e-4)
    lower, upper = fit.conf_int()["H"]
    assert_allclose(
        [lower[0, 0] * upper[0, 0], lower[0, 1] + upper[0, 1]], [S[0, 0] ** 2, 2 * S[0, 1]], 1e-4
    )


G = Free(name="g")
TIED = {
    "ratio": (lambda g: Model(Trend(variance=g / 4), Gaussian(g)), np.geomspace(0.5, 5, 25)),
    "shares": (lambda g: Model(Trend(variance=2 * g), Gaussian(2 - 2 * g)), np.linspace(0, 1, 25)),
    "edge": (lambda g: Model(Trend(variance=9), Gaussian(1 - g)), np.linspace(0, 1, 25)),
    "root": (
        lambda g: Model(ARIMA(ar=[1 - g], variance=1), Gaussian(1)),
        np.geomspace(1e-3, 1, 25),
    ),
    "entries": (
        lambda g: StateSpace(Z=[g, 1 - g], T=np.diag([0.99, 0]), Q=[4, 4], H=0, P1="stationary"),
        np.linspace(0.2, 0.8, 25),
    ),
}


@pytest.mark.parametrize("name", TIED)
def test_scaled_and_shifted_unknowns_reach_the_best_of_a_grid(name):
    build, grid = TIED[name]
    fit = ssm.fit(build(G), WALK)
    values = [ssm.loglik(build(g), WALK) for g in [*grid.tolist(), fit.params["g"].item()]]
    assert_allclose(values[-1], fit.loglik, rtol=1e-10)
    assert fit.loglik >= max(values) - 1e-8
    assert fit.flags == ({"g": "boundary"} if name == "edge" else {})
    assert_allclose(ssm.loglik(build(G).with_params(fit.params), WALK), fit.loglik, rtol=1e-10)


def test_a_scaled_covariance_and_what_cannot_be_scaled():
    S, cov = FreeCovariance(name="S"), np.array([[2.0, 1], [1, 3]])
    model = Model(Trend(variance=np.float64(0.1) * S), Gaussian(S)).with_params({"S": cov})
    assert_allclose([model.components[0].variance, model.family.cov], [cov / 10, cov])
    assert repr(-(G - 1) * 2) == "-2.0 * Free(name='g') + 2.0"
    for bad in (lambda: G * G, lambda: np.ones(3) * G, lambda: G + pd.Series([1, 2])):
        with pytest.raises(TypeError, match="by one number"):
            bad()
    with pytest.raises(ValueError, match="not 0"):
        0 * G
    with pytest.raises(ValueError, match="positive factor"):
        ssm.fit(Model(Trend(variance=1 - S)), NOISE[:2].T)
    with pytest.raises(ValueError, match="No value of"):
        ssm.fit(Model(Trend(variance=-Free(lower=1))), WALK)


def test_a_symmetric_argument_of_a_function_is_no_covariance():
    def build(params):
        return ssm.Model(ssm.Trend(variance=jnp.exp(params["a"]).sum()), ssm.Gaussian(1.0))

    init = {"a": np.zeros((2, 2))}
    fit = ssm.fit(build, WALK, init=init)
    assert_allclose(fit.params["a"], fit.params["a"].T)
    assert list(fit.to_frame().index) == ["a[0,0]", "a[0,1]", "a[1,0]", "a[1,1]"]
    assert fit.cov_params().shape == (4, 4)
    assert "a[0,1]" in ssm.fit_many(build, WALK[None], init=init).to_frame()
