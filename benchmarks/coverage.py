"""How often 95% intervals cover, when parameters are estimated from 48 simulated points."""

import warnings

import jax
import numpy as np

import jaxssm as ssm
from jaxssm import ARIMA, Free, Model, Seasonal, Trend

from . import report

LEVEL = Model(Trend())
TREND = Model(Trend(2, a1=0))
SEASONAL = Model(Trend(2, (Free(), 0), a1=0) + Seasonal(12, kind="trigonometric"))
AR = Model(ARIMA((1, 0, 0)) + ssm.Regression({"mean": 1}), ssm.Gaussian(0))
# The model, and its parameters besides a noise of variance 1.
CASES = {
    "level/slow": (LEVEL, {"level.variance": 0.02}),
    "level/fast": (LEVEL, {"level.variance": 0.5}),
    "trend/moving": (TREND, {"level.variance": 0.2, "slope.variance": 0.01}),
    "trend/fixed-slope": (TREND, {"level.variance": 0.2, "slope.variance": 0}),
    "seasonal": (SEASONAL, {"level.variance": 0.3, "seasonal.variance": 0.005}),
    "ar": (AR, {"arima.ar": [0.8], "arima.variance": 1}),
    "counts": (Model(Trend(a1=3), ssm.Poisson()), {"level.variance": 0.01}),
}
ROWS = list(CASES)


def run(rows, options):
    count = 50 if options.quick else 2000
    report.paragraph(
        f"Each model is fitted to {count} of its own series, and forecasts 12 steps ahead. The "
        f"standard error of a coverage is {np.sqrt(0.05 * 0.95 / count):.1%}."
    )
    report.header("row", "true parameters", "estimates as known", "`parameter_uncertainty=True`")
    for row in rows:
        model, params = CASES[row]
        noise = {"observation.variance": 1} if row not in ("ar", "counts") else {}
        first, second = jax.random.split(jax.random.key(100 + ROWS.index(row)))
        ys = np.asarray(
            ssm.simulate(model.with_params(params | noise), 60, key=first, draws=count).observation
        )
        with warnings.catch_warnings(action="ignore"):
            fits = ssm.fit_many(model, ys[:, :48], progress=False)
        shares = []
        for uncertain in (False, True):
            ahead = fits.forecast(12, parameter_uncertainty=uncertain, draws=0, key=second)
            shares.append(
                np.mean((ahead.lower[:, -1] <= ys[:, -1]) & (ys[:, -1] <= ahead.upper[:, -1]))
            )
        shown = ", ".join(f"{name} {np.ravel(x)[0]:g}" for name, x in params.items())
        report.row(row, shown, *(f"{share:.1%}" for share in shares))
    return []
