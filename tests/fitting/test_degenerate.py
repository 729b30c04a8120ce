"""Fits of constant and faulty data, and what a fit says when it does not end well."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

import jaxssm as ssm
from jaxssm import VAR, Factors, Free, Gaussian, Model, Regression, Seasonal, Status, Trend

pytestmark = pytest.mark.usefixtures("unoptimised")

NOISE = np.random.default_rng(0).normal(size=(4, 60))
TIME = np.arange(60.0)
WALK = NOISE[0].cumsum() + NOISE[1]
RELATED = signal.lfilter([1], [1, -0.7], NOISE[0])[:, None] * [1, 0.5, -1] + NOISE[1:].T / 2
LEVEL = Model(Trend())
MEAN = Regression({"mean": 1})
VAR_WITH_MEAN = Model(VAR(1) + MEAN, Gaussian(0))


def local_level_estimates(y):
    """Maximise the likelihood of the differences, which are an MA(1) process."""

    def minus_loglik(logs):
        level, noise = np.exp(logs)
        cov = linalg.toeplitz(np.r_[level + 2 * noise, -noise, np.zeros(len(y) - 3)])
        return -stats.multivariate_normal.logpdf(np.diff(y), cov=cov)

    return np.exp(optimize.minimize(minus_loglik, np.zeros(2)).x)


def exact_fit(model, y, match="exactly"):
    with pytest.warns(ssm.ConvergenceWarning, match=match) as caught:
        fit = ssm.fit(model, y)
    assert fit.status == Status.EXACT_FIT
    assert "did not converge" not in str(caught[0].message)
    return fit


@pytest.mark.parametrize("constant", [0.0, 0.1, -3e9])
def test_a_constant_column_leaves_an_independent_one_alone(constant):
    fit = exact_fit(LEVEL, pd.DataFrame({"closed": constant, "open": WALK}), "column 'closed'")
    variances = np.array(list(fit.params.values()))
    assert_allclose(variances[:, 1], local_level_estimates(WALK), rtol=1e-3)
    assert not variances[:, 0].any()


def test_a_column_with_one_observation_is_not_fitted_exactly():
    fit = ssm.fit(LEVEL, np.c_[np.where(TIME == 3, 5, np.nan), WALK])
    assert fit.status == Status.OK
    assert fit.params["observation.variance"][0] > 0


@pytest.mark.slow
def test_a_constant_member_of_a_panel():
    y = np.c_[np.full(60, 0.1), WALK[:, None] * np.arange(1, 40)]
    fit = exact_fit(LEVEL, y, "column 0 of")
    assert_allclose([x[1] for x in fit.params.values()], local_level_estimates(WALK), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "column"),
    [
        (VAR_WITH_MEAN, 0.1),
        (Model(VAR(1) + Regression({"mean": 1, "time": TIME}), Gaussian(0)), 3 + 0.1 * TIME),
        (Model(Factors(1) + MEAN), 0.1),
    ],
    ids=["var", "line", "factors"],
)
def test_an_exact_column_leaves_a_joint_model_of_the_others_alone(model, column):
    y = np.c_[np.broadcast_to(column, 60), RELATED]
    ahead = exact_fit(model, y, "column 0 of").predict()
    alone = ssm.fit(model, RELATED).predict()
    assert_allclose(ahead.mean[-1], np.r_[y[-1, 0], alone.mean[-1]], atol=1e-3)
    assert_allclose(ahead.std[-1], np.r_[0, alone.std[-1]], atol=1e-3)


@pytest.mark.slow
def test_a_constant_column_that_shares_its_variances_is_named():
    model = Model(Trend(variance=Free(shared=True)), Gaussian(Free(shared=True)))
    with pytest.warns(UserWarning, match="constant in column 'closed'"):
        assert ssm.fit(model, pd.DataFrame({"closed": 5.0, "open": WALK})).converged


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("level", "slope"), [(0, 0), (1e-9, 0), (0.1, 0), (7e9, 0), (1e4, 0.1)])
@pytest.mark.slow
def test_a_line_is_continued_beside_harmonics_that_are_barely_determined(level, slope, dtype):
    model = Model(Trend(2) + Seasonal(365.25, harmonics=3, variance=0))
    line = level + slope * np.arange(410)
    ahead = exact_fit(model, line[:400].astype(dtype)).forecast(10)
    tolerance = 10 * np.finfo(dtype).eps ** 0.5
    assert_allclose(ahead.mean, line[400:], rtol=tolerance / 100)
    assert_allclose(ahead.upper, line[400:], rtol=tolerance, atol=tolerance * (level == 0))


@pytest.mark.slow
def test_a_line_under_a_free_power():
    fit = exact_fit(Model(Trend(2), Gaussian(boxcox=Free())), 3 + 0.1 * TIME)
    assert_allclose(fit.forecast(1).upper, 9, rtol=1e-6)


def test_a_batch_blames_the_data_and_names_its_series():
    x = NOISE[2]
    y = np.c_[WALK, WALK[::-1]] + 50
    good = pd.DataFrame(y, columns=["a", "b"])
    spoilt = good.assign(a=np.where(TIME == 9, np.inf, good.a))
    ys = {"good": good, "closed": good.assign(b=5.0), "infinite": spoilt, "input": good}
    each = {"x": [x, x, x, np.where(TIME == 9, np.nan, x)]}
    model = Model(Trend() + Regression({"x": 0}, variance=Free()), Gaussian(boxcox=Free()))
    listed = "2 INVALID_DATA: 'infinite', 'input'; 1 EXACT_FIT: 'closed' in column 'b'"
    with pytest.warns(ssm.ConvergenceWarning, match=listed):
        fits = ssm.fit_many(model, ys, each=each)
    for values in fits.params.values():
        assert_allclose(values[1, 0], values[0, 0], rtol=1e-2, atol=1e-6)


def test_the_warning_after_too_few_steps():
    with pytest.warns(ssm.ConvergenceWarning, match="max_steps=1") as caught:
        ssm.fit(LEVEL, np.c_[WALK, WALK], max_steps=1)
    assert "marginal" not in str(caught[0].message)


@pytest.mark.slow
def test_the_warning_at_a_unit_root():
    y = 800 + np.cumsum(0.8 + NOISE[:3].T, axis=0)
    with pytest.warns(ssm.ConvergenceWarning, match="var.coefficients .* unit root") as caught:
        ssm.fit(VAR_WITH_MEAN, y)
    assert "max_steps" not in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("family", [ssm.Gamma(), ssm.StudentT(df=4)], ids=["gamma", "student"])
def test_a_constant_is_an_exact_fit_wherever_the_noise_can_vanish(family):
    for constant in (1.0, 7.0, 1e6):
        with pytest.warns(ssm.ConvergenceWarning, match="reproduces the data exactly"):
            fit = ssm.fit(ssm.Model(ssm.Trend(), family), np.full(30, constant))
        assert fit.status == ssm.Status.EXACT_FIT
        assert_allclose(fit.smooth().mean.mean, constant, rtol=1e-5)
