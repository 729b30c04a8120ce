"""Fit the Poisson model of van drivers killed, summarise it and forecast a year.

The standard input has the counts of the last months, as many as there are.
"""

import sys

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

y = np.loadtxt(sys.stdin)
law = ssm.datasets.seatbelts()["law"][-len(y) :]
model = ssm.Model(
    ssm.Trend() + ssm.Seasonal(12, variance=0) + ssm.Regression({"law": law}),
    family=ssm.Poisson(),
)
fit = ssm.fit(model, y)
print(fit.summary())
key = jax.random.key(0)
ahead = ssm.forecast(fit.model, y, steps=12, future={"law": 1}, key=key)
print(*np.concatenate([ahead.mean, ahead.lower, ahead.upper]))
