"""Expected information, lists of components, intervals in frames, and breaks."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Gamma, Gaussian, Model, Regression, Seasonal, Trend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
RNG, N = np.random.default_rng(0), 15
X = np.c_[np.ones(N), np.linspace(0, 1, N)]
Y = RNG.gamma(3, np.exp(1 + X[:, 1]) / 3)


def glm(n):
    return sm.GLM(Y[:n], X[:n], sm.families.Gamma(sm.families.links.Log())).fit(
        scale=1 / 3, tol=1e-13
    )


def test_expected_information_gives_what_glm_software_does():
    model, peer, expected = Model(Regression(X), Gamma(3)), glm(N), {"information": "expected"}
    hat = np.diag(X @ np.linalg.pinv(X))
    assert_allclose(ssm.hat_values(model, Y, **expected), hat)
    found = ssm.residuals(model, Y, kind="pearson", **expected)
    assert_allclose(found, peer.resid_pearson * np.sqrt(3 / (1 - hat)), rtol=1e-5)
    assert_allclose(ssm.predict(model, Y, target="signal", **expected).std ** 2, hat / 3)
    ahead = ssm.forecast(model, Y, 1, future={"x0": 0, "x1": 1}, target="signal", **expected)
    assert_allclose(ahead.std, peer.bse[1:])
    filtered = ssm.filter(model, Y, **expected)
    assert_allclose(filtered.filtered.std[9], glm(10).bse)
    scores = filtered.innovation.mean / filtered.innovation.std
    assert_allclose(ssm.diagnose(model, Y, **expected).residuals[3:], scores[3:])
    draws = ssm.sample(model, Y, draws=20000, key=jax.random.key(0), **expected)
    assert_allclose(draws.state[:, 0].std(axis=0), peer.bse, rtol=0.02)


def test_lists_of_components_and_states_give_their_sum():
    model = Model(
        Trend(2, (0.1, 0)) + Seasonal(3, 0.1) + Regression({"x": X[:, 1] ** 2}), Gaussian(1)
    )
    smoothed = ssm.smooth(model, Y)
    z = np.zeros((N, 5))
    z[:, 0], z[:, 4] = 1, X[:, 1] ** 2
    variance = np.einsum("ti,tij,tj->t", z, smoothed.state.cov, z)
    for names in (["trend", "regression"], ["level", "x"], ["trend", "level", "x"]):
        predicted = ssm.predict(model, Y, target="signal", components=names)
        for found in (smoothed.component(names), predicted):
            assert_allclose(found.mean, np.sum(z * smoothed.state.mean, axis=1))
            assert_allclose(found.std**2, variance)
    frame, (lower, upper) = smoothed.to_frame(level=0.9), smoothed.state.interval(0.9)
    assert_allclose(frame["slope"][["lower", "upper"]], np.c_[lower[:, 1], upper[:, 1]])
    assert_allclose(smoothed.state.to_frame(level=[0.5, 0.9])["x", "upper_90"], upper[:, 4])
    assert list(smoothed.to_frame()["level"]) == ["mean", "std"]


def test_a_break_is_listed_once_under_what_broke():
    rng, later = np.random.default_rng(0), np.arange(80) >= 40
    x, noise = 1 + 0.1 * rng.normal(size=(2, 80)), rng.normal(size=80)

    def breaks(x, y):
        model = Model(Trend(variance=0.01) + Regression({"a": x[0], "b": x[1]}), Gaussian(1))
        return [event[:2] for event in ssm.diagnose(model, y).breaks if abs(event.time - 40) < 3]

    assert breaks(x, 6 * later + noise) == [(40, "level")]
    assert breaks(x := 10 * (x - 1), 6 * later * x[1] + noise)[0][1] == "b"
