"""Alcohol-related deaths in Finland as ARIMA(0, 1, 1) with drift.

This is the model of alcohol_structural.py in another form, so the drift and the likelihood are
the same. From section 6.2 of Helske, "KFAS: Exponential Family State Space Models in R". The
variance there is 17 and not 18.3, because that model also has observation noise of variance 1.

Usage: python alcohol_arima.py alcohol.csv

The CSV file needs the columns year, deaths_40_49 and population_40_49 (in 100,000s). Statistics
Finland publishes the data, and the R package KFAS has them as `alcohol`.
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = pd.read_csv(sys.argv[1], index_col="year").loc[:2007]
rate = data["deaths_40_49"] / data["population_40_49"]

model = ssm.Model(
    ssm.Regression({"drift": np.arange(1, len(rate) + 1)}) + ssm.ARIMA(order=(0, 1, 1)),
    family=ssm.Gaussian(variance=0),
)
fit = ssm.fit(model, rate)
print(f"log-likelihood {fit.loglik:.4f}")
for name, value in fit.params.items():
    print(f"{name} {value.item():.3f}")

states = ssm.smooth(fit.model, rate).state.to_frame()
drift = states.loc[2007, "drift"]
print(f"drift {drift['mean']:.4f} (standard error {drift['std']:.4f})")
