"""Fit the series in the standard input, and forecast a year."""

import sys

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

y = np.log(np.loadtxt(sys.stdin))
fit = ssm.fit(ssm.Model(ssm.Trend(2) + ssm.Seasonal(12)), y)
ahead = ssm.forecast(fit.model, y, steps=12)
print(*np.concatenate([ahead.mean, ahead.lower, ahead.upper]))
