"""Compare jaxssm, called as a user calls it, with the results of the reference cases."""

import jax
import numpy as np
import pytest
from compiling import without_optimisation
from fit_cases import case
from numpy.testing import assert_allclose
from reference import INDEX, OUTSIDE_CASES, arrays, assert_near, load, mostly_slow, names

import jaxssm as ssm

FITTED = [name for name, about in INDEX.items() if about["fit"]] + OUTSIDE_CASES


def design_volume(matrices):
    """Return half the log-determinant of X' X, for the loadings X of y on the diffuse states."""
    n, p = matrices["y"].shape
    m = len(matrices["P1inf"])
    Z = np.broadcast_to(matrices["Z"], (n, p, m))
    T = np.broadcast_to(matrices["T"], (n, m, m))
    A = matrices["P1inf"][:, np.diag(matrices["P1inf"]) > 0]
    rows = []
    for t in range(n):
        rows.append(Z[t] @ A)
        A = T[t] @ A
    X = np.vstack(rows)
    return np.linalg.slogdet(X.T @ X).logabsdet / 2


def trials(name):
    """Return the factor from KFAS's mean to ours: a binomial's trials, and 1 for other families."""
    binomial = np.array(INDEX[name]["distribution"]) == "binomial"
    return np.where(binomial, arrays(name)["u"], 1)


@pytest.mark.parametrize("name", names("open"))
def test_open_gaussian_case(name):
    model, y, expected, values = load(name)
    assert abs(ssm.loglik(model, y) - values["loglik"]) < 1e-8
    smoothed = ssm.smooth(model, y)
    assert_near(smoothed.state.mean, expected["alphahat"], 1e-8)
    assert_near(smoothed.state.cov, expected["V"], 1e-8)
    assert_near(smoothed.signal.mean, expected["thetahat"], 1e-5)
    # KFAS leaves V_theta at 0 off its diagonal, and with H = 0 it is all rounding error.
    Z = expected["Z"]
    rounding = 1e-12 * abs(expected["V"]).max()
    assert_allclose(smoothed.signal.cov, Z @ expected["V"] @ Z.mT, rtol=1e-5, atol=rounding)
    variances = np.einsum("tii->ti", expected["V_theta"])
    assert_allclose(smoothed.signal.std**2, variances, rtol=1e-5, atol=rounding)
    assert_near(smoothed.state_noise.mean, expected["etahat"], 1e-5)
    assert_near(smoothed.state_noise.cov, expected["V_eta"], 1e-5)
    if "epshat" in expected:
        assert_near(smoothed.observation_noise.mean, expected["epshat"], 1e-5)
        assert_near(smoothed.observation_noise.std**2, expected["V_eps"], 1e-5)


@pytest.mark.parametrize("name", names("open"))
@pytest.mark.slow
def test_filtered_arrays(name, unoptimised):
    model, y, expected, values = load(name)
    filtered = ssm.filter(model, y)
    d = values["d"]
    assert filtered.diffuse_steps == d
    assert abs(filtered.loglik - values["loglik"]) < 1e-8
    actual = {
        "a": filtered.predicted.mean,
        "P": filtered.predicted.cov,
        "att": filtered.filtered.mean,
        "Ptt": filtered.filtered.cov,
        "v": filtered.sequential.mean,
        "F": filtered.sequential.std**2,
    }
    for key in actual.keys() & expected.keys():
        assert_near(actual[key][d:], expected[key][d:], 1e-5)
    if "Finf" in expected:
        assert_near(filtered.diffuse_variance[:d], expected["Finf"], 1e-5)


@pytest.mark.parametrize("name", names("open"))
@pytest.mark.slow
def test_marginal_likelihood(name, unoptimised):
    """With a full H, KFAS takes X from the series after its LDL transformation.

    That makes its value depend on H and on the order of the series, which the marginal
    likelihood does not. There the definition is the reference.
    """
    model, y, expected, values = load(name)
    full = np.any(expected["H"] * (1 - np.eye(y.shape[1])))
    by_definition = values["loglik"] + design_volume(expected)
    target = by_definition if full else values.get("loglik_marginal", values["loglik"])
    assert abs(ssm.loglik(model, y, marginal=True) - target) < 1e-5
    if full and not np.isnan(y).any():
        transformed = ssm.loglik(*ssm.diagonalize(model, y), marginal=True)
        assert abs(transformed - values["loglik_marginal"]) < 1e-5


