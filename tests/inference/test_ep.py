"""Expectation propagation, against an exact grid filter, closed forms and differences."""

import grid
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Poisson, StudentT, Trend, route
from jaxssm._families.observations import Observations
from jaxssm._families.quadrature import Site
from jaxssm._inference import ep as propagation

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
TRUTHS = {"binary": (0, 0.7, 2), "counts": (-2, 0.5, 1.5), "student": (0, 0.9, 1)}
SPARSE = grid.simulated("counts", -1, 0.8, 1.2, 60, seed=3)
SPARSE[[7, 30]] = np.nan


def ar(family, mean=Free(), root=Free(), variance=Free(), approximation="ep"):  # noqa: B008
    return ssm.StateSpace(
        Z=1, T=root, Q=variance, d=mean, P1="stationary", family=family, approximation=approximation
    )


def known(family, mean, root, std, approximation="ep"):
    return ar(family, mean, root, std**2 * (1 - root**2), approximation)


class Normal(ssm.Family):
    variance: float

    def log_density(self, y, signal):
        return jax.scipy.stats.norm.logpdf(y, signal, jnp.sqrt(self.variance))


class Cauchy(ssm.Family):
    scale: float

    def log_density(self, y, signal):
        return jax.scipy.stats.cauchy.logpdf(y, signal, self.scale)


@pytest.mark.parametrize("kind", TRUTHS)
@pytest.mark.slow
def test_estimates_are_at_the_exact_maximum(kind):
    y = grid.simulated(kind, *TRUTHS[kind])
    family = {"binary": ssm.Binomial, "counts": Poisson, "student": StudentT}[kind]()
    fit = ssm.fit(ar(family), y)
    mean, root, variance, *extra = (
        float(fit.params[name]) for name in ("d", "T", "Q", *[x for x in fit.params if "." in x])
    )
    at = np.array([mean, root, np.sqrt(variance / (1 - root**2)), *extra])

    def loss(x):
        return -grid.loglik(kind, y, *x)

    bounds = [
        (x - 0.15 * max(abs(x), 0.6), min(x + 0.15 * max(abs(x), 0.6), 0.97 if i == 1 else 99))
        for i, x in enumerate(at)
    ]
    best = optimize.minimize(loss, at, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7})
    assert fit.converged
    assert 0 <= loss(at) - best.fun < 0.1
    assert abs(fit.loglik + loss(at)) < 1


@pytest.mark.parametrize("kind", ["counts", "student"])
@pytest.mark.slow
def test_the_gradient_and_the_hessian_match_differences(kind):
    y = np.stack([SPARSE if kind == "counts" else grid.simulated(kind, 0, 0.9, 1, 60)] * 2, 1)[:30]
    y[:, 1] = np.where(np.arange(30) % 4, np.nan, y[::-1, 1])

    def loglik(x):
        own = ssm.NegativeBinomial(x[2]) if kind == "counts" else StudentT(x[2], x[3])
        level = Trend(variance=x[0], common=True)
        return ssm.loglik(Model(level, [own, Gaussian(x[1] * x[3])], "ep"), y)

    @jax.jit
    def along(x, direction):
        return jax.jvp(jax.value_and_grad(loglik), (x,), (direction,))

    x, eye = np.array([0.2, 4, 3, 0.6]), np.eye(4)
    for direction in eye:
        (_, gradient), (slope, row) = along(x, direction)
        ahead, behind = (along(x + step * direction, direction)[0] for step in (1e-5, -1e-5))
        assert_allclose([gradient @ direction, slope], (ahead[0] - behind[0]) / 2e-5, rtol=1e-5)
        assert_allclose(row, (ahead[1] - behind[1]) / 2e-5, atol=1e-5 * abs(row).max())


@pytest.mark.quick
def test_it_is_exact_for_a_normal_density(specialised):
    y = np.where(np.arange(24) % 7 == 1, np.nan, 100 + np.sin(np.arange(24.0)))
    parts = Trend(variance=0.3) + ssm.Seasonal(3, 0.1)
    own, exact = Model(parts, Normal(0.5), "ep"), Model(parts, Gaussian(0.5), "ep")
    assert_allclose(ssm.loglik(own, y), expected := ssm.loglik(exact, y), rtol=1e-10)
    assert_allclose(ssm.filter(own, y).loglik, expected, rtol=1e-10)


