"""Derivatives, jit, vmap, compilation counts, precision and other platforms."""

import pickle
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from oracle import Dense, central, random_system

import jaxssm as ssm
from jaxssm import Gaussian, Model, Poisson, Regression, Seasonal, StateSpace, Trend
from jaxssm._jax.features import disabled
from jaxssm._jax.programs import jit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
KEY = jax.random.key(0)
Y = np.cumsum(np.random.default_rng(0).normal(size=24))
COUNTS = np.random.default_rng(0).poisson(4, size=24).astype(float)


def monthly(v, family=None):
    return Model(Trend(2, (v[0], v[1])) + Seasonal(4, v[2]), family or Gaussian(v[3]))


def flattened(seed, **options):
    """A random system and its data as one vector, with random symmetric directions."""
    system, y = random_system(seed, **options)
    diffuse = system.pop("diffuse")
    x, unflatten = ravel_pytree((system, np.nan_to_num(y)))

    def unpack(x):
        arrays, data = unflatten(x)
        arrays = {k: (a + a.mT) / 2 if k in ("Q", "H", "P1") else a for k, a in arrays.items()}
        return arrays | {"diffuse": diffuse}, jnp.where(np.isnan(y), np.nan, data)

    return np.asarray(x), unpack


@pytest.mark.quick
@pytest.mark.parametrize("varying", ["", "ZTRQHcd"])
def test_the_gradient_in_every_array_matches_the_oracle(varying):
    x, unpack = flattened(0, varying=varying)

    def ours(x):
        system, y = unpack(x)
        return ssm.loglik(StateSpace(**system), y)

    def dense(x):
        return Dense(*jax.tree.map(np.asarray, unpack(x))).loglik()

    gradient = jit(jax.grad(ours))(x)
    for direction in np.random.default_rng(0).normal(size=(4, len(x))):
        assert_allclose(gradient @ direction, central(dense, x, direction), rtol=1e-7)


def test_forward_mode_and_second_derivatives():
    x, unpack = flattened(1, varying="")
    direction = np.random.default_rng(0).normal(size=len(x))

    def ours(x):
        system, y = unpack(x)
        return ssm.loglik(StateSpace(**system), y, marginal=True)

    both = jit(lambda x: jax.jvp(jax.value_and_grad(ours), (x,), (direction,)))
    (_, gradient), (slope, curvature) = both(x)
    assert_allclose(slope, gradient @ direction, rtol=1e-9)
    assert_allclose(slope, central(lambda x: both(x)[0][0], x, direction), rtol=1e-7)
    assert_allclose(curvature, central(lambda x: both(x)[0][1], x, direction), rtol=1e-5, atol=1e-5)


VERBS = {
    "smooth": lambda m, y: (r := ssm.smooth(m, y)).state.mean.sum() + r.signal.std.sum(),
    "filter": lambda m, y: (r := ssm.filter(m, y)).filtered.mean[3:].sum() + r.loglik,
    "forecast": lambda m, y: ssm.forecast(m, y, 2).upper.sum(),
    "sample": lambda m, y: (ssm.sample(m, y, draws=3, key=KEY).state ** 2).sum(),
}


@pytest.mark.parametrize("verb", VERBS)
def test_other_verbs_differentiate(verb):
    x, unpack = flattened(2, varying="")

    def function(x):
        system, y = unpack(x)
        return VERBS[verb](StateSpace(**system), y)

    both = jit(jax.value_and_grad(function))
    direction = np.random.default_rng(0).normal(size=len(x))
    assert_allclose(both(x)[1] @ direction, central(lambda x: both(x)[0], x, direction), rtol=1e-6)


def test_gradients_survive_gaps_and_zeros():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(12, 2)), rng.normal(size=12)
    y[[0, 1, 6]], y[3, 0], x[[0, 6]] = np.nan, np.nan, np.nan

    def function(v, x):
        noise = Gaussian(cov=jnp.array([[1, v[1]], [v[1], 2]]))
        return ssm.loglik(Model(Trend(variance=v[0]) + Regression(x), noise), y)

    both, zero = jit(jax.value_and_grad(function, (0, 1))), np.zeros(2)
    value, (gradient, in_x) = both(zero, x)
    assert np.isfinite(in_x).all()
    for direction, slope in zip(np.eye(2), gradient, strict=True):
        assert abs(slope) > 1e-2
        assert_allclose(slope, (both(1e-7 * direction, x)[0] - value) / 1e-7, rtol=1e-4)


def test_the_gradient_in_variances_stores_no_covariances():
    n, model = 2000, lambda v: Model(Trend(2, (v, v)) + Seasonal(25, v, P1=1), Gaussian(v))
    compiled = jax.jit(jax.grad(lambda v, y: ssm.loglik(model(v), y))).lower(1.0, np.ones(n))
    assert compiled.compile().memory_analysis().temp_size_in_bytes < 8 * n * 26**2 / 4


@pytest.mark.quick
def test_vmap_isolates_a_bad_model():
    v = np.array([[1, 0.1, 0.1, 1], [-1, 0.1, 0.1, 1], [0, 0, 2, 1]])
    function = jax.value_and_grad(lambda v: ssm.loglik(monthly(v), Y))
    values, gradients = jit(jax.vmap(function))(np.tile(v, (14, 1)))
    assert np.isnan(values[1])
    assert np.isnan(gradients[1]).all()
    for i in (0, 2):
        assert_allclose(values[i], ssm.loglik(monthly(v[i]), Y))


