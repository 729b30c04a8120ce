"""Test `VAR`, `Factors` and impulse responses against statsmodels and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VARMAX, DynamicFactor

import jaxssm as ssm
from jaxssm import VAR, Factors, Free, Gaussian, Model
from jaxssm._model.parameters.autoregressions import stationary_from, unconstrained_from
from jaxssm._unknowns.partials import is_stable

pytestmark = pytest.mark.usefixtures("unoptimised")

LAGS = np.array([[[0.5, 0.2], [-0.3, 0.6]], [[0.1, -0.2], [0.2, 0.1]]])
COV = np.array([[1, 0.4], [0.4, 2]])
LOADINGS = np.array([[1, 0.3], [-0.5, 1], [0.8, 0.8], [0.2, -1], [1, -0.6]])


def simulated(n=150):
    """Return five series driven by two factors, with scattered gaps and ragged edges."""
    burn_in = 20
    rng = np.random.default_rng(0)
    x = np.zeros((burn_in + n, 2))
    for t in range(2, burn_in + n):
        x[t] = LAGS[0] @ x[t - 1] + LAGS[1] @ x[t - 2] + rng.normal(size=2)
    wide = x[burn_in:] @ LOADINGS.T + 0.6 * rng.normal(size=(n, 5))
    wide[rng.random(wide.shape) < 0.05] = np.nan
    wide[-3:, 0] = np.nan
    wide[:20, 4] = np.nan
    return wide


WIDE = simulated()
PAIR = pd.DataFrame(WIDE[:, :2], columns=["output", "prices"])
KNOWN = Model(VAR(2, LAGS, COV), Gaussian(0))


def varmax(lags, cov):
    """Return statsmodels' results for a VAR(2) on `PAIR` with these parameters."""
    theta = np.r_[np.hstack(lags).ravel(), np.linalg.cholesky(cov)[np.tril_indices(2)]]
    return VARMAX(PAIR, order=(2, 0), trend="n").smooth(theta, cov_type="approx")


def test_unconstrained_matrices_cover_the_stationary_region():
    constrain = jax.jit(stationary_from)
    unconstrain = jax.jit(unconstrained_from)
    for x in np.random.default_rng(0).normal(size=(10, 3, 2, 2)):
        assert is_stable(np.asarray(constrain(x)))
        assert_allclose(unconstrain(constrain(x)), x, atol=1e-7)
    lags = np.array([[[0.9, 50], [0, 0.9]], 0 * COV, 0 * COV])
    assert_allclose(constrain(unconstrain(lags)), lags, atol=1e-7)


@pytest.mark.slow
def test_a_var_with_gaps_is_fitted_as_by_statsmodels():
    fit = ssm.fit(Model(VAR(2), Gaussian(0)), PAIR)
    assert list(fit.params) == ["var.coefficients", "var.variance"]
    theirs = varmax(*map(np.asarray, fit.params.values()))
    assert_allclose(fit.loglik, theirs.llf)
    assert_allclose(theirs.model.score(theirs.params), 0, atol=2e-3)
    assert_allclose(np.hstack(fit.std_errors["var.coefficients"]).ravel(), theirs.bse[:8], 1e-3)
    assert_allclose(ssm.forecast(fit.model, PAIR, 3).mean, theirs.forecast(3), atol=1e-9)
    names = "var[output]", "var[prices]", "var.lag1[output]", "var.lag1[prices]"
    assert fit.model.state_space(PAIR).state_names == names
    scaled = ssm.fit(Model(VAR(2), Gaussian(0)), PAIR * [1e-6, 1e6])
    assert_allclose(
        scaled.params["var.coefficients"][:, 0, 1] * 1e12,
        fit.params["var.coefficients"][:, 0, 1],
        1e-4,
    )


@pytest.mark.slow
def test_factors_with_ragged_edges_are_fitted_as_by_statsmodels():
    fit = ssm.fit(Model(Factors(2, order=2)), WIDE)
    loadings, lags, noise = map(np.asarray, fit.params.values())
    assert loadings[0, 1] == 0
    assert np.all(np.diag(loadings) > 0)
    assert not fit.flags
    peer = DynamicFactor(WIDE, k_factors=2, factor_order=2)
    theta = np.r_[loadings.ravel(), noise, np.hstack(lags).ravel()]
    assert_allclose(fit.loglik, peer.loglike(theta))
    assert_allclose(peer.score(theta), 0, atol=2e-3)
    # The convention fixes the second loading at 0.
    free = np.arange(len(theta)) != 1
    information = -len(WIDE) * peer.hessian(theta)[np.ix_(free, free)]
    errors = np.asarray(fit.std_errors["factors.loadings"]).ravel()[free[:10]]
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information)))[:9], 1e-3)
    assert_allclose(fit.aic, 2 * (22 - fit.loglik))
    # A fit that starts with the first factor's sign reversed returns to the convention.
    flipped = {
        "factors.loadings": loadings * [-1, 1],
        "factors.coefficients": lags * [[1, -1], [-1, 1]],
        "observation.variance": noise,
    }
    again = ssm.fit(Model(Factors(2, order=2)), WIDE, init=flipped)
    assert_allclose(again.params["factors.loadings"], loadings, atol=1e-4)
    assert_allclose(again.params["factors.coefficients"], lags, atol=1e-4)


