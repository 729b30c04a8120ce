"""Each reference case that has a fit, as a user would write it."""

import jax.numpy as jnp
import numpy as np
from reference import arrays, table

import jaxssm as ssm
from jaxssm import Free, FreeCovariance, Gaussian, Model, Poisson, Regression, Seasonal, Trend


def drift():
    return Trend(2, variance=(Free(), 0))


def population():
    """Return the population of each age group in the alcohol cases."""
    data = table("alcohol")[:39]
    return np.stack([data[f"population_{age}_{age + 9}"] for age in (30, 40, 50, 60)], axis=1)


def spline(params):
    gaps = np.diff(ssm.datasets.mcycle()["times"], append=58.6)
    T = np.array([[[1, gap], [0, 1]] for gap in gaps])
    Q = np.array([[[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]] for gap in gaps])
    return ssm.StateSpace(Z=[1, 0], T=T, Q=jnp.exp(params["q"]) * Q, H=jnp.exp(params["h"]))


def case(name):
    """The model or build function, and any options of its fit."""
    belts = ssm.datasets.seatbelts()
    law, days = {"law": belts["law"]}, {"intercept": 1, "days": np.arange(10)}
    if name == "mcycle_spline":
        return spline, {"init": {"q": 0.0, "h": 0.0}}
    models = {
        "airline_bsm": lambda: Model(Trend(2) + Seasonal(12)),
        "alcohol_arima": lambda: Model(
            Regression({"drift": np.arange(1, 40)}) + ssm.ARIMA((0, 1, 1)), Gaussian(0)
        ),
        "alcohol_gaussian": lambda: Model(drift()),
        "alcohol_multivariate": lambda: Model(
            Trend(2, (FreeCovariance(), 0)) + ssm.Noise(FreeCovariance()), Poisson(population())
        ),
        "alcohol_poisson": lambda: Model(drift(), Poisson(population()[:, 1])),
        "alcohol_poisson_noise": lambda: Model(drift() + ssm.Noise(), Poisson(population()[:, 1])),
        "boat": lambda: Model(Trend(), ssm.Binomial()),
        "discoveries_negbin": lambda: Model(Trend(), ssm.NegativeBinomial()),
        "drivers": lambda: Model(
            Regression({"petrol": np.log(belts["PetrolPrice"]), **law})
            + Trend()
            + Seasonal(12, kind="trigonometric")
        ),
        "global_temp": lambda: Model(Trend(common=True), Gaussian(cov=FreeCovariance())),
        "lake_arma": lambda: Model(Regression({"mean": 1}) + ssm.ARIMA((2, 0, 1)), Gaussian(0)),
        "nile": lambda: Model(Trend()),
        "nile_gamma": lambda: Model(Trend(), ssm.Gamma()),
        "sexratio": lambda: Model(Trend(), ssm.Binomial(arrays("sexratio")["u"])),
        "sleepstudy": lambda: Model(
            Regression(days, common=True) + Regression(days, prior_cov=FreeCovariance()),
            Gaussian(Free(shared=True)),
        ),
        "van": lambda: Model(Regression(law) + Trend() + Seasonal(12, variance=0), Poisson()),
    }
    return models[name](), {}
