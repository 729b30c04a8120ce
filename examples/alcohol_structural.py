"""Alcohol-related deaths in Finland as a random walk with drift, observed with Gaussian noise.

From section 2.2 of Helske, "KFAS: Exponential Family State Space Models in R".

Usage: python alcohol_structural.py alcohol.csv

The CSV file needs the columns year, deaths_40_49 and population_40_49 (in 100,000s). Statistics
Finland publishes the data, and the R package KFAS has them as `alcohol`.
"""

import sys

import jax
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = pd.read_csv(sys.argv[1], index_col="year").loc[:2007]
rate = data["deaths_40_49"] / data["population_40_49"]

# A slope with variance 0 is a constant drift.
model = ssm.Model(ssm.Trend(2, variance=(ssm.Free(), 0)))
fit = ssm.fit(model, rate)
print(f"log-likelihood {fit.loglik:.4f}")
for name, value in fit.params.items():
    print(f"{name} {value:.3f}")

states = ssm.smooth(fit.model, rate).state.to_frame()
slope = states.loc[2007, "slope"]
print(f"slope {slope['mean']:.4f} (standard error {slope['std']:.4f})")
