"""A level that ignores outliers: the Nile's flow with three misprints, under Student's t noise."""

import jax
import numpy as np

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

flow = ssm.datasets.nile()["flow"].astype(float)
misprinted = flow.copy()
misprinted[[15, 60, 80]] *= 10

clean = ssm.fit(ssm.Model(ssm.Trend()), flow).smooth().signal.mean
errors = {}
for family in (ssm.Gaussian(), ssm.StudentT(df=4)):
    fit = ssm.fit(ssm.Model(ssm.Trend(), family), misprinted)
    errors[type(family).__name__] = float(np.max(abs(fit.smooth().signal.mean - clean)))
print(fit.summary())

print("\nThe largest distance from the level of the clean data:", errors)
suspects = np.flatnonzero(abs(fit.residuals(kind="observation")) > 10)
print("Rows that the level ignores:", suspects)
