"""The programs of a size class: they agree with the specialised ones, and are shared."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import INDEX, load, mostly_slow, names

import jaxssm as ssm
from jaxssm import ARIMA, Free, Gaussian, Model, Poisson, Regression, Seasonal, Trend, route
from jaxssm._inference.repetitions import forget
from jaxssm._jax.background import wait_for_background
from jaxssm._jax.executables import unload

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
Y = np.cumsum(RNG.normal(size=200)) + RNG.normal(size=200) + X
COUNTS = RNG.poisson(np.exp(1.5 + np.sin(np.arange(200) / 6) + X / 4)).astype(float)
# So many programs depend on a model. Each takes a few tenths of a second to compile.
SMALL = 3


def both(function):
    found = []
    for chosen in ("general", "specialised"):
        with route(chosen):
            found.append(function())
    return found


def assert_agree(general, specialised, tolerance=1e-8):
    """The same tree and types, and the same numbers relative to each array's largest."""
    assert jax.tree.structure(general) == jax.tree.structure(specialised)
    for a, b in zip(jax.tree.leaves(general), jax.tree.leaves(specialised), strict=True):
        assert type(a) is type(b)
        a, b = np.asarray(a), np.asarray(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert_allclose(a, b, rtol=0, atol=tolerance * abs(b[np.isfinite(b)]).max(initial=0))


def public(result):
    return {name: x for name, x in vars(result).items() if not name.startswith("_")}


@pytest.mark.parametrize(
    "name", mostly_slow(list(INDEX) or names("open"), "front_rear", "nile_gamma")
)
def test_both_routes_agree_on_a_reference_case(name, choices):
    model, y, _, _ = load(name)
    values = both(lambda: ssm.loglik(model, y))
    general, specialised = both(lambda: ssm.smooth(model, y).state)
    assert [line.split()[3] for line in choices("smooth")] == ["general", "specialised"]
    hard, std = INDEX[name]["set"] == "hard", np.asarray(specialised.std)
    assert abs(values[0] - values[1]) < (1e-6 if hard else 1e-8)
    scale = std if hard else np.full_like(std, std.max())
    assert np.max(abs(general.mean - specialised.mean) / scale) < (1e-5 if hard else 1e-7)
    gap = abs(general.cov - specialised.cov) / (scale[:, :, None] * scale[:, None])
    assert np.max(gap) < (1e-5 if hard else 1e-7)


def model_of(family, n=30, variance=0.1):
    parts = Trend(variance=variance) + Seasonal(3, 0.01) + ARIMA(ar=[0.5], variance=0.02)
    return Model(parts + Regression({"x": X[:n]}), family)


AHEAD = {"steps": 3, "future": {"x": [1, 2, 3]}}
VERBS = {
    "loglik": lambda m, y: ssm.loglik(m, y, marginal=True, draws=40, key=KEY),
    "filter": lambda m, y: public(ssm.filter(m, y)),
    "smooth": lambda m, y: (public(r := ssm.smooth(m, y, draws=40, key=KEY)), r.component("x")),
    "forecast": lambda m, y: ssm.forecast(m, y, **AHEAD, draws=400, key=KEY),
    "laplace": lambda m, y: ssm.forecast(m, y, **AHEAD, draws=0, key=KEY, components="trend"),
    "predict": lambda m, y: ssm.predict(m, y, filtered=True, target="mean", components="trend"),
    "residuals": lambda m, y: (ssm.residuals(m, y, kind="state"), ssm.hat_values(m, y)),
    "diagnose": lambda m, y: ssm.diagnose(m, y, key=KEY).residuals,
}


COUNTED = [f"{verb} of counts" for verb in VERBS]


@pytest.mark.parametrize("case", [*VERBS, *COUNTED])
@pytest.mark.slow
def test_both_routes_give_the_same_result_and_the_same_draws(case):
    verb, *counts = case.split()
    y = np.where(np.arange(30) % 9 == 2, np.nan, (COUNTS if counts else Y)[:30])
    model = model_of(Poisson() if counts else Gaussian(1.0))
    assert_agree(*both(lambda: VERBS[verb](model, y)), 1e-7)


@pytest.mark.slow
def test_a_filter_goes_on_by_the_other_route():
    model = Model(Trend(2, (1.0, 0.1)) + Seasonal(4, 0.1, P1=1), Gaussian(1.0))
    whole = ssm.forecast(model, Y[:20], 2)
    for first in both(lambda: ssm.filter(model, Y[:1])):
        for ahead in both(lambda first=first: ssm.forecast(model, Y[1:20], 2, start=first)):
            assert_allclose(ahead.upper, whole.upper)


def by_function(params):
    return ssm.StateSpace(Z=1, T=1, Q=params["q"] * np.ones((60, 1, 1)), H=jnp.exp(params["h"]))


FITS = {
    "gaussian": lambda: ssm.fit(Model(Trend() + ARIMA((1, 0, 0)), Gaussian(0.5)), Y[:60]),
    "counts": lambda: ssm.fit(model_of(ssm.NegativeBinomial(8), 60, Free()), COUNTS[:60]),
    "function": lambda: ssm.fit(by_function, Y[:60], init={"q": 1.0, "h": 1e-3}),
}


@pytest.mark.parametrize("name", mostly_slow(FITS, "gaussian"))
def test_both_routes_give_the_same_fit_and_standard_errors(name):
    general, specialised = both(lambda: (public(fit := FITS[name]()), fit.std_errors))
    assert_agree(general, specialised, 1e-5)


@pytest.mark.slow
def test_both_routes_give_the_same_backtest():
    model = Model(Trend() + Regression({"x": X[:40]}))
    assert_agree(*both(lambda: ssm.backtest(model, Y[:40], 3, first=34, every=2)), 1e-5)


def session(parts, y, steps):
    counts = y is COUNTS
    y = y[: len(parts.components[-1].x)]
    fit = ssm.fit(model := Model(parts, Poisson() if counts else None), y)
    assert "estimate" in fit.summary()
    for verb in (ssm.loglik, ssm.filter, ssm.smooth, ssm.residuals, ssm.diagnose):
        verb(fit.model, y)
    ssm.predict(fit.model, y, target="mean")
    ssm.forecast(fit.model, y, steps, future={"x": 0}, target="mean")
    ssm.backtest(model, y, steps, first=len(y) - 2, draws=0, key=KEY)


@pytest.mark.parametrize(
    "y", [Y, pytest.param(COUNTS, marks=pytest.mark.slow)], ids=["gaussian", "poisson"]
)
def test_another_model_length_and_horizon_compile_nothing_large(y, compilations):
    session(Trend() + Regression({"x": X[:40]}), y, 2)
    compilations.clear()
    session(Trend() + Regression({"x": X[:47]}), y, 5)
    assert not compilations
    session(Trend(2, (Free(), 0)) + Seasonal(4, 0) + Regression({"x": X[:33]}), y, 7)
    assert len(set(compilations)) == SMALL


@pytest.mark.quick
def test_a_loop_of_fits_is_specialised_only_once_that_pays(compilations, choices):
    forget()
    model, ys = Model(Trend()), RNG.normal(size=(150, 100)).cumsum(axis=1) + X[:100]
    first = ssm.fit(model, ys[0])
    wait_for_background()
    compilations.clear()
    for y in ys[1:30]:
        ssm.fit(model, y)
    assert not compilations
    for y in ys[30:]:
        ssm.fit(model, y)
    assert len(compilations) == 1
    assert "specialised route" in choices("fit")[-1]

    last = ssm.fit(model, ys[0])
    assert jax.tree.structure(last) == jax.tree.structure(first)
    assert_allclose(last.loglik, first.loglik, rtol=1e-10)
    with route("general"):
        ssm.fit(model, ys[0])
    assert choices("fit")[-1].endswith("because route() asks for it")


def test_a_model_beyond_the_size_classes_is_specialised_at_once(choices):
    model = Model(Seasonal(100, 1.0), Gaussian(2.0))
    with route("general"):
        ssm.loglik(model, Y)
    (line,) = choices("loglik")
    assert "specialised route" in line
    assert "no size class holds 99 states" in line


def test_a_first_fit_that_outgrows_the_general_route_searches_on_the_host(choices):
    assert ssm.fit(Model(Trend() + Seasonal(70, 0)), Y).converged
    assert (
        "specialised route with the Sequential engine, and searches on the host"
        in choices("fit")[0]
    )


def test_the_structure_of_a_fit_does_not_depend_on_how_it_ran():
    model = Model(ARIMA((0, 1, 1)), Gaussian(0))
    fits = [ssm.fit(model, Y[:60])]
    with route("specialised"):
        fits += [ssm.fit(model, Y[:60]), ssm.fit(model, Y[:60], progress=True, starts=2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *fits)
    assert_allclose(stacked.loglik, fits[0].loglik)


def test_an_unknown_route_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'specialised'"), route("specialized"):
        pass


def test_no_function_of_the_users_is_kept_alive_by_the_count_of_its_calls():
    def build(params):
        return by_function(params)

    ssm.fit(build, Y[:60], init={"q": 1.0, "h": 0.0})
    alive = weakref.ref(build)
    del build
    unload()
    jax.clear_caches()
    gc.collect()
    assert alive() is None
