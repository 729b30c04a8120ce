"""A Bayesian local level model by NumPyro's NUTS, with forecasts that carry parameter uncertainty.

The likelihood integrates out the states, so the sampler explores two dimensions however long the
simulated series is.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

n, steps = 200, 10
truth = {"level_std": 0.5, "noise_std": 1.0}
rng = np.random.default_rng(0)
y = rng.normal(0, truth["level_std"], n).cumsum() + rng.normal(0, truth["noise_std"], n)


def build(params):
    level = ssm.Trend(variance=params["level_std"] ** 2)
    return ssm.Model(level, family=ssm.Gaussian(variance=params["noise_std"] ** 2))


def joint(y):
    params = {name: numpyro.sample(name, dist.HalfNormal(2)) for name in ("level_std", "noise_std")}
    numpyro.factor("y", ssm.loglik(build(params), y))


nuts_key, forecast_key = jax.random.split(jax.random.key(0))
mcmc = MCMC(NUTS(joint), num_warmup=300, num_samples=1000, progress_bar=False)
mcmc.run(nuts_key, y)
mcmc.print_summary()
print(f"true values {truth}")
posterior = mcmc.get_samples()


def future_path(params, key):
    """One draw of the future, which is a run of missing values after the data."""
    padded = jnp.pad(y, (0, steps), constant_values=jnp.nan)
    return ssm.sample(build(params), padded, draws=1, key=key).observation[0, -steps:]


# One path for each posterior draw gives the posterior predictive distribution.
paths = jax.jit(jax.vmap(future_path))(posterior, jax.random.split(forecast_key, mcmc.num_samples))
lower, median, upper = np.quantile(paths, [0.025, 0.5, 0.975], axis=0)
print("\nstep  median  95% interval")
for i in range(steps):
    print(f"{i + 1:4d}  {median[i]:6.2f}  {lower[i]:5.2f} to {upper[i]:5.2f}")
