"""Non-Gaussian models against closed forms, quadrature, GLMs and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import central
from reference import mostly_slow
from scipy import stats

import jaxssm as ssm
from jaxssm import (
    Binomial,
    Gamma,
    Gaussian,
    Model,
    NegativeBinomial,
    Poisson,
    Regression,
    Status,
    Trend,
)
from jaxssm._inference import importance
from jaxssm._jax.programs import jit
from jaxssm._kalman.simulation import mirror_chi_square

KEY = jax.random.key(0)
FIVE = np.array([2.0, 0, 3, 1, 4])
FAMILIES = [Poisson, Binomial, Gamma, NegativeBinomial]
GRID = np.linspace(-6, 5, 1101)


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


def quadrature(y, q):
    """The log-likelihood and one-step densities of a Poisson local level, on a grid."""
    step, density, predicted = GRID[1] - GRID[0], np.ones_like(GRID), []
    for count in y:
        predicted.append(density / density.sum())
        density = density * stats.poisson.pmf(count, np.exp(GRID))
        total = density.sum() * step
        density = stats.norm.pdf(GRID[:, None], GRID, np.sqrt(q)) @ density * step
    return np.log(total), np.array(predicted)


@pytest.mark.quick
@pytest.mark.slow
def test_the_closed_form_of_a_constant_rate():
    model, options = level(0.0), {"draws": 40_000, "key": KEY}
    approximation = ssm.approximate(model, FIVE)
    assert_allclose(approximation.mode, np.log(2), rtol=1e-13)
    gaussian = ssm.smooth(approximation.model, approximation.pseudo_observations)
    assert_allclose(gaussian.signal.mean, np.log(2), rtol=1e-12)
    assert_allclose(ssm.loglik(model, FIVE), -8.963843, atol=1e-6)
    assert_allclose(ssm.loglik(model, FIVE, **options), -8.955512, atol=2e-3)
    assert_allclose(ssm.smooth(model, FIVE, **options).signal.mean, 0.642315, atol=4e-3)
    ahead = ssm.forecast(model, FIVE, 1, future={"exposure": 10}, **options)
    assert_allclose([ahead.mean[0], ahead.std[0] ** 2], [20, 60], rtol=0.02)
    assert_allclose(
        [ahead.lower[0], ahead.upper[0]], stats.nbinom(10, 1 / 3).interval(0.95), atol=1
    )


@pytest.mark.slow
def test_importance_sampling_and_the_filter_agree_with_quadrature():
    y, options = np.array([6.0, 4, 3, 7, 4]), {"draws": 40_000, "key": KEY}
    exact, predicted = quadrature(y, 0.2)
    assert abs(ssm.loglik(level(0.2), y, **options) - exact) < 3e-3
    assert abs(ssm.loglik(level(0.2), y) - exact) > 1e-2
    result = ssm.filter(level(0.2), y, **options)
    assert result.diffuse_steps == 1
    assert_allclose(result.signal.mean[1:], predicted[1:] @ GRID, atol=0.01)
    assert_allclose(result.mean.mean[1:], predicted[1:] @ np.exp(GRID), rtol=0.01)
    variance = predicted @ (np.exp(GRID) + np.exp(2 * GRID)) - (predicted @ np.exp(GRID)) ** 2
    assert_allclose(result.innovation.cov[1:], variance[1:], rtol=0.06)
    draws = ssm.sample(level(0.2), y, filtered=True, **options)
    assert_allclose(draws.expectation(lambda d: d.observation)[1:], result.mean.mean[1:], 0.03)
    ahead = ssm.predict(level(0.2), y, filtered=True, target="signal", **options)
    lower = [GRID[np.searchsorted(np.cumsum(density), 0.025)] for density in predicted[1:]]
    assert_allclose(ahead.lower[1:], lower, atol=0.05)


@pytest.mark.slow
def test_chunks_change_nothing(monkeypatch, unoptimised, specialised):
    def run():
        y = FIVE.copy()
        y[2] = np.nan
        draws = ssm.sample(level(0.1), y, draws=50, key=KEY, antithetic=True, keep=keep)
        smoothed = ssm.smooth(level(0.1), y, draws=50, key=KEY)
        assert_allclose(draws.expectation(lambda x: x)[0], smoothed.mean.mean[2])
        assert_allclose(draws.ess, smoothed.ess)
        return draws.kept, smoothed.state.cov

    def keep(draw):
        return jnp.stack([jnp.exp(draw.signal[2]), draw.observation[2]])

    whole = run()
    jax.clear_caches()
    monkeypatch.setattr(importance, "_NUMBERS_A_CHUNK", 40)
    jax.tree.map(assert_allclose, run(), whole)


def test_the_scale_antithetic_mirrors_the_chi_square():
    for freedom in (2.0, 3.0, 40.0, 5000.0, 1e7):
        x = stats.chi2.ppf([1e-5, 0.01, 0.3, 0.5, 0.9, 0.9999], freedom)
        expected = stats.chi2.isf(stats.chi2.cdf(x, freedom), freedom)
        assert_allclose(jax.jit(mirror_chi_square)(x, freedom), expected, rtol=1e-3)


def five_series(v):
    """One series of each family, with levels whose covariance has rank 2."""
    root = jnp.array([[v[0], 0], [0.1, v[1]], [0.2, 0.1], [v[2], 0], [0.1, 0.1]])
    families = [
        Poisson(v[3] + np.arange(12.0)),
        Binomial(9),
        Gamma(v[4]),
        NegativeBinomial(v[5]),
        Gaussian(v[6]),
    ]
    return Model(Trend(2, (root @ root.T, 0.01), damping=v[7]), families)


def five_series_data():
    rng = np.random.default_rng(0)
    y = np.stack([distribution(f, 9, np.zeros(12)).rvs(random_state=rng) for f in FAMILIES], 1)
    y = np.column_stack([y, rng.normal(size=12)])
    y[rng.random(y.shape) < 0.15] = np.nan
    return y


@pytest.mark.parametrize("draws", [0, 16])
@pytest.mark.slow
def test_every_family_has_exact_gradients_under_jit_and_vmap(draws, unoptimised):
    v, y = np.array([0.3, 0.2, 0.1, 8, 7, 3, 0.5, 0.8]), five_series_data()
    function = jax.value_and_grad(lambda v: ssm.loglik(five_series(v), y, draws=draws, key=KEY))
    batched = jit(jax.vmap(function))
    gradient = batched(np.tile(v, (8, 1)))[1][0]
    assert_allclose(gradient, central(lambda x: batched(x)[0], v, np.eye(8), 1e-4), rtol=1e-6)


@pytest.mark.slow
def test_the_laplace_hessian(unoptimised):
    v, y = np.array([0.3, 0.2, 0.1, 8, 7, 3, 0.5, 0.8]), five_series_data()
    gradient = jax.grad(lambda v: ssm.loglik(five_series(v), y))
    both = jit(lambda v, direction: jax.jvp(gradient, (v,), (direction,)))
    for direction in np.eye(8):
        expected = central(lambda x: both(x, v)[0], v, direction, 1e-4)
        assert_allclose(both(v, direction)[1], expected, rtol=1e-6, atol=1e-7)


def test_the_mode_differentiates_in_the_data(unoptimised):
    slopes = jit(jax.grad(lambda y: ssm.approximate(level(0.0), y).mode[0]))(FIVE)
    assert_allclose(slopes, 1 / FIVE.sum())


@pytest.mark.parametrize("family", FAMILIES)
def test_static_regressions_equal_a_glm(family, unoptimised):
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(40), rng.normal(size=40)])
    u = np.full(40, 2.0) if family is NegativeBinomial else rng.integers(1, 9, 40).astype(float)
    y = distribution(family, u, X @ [0.5, 0.4]).rvs(random_state=rng).astype(float)
    kinds = sm.families
    peer = {
        Poisson: lambda: sm.GLM(y, X, kinds.Poisson(), exposure=u),
        Binomial: lambda: sm.GLM(np.stack([y, u - y], 1), X, kinds.Binomial()),
        Gamma: lambda: sm.GLM(y, X, kinds.Gamma(kinds.links.Log()), var_weights=u),
        NegativeBinomial: lambda: sm.GLM(y, X, kinds.NegativeBinomial(alpha=0.5)),
    }[family]().fit(scale=1.0, tol=1e-13, tol_criterion="params")
    state = ssm.smooth(Model(Regression(X), family(u)), y, information="expected").state
    assert_allclose(state.mean[0], peer.params, rtol=1e-7)
    assert_allclose(state.std[0], peer.bse, rtol=1e-7)


def test_a_huge_dispersion_is_the_poisson_and_counts_may_be_fractional(unoptimised):
    for y in (FIVE, FIVE + 0.5):
        poisson = ssm.loglik(level(0.1), y)
        assert_allclose(ssm.loglik(level(0.1, NegativeBinomial(1e10)), y), poisson, atol=1e-7)
    assert_allclose(ssm.approximate(level(0.0), FIVE + 0.5).mode, np.log(2.5))


@pytest.mark.parametrize("q", [0.0, 1e-4, 1.0])
def test_modes_that_do_and_do_not_exist(q, unoptimised):
    y = np.zeros(40)
    assert ssm.approximate(level(q), y, throw=False).status == Status.NO_MODE
    assert np.isnan(ssm.loglik(level(q), y))
    with pytest.raises(ssm.StatusError, match="no posterior mode"):
        ssm.approximate(level(q), y)
    y += 2
    y[17] = 1e6
    mode = np.asarray(ssm.approximate(level(q), y).mode)
    assert_allclose(np.diff(mode), -q * np.cumsum(y - np.exp(mode))[:-1], atol=1e-7)
    assert_allclose(np.exp(mode).sum(), y.sum())


def test_separated_binary_data_have_no_mode(unoptimised):
    x = np.linspace(-1, 1, 20)
    model, y = Model(Regression({"one": 1, "x": x}), Binomial()), (x > 0.2).astype(float)
    assert ssm.approximate(model, y, throw=False).status == Status.NO_MODE
    y[9] = 1
    assert ssm.approximate(model, y).status == Status.OK


@pytest.mark.slow
def test_collapsed_weights_are_reported():
    y = np.random.default_rng(0).integers(0, 2, 2000)
    with pytest.warns(RuntimeWarning, match="effective sample size"):
        assert ssm.smooth(level(2.0, Binomial()), y, draws=200, key=KEY).ess < 20


def test_zero_exposure_is_missing_and_negative_exposure_is_refused(unoptimised):
    exposure = np.array([1.0, 0, 1, 2, 1])
    gap = np.where(exposure == 0, np.nan, FIVE)
    expected = ssm.loglik(level(0.1, Poisson(np.where(exposure == 0, np.nan, exposure))), gap)
    assert_allclose(ssm.loglik(level(0.1, Poisson(exposure)), FIVE), expected)
    with pytest.raises(ValueError, match=r"exposure.*row 1, series 0"):
        Poisson(exposure - 0.5)


def test_count_forecasts_need_a_key_and_stay_in_the_support(unoptimised):
    with pytest.raises(ValueError, match="key"):
        ssm.forecast(level(1.0), FIVE, 3)
    with pytest.raises(ValueError, match="key"):
        ssm.loglik(level(1.0), FIVE, draws=8)
    assert np.all(ssm.forecast(level(1.0), FIVE, 3, target="mean").lower > 0)
    assert np.all(ssm.smooth(level(1.0), FIVE).mean.interval(0.999)[0] > 0)


class Volatility(ssm.Family):
    def log_density(self, y, signal):
        return -(np.log(2 * np.pi) + signal + y**2 * jnp.exp(-signal)) / 2


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_a_family_needs_only_its_log_density(scale, unoptimised):
    y = scale * np.random.default_rng(0).normal(size=30)
    y[4] = 0
    assert_allclose(ssm.approximate(level(0.0, Volatility()), y).mode, np.log(np.mean(y**2)))
    gamma = ssm.loglik(level(0.1, Gamma(0.5)), y[5:] ** 2) + np.sum(np.log(abs(y[5:])))
    assert_allclose(ssm.loglik(level(0.1, Volatility()), y[5:]), gamma, atol=1e-8)


@pytest.mark.parametrize("family", mostly_slow([Gaussian, *FAMILIES], Gaussian, Poisson))
def test_prediction_intervals_cover(family):
    rng, count, n = np.random.default_rng(2), 500, 25
    signal = 1 + np.cumsum(0.2 * rng.normal(size=(count, n + 3)), axis=1)
    source = stats.norm(signal, 20**0.5) if family is Gaussian else distribution(family, 20, signal)
    ys = source.rvs(random_state=rng).astype(float)
    model = Model(Trend(variance=0.04, a1=1, P1=0.04), family(20))

    def one(pair):
        ahead = ssm.forecast(model, pair[0], 3, level=0.9, draws=400, key=pair[1])
        return ahead.lower[-1], ahead.upper[-1]

    lower, upper = jit(lambda *pair: jax.lax.map(one, pair))(
        ys[:, :n], jax.random.split(KEY, count)
    )
    coverage, error = (
        np.mean((lower <= ys[:, -1]) & (ys[:, -1] <= upper)),
        3 * (0.09 / count) ** 0.5,
    )
    print(f"{family.__name__} coverage {coverage:.3f}")
    assert 0.9 - error < coverage < (0.9 + error if family in (Gaussian, Gamma) else 0.99)


@pytest.mark.parametrize("verb", [ssm.loglik, ssm.smooth, ssm.predict])
@pytest.mark.slow
def test_the_warning_of_collapsed_weights_names_the_users_line(verb):
    y = np.random.default_rng(0).integers(2, size=250)
    model = ssm.Model(ssm.Trend(variance=9.0), ssm.Binomial())
    with pytest.warns(RuntimeWarning, match="effective sample size") as caught:
        verb(model, y, draws=400, key=jax.random.key(0))
    assert caught[0].filename.endswith((__file__, "shapes.py"))
