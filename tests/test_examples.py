"""Every script in examples/ runs, and gives the published figures or the simulated truth."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from reference import FOLDER, needs_reference
from scipy.interpolate import make_smoothing_spline

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ALCOHOL = FOLDER.parent.resolve() / "data" / "alcohol.csv" if FOLDER else None


@pytest.fixture
def run(request, monkeypatch, tmp_path):
    """Return a function that runs the test's namesake in examples/ and returns its globals."""
    path = EXAMPLES / f"{request.node.name.removeprefix('test_')}.py"
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        return runpy.run_path(str(path), run_name="__main__")

    return run


def test_every_script_has_a_test():
    scripts = [path.stem for path in EXAMPLES.glob("*.py")]
    assert scripts
    assert [name for name in scripts if f"test_{name}" not in globals()] == []


def test_van(run, tmp_path, capsys):
    script = run()
    assert script["fit"].loglik == approx(-488.8707, abs=1e-4)
    assert "-0.276" in capsys.readouterr().out
    ahead = script["ahead"].to_frame()
    assert list(ahead.index.strftime("%Y-%m")) == [f"1985-{month:02}" for month in range(1, 13)]
    assert (ahead["lower"] >= 0).all()
    assert ahead["mean"].between(ahead["lower"], ahead["upper"]).all()
    assert ahead["mean"].mean() == approx(script["deaths"].iloc[-12:].mean(), rel=0.1)
    assert (tmp_path / "van.png").read_bytes().startswith(b"\x89PNG")


@needs_reference
def test_alcohol_structural(run):
    script = run(ALCOHOL)
    fit = script["fit"]
    slope = script["slope"]
    assert fit.loglik == approx(-108.9734, abs=5e-5)
    assert fit.params["level.variance"] == approx(4.257, abs=5e-4)
    assert fit.params["observation.variance"] == approx(9.488, abs=5e-4)
    assert [slope["mean"], slope["std"]] == approx([0.8409, 0.3446], abs=5e-5)


@needs_reference
def test_alcohol_arima(run):
    script = run(ALCOHOL)
    fit = script["fit"]
    drift = script["drift"]
    assert fit.loglik == approx(-108.9734, abs=5e-5)
    assert fit.params["arima.variance"] == approx(18.319, abs=5e-4)
    assert [drift["mean"], drift["std"]] == approx([0.8409, 0.3446], abs=5e-5)


@needs_reference
def test_alcohol_poisson(run, unoptimised):
    script = run(ALCOHOL)
    assert script["plain"].params["level.variance"] == approx(0.0053, abs=5e-5)
    assert script["noisy"].params["level.variance"] == approx(0.00316852, rel=1e-4)
    assert script["noisy"].params["noise.variance"] == approx(0.002506342, rel=1e-4)


@needs_reference
def test_alcohol_age_groups(run, unoptimised):
    script = run(ALCOHOL)
    fit = script["fit"]
    ahead = script["ahead"]
    assert -704.8052 <= script["laplace"] < -704.80
    assert fit.loglik == approx(-704.80, abs=0.02)
    assert np.diag(fit.params["level.variance"]) == approx([74e-4, 24e-4, 34e-4, 20e-4], abs=1e-4)
    # The smoothed levels and slopes of 2007 in Helske (2017) give the log rates that follow.
    level = np.array([2.8559, 4.0313, 4.7578, 4.4938])
    slope = np.array([0.0107, 0.0237, 0.0504, 0.0482])
    centre = np.log(ahead.lower * ahead.upper) / 2
    np.testing.assert_allclose(centre, level + np.outer(np.arange(1, 7), slope), atol=0.03)
    assert list(ahead.to_frame().index) == list(range(2008, 2014))


