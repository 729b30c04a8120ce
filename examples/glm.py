"""A Poisson regression written as a formula. The estimates and errors are those of a GLM.

From section 6.3 of Helske, "KFAS: Exponential Family State Space Models in R".
"""

import jax
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

data = pd.DataFrame(
    {
        "counts": [18, 17, 15, 20, 10, 20, 25, 13, 12],
        "outcome": [1, 2, 3, 1, 2, 3, 1, 2, 3],
        "treatment": [1, 1, 1, 2, 2, 2, 3, 3, 3],
    }
)
model = ssm.Model(ssm.Regression("C(outcome) + C(treatment)", data), family=ssm.Poisson())

# The coefficients are constant states, so smoothing estimates them and nothing is left to fit.
smoothed = ssm.smooth(model, data["counts"])
coefficients = pd.DataFrame(
    {"estimate": smoothed.state.mean[-1], "std. error": smoothed.state.std[-1]},
    index=smoothed.state_names,
)
print(coefficients.round(4))
