"""`smooth(covariances="marginal")` against the full smoother."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Dense, random_system

import jaxssm as ssm
from jaxssm import Gaussian, Model, Poisson, Regression, Seasonal, StateSpace, Trend, route
from jaxssm._inference import footprint

pytestmark = pytest.mark.usefixtures("unoptimised")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 2))
Y = RNG.poisson(5, 40).astype(float)
Y[[3, 20]] = np.nan
PARTS = Trend(2, (0.1, 0.01)) + Seasonal(4, 0.1, kind="trigonometric") + Regression(X)
FIELDS = "state", "signal", "mean", "state_noise", "observation_noise"


@pytest.fixture
def in_segments(monkeypatch, specialised):
    """Treat every model as large."""
    monkeypatch.setattr(footprint, "_MOST_STORED", 0)


def assert_marginal(marginal, whole):
    assert max(np.size(leaf) for leaf in jax.tree.leaves(marginal)) < whole.state.cov.size
    for name in FIELDS:
        assert getattr(marginal, name).cov is None
        for a, b in zip(
            getattr(marginal, name).interval(), getattr(whole, name).interval(), strict=True
        ):
            assert_allclose(a, b, atol=1e-7, err_msg=name)
    for names in ("seasonal", "level", "seasonal.cos1", ["level", "x1"], ["trend", "seasonal"]):
        assert_allclose(marginal.component(names).mean, whole.component(names).mean, atol=1e-9)
        assert_allclose(marginal.component(names).std, whole.component(names).std, atol=1e-9)


def test_a_small_model_drops_its_covariances():
    model = Model(PARTS, Gaussian(1))
    marginal = ssm.smooth(model, Y, covariances="marginal")
    assert_marginal(marginal, ssm.smooth(model, Y))
    with pytest.raises(ValueError, match="covariances=True"):
        marginal.component(["level", "seasonal.cos1"])
    with pytest.raises(ValueError, match="True, False or 'marginal'"):
        ssm.smooth(model, Y, covariances="diagonal")


def test_counts_in_segments(request):
    model = Model(PARTS, Poisson())
    whole = ssm.smooth(model, Y)
    request.getfixturevalue("in_segments")
    assert_marginal(ssm.smooth(model, Y, covariances="marginal"), whole)


@pytest.mark.usefixtures("in_segments")
@pytest.mark.parametrize("seed", range(3))
def test_segments_match_dense_conditioning(seed):
    system, y = random_system(seed)
    dense = Dense(system, y)
    marginal = ssm.smooth(StateSpace(**system), y, covariances="marginal")
    targets = dense.state[:-1], dense.signal, dense.signal, dense.eta, dense.epsilon
    for name, target in zip(FIELDS, targets, strict=True):
        mean, cov = dense.each(target)
        assert_allclose(getattr(marginal, name).mean, mean, atol=1e-7, err_msg=name)
        assert_allclose(getattr(marginal, name).std ** 2, cov.diagonal(0, 1, 2), atol=1e-7)


def test_segments_after_a_long_gap(request):
    model = Model(Trend(2, (1, 0.1)) + Seasonal(4, 0.1), Gaussian(1e-3))
    y = np.r_[np.full(150, np.nan), Y]
    whole = ssm.smooth(model, y)
    request.getfixturevalue("in_segments")
    assert_allclose(ssm.smooth(model, y, covariances="marginal").state.std, whole.state.std, 1e-6)
    assert_allclose(ssm.predict(model, y, target="signal").std, whole.signal.std, 1e-6)


def test_the_residuals_of_a_long_season():
    """With many diffuse states, their estimate is updated instead of being solved for anew."""
    y = np.tile(Y, 2)
    model = Model(Trend(variance=0.1) + Seasonal(28, 0.1), Gaussian(1))
    innovation = ssm.filter(model, y).innovation
    with route("specialised"):
        assert_allclose(ssm.residuals(model, y), innovation.mean / innovation.std, rtol=1e-9)