def test_glm(run):
    script = run()
    data = script["data"]
    coefficients = script["coefficients"]
    dummies = [data[name] == level for name in ("outcome", "treatment") for level in (2, 3)]
    x = np.column_stack([np.ones(9), *dummies])
    peer = sm.GLM(data["counts"].to_numpy(), x, sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(coefficients["estimate"], peer.params, atol=1e-7)
    np.testing.assert_allclose(coefficients["std. error"], peer.bse, atol=1e-7)


def test_sleep_study(run, unoptimised):
    script = run()
    fit = script["fit"]
    fixed = script["effects"].loc[["intercept", "days"]]
    assert fit.loglik == approx(-871.814, abs=5e-4)
    assert fit.params["observation.variance"] == approx(654.94, abs=0.01)
    np.testing.assert_allclose(
        fit.params["random.prior_cov"], [[612.1, 9.6], [9.6, 35.07]], atol=0.05
    )
    np.testing.assert_allclose(fixed, [[251.405, 6.825], [10.467, 1.546]], atol=1e-3)


def test_salmonella(run, unoptimised):
    script = run()
    coefficients = script["coefficients"]
    assert script["fit"].params["noise.variance"] == approx(0.066, abs=1e-3)
    # The published figures have Monte Carlo error too.
    np.testing.assert_allclose(coefficients["estimate"], [2.167, 0.312, -0.00098], rtol=5e-3)
    np.testing.assert_allclose(coefficients["std. error"], [0.352, 0.0958, 0.000425], rtol=0.02)


def test_spline(run):
    script = run()
    assert script["fit"].loglik == approx(-620.6738, abs=1e-4)
    # SciPy's smoothing spline needs distinct times, so ties become weighted means.
    times, group, counts = np.unique(script["times"], return_inverse=True, return_counts=True)
    means = np.bincount(group, script["acceleration"]) / counts
    peer = make_smoothing_spline(times, means, w=counts, lam=float(script["smoothing"]))
    np.testing.assert_allclose(script["curve"]["mean"], peer(script["times"]), atol=1e-6)


def test_dynamic_factor(run):
    script = run()
    fit = script["fit"]
    assert fit.converged
    assert fit.model.T.item() == approx(script["persistence"], abs=0.05)
    np.testing.assert_allclose(np.ravel(fit.model.Z), script["loadings"], atol=0.1)
    np.testing.assert_allclose(fit.params["H"], script["variances"], atol=0.1)
    assert script["correlation"] > 0.95


def test_neural_inputs(run):
    script = run()
    assert script["curve_error"] < 0.06
    assert script["learnt_std"] == approx(script["level_std"], rel=0.1)


def test_learnt_regressor(run):
    script = run()
    assert script["correlation"] > 0.995
    assert np.mean(script["losses"][-20:]) < script["losses"][0] / 2


def test_influence(run, unoptimised):
    script = run()
    t = np.argmax(abs(script["influence"]))
    up, down = (script["level_variance"](script["flow"] + h * np.eye(100)[t]) for h in (5, -5))
    np.testing.assert_allclose(script["slopes"][t], (up - down) / 10, rtol=2e-3)


def test_bayesian(run):
    script = run()
    posterior = script["posterior"]
    paths = np.asarray(script["paths"])
    assert not script["mcmc"].get_extra_fields()["diverging"].any()
    for name, true in script["truth"].items():
        lower, upper = np.quantile(posterior[name], [0.025, 0.975])
        assert true - 0.25 < lower < true < upper < true + 0.3
    # Each step of a path has the variance that its own draw of the parameters gives.
    variance = np.asarray(posterior["level_std"] ** 2 + 2 * posterior["noise_std"] ** 2)
    assert paths.shape == (1000, 10)
    assert np.mean(np.diff(paths) ** 2 / variance[:, None]) == approx(1, abs=0.06)


def test_nowcasting(run):
    script = run()
    nowcasts = script["nowcasts"]
    centre = script["centre"]
    params = script["fit"].params
    assert params["factors.coefficients"].item() == approx(0.8, abs=0.06)
    assert (nowcasts["upper"] - nowcasts["lower"]).is_monotonic_decreasing
    names = "factors.loadings", "observation.variance", "factors.coefficients"
    estimates = np.concatenate([np.ravel(params[name]) for name in names])
    for when, table in script["releases"].items():
        factor = sm.tsa.DynamicFactor(table - centre, 1, 1).smooth(estimates).smoothed_state[0, -1]
        assert nowcasts.loc[when, "mean"] == approx(centre["growth"] + estimates[0] * factor)


def test_robust_level(run):
    script = run()
    assert script["suspects"].tolist() == [15, 60, 80]
    assert script["errors"]["StudentT"] < script["errors"]["Gaussian"] / 3


def test_volatility(run):
    script = run()
    assert script["fit"].params["T"] == approx(0.95, abs=0.03)
    assert script["fit"].params["Q"] == approx(0.1, abs=0.05)
    assert script["covered"] == approx(0.95, abs=0.04)
