"""`fit`: its optima, its statuses and its standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from compiling import without_optimisation
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import (
    Free,
    FreeCovariance,
    Gaussian,
    Model,
    Noise,
    Regression,
    Seasonal,
    StateSpace,
    Status,
    Trend,
)
from jaxssm._jax.programs import jit

NILE = ssm.datasets.nile()["flow"]
LEVEL, OPTIMUM = Model(Trend()), -632.5456251


def structural_series(count, n, seed):
    """Trend and seasonal series, each with one of its four variances at 0."""
    rng = np.random.default_rng(seed)
    std = (
        np.exp(rng.normal(size=(count, 4)) * 0.7)
        * [0.5, 0.05, 0.2, 1]
        * (1 - np.eye(4))[np.arange(count) % 4]
    )
    level, slope, seasonal, noise = (
        std[:, j, None] * rng.normal(size=(count, n)) for j in range(4)
    )
    seasonal[:, :11] = rng.normal(size=(count, 11))
    for t in range(11, n):
        seasonal[:, t] -= seasonal[:, t - 11 : t].sum(axis=1)
    return np.cumsum(level + np.cumsum(slope, axis=1), axis=1) + seasonal + noise


@pytest.mark.slow
def test_default_fits_match_the_best_of_twenty_starts_at_any_scale():
    ys, model = structural_series(200, 96, 0), Model(Trend(2) + Seasonal(12))
    best = ssm.fit_many(model, ys, starts=20).loglik
    for scale in (1e-6, 1, 1e6):
        fits = ssm.fit_many(model, scale * ys)
        share = np.mean(fits.loglik + (96 - 13) * np.log(scale) > best - 1e-3)
        print(f"scale {scale:g}: {share:.3f}")
        assert fits.converged.all()
        assert share >= 0.98


@pytest.mark.quick
def test_the_nile(unoptimised):
    fit = ssm.fit(LEVEL, NILE)
    assert fit.status is Status.OK
    assert_allclose(list(fit.params.values()), [1469.1, 15099], rtol=1e-4)
    assert_allclose(list(fit.std_errors.values()), [1280.4, 3145.5], rtol=1e-3)
    assert_allclose([fit.aic, fit.bic], [6 - 2 * OPTIMUM, 3 * np.log(100) - 2 * OPTIMUM])
    assert_allclose(ssm.loglik(LEVEL.with_params(fit.params), NILE), fit.loglik)
    assert ssm.fit(LEVEL, NILE, init=fit.params).iterations <= 1


def test_fits_that_cannot_finish(unoptimised):
    with pytest.warns(ssm.ConvergenceWarning, match="did not converge"):
        assert not ssm.fit(LEVEL, NILE, max_steps=1).converged
    with pytest.warns(ssm.ConvergenceWarning, match="exactly"):
        constant = ssm.fit(LEVEL, np.full(100, 7.0))
    assert constant.status == Status.EXACT_FIT
    nothing = np.where(np.arange(100) == 3, 1, np.nan)
    with pytest.raises(ssm.StatusError, match="Too few"):
        ssm.fit(LEVEL, nothing)
    failed = ssm.fit(LEVEL, nothing, throw=False)
    assert np.isnan([failed.loglik, *failed.params.values()]).all()
    assert "TOO_FEW_OBSERVATIONS" in str(failed.summary())


@pytest.mark.quick
def test_fit_under_jit_and_vmap(unoptimised):
    fits = jit(jax.vmap(lambda y: ssm.fit(Model(Trend()), y)))(np.stack([NILE, 1e-8 * NILE]))
    assert fits.converged.all()
    assert_allclose(fits.params["level.variance"] / np.array([1, 1e-16]), 1469.1, rtol=1e-4)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_optax_optimisers(optimizer, unoptimised):
    fit = ssm.fit(LEVEL, NILE, optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.loglik, OPTIMUM, atol=1e-6)


def raw(params):
    return StateSpace(Z=1, T=1, Q=params["q"], H=jnp.exp(params["h"]))


def test_a_build_function_under_vmap(unoptimised):
    def one(y):
        return ssm.fit(raw, y, init={"q": 1e3, "h": 9.0}, penalty=lambda params: 0.0)

    fits = jax.vmap(one)(np.stack([NILE, 2 * NILE]))
    assert_allclose(fits.params["q"], [1469.1, 4 * 1469.1], rtol=1e-3)


@pytest.mark.parametrize(
    ("scale", "q", "h"), [(1, 1e3, 9.0), (1e-2, 0.1, 1e-9), (1e-6, 1e-9, -18.0)]
)
def test_a_build_function_on_any_scale(scale, q, h, unoptimised):
    fit = ssm.fit(raw, scale * NILE, init={"q": q, "h": h})
    assert_allclose(fit.params["q"] / scale**2, 1469.1, rtol=1e-3)
    assert_allclose(fit.std_errors["q"] / scale**2, 1280.4, rtol=1e-2)
    assert fit.params["q"] == fit.model.Q


def test_standard_errors_in_closed_form_and_on_a_boundary(unoptimised):
    y = 3 + np.random.default_rng(1).normal(size=101)
    fit, variance = ssm.fit(LEVEL, y), np.var(y, ddof=1)
    assert fit.params["level.variance"] == 0
    assert fit.flags == {"level.variance": "boundary"}
    assert_allclose(fit.params["observation.variance"], variance, rtol=1e-5)
    assert_allclose(list(fit.std_errors.values()), [np.inf, variance * 0.02**0.5], rtol=1e-4)


def test_parameters_that_enter_as_a_sum_are_flagged(unoptimised):
    fit = ssm.fit(Model(Trend() + Noise()), NILE)
    assert fit.flags == dict.fromkeys(["noise.variance", "observation.variance"], "unidentified")
    assert_allclose(list(fit.std_errors.values()), [1280.4, np.inf, np.inf], rtol=1e-3)


def test_bounds_are_reached_and_flagged(unoptimised):
    fit = ssm.fit(Model(Trend(variance=Free(upper=500)), Gaussian(Free(lower=2e4))), NILE)
    assert_allclose(list(fit.params.values()), [500, 2e4], rtol=1e-7)
    assert set(fit.flags.values()) == {"boundary"}
    assert len(fit.flags) == 2


def test_a_penalty_gives_the_conjugate_mode(unoptimised):
    def inverse_gamma(params):
        return 4 * jnp.log(params["v"]) + 1e5 / params["v"]

    model = Model(Regression({"one": 1}), Gaussian(Free(name="v")))
    fit = ssm.fit(model, NILE, penalty=inverse_gamma)
    assert_allclose(fit.params["v"], (100 * NILE.var() + 2e5) / (99 + 8), rtol=1e-5)
    assert_allclose(fit.loglik, ssm.loglik(fit.model, NILE))


def test_free_entries_in_a_var_give_least_squares(unoptimised):
    rng, y = np.random.default_rng(0), np.zeros((80, 2))
    for t in range(1, 80):
        y[t] = (
            [1, 0] + y[t - 1] @ [[0.5, 0.3], [-0.2, 0.6]] + rng.normal(size=2) @ [[1, 0.5], [0, 1]]
        )
    y *= [1, 1e3]
    T = [[Free(), Free()], [Free(), Free()]]
    fit = ssm.fit(
        StateSpace(Z=np.eye(2), T=T, c=Free(), Q=FreeCovariance(), H=0), y, marginal=False
    )
    X = np.column_stack([y[:-1], np.ones(79)])
    coefficients = np.linalg.lstsq(X, y[1:])[0]
    errors = y[1:] - X @ coefficients
    assert_allclose(np.column_stack([fit.model.T, fit.model.c]), coefficients.T, rtol=1e-3)
    assert_allclose(fit.params["Q"], errors.T @ errors / 79, rtol=1e-4)
    assert fit.params["T[0,1]"] == fit.model.T[0, 1]


def test_a_covariance_of_given_rank(unoptimised):
    rng = np.random.default_rng(0)
    y = np.outer(np.cumsum(rng.normal(size=60)), [1, -2, 0.5]) + rng.normal(size=(60, 3))
    Q = ssm.fit(Model(Trend(variance=FreeCovariance(1)), Gaussian(1)), y).params["level.variance"]
    assert np.linalg.matrix_rank(Q) == 1
    assert_allclose(Q[0] / Q[0, 0], [1, -2, 0.5], atol=0.15)


@pytest.mark.slow
def test_a_cycle_finds_its_period():
    model = Model(Trend(variance=0.01) + ssm.Cycle(17.0, 0.95, 0.3), Gaussian(0.5))
    with without_optimisation():
        y = ssm.simulate(model, 300, key=jax.random.key(0)).observation[0]
    fit = ssm.fit(Model(Trend() + ssm.Cycle(Free(), Free())), y)
    assert abs(fit.params["cycle.period"] - 17) < 2
    assert abs(fit.params["cycle.damping"] - 0.95) < 0.05


@pytest.mark.slow
def test_importance_sampling_moves_the_optimum_to_its_own(unoptimised):
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(np.cumsum(0.4 * rng.normal(size=30))))
    model, options = Model(Trend(), ssm.Poisson()), {"draws": 64, "key": jax.random.key(0)}
    fit = ssm.fit(model, y, **options)
    near = [{"level.variance": float(fit.params["level.variance"]) * k} for k in (0.99, 1, 1.01)]
    values = [ssm.loglik(model.with_params(params), y, **options) for params in near]
    assert_allclose(values[1], fit.loglik)
    assert np.argmax(values) == 1
    assert 20 < fit.ess <= 64
