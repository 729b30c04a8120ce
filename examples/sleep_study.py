"""A linear mixed model: reaction time against days of little sleep, with a line for each person.

The diffuse likelihood is the restricted (REML) one, so this is lme4's fit of
Reaction ~ Days + (Days | Subject). From section 6.4 of Helske, "KFAS: Exponential Family State
Space Models in R".
"""

import jax
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

# Each person is one series.
data = pd.DataFrame(ssm.datasets.sleepstudy())
reaction = data.pivot(index="Days", columns="Subject", values="Reaction")

line = {"intercept": 1, "days": reaction.index}
model = ssm.Model(
    ssm.Regression(line, common=True, name="fixed")
    + ssm.Regression(line, prior_cov=ssm.FreeCovariance(), name="random"),
    family=ssm.Gaussian(variance=ssm.Free(shared=True)),
)
fit = ssm.fit(model, reaction)
print(f"REML log-likelihood {fit.loglik:.3f}")
for name, value in fit.params.items():
    print(f"\n{name}\n{value.round(2)}")

smoothed = ssm.smooth(fit.model, reaction)
effects = pd.DataFrame(
    {"estimate": smoothed.state.mean[-1], "std. error": smoothed.state.std[-1]},
    index=smoothed.state_names,
)
print("\nThe fixed effects, and the first person's departures from them:")
print(effects.head(4).round(3))