def test_verbs_work_under_vmap():
    def everything(q, y):
        model = Model(Trend(variance=q), Gaussian(1.0))
        results = ssm.smooth(model, y), ssm.forecast(model, y, 2), ssm.residuals(model, y)
        return *results, ssm.simulate(model, 3, key=KEY)

    ys = np.stack([Y, Y + np.where(np.arange(24) == 3, np.inf, 0)])
    smoothed, ahead, residuals, _ = jit(jax.vmap(everything))(np.ones(2), ys)
    assert smoothed.status.tolist() == ahead.status.tolist() == [0, ssm.Status.INVALID_DATA]
    assert np.isnan(ahead.mean[1]).all()
    assert np.isfinite(residuals[0, 1:]).all()
    assert_allclose(ahead.mean[0], smoothed.component("trend").mean[0, -1])


def test_the_plain_loops_agree_with_the_kernels():
    def function(v):
        return ssm.loglik(monthly(v), Y)

    v = np.array([1, 0.1, 0.1, 1])
    fused = jax.jit(jax.value_and_grad(function))(v)
    with disabled("kernel"):
        plain = jit(jax.value_and_grad(function))(v)
    assert_allclose(np.append(*plain), np.append(*fused), rtol=1e-10)


@pytest.mark.quick
def test_each_specialised_verb_is_one_program_and_new_values_none(compilations, specialised):
    def run(shift):
        model = Model(Trend(variance=1.0 + shift) + Regression({"x": Y**2 + shift}), Gaussian(2))
        ssm.loglik(model, Y[::-1] + shift)
        ssm.forecast(model, Y + shift, 3, future={"x": shift}, level=0.9 + shift / 100)
        ssm.fit(Model(Trend(variance=ssm.Free(1.0 + shift))), Y + shift, max_steps=99 + shift)

    run(0)
    assert len(compilations) == 3
    run(1)
    assert len(compilations) == 3


def test_equinox_tools_and_pickle(tmp_path):
    model = Model(Trend(variance=0.5) + Regression({"x": Y**2}), Gaussian(2.0))
    value = ssm.loglik(model, Y)
    assert ssm.loglik(pickle.loads(pickle.dumps(model)), Y) == value
    assert ssm.loglik(eqx.combine(*eqx.partition(model, eqx.is_array)), Y) == value
    moved = eqx.tree_at(lambda m: m.components[0].variance, model, 0.5 + 1e-7)
    gradient = eqx.filter_jit(eqx.filter_grad(ssm.loglik))(model, Y)
    assert_allclose(gradient.components[0].variance, (ssm.loglik(moved, Y) - value) / 1e-7, 1e-4)
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    like = Model(Trend(variance=9.0) + Regression({"x": 0 * Y}), Gaussian(9.0))
    assert ssm.loglik(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", like), Y) == value


def test_computation_follows_float32():
    v, y = [0.5, 0.01, 0.1, 1.0], Y.astype(np.float32)
    smoothed = ssm.smooth(monthly(v), y)
    assert smoothed.state.mean.dtype == np.float32
    assert_allclose(smoothed.state.mean, ssm.smooth(monthly(v), Y).state.mean, atol=1e-4)
    for model, data in ((Model(Trend()), Y), (Model(Trend(), Poisson()), COUNTS + np.arange(24))):
        single = ssm.fit(model, data.astype(np.float32))
        assert single.converged
        assert single.loglik.dtype == np.float32
        assert_allclose(single.loglik, ssm.fit(model, data).loglik, atol=1e-3)


def test_cutting_float64_warns_once():
    with jax.enable_x64(False):
        model = Model(Trend(variance=1.0) + Regression(Y**2), Gaussian(1.0))
        with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
            assert ssm.loglik(model, Y).dtype == np.float32
        assert len(caught) == 1
        with warnings.catch_warnings(action="error"):
            model = Model(Trend(variance=1.0) + Regression(np.arange(24)), Gaussian(1.0))
            ssm.loglik(model, Y.astype(np.float32))


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxssm;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'polars', 'matplotlib', 'formulaic'} & set(sys.modules);"
        "assert not {'optax', 'scipy', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def counts_model(q):
    return monthly([q, 0, 0], Poisson())


LOWERED = {
    "gradient": jax.value_and_grad(lambda y: ssm.loglik(monthly([1, 1, 1, 1]), y)),
    "weighted": jax.grad(lambda y: ssm.loglik(counts_model(y[0]), y, draws=8, key=KEY)),
    "smooth": lambda y: ssm.smooth(monthly([1, 1, 1, 1]), y).state.cov,
    "sample": lambda y: ssm.sample(counts_model(0.1), y, draws=8, key=KEY).observation,
    "fits": lambda y: jax.vmap(lambda y: ssm.fit(Model(Trend(2)), y).loglik)(y.reshape(2, 12)),
}


@pytest.mark.parametrize("name", LOWERED)
def test_lowering_for_cuda(name):
    text = jax.export.export(jax.jit(LOWERED[name]), platforms=["cuda"])(COUNTS).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text


def test_a_request_too_large_for_memory_is_refused():
    model = Model(Seasonal(2000, 1.0), Gaussian(1.0))
    with pytest.raises(MemoryError, match=r"GiB.*covariances=False"):
        ssm.smooth(model, np.zeros(20_000))
    with pytest.raises(MemoryError, match="fewer draws"):
        ssm.sample(monthly([1, 1, 1, 1]), Y, draws=10**11, key=KEY)
