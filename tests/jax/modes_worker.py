"""Every traceable verb in one of JAX's modes, on virtual CPU devices.

A mode shows its faults while a program is traced, so all verbs are traced. Some are also run.
"""

import functools
import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._jax.options import UNOPTIMISED

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
KEY, MESH = jax.random.key(0), jax.make_mesh((2, 2), ("series", "other"))
DRAWN = {"draws": 8, "key": KEY}
YS = np.random.default_rng(0).poisson(np.arange(3, 23, 2), (2, 10)).astype(float)


def model(variance, family):
    parts = ssm.Trend(2, (variance, 0), a1=0) + ssm.ARIMA(ar=[0.5], ma=[0.2], variance=0.1)
    return ssm.Model(parts, family)


def verbs(y, variance, family):
    known = model(variance, family)
    return (
        jax.value_and_grad(lambda v: ssm.loglik(model(v, family), y, **DRAWN))(variance),
        ssm.smooth(known, y, **DRAWN).component("trend").interval(),
        ssm.filter(known, y).filtered.mean,
        ssm.forecast(known, y, 2, **DRAWN).upper,
        ssm.predict(known, y, target="mean", components="level").upper,
        ssm.residuals(known, y, kind="quantile", key=KEY),
        ssm.hat_values(known, y),
        ssm.approximate(known, y).mode,
        ssm.sample(known, y, **DRAWN).observation,
        ssm.simulate(known, 3, key=KEY).observation,
    )


def everything(y, variance):
    def estimate(y):
        fit = ssm.fit(ssm.Model(ssm.Trend()), y)
        return fit.params["level.variance"], fit

    slopes, fit = jax.grad(estimate, has_aux=True)(y)
    rest = fit.conf_int(), fit.cov_params(), ssm.diagonalize(fit.model, y)[1], slopes
    trained = ssm.Trainable(model(None, None), y).model
    return verbs(y, variance, ssm.Poisson()), ssm.filter(trained, y).loglik, rest


def later(y, variance):
    """Propagation, with and without the derivatives of its sites, and the fuller forecasts."""

    def logliks(v):
        families = ssm.Poisson(), ssm.StudentT(3, 1)
        return sum(ssm.loglik(ssm.Model(ssm.Trend(variance=v), x, "ep"), y) for x in families)

    fit = ssm.fit(ssm.Model(ssm.Trend(), ssm.Gaussian(boxcox=ssm.Free())), y)
    return (
        jax.grad(logliks)(variance),
        ssm.filter(ssm.Model(ssm.Trend(variance=variance), ssm.Poisson(), "ep"), y).loglik,
        fit.forecast(2, cumulative=True, parameter_uncertainty=True, key=KEY).upper,
    )


def some(y, variance):
    return jax.value_and_grad(lambda v: ssm.loglik(model(v, ssm.Gaussian(1.0)), y))(variance)


def batched(function):
    return jax.vmap(function, (0, None))


def sharded(function):
    split = jax.P("series")
    return jax.shard_map(
        lambda y, v: batched(function)(y, v + 0 * y[0, 0]),
        mesh=MESH,
        in_specs=(split, jax.P()),
        out_specs=split,
    )


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-6)


compiled = functools.partial(jax.jit, compiler_options=UNOPTIMISED)
expected = compiled(batched(some))(YS, np.array(0.1))
ys = jax.device_put(YS, jax.NamedSharding(MESH, jax.P("series")))
if sys.argv[1] == "later":
    jax.eval_shape(sharded(later), ys, 0.1)
    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(later, YS[0].astype("f"), np.float32(0.1))
    assert {x.dtype for x in shapes} == {np.dtype("f")}
elif sys.argv[1] == "shard_map":
    jax.eval_shape(sharded(everything), ys, 0.1)
    assert_same(compiled(sharded(some))(ys, np.array(0.1)), expected)
else:
    assert_same(compiled(batched(some))(ys, 0.1), expected)
    unknown = ssm.Model(ssm.Trend())
    fits = ssm.fit_many(unknown, YS)
    with jax.set_mesh(MESH):
        jax.eval_shape(batched(everything), ys, 0.1)
        assert_same(compiled(batched(some))(ys, np.array(0.1)), expected)
        assert_same(ssm.fit(unknown, YS[0]).params, fits[0].params)
        for mesh in (MESH, None):
            assert_same(ssm.fit_many(unknown, YS, mesh=mesh).params, fits.params)
