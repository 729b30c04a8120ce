"""Build afresh the objects that the files in `stored/` hold.

The files never change, so neither may what these functions return. They use only the public
interface, which lets any release run them to write its files.
"""

import math  # noqa: F401  (a formula below reads it)

import numpy as np
import pandas as pd

import jaxssm as ssm
from jaxssm import Free

X = np.sin(np.arange(12.0))
Y = 1 + np.arange(60).reshape(12, 5) % 7
PARAMS = {
    "level.variance": 0.11,
    "slope.variance": 0.012,
    "trend.damping": 0.9,
    "seasonal.variance": 0.013,
    "cycle.period": 5.5,
    "cycle.variance": 0.014,
    "arima.ar": [0.3],
    "arima.ma": [0.2],
    "arima.variance": 0.015,
    "regression.prior_cov": 0.5,
    "noise.variance": 0.016,
    "custom.T[0,0]": 0.4,
    "observation_0.variance": 1.7,
    "observation_3.shape": 6.0,
    "observation_4.dispersion": 8.0,
}


def unknown():
    """Return a model with each component and family of the first release."""
    components = (
        ssm.Trend(2, damping=Free(), common=True)
        + ssm.Seasonal(3, series=0)
        + ssm.Cycle(Free(), 0.8, series=1)
        + ssm.ARIMA((1, 0, 1), series=2)
        + ssm.Regression({"x": X}, prior_cov=Free(), series=3)
        + ssm.Noise(series=4)
        + ssm.Custom(Z=1, T=[[Free()]], Q=0.1, P1=1, common=True)
    )
    families = [
        ssm.Gaussian(),
        ssm.Poisson(2),
        ssm.Binomial(9),
        ssm.Gamma(),
        ssm.NegativeBinomial(),
    ]
    return ssm.Model(components, families)


def by_matrices():
    """Return a model that is written as matrices, each with its own values."""
    return ssm.StateSpace(Z=[1, 2], T=np.eye(2) / 2, Q=[3, 4], H=5, a1=6, P1=7, c=[8, 9], d=10)


def with_every_class():
    """Return what `unknown` leaves out: a formula, dates, a sum, and the remaining unknowns."""
    table = pd.DataFrame(
        {"x": X, "day": list("abc") * 4}, pd.period_range("2001", periods=12, freq="M")
    )
    parts = ssm.Regression("x + day", table) + ssm.Cycle([4, 5], 0.5, 1)
    Q = ssm.FreeCovariance(1, name="Q")
    return parts, ssm.StateSpace(Z=np.eye(2), T=[[Free(), 0], [0, 0]], Q=Q, H=0, P1="stationary")


def with_later_fields():
    """Return what the first release lacks: scaled unknowns, a profile and a timed variance."""
    g = Free(name="g")
    dates = pd.period_range("2001", periods=12, freq="M")
    parts = ssm.Trend(2, (pd.Series(1 + X**2, dates), g / 4)) + ssm.Regression(X, profile=True)
    return ssm.Model(parts, ssm.Gaussian(1 - g))


def with_later_classes():
    """Return models with joint components, a transform, heavy tails and EP."""
    joint = ssm.VAR(2, series=[0, 1]) + ssm.Factors(1, loadings=[1, 2, 3])
    families = [ssm.Gaussian(boxcox=Free()), ssm.Gaussian(1, boxcox=0), ssm.StudentT(scale=2)]
    written = ssm.StateSpace(Z=1, T=1, Q=1, family=ssm.Poisson(), approximation="ep")
    return ssm.Model(joint, families, "ep"), written


def with_callers_names():
    """Return a model whose formula has a lag, a learnt transform and names from its caller."""
    knot = 0.25  # noqa: F841  (the formula reads it)
    formula = "I(np.maximum(x, knot) * math.pi) + center(x) + I(x.shift().fillna(0))"
    return ssm.Model(ssm.Regression(formula, pd.DataFrame({"x": X})), ssm.Gaussian(1))


def with_values_per_series():
    """Return a model whose two series have their own regressors, dampings and AR terms."""
    regression = ssm.Regression([{"x": X}, {"z": X**2}])
    trend = ssm.Trend(2, (0.1, 0.01), damping=[0.8, 0.9])
    return ssm.Model(regression + trend + ssm.ARIMA(ar=[[0.3], [0.4]], variance=1), ssm.Gaussian(1))


def rest_of_second_release():
    """Return what `scopes.pickle` holds: the classes that the second release's other files lack."""
    block = ssm.Block(Z=1, T=0.5, Q=2)
    return with_callers_names(), with_values_per_series(), block, ssm.Status.NO_MODE


def trainable():
    """Return a `Trainable` with dated inputs, named series, and unknowns of several kinds."""
    dates = pd.period_range("2001", periods=12, freq="M")
    y = pd.DataFrame(Y[:, :2], dates, columns=["north", "south"])
    components = (
        ssm.Trend(variance=ssm.FreeCovariance())
        + ssm.ARIMA((1, 0, 0), series="north")
        + ssm.Regression({"x": pd.Series(X, dates)}, series="south")
        + ssm.Cycle(Free(5, lower=3, upper=8), 0.8, 0.1, common=True)
    )
    return ssm.Trainable(ssm.Model(components, ssm.Gaussian(2 * Free(name="g", shared=True))), y)


def third_format():
    """Return what `models-3.pickle` holds, by name: an instance of every class that is stored."""
    parts, stationary = with_every_class()
    joint, with_ep = with_later_classes()
    formula, per_series, block, status = rest_of_second_release()
    return {
        "unknown": unknown(),
        "known": unknown().with_params(PARAMS),
        "matrices": by_matrices(),
        "parts": parts,
        "stationary": stationary,
        "later fields": with_later_fields(),
        "joint": joint,
        "ep": with_ep,
        "formula": formula,
        "per series": per_series,
        "block": block,
        "status": status,
        "trainable": trainable(),
    }
