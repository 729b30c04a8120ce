"""A Poisson mixed model by importance sampling: colonies of salmonella against a dose of quinoline.

From section 8.1 of Helske, "KFAS: Exponential Family State Space Models in R".
"""

import jax
import numpy as np
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

data = ssm.datasets.salmonella()
dose, colonies = data["dose"], data["colonies"]

# Noise gives each plate a random intercept of its own.
model = ssm.Model(
    ssm.Regression({"intercept": 1, "log(dose + 10)": np.log(dose + 10), "dose": dose})
    + ssm.Noise(),
    family=ssm.Poisson(),
)
fit_key, smooth_key = jax.random.split(jax.random.key(0))
fit = ssm.fit(model, colonies, draws=4000, key=fit_key)
print(f"log-likelihood {fit.loglik:.3f}")
print(f"variance of the random intercepts {fit.params['noise.variance']:.3f}")

smoothed = ssm.smooth(fit.model, colonies, draws=100_000, key=smooth_key)
coefficients = pd.DataFrame(
    {"estimate": smoothed.state.mean[-1], "std. error": smoothed.state.std[-1]},
    index=smoothed.state_names,
).head(3)
print(coefficients.round(5))
