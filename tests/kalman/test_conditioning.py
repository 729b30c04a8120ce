"""Ill-conditioned models against a filter in high precision, and observations that are exact."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import central
from precise import precisely
from scipy.stats import norm

import jaxssm as ssm
from jaxssm import Gaussian, Model, Regression, Seasonal, StateSpace, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")

NOISE = np.random.default_rng(0).normal(size=(60, 3))
WALK = NOISE[:, 0].cumsum() + NOISE[:, 1]
TIME = np.arange(60.0)
ROOT = np.array([[1e-8, 0, 0], [1, 1, 0], [1, 0.5, 1]])


def walks(H):
    eye = np.eye(len(H))
    return StateSpace(Z=eye, T=eye, Q=eye, P1=eye, H=H)


def regression_on(*columns):
    return Model(Trend(variance=1) + Regression(np.column_stack(columns)), Gaussian(1))


HARD = {
    "calendar years and their squares": (
        regression_on(1960 + TIME / 12, (1960 + TIME / 12) ** 2),
        WALK,
    ),
    "nearly equal regressors": (
        regression_on(NOISE[:, 2], NOISE[:, 2] + 1e-6 * np.sin(TIME)),
        WALK,
    ),
    "a regressor that starts nearly constant": (regression_on(1 + 1e-9 * TIME**5, TIME > 57), WALK),
    "a large mean": (regression_on(NOISE[:, 2], TIME > 30), 1e6 + WALK),
    "a long slow wave": (Model(Trend(variance=1) + ssm.Cycle(2000, 1, 1e-4), Gaussian(1)), WALK),
    "nearly exact observations": (Model(Trend(3, (0, 1, 1e-3)), Gaussian(1e-12)), WALK.cumsum()),
    "a long first gap": (
        Model(Trend(2, (1, 0.1)) + Seasonal(4, 0.1), Gaussian(1e-3)),
        np.r_[np.full(150, np.nan), WALK],
    ),
    "a root near 1": (Model(ssm.ARIMA(ar=[1.499999, -0.5], ma=0.9, variance=1), Gaussian(0)), WALK),
    "a quiet walk with a vague prior": (
        Model(Trend(variance=1e-9, P1=1e7), Gaussian(0)),
        1 + 3e-5 * WALK,
    ),
    "a nearly exact series first": (walks(ROOT @ ROOT.T), NOISE),
    "a singular H": (walks(ROOT[:, :2] @ ROOT[:, :2].T), np.where(NOISE > 1, np.nan, NOISE)),
}


@pytest.mark.parametrize("name", HARD)
def test_ill_conditioned_models(name, either_route):
    model, y = HARD[name]
    loglik, mean, std = precisely(model.state_space(y), y)
    state = ssm.smooth(model, y).state
    scale = np.max(std + 1e-4 * abs(mean), 0, keepdims=True)
    assert_allclose(ssm.loglik(model, y), loglik, rtol=0, atol=1e-7)
    assert np.max(abs(state.mean - mean) / scale) < 1e-6
    assert np.max(abs(np.asarray(state.std) ** 2 - std**2) / scale**2) < 1e-6


def test_the_order_of_the_series_does_not_matter():
    H = ROOT @ ROOT.T
    expected = precisely(walks(H).state_space(NOISE), NOISE)[0]
    for order in map(list, itertools.permutations(range(3))):
        model, y = walks(H[order][:, order]), NOISE[:, order]
        for pair in ((model, y), ssm.diagonalize(model, y)):
            assert_allclose(ssm.loglik(*pair), expected, rtol=0, atol=1e-8)


SINGULAR = {
    "a loading": lambda s: jnp.outer(jnp.array([s, 1, 0]), jnp.array([s, 1, 0])),
    "a common factor": lambda s: s * jnp.array([[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]]),
}


def test_derivatives_at_a_singular_H():
    """The dense form goes on smoothly through H = 0, so central differences hold there."""
    y, n = NOISE[:6], 6
    prior = np.kron(1 + np.minimum.outer(np.arange(n), np.arange(n)), np.eye(3))

    def dense(H):
        joint = prior + np.kron(np.eye(n), H)
        weights, rest = np.linalg.solve(joint, y.ravel()), np.linalg.solve(joint, prior)
        score = (np.outer(weights, weights) - np.linalg.inv(joint)).reshape(n, 3, n, 3) / 2
        moments = prior @ weights, np.diag(prior - prior @ rest)
        return np.concatenate([*moments, np.einsum("titj->ij", score).ravel()])

    def ours(H):
        state = ssm.smooth(walks(H), y).state
        score = jax.grad(lambda H: ssm.loglik(walks(H), y))(H)
        return jnp.concatenate([state.mean, jnp.diagonal(state.cov, 0, 1, 2), score]).ravel()

    along = jax.jit(lambda H, direction: jax.jvp(ours, (H,), (direction,))[1])
    for H, direction in (jax.jvp(path, (0.0,), (1.0,)) for path in SINGULAR.values()):
        assert_allclose(along(H, direction), central(dense, H, direction, 1e-4), atol=1e-7)


@pytest.mark.parametrize("matrix", ["Z", "Q"])
@pytest.mark.parametrize("scale", [np.logspace(0, 12, 60), np.repeat([1, 1e-12], 30)])
def test_exact_observations_on_any_scale(matrix, scale, either_route):
    moving = {"Z": scale, "Q": np.roll(scale, -1) ** 2}[matrix][:, None, None]
    model = StateSpace(**{"Z": 1, "Q": 1, matrix: moving}, T=0, H=0, P1=1)
    y = scale * NOISE[:, 0]
    assert_allclose(ssm.loglik(model, y, throw=True), norm.logpdf(y, 0, scale).sum())


def test_a_redundant_series_is_checked_on_its_own_scale():
    scale = np.repeat([1, 1e-12], 30)
    model = StateSpace(Z=np.outer(scale, [1, 0.3])[..., None], T=0, Q=1, H=[0, 0], P1=1)
    y = np.outer(scale * NOISE[:, 0], [1, 0.3])
    assert_allclose(ssm.loglik(model, y), norm.logpdf(y[:, 0], 0, scale).sum())
    y[45, 1] *= 1.01
    assert ssm.loglik(model, y) == -np.inf


def test_a_deterministic_series_stays_redundant():
    model, t = Model(Trend(3, 0) + ssm.Cycle(7.3, 1, 0), Gaussian(0)), np.arange(250.0)
    y = 3 + 0.1 * t + np.sin(2 * np.pi * t / 7.3)
    assert_allclose(ssm.loglik(model, y, throw=True), ssm.loglik(model, y[:5]), atol=1e-6)


def test_a_quiet_walk_with_a_vague_prior_is_fitted():
    y = 1 + 3e-5 * WALK
    fit = ssm.fit(Model(Trend(P1=1e7), Gaussian(0)), y)
    assert_allclose(fit.params["level.variance"], np.mean(np.diff(y) ** 2), rtol=1e-5)
