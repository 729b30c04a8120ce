"""Fit the Poisson model of van drivers killed, summarise it and forecast a year."""

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

data = ssm.datasets.seatbelts()
model = ssm.Model(
    ssm.Trend() + ssm.Seasonal(12, variance=0) + ssm.Regression({"law": data["law"]}),
    family=ssm.Poisson(),
)
fit = ssm.fit(model, data["VanKilled"])
print(fit.summary())
key = jax.random.key(0)
ahead = ssm.forecast(fit.model, data["VanKilled"], steps=12, future={"law": 1}, key=key)
print(*np.concatenate([ahead.mean, ahead.lower, ahead.upper]))