@pytest.mark.slow
def test_the_loadings_of_a_common_random_walk_are_recovered():
    rng = np.random.default_rng(1)
    y = np.outer(rng.normal(size=150).cumsum(), LOADINGS[:, 0]) + rng.normal(size=(150, 5))
    fit = ssm.fit(Model(Factors(1, stationary=False)), y)
    loadings = np.asarray(fit.params["factors.loadings"])[:, 0]
    assert_allclose(loadings / loadings[0], LOADINGS[:, 0], atol=0.05)
    written = ssm.StateSpace(Z=loadings[:, None], T=1, Q=1, H=fit.params["observation.variance"])
    assert_allclose(fit.loglik, ssm.loglik(written, y))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: VAR(1, [[1, 0.1], [0, 0.5]]), "not stationary"),
        (lambda: VAR(2, LAGS[0]), "one matrix for each lag"),
        (lambda: VAR(1, common=True), "use Factors"),
        (lambda: Factors(2, loadings=np.ones(5)), "a row a series"),
        (lambda: Factors(2, order=2, stationary=False), "random walks"),
        (lambda: ssm.fit(Model(Factors(3)), PAIR), "3 factors cannot be estimated from 2"),
        (lambda: ssm.loglik(KNOWN, WIDE), "values for 2 series, but loads on 5"),
        (lambda: ssm.impulse_responses(KNOWN, PAIR, 3, at=150), "one of the 150 rows"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_single_entries_can_be_unknown():
    model = Model(VAR(1, [[Free(), 0], [0.2, Free()]], COV) + Factors(1, loadings=[1, Free()]))
    names = "var.coefficients[0,0]", "var.coefficients[1,1]", "factors.loadings[1]"
    values = dict.fromkeys((*names, "factors.coefficients", "observation.variance"), 0.5)
    written = model.with_params(values).state_space(PAIR)
    assert_allclose(written.T, [[0.5, 0, 0], [0.2, 0.5, 0], [0, 0, 0.5]])
    assert_allclose(written.Z, [[1, 0, 1], [0, 1, 0.5]])


def test_the_impulse_responses_of_a_var_agree_with_statsmodels():
    theirs = varmax(LAGS, COV)
    for options in ({}, {"cumulative": True}, {"orthogonal": False}):
        responses = ssm.impulse_responses(KNOWN, PAIR, 6, **options)
        their_options = {
            "orthogonalized": options.get("orthogonal", True),
            "cumulative": options.get("cumulative", False),
        }
        expected = [theirs.impulse_responses(6, shock, **their_options) for shock in (0, 1)]
        assert_allclose(responses.signal, np.stack(expected, axis=-1), atol=1e-12)
    assert responses.to_frame()["prices", "var[output]"][1] == LAGS[0, 1, 0]
    assert len(ssm.impulse_responses(KNOWN, PAIR, 6).plot().axes) == 4


def test_the_variance_decomposition_of_a_var_adds_up_to_its_forecast_variance():
    decomposition = ssm.variance_decomposition(KNOWN, PAIR, 6)
    assert decomposition.sources == ("var[output]", "var[prices]", "observation")
    assert_allclose(decomposition.shares[0], [[1, 0, 0], [0.08, 0.92, 0]], atol=1e-12)
    assert_allclose(decomposition.variance, ssm.forecast(KNOWN, PAIR.fillna(0), 6).std ** 2)
    assert len(decomposition.plot().axes) == 2


def test_a_variance_decomposition_uses_the_matrices_of_one_time_point():
    model = Model(ssm.Trend(variance=np.arange(150.0)), Gaussian(3))
    decomposition = ssm.variance_decomposition(model, WIDE[:, 0], 4, at=2).to_frame()
    assert list(decomposition.columns) == ["level", "observation"]
    assert_allclose(decomposition["observation"], 3 / (3 + 2 * decomposition.index))
