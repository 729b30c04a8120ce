"""Derivatives of a fit, against differences of tightly converged refits."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Poisson, Regression, Trend
from jaxssm._jax.programs import jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
N = 40
RNG = np.random.default_rng(0)
X, WALK, NOISE = RNG.normal(size=N), RNG.normal(size=N).cumsum(), RNG.normal(size=N)
COUNTS = RNG.poisson(np.exp(3 + WALK / 5 + X / 4)).astype(float)
# A series whose level variance is estimated as 0.
FLAT = X + NOISE - np.roll(NOISE, 1) / 2


def unknown(x, counts):
    return Model(Trend() + Regression(x), Poisson() if counts else Gaussian())


def outputs(model, y):
    ahead = ssm.forecast(model, y, 1, future={"x": 1}, target="mean")
    return jnp.concatenate([ahead.mean, ahead.std])


def polished(counts):
    """A function that takes estimates on by Newton's method, in all that are not 0."""

    def loglik(v, y, x):
        names = ["level.variance", "observation.variance"][: len(v)]
        return ssm.loglik(unknown(x, counts).with_params(dict(zip(names, v, strict=True))), y)

    both = jit(jax.value_and_grad(loglik))

    def run(v, y, x):
        free = np.flatnonzero(v)
        for _ in range(4):
            steps = 1e-6 * np.diag(v)[free]
            H = [(both(v + h, y, x)[1] - both(v - h, y, x)[1]) / (2 * h.sum()) for h in steps]
            v = v.copy()
            v[free] -= np.linalg.solve(np.array(H)[:, free], np.array(both(v, y, x)[1])[free])
        params = dict(zip(["level.variance", "observation.variance"], v, strict=False))
        model = unknown(x, counts).with_params(params)
        return np.concatenate([v, [both(v, y, x)[0]], outputs(model, y)])

    return run


@pytest.mark.parametrize("counts", [False, True], ids=["gaussian", "poisson"])
def test_reverse_mode_under_jit_and_vmap(counts):
    def results(y, x):
        fit = ssm.fit(unknown(x, counts), y)
        return jnp.append(jnp.array([*fit.params.values(), fit.loglik]), outputs(fit.model, y))

    def pulled(y, x, weights):
        found, pull = jax.vjp(results, y, x)
        return found, pull(weights)

    ys = np.stack([COUNTS, COUNTS[::-1]] if counts else [WALK + X + NOISE, FLAT])
    ys[:, 7], (dy, dx) = np.nan, np.random.default_rng(1).normal(size=(2, N))
    run, refit, size = jit(jax.vmap(pulled, (0, None, None))), polished(counts), 5 - counts
    rows = [run(ys, X, weights) for weights in np.eye(size)]
    for i, y in enumerate(ys):
        v = np.array(rows[0][0][i, : size - 3])
        assert (v[0] == 0) == (i == 1 and not counts)
        for j, (a, b) in enumerate([(1e-4 * dy, 0), (0, 1e-4 * dx)]):
            expected = (refit(v, y + a, X + b) - refit(v, y - a, X - b)) / 2e-4
            found = [gradients[j][i] @ (dy, dx)[j] for _, gradients in rows]
            assert_allclose(found, expected, rtol=1e-4, atol=1e-12)


def test_closures_penalties_and_second_derivatives_in_closed_form():
    """With y = a * NOISE and a penalty of b log(v) / 2, the estimate is a^2 S / (N + b)."""

    def estimate(v):
        def build(log_variance):
            return ssm.StateSpace(Z=0, T=0, Q=0, P1=0, H=jnp.exp(log_variance) / v[0] ** 2)

        fit = ssm.fit(build, NOISE, init=0.0, penalty=lambda log_variance: v[1] * log_variance / 2)
        return jnp.exp(fit.params), fit.loglik

    def exact(v):
        variance = np.sum(NOISE**2) / (N + v[1])
        return v[0] ** 2 * variance, -(N * jnp.log(2 * np.pi * variance) + N + v[1]) / 2

    def derivatives(function):
        first = jax.jacrev(function)
        return jit(lambda v: (first(v), jax.jacfwd(first)(v)))(np.array([2.0, 5.0]))

    for found, expected in zip(
        *map(jax.tree.leaves, map(derivatives, (estimate, exact))), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxssm.ConvergenceWarning")
def test_a_bound_is_followed_and_a_failure_is_not():
    def variance(upper, steps):
        model = Model(Trend(variance=Free(upper=upper)), Gaussian(1))
        return ssm.fit(model, WALK + NOISE, max_steps=steps).params["level.variance"]

    assert_allclose(jax.grad(variance)(0.1, 100), 1, rtol=1e-6)
    assert abs(jax.grad(variance)(10.0, 100)) < 1e-6
    assert np.isnan(jax.grad(variance)(10.0, 0))


def test_a_fit_that_is_differentiated_in_its_data_still_explains_itself():
    model = Model(Trend(variance=Free()), Gaussian(1))
    with pytest.warns(ssm.ConvergenceWarning, match="max_steps=0"):
        jax.grad(lambda y: ssm.fit(model, y, max_steps=0).params["level.variance"])(WALK + NOISE)


def test_a_trainable_model_begins_at_the_starts_and_trains_to_the_fit():
    dates = pd.period_range("2001", periods=N, freq="M")
    y = pd.Series(1e4 * (WALK + X + NOISE), dates)
    model = Model(Trend() + Regression({"x": pd.Series(X, dates)[::-1]}))
    trainable = ssm.Trainable(model, y)
    assert [x.shape for x in jax.tree.leaves(trainable)] == [(1,), (1,)]
    assert_allclose(trainable.params["level.variance"], 0.3 * np.diff(y).var())
    assert trainable.model.family.variance == trainable.params["observation.variance"]
    for other in (pickle.loads(pickle.dumps(trainable)), ssm.Trainable(model, y)):
        assert jax.tree.structure(other) == jax.tree.structure(trainable)
    assert jax.tree.structure(ssm.Trainable(model, 2 * y)) != jax.tree.structure(trainable)
    assert ssm.Trainable(Model(Trend(), Gaussian(2)), y).model.family.variance.weak_type
    optimizer = optax.adam(0.05)

    @jit
    def step(trainable, state):
        gradient = jax.grad(lambda each: -ssm.loglik(each.model, y))(trainable)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(trainable, updates), state

    state = optimizer.init(trainable)
    for _ in range(400):
        trainable, state = step(trainable, state)
    fit = ssm.fit(model, y)
    assert list(trainable.params) == list(fit.params)
    assert_allclose(*(list(x.params.values()) for x in (trainable, fit)), rtol=1e-3)


def test_a_trainable_model_that_is_built_under_vmap_has_no_more_to_train():
    def build(y, x):
        return ssm.Trainable(Model(Trend(2, damping=Free()) + Regression(x)), y)

    batch = jit(jax.vmap(build))(np.stack([WALK, 100 * WALK]), np.stack([X, 2 * X]))
    assert len(jax.tree.leaves(eqx.filter(batch, eqx.is_inexact_array))) == 4
    models = jit(jax.vmap(lambda each: each.model))(jax.tree.map(lambda x: x + 0, batch))
    assert_allclose(models.components[1].x[1, :, 0], 2 * X)
    assert_allclose(models.family.variance[1] / models.family.variance[0], 1e4)
    assert 0 < models.components[0].damping[0] < 1