@pytest.mark.parametrize("name", mostly_slow(names("open"), "airline_bsm", "front_rear", "van"))
def test_residuals_and_forecasts(name, unoptimised):
    model, y, expected, _ = load(name)
    verbs = {
        "rstandard_recursive_marginal": lambda: ssm.residuals(model, y),
        "rstandard_recursive_cholesky": lambda: ssm.residuals(model, y, standardize="cholesky"),
        "rstandard_pearson": lambda: ssm.residuals(model, y, kind="pearson"),
        "hatvalues": lambda: ssm.hat_values(model, y),
    }
    for key in verbs.keys() & expected.keys():
        assert_near(verbs[key](), expected[key], 1e-5)
    for kind, target in (("confidence", "signal"), ("prediction", "observation")):
        bands = expected.get(f"forecast_{kind}_90")
        if bands is not None:
            ahead = ssm.forecast(model, y, len(bands), target=target, level=0.9)
            assert_near(np.stack([ahead.mean, ahead.lower, ahead.upper], -1), bands, 1e-5)


@pytest.mark.parametrize("name", names("hard"))
def test_hard_case(name):
    """The README quotes both errors of the log-likelihood: that of jaxssm, and that of KFAS."""
    model, y, expected, values = load(name)
    assert abs(ssm.loglik(model, y) - values["loglik"]) < 1e-9
    assert abs(values["kfas_loglik"] - values["loglik"]) > 9e-4
    state = ssm.smooth(model, y).state
    std = np.sqrt(np.einsum("tii->ti", expected["V"]))
    assert np.max(abs(state.mean - expected["alphahat"]) / std) < 1e-5
    assert np.max(abs(state.cov - expected["V"]) / (std[:, :, None] * std[:, None])) < 1e-5


@pytest.mark.parametrize("name", mostly_slow(names("open", gaussian=False), "van"))
def test_non_gaussian_case(name):
    model, y, expected, values = load(name)
    assert abs(ssm.loglik(model, y) - values["loglik"]) < 1e-5
    with without_optimisation():
        smoothed = ssm.smooth(model, y)
    assert_near(smoothed.signal.mean, expected["mode"], 1e-5)
    assert_near(smoothed.signal.cov, expected["V_theta"], 1e-5)
    assert_near(smoothed.state.mean, expected["alphahat"], 1e-5)
    assert_near(smoothed.state.cov, expected["V"], 1e-5)
    assert_near(smoothed.mean.mean / trials(name), expected["muhat"], 1e-5)


@pytest.mark.parametrize("name", names("open", gaussian=False))
@pytest.mark.slow
def test_non_gaussian_case_with_draws(name):
    model, y, expected, values = load(name)
    # The reference's standard error is for at least 40,000 draws.
    options = {"draws": 4000, "key": jax.random.key(1)}
    with without_optimisation():
        weighted = ssm.smooth(model, y, **options)
        marginal = ssm.loglik(model, y, marginal=True, **options)
    shift = values["loglik_marginal"] - values["loglik"]
    assert abs(marginal - shift - values["loglik_is"]) < 25 * values["loglik_is_se"] + 1e-5
    std = expected["is_state_sd"]
    error = 10 / np.sqrt(weighted.ess)
    assert np.all(abs(weighted.state.mean - expected["is_alphahat"]) <= error / 2 * std)
    assert np.all(abs(weighted.state.std - std) <= error * std)
    gap = abs(weighted.mean.mean - trials(name) * expected["is_muhat"])
    assert np.all(gap <= error / 2 * weighted.mean.std)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.slow
def test_default_fit_reaches_the_optimum(name):
    model, options = case(name)
    with without_optimisation(name not in ("airline_bsm", "alcohol_multivariate")):
        fit = ssm.fit(model, arrays(name)["y"], **options)
    assert fit.converged
    assert fit.loglik > INDEX[name]["values"]["loglik"] - 1e-4
    if name == "airline_bsm":
        assert fit.params["slope.variance"] == 0
