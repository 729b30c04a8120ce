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
FIVE = np.array([2.0, 0, 3, 1, 4])
FAMILIES = [Poisson, Binomial, Gamma, NegativeBinomial]


def distribution(family, u, signal):
    mean = np.exp(signal)
    return {
        Poisson: lambda: stats.poisson(u * mean),
        Binomial: lambda: stats.binom(np.asarray(u).astype(int), mean / (1 + mean)),
        Gamma: lambda: stats.gamma(u, scale=mean / u),
        NegativeBinomial: lambda: stats.nbinom(u, u / (u + mean)),
    }[family]()


def level(q, family=None):
    return Model(Trend(variance=q), family or Poisson())


@pytest.mark.parametrize("family", FAMILIES)
def test_densities_moments_and_samplers(family):
    u = 0.5 if family is NegativeBinomial else 6.0
    ours, theirs, signal = family(u), distribution(family, u, 1.2), np.full(5, 1.2)
    y = FIVE + (family is Gamma)

    @jit
    def everything(ours):
        moments = ours.mean(signal), ours.conditional_variance(signal)
        draws = ours.sample(KEY, jnp.full(50_000, 1.2))
        return ours.log_density(y, signal), ours.cdf(y, signal)[1], moments, draws

    with without_optimisation():
        density, cdf, (mean, variance), draws = everything(ours)
    assert_allclose(density, (theirs.logpdf if family is Gamma else theirs.logpmf)(y))
    assert_allclose(cdf, theirs.cdf(y))
    assert_allclose([mean[0], variance[0]], theirs.stats())
    assert_allclose([np.mean(draws), np.var(draws)], theirs.stats(), rtol=0.04)


@pytest.mark.parametrize(
    ("family", "u"), [(Poisson, 2e5), (Binomial, 1e6), (NegativeBinomial, 1e5)]
)
def test_large_counts_keep_their_density_in_float32(family, u, unoptimised):
    signal = np.float32([12.5 if family is NegativeBinomial else 0.5])
    theirs = distribution(family, u, signal.astype(float))
    y = np.round(theirs.mean() + theirs.std())
    ours = jit(family.log_density)(family(u), y.astype(np.float32), signal)
    assert ours.dtype == np.float32
    assert_allclose(ours, theirs.logpmf(y), atol=2e-3)


@pytest.mark.parametrize(
    ("family", "bad", "message"),
    [
        (Poisson(), -1, "negative"),
        (NegativeBinomial(2), -1, "negative"),
        (Binomial(5), 6, "more successes"),
        (Gamma(2), 0, "positive"),
        (Poisson([[1], [1], [1], [0], [1]]), 1, "exposure is 0"),
    ],
)
def test_data_outside_the_support_are_refused_by_cell(family, bad, message):
    y = np.stack([np.full(5, np.nan), np.ones(5)], axis=1)
    y[3, 1] = bad
    with pytest.raises(ValueError, match=f"row 3 of series 1.*{message}"):
        ssm.loglik(level(1, family), y)
