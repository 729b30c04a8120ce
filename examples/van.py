"""Did the seat-belt law save van drivers? A Poisson model of monthly deaths, with a forecast.

Usage: python van.py [figure.png]
"""

import sys

import jax
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

data = pd.DataFrame(ssm.datasets.seatbelts()).set_index("month")
deaths = data["VanKilled"]

# The level's variance is left out, so it is estimated.
model = ssm.Model(
    ssm.Trend() + ssm.Seasonal(12, variance=0) + ssm.Regression({"law": data["law"]}),
    family=ssm.Poisson(),
)
fit = ssm.fit(model, deaths)
print(fit.summary())

ahead = fit.forecast(12, future={"law": 1}, key=jax.random.key(0))
print("\nDeaths in the next 12 months, with 95% intervals:")
print(ahead.to_frame().round(2))

path = sys.argv[1] if len(sys.argv) > 1 else "van.png"
fit.plot(forecast=ahead).savefig(path)
print(f"\nSaved the figure as {path}")
