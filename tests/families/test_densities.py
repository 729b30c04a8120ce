"""Each family's density, moments, sampler and support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import without_optimisation
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm as ssm
from jaxssm import Binomial, Gamma, Model, NegativeBinomial, Poisson, Trend
from jaxssm._jax.programs import jit

KEY = jax.random.key(0)
COUNTS = np.array([2.0, 0, 3, 1, 4])


def scipy_distribution(family_class, parameter, signal):
    """Return SciPy's version of `family_class(parameter)` at this signal."""
    rate = np.exp(signal)
    if family_class is Poisson:
        return stats.poisson(parameter * rate)
    if family_class is Binomial:
        return stats.binom(int(parameter), rate / (1 + rate))
    if family_class is Gamma:
        return stats.gamma(parameter, scale=rate / parameter)
    return stats.nbinom(parameter, parameter / (parameter + rate))


@pytest.mark.parametrize(
    ("family_class", "parameter", "y"),
    [
        pytest.param(Poisson, 6.0, COUNTS, id="Poisson"),
        pytest.param(Binomial, 6.0, COUNTS, id="Binomial"),
        pytest.param(Gamma, 6.0, COUNTS + 1, id="Gamma"),
        pytest.param(NegativeBinomial, 0.5, COUNTS, id="NegativeBinomial"),
    ],
)
def test_densities_moments_and_samplers_match_scipy(family_class, parameter, y):
    signal = 1.2
    signals = np.full(len(y), signal)
    expected = scipy_distribution(family_class, parameter, signal)
    expected_log_density = expected.logpdf(y) if family_class is Gamma else expected.logpmf(y)

    @jit
    def evaluate(family):
        _, cdf = family.cdf(y, signals)
        return {
            "log_density": family.log_density(y, signals),
            "cdf": cdf,
            "mean": family.mean(signals),
            "variance": family.conditional_variance(signals),
            "draws": family.sample(KEY, jnp.full(50_000, signal)),
        }

    with without_optimisation():
        actual = evaluate(family_class(parameter))
    assert_allclose(actual["log_density"], expected_log_density)
    assert_allclose(actual["cdf"], expected.cdf(y))
    assert_allclose(actual["mean"], expected.mean())
    assert_allclose(actual["variance"], expected.var())
    assert_allclose(np.mean(actual["draws"]), expected.mean(), rtol=0.04)
    assert_allclose(np.var(actual["draws"]), expected.var(), rtol=0.04)


@pytest.mark.parametrize(
    ("family_class", "parameter", "signal"),
    [(Poisson, 2e5, 0.5), (Binomial, 1e6, 0.5), (NegativeBinomial, 1e5, 12.5)],
)
def test_large_counts_keep_their_density_in_float32(family_class, parameter, signal, unoptimised):
    expected = scipy_distribution(family_class, parameter, signal)
    y = np.round(expected.mean() + expected.std())
    log_density = jit(family_class.log_density)
    actual = log_density(family_class(parameter), np.float32([y]), np.float32([signal]))
    assert actual.dtype == np.float32
    assert_allclose(actual, expected.logpmf(y), atol=2e-3)


@pytest.mark.parametrize(
    ("family", "bad_value", "message"),
    [
        (Poisson(), -1, "negative"),
        (NegativeBinomial(2), -1, "negative"),
        (Binomial(5), 6, "more successes"),
        (Gamma(2), 0, "positive"),
        (Poisson([[1], [1], [1], [0], [1]]), 1, "exposure is 0"),
    ],
)
def test_data_outside_the_support_are_refused_by_cell(family, bad_value, message):
    y = np.stack([np.full(5, np.nan), np.ones(5)], axis=1)
    y[3, 1] = bad_value
    with pytest.raises(ValueError, match=f"row 3 of series 1.*{message}"):
        ssm.loglik(Model(Trend(variance=1), family), y)
