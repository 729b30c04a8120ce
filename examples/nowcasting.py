"""Nowcast a quarterly series from simulated monthly indicators, each published in its own time."""

import jax
import numpy as np
import pandas as pd

import jaxssm as ssm

jax.config.update("jax_enable_x64", True)

rng, months = np.random.default_rng(0), pd.period_range("2005-01", "2024-12", freq="M")
cycle = np.zeros(len(months))
for t in range(1, len(months)):
    cycle[t] = 0.8 * cycle[t - 1] + rng.normal()
names = ["growth", "survey", "orders", "production", "sales"]
noise = rng.normal(size=(len(months), 5)) * [0.2, 1.5, 0.8, 0.5, 0.7]
complete = pd.DataFrame(np.outer(cycle, [0.5, 1, 0.8, 1.2, 0.7]) + noise, months, names)
complete += [2, 50, 0, 1, 1]


def published(lags):
    """The table while each series lacks its last months. Growth is known only for each quarter."""
    table = complete.copy()
    table.loc[months.month % 3 > 0, "growth"] = np.nan
    for name, lag in zip(names, lags, strict=True):
        table.loc[months[len(months) - lag :], name] = np.nan
    return table


releases = {
    "end of October": published([3, 2, 3, 4, 3]),
    "end of December": published([3, 0, 1, 2, 1]),
    "end of February": published([3, 0, 0, 0, 0]),
}
centre = releases["end of October"].mean()
fit = ssm.fit(ssm.Model(ssm.Factors(1)), releases["end of October"] - centre)
print(fit.summary(diagnostics=False))

nowcasts = {}
for when, table in releases.items():
    growth = ssm.predict(fit.model, table - centre).to_frame()["growth"].iloc[-1]
    nowcasts[when] = growth[["mean", "lower", "upper"]] + centre["growth"]
nowcasts = pd.DataFrame(nowcasts).T
print(f"\nGrowth in the last quarter, which turns out to be {complete['growth'].iloc[-1]:.2f}:")
print(nowcasts.round(2))
