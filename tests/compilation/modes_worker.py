"""Every traceable verb in one of JAX's modes, on virtual CPU devices, beside its plain result."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
KEY, MESH = jax.random.key(0), jax.make_mesh((2, 2), ("series", "other"))
YS = np.random.default_rng(0).poisson(np.arange(3, 13), (2, 10)).astype(float)


def model(variance, family):
    return ssm.Model(
        ssm.Trend(variance=variance) + ssm.ARIMA(ar=[0.5], ma=[0.2], variance=0.1), family
    )


def verbs(y, variance):
    found = []
    for family in (ssm.Gaussian(1.0), ssm.Poisson()):
        known, drawn = model(variance, family), {"draws": 8, "key": KEY}
        found += [
            jax.value_and_grad(lambda v, f=family: ssm.loglik(model(v, f), y, **drawn))(variance),
            ssm.smooth(known, y, **drawn).component("trend").interval(),
            ssm.filter(known, y).filtered.mean,
            ssm.forecast(known, y, 2, **drawn).upper,
            ssm.predict(known, y, target="mean").upper,
            ssm.residuals(known, y, kind="quantile", key=KEY),
            ssm.hat_values(known, y),
            ssm.approximate(known, y).mode,
            ssm.sample(known, y, **drawn).observation,
            ssm.simulate(known, 3, key=KEY).observation,
            jax.grad(lambda y, f=family: ssm.fit(model(None, f), y).params["level.variance"])(y),
        ]
    fit = ssm.fit(model(None, ssm.Gaussian(1.0)), y)
    return found, fit.conf_int(), fit.cov_params(), ssm.diagonalize(fit.model, y)[1]


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-5, atol=1e-9)
