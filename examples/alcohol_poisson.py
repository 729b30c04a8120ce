"""Alcohol-related deaths in Finland as Poisson counts, without and with overdispersion.

From sections 3.2 and 6.5 of Helske, "KFAS: Exponential Family State Space Models in R".

Usage: python alcohol_poisson.py alcohol.csv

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
deaths = data["deaths_40_49"]

# The log of the death rate is a random walk with drift.
trend = ssm.Trend(2, variance=(ssm.Free(), 0))
family = ssm.Poisson(exposure=data["population_40_49"])

plain = ssm.fit(ssm.Model(trend, family), deaths)
print(f"Without noise: log-likelihood {plain.loglik:.4f}")
print(f"  level.variance {plain.params['level.variance']:.4f}")

# White noise in the log rate takes up changes that last only a year.
noisy = ssm.fit(ssm.Model(trend + ssm.Noise(), family), deaths)
print(f"With noise: log-likelihood {noisy.loglik:.4f}")
for name, value in noisy.params.items():
    print(f"  {name} {value:.7f}")
