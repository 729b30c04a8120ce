"""Alcohol-related deaths in four age groups: a joint Poisson model, and a forecast of the rates.

Two 4 x 4 covariance matrices are fitted by importance sampling, with no starting values.
From section 7 of Helske, "KFAS: Exponential Family State Space Models in R".

Usage: python alcohol_age_groups.py alcohol.csv

The CSV file needs the columns year, deaths_30_39 to deaths_60_69, and population_30_39 to
population_60_69 (in 100,000s). Statistics Finland publishes the data, and the R package KFAS has
them as `alcohol`.
"""

import sys

import jax
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = pd.read_csv(sys.argv[1], index_col="year").loc[:2007]
ages = ["30_39", "40_49", "50_59", "60_69"]
deaths = pd.DataFrame({age: data[f"deaths_{age}"] for age in ages})
population = pd.DataFrame({age: data[f"population_{age}"] for age in ages})

model = ssm.Model(
    ssm.Trend(2, variance=(ssm.FreeCovariance(), 0)) + ssm.Noise(ssm.FreeCovariance()),
    family=ssm.Poisson(exposure=population),
)
fit_key, forecast_key = jax.random.split(jax.random.key(0))

# With draws, the search finds the Laplace optimum first and goes on from there.
fit = ssm.fit(model, deaths, draws=1000, key=fit_key)
laplace = ssm.loglik(fit.model, deaths)
print(f"log-likelihood by Laplace {laplace:.4f}")
print(f"log-likelihood by importance sampling {fit.loglik:.4f}")
print(f"effective sample size {fit.ess:.0f} of 1000")
for name, cov in fit.params.items():
    print(f"\n{name}\n{pd.DataFrame(cov, index=ages, columns=ages).round(5)}")

ahead = ssm.forecast(
    fit.model, deaths, steps=6, future={"exposure": 1}, target="rate", key=forecast_key
)
print("\nDeaths per 100,000 people, with 95% intervals:")
print(ahead.to_frame().drop(columns="std", level=1).round(1).to_string())