@pytest.mark.slow
def test_moments_and_draws_agree_with_the_grid():
    model = known(Poisson(), -1, 0.8, 1.2)
    (filtered, spread), (mean, std) = grid.moments("counts", SPARSE, -1, 0.8, 1.2)
    exact, smoothed = grid.loglik("counts", SPARSE, -1, 0.8, 1.2), ssm.smooth(model, SPARSE)
    assert_allclose(smoothed.signal.mean, mean, atol=0.01)
    assert_allclose(smoothed.signal.std, std, rtol=0.03)
    assert_allclose(smoothed.mean.mean, np.exp(smoothed.signal.mean + smoothed.signal.cov / 2))
    passed = ssm.filter(model, SPARSE)
    assert_allclose(passed.filtered.mean[:, 0] - 1, filtered, atol=0.03)
    assert_allclose(passed.filtered.std[:, 0], spread, rtol=0.05)
    assert abs(passed.loglik - exact) < 0.1
    assert abs(ssm.loglik(model, SPARSE, draws=4000, key=KEY) - exact) < 0.03


@pytest.mark.parametrize(("approximation", "quadratic"), [("ep", False), ("laplace", True)])
def test_only_laplaces_filter_takes_a_pass_for_each_past(approximation, quadratic):
    def passes_inside_one_another(jaxpr):
        """The deepest nesting of loops over the time points."""
        depths = [0]
        for equation in jaxpr.eqns:
            over_time = equation.params.get("length") in (len(SPARSE), len(SPARSE) + 1)
            inner = [*core.jaxprs_in_params(equation.params)]
            inner += [x.jaxpr for x in equation.params.values() if hasattr(x, "constants")]
            depths.append(over_time + max(map(passes_inside_one_another, inner), default=0))
        return max(depths)

    model = Model(Trend(variance=0.1), Poisson(), approximation)
    traced = jax.make_jaxpr(lambda y: (ssm.filter(model, y), ssm.residuals(model, y)))(SPARSE)
    assert passes_inside_one_another(traced.jaxpr) == 1 + quadratic


@pytest.mark.slow
def test_a_filter_goes_on_and_serves_residuals_forecasts_and_backtests():
    model = Model(Trend(variance=0.1) + ssm.Seasonal(3, 0), Poisson(), "ep")
    whole, first = ssm.filter(model, SPARSE), ssm.filter(model, SPARSE[:2])
    rest = ssm.filter(model, SPARSE[2:], start=first)
    assert_allclose(rest.loglik, whole.loglik)
    assert_allclose(rest.filtered.mean[3:], whole.filtered.mean[5:], atol=1e-9)
    errors = ssm.residuals(model, SPARSE)
    assert_allclose(errors[3:], ((SPARSE - whole.mean.mean) / whole.innovation.std)[3:])
    ahead = ssm.forecast(model, SPARSE[2:50], 2, start=first, target="mean")
    assert_allclose(ahead.mean[0], whole.mean.mean[50])
    scores = ssm.backtest(model, SPARSE, 2, first=50, key=KEY)
    assert_allclose(scores.mean[:, 0], whole.mean.mean[50:], rtol=0.03)
    assert_allclose(scores.mean[0], ahead.mean, rtol=0.03)
    with pytest.raises(ValueError, match="Drop draws= or start="):
        ssm.filter(model, SPARSE[2:], start=first, draws=8, key=KEY)


@pytest.mark.slow
def test_a_level_ignores_outliers_of_any_size():
    clean = grid.simulated("student", 0, 0.9, 1, 60)
    model, y, gaps = Model(Trend(variance=0.2), StudentT(3, 0.5)), clean.copy(), clean.copy()
    y[[0, 20, 21, 40]], gaps[[0, 20, 21, 40]] = [1e7, -300, -300, 90], np.nan
    found, expected = (ssm.smooth(model, x).signal for x in (y, gaps))
    assert_allclose(found.mean, expected.mean, atol=0.02)
    assert_allclose(found.std, expected.std, rtol=0.01)
    scores = ssm.residuals(model, y, kind="observation")
    assert set(np.flatnonzero(abs(scores) > 10)) == {0, 20, 21, 40}
    assert np.median(abs(scores)) < 1


@pytest.mark.parametrize(
    ("family", "y", "mean", "std"),
    [
        (ssm.Binomial(), 1, -3, 3),
        (Poisson(), 0, -2, 2),
        (Poisson(), 1e6, 13.815, 0.001),
        (ssm.NegativeBinomial(1e12), 3, 1, 0.4),
        (ssm.Gamma(0.5), 2, 1, 1),
        (StudentT(3, 0.01), 4, 0, 1),
        (StudentT(1, 1), 0.5, 0, 0.3),
        (StudentT(1e9, 1), 3, 0, 1),
        (Cauchy(0.5), 2, 0, 1),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_integrals_against_a_normal(family, y, mean, std):
    density = jax.jit(lambda x: family.log_density(jnp.array(float(y)), x).reshape(()))

    def moment(k):
        def function(z):
            return (
                np.exp(density(mean + std * z) - density(float(mean)) - z**2 / 2) * (std * z) ** k
            )

        return integrate.quad(
            function, -12, 12, points=[min(y - mean, 11)], epsabs=1e-13, epsrel=1e-9, limit=200
        )[0]

    mass, first, second = map(moment, range(3))
    site = Site(*(np.full((1, 1), float(x)) for x in (mean, std**2, 0, 0)))
    gain, shift, variance = jax.jit(Observations.tilted)(
        Observations(family, 1), site.mean * 0 + y, site
    )
    assert_allclose(gain, np.log(mass / np.sqrt(2 * np.pi)), atol=1e-6)
    assert_allclose(shift, first / mass, atol=1e-6 * std)
    assert_allclose(variance, second / mass - (first / mass) ** 2, rtol=1e-5)


@pytest.mark.quick
def test_student_t_is_scipys():
    family, y, signal = StudentT(2.5, 3.0), np.linspace(-40, 9, 8), np.ones(8)
    found = jax.jit(lambda: (family.log_density(y, signal), family.cdf(y, signal)[0]))()
    assert_allclose(found, [f(y, 2.5, 1, 3) for f in (stats.t.logpdf, stats.t.cdf)])
    drawn = jax.jit(family.sample)(KEY, np.ones(4000))
    assert stats.kstest(drawn, stats.t(2.5, 1, 3).cdf).pvalue > 0.01
    assert np.isinf(StudentT(2, 1).conditional_variance(signal)).all()
    with pytest.raises(ValueError, match="StudentT's df"):
        StudentT(0)


@pytest.mark.slow
def test_a_family_that_is_not_log_concave_defaults_to_it():
    y = grid.simulated("student", 0, 0.9, 1, 60)
    found = ssm.loglik(known(Cauchy(0.5), 0, 0.9, 1, None), y)
    assert_allclose(found, ssm.loglik(known(StudentT(1, 0.5), 0, 0.9, 1, None), y), atol=1e-4)
    assert abs(found - grid.loglik("student", y, 0, 0.9, 1, 1, 0.5)) < 0.3
    with pytest.raises(ValueError, match="belongs to Laplace"):
        ssm.loglik(known(Cauchy(0.5), 0, 0.9, 1, None), y, information="expected")
    with pytest.raises(NotImplementedError, match="expected_information"):
        ssm.loglik(known(Normal(0.5), 0, 0.9, 1, None), y, information="expected")


def test_failures_have_a_status(monkeypatch):
    model = Model(Trend(variance=0.1), Poisson(), "ep")
    assert ssm.smooth(model, 0 * SPARSE, throw=False).status == ssm.Status.NO_MODE
    monkeypatch.setattr(propagation, "_MOST_PASSES", 2)
    with route("specialised"), pytest.raises(ssm.StatusError, match="EP_NOT_CONVERGED"):
        ssm.loglik(model, SPARSE[:17], throw=True)
    with pytest.raises(ValueError, match="Did you mean 'laplace'"):
        Model(Trend(), Poisson(), "Laplace")
    with pytest.raises(ValueError, match="Unknown approximation"):
        ar(Poisson(), approximation="vb")


@pytest.mark.slow
def test_a_batch_is_fitted_as_each_series_alone():
    model = Model(Trend(), Poisson(), "ep")
    with pytest.warns(ssm.ConvergenceWarning, match="1 NO_MODE"):
        fits = ssm.fit_many(model, [SPARSE[:50], 0 * SPARSE])
    fit = ssm.fit(model, SPARSE[:50])
    assert_allclose(fits.params["level.variance"][0], fit.params["level.variance"], rtol=1e-4)
    assert_allclose(fit.loglik, ssm.loglik(fit.model, SPARSE[:50]), atol=1e-6)
    assert "(EP)" in fit.summary()


@pytest.mark.slow
def test_the_summary_says_when_laplace_cannot_be_trusted():
    model = Model(ssm.Noise() + ssm.Regression({"mean": 1}), Poisson())
    sparse, plenty = (
        ssm.fit(model, grid.simulated("counts", x, 0, std, 250)) for x, std in ((-2, 1.5), (3, 0.2))
    )
    assert "approximation='ep'" in sparse.summary()
    assert "Laplace check" in plenty.summary()
    assert "approximation='ep'" not in plenty.summary()
    with pytest.warns(RuntimeWarning, match="approximation='ep'"):
        ssm.loglik(sparse.model, sparse._y, draws=4000, key=KEY)
