"""The models that the libraries race on, each with its data and a point to evaluate it at."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from . import series


class Case(NamedTuple):
    """One model, as each library needs it.

    Attributes:
        about: A description for the report.
        y: The data.
        theta: The parameters at which values, gradients and smoothed states are found.
        build: From parameters to our model. A Gaussian one takes `P1=` for a proper prior.
        unknown: The model as a user passes it to `fit`.
        kind: How the peers put `theta` into their model.
        details: What else they need for that.
        fragile: The first observations barely tell the diffuse states apart, so that the peers'
            exact diffuse filters lose their accuracy.
    """

    about: str
    y: np.ndarray
    theta: np.ndarray
    build: Callable[..., Any]
    unknown: Any
    kind: str
    details: dict[str, Any]
    fragile: bool = False

    @property
    def gaussian(self):
        return self.kind in ("structural", "dense", "airline")

    def proper(self, theta):
        """The model in which every state starts from N(0, 1)."""
        return self.build(theta, P1=1.0)


def _structural(about, y, theta, build, disturbances, fragile=False, **statsmodels):
    """`disturbances` gives the place in `theta` of each one's variance; H is in place 0."""
    details = {"H_from": [0], "Q_from": disturbances, "options": statsmodels}
    unknown = build([ssm.Free() for _ in theta])
    return Case(about, y, np.array(theta), build, unknown, "structural", details, fragile)


def level(n):
    def build(theta, **prior):
        return ssm.Model(ssm.Trend(1, theta[1], **prior), ssm.Gaussian(theta[0]))

    rng = np.random.default_rng(1)
    y = series.walk(rng, n, 0.1) + rng.normal(size=n)
    about = f"local level, m = 1, n = {n:,}, 2 variances"
    return _structural(about, y, [1.2, 0.15], build, [1], level="llevel")


def seasonal(period, n):
    def build(theta, **prior):
        trend = ssm.Trend(2, (theta[1], theta[2]), **prior)
        return ssm.Model(trend + ssm.Seasonal(period, theta[3], **prior), ssm.Gaussian(theta[0]))

    y = series.structural(np.random.default_rng(2), n, period)
    about = f"level, slope and dummy seasonal {period}, m = {period + 1}, n = {n:,}, 4 variances"
    theta = 1.2 * series.STRUCTURAL
    return _structural(about, y, theta, build, [1, 2, 3], level="lltrend", seasonal=period)


def daily(n=1461):
    def build(theta, **prior):
        return ssm.Model(
            ssm.Trend(1, theta[1], **prior)
            + ssm.Seasonal(7, theta[2], name="week", **prior)
            + ssm.Seasonal(365.25, theta[3], harmonics=3, name="year", **prior),
            ssm.Gaussian(theta[0]),
        )

    rng = np.random.default_rng(3)
    y = series.structural(rng, n, 7, [1, 0.05, 0, 0.01])
    y += series.trigonometric_seasonal(rng, n, 365.25, 3, 0.01, 3)
    about = f"level, dummy seasonal 7 and 3 harmonics of 365.25, m = 13, n = {n:,}, 4 variances"
    year = [{"period": 365.25, "harmonics": 3}]
    options = {"level": "llevel", "seasonal": 7, "freq_seasonal": year}
    theta, disturbances = [1.2, 0.06, 0.012, 0.012], [1, 2] + [3] * 6
    return _structural(about, y, theta, build, disturbances, fragile=True, **options)


def arima():
    orders = (0, 1, 1), (0, 1, 1, 12)

    def build(theta, **prior):
        part = ssm.ARIMA(*orders, ma=theta[:1], seasonal_ma=theta[1:2], variance=theta[2], **prior)
        return ssm.Model(part, ssm.Gaussian(0))

    y = 100 * np.log(ssm.datasets.airline()["passengers"])
    about = "ARIMA(0, 1, 1)(0, 1, 1, 12) of 100 log(airline), m = 27, n = 144, 3 parameters"
    unknown = ssm.Model(ssm.ARIMA(*orders), ssm.Gaussian(0))
    return Case(about, y, np.array([-0.3, -0.5, 15.0]), build, unknown, "airline", {})


def dense(p=20, m=10, n=200):
    rng = np.random.default_rng(4)
    Z, T = rng.normal(size=(p, m)), 0.9 * np.linalg.qr(rng.normal(size=(m, m)))[0]
    variances, states = rng.uniform(0.5, 2, p + m), np.zeros((n + 1, m))
    for t in range(n):
        states[t + 1] = T @ states[t] + rng.normal(0, np.sqrt(variances[p:]))
    y = states[1:] @ Z.T + rng.normal(0, np.sqrt(variances[:p]), (n, p))

    def build(theta, P1=None):
        prior = None if P1 is None else P1 * np.eye(m)
        return ssm.StateSpace(Z=Z, T=T, H=theta[:p], Q=theta[p:], P1=prior)

    about = f"dense Z and T, diagonal H and Q, p = {p}, m = {m}, n = {n}, {p + m} variances"
    unknown = ssm.StateSpace(Z=Z, T=T, H=ssm.Free(), Q=ssm.Free())
    details = {"H_from": range(p), "Q_from": range(p, p + m), "Z": Z, "T": T}
    return Case(about, y, 1.2 * variances, build, unknown, "dense", details)


def van():
    data = ssm.datasets.seatbelts()

    def model(variance):
        law = ssm.Regression({"law": data["law"]})
        return ssm.Model(law + ssm.Trend(1, variance) + ssm.Seasonal(12, 0), ssm.Poisson())

    def build(theta):
        return model(jnp.exp(theta[0]))

    about = "van drivers killed: law, level and fixed seasonal, m = 13, n = 192, 1 variance"
    theta, details = np.log([1e-3]), {"law": data["law"]}
    return Case(about, data["VanKilled"], theta, build, model(ssm.Free()), "van", details)


def alcohol(path):
    """The four age groups of Helske (2017), with that paper's parameters and starting point."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    table = table[table["year"] <= 2007]
    deaths, people = (
        np.stack([table[f"{what}_{age}_{age + 9}"] for age in (30, 40, 50, 60)], axis=1)
        for what in ("deaths", "population")
    )
    columns, rows = np.tril_indices(4, -1)  # The upper triangle, column by column as in R.

    def model(level, noise):
        return ssm.Model(ssm.Trend(2, (level, 0)) + ssm.Noise(noise), ssm.Poisson(people))

    def covariance(theta):
        root = jnp.diag(jnp.exp(theta[:4])).at[rows, columns].set(theta[4:])
        return root.T @ root

    def build(theta):
        return model(covariance(theta[:10]), covariance(theta[10:]))

    root = np.linalg.cholesky(np.cov(np.log(deaths / people).T) / 10).T
    theta = np.tile(np.concatenate([np.log(np.diag(root)), root[rows, columns]]), 2)
    about = "deaths in four age groups: drift and noise, p = 4, m = 12, n = 39, 20 parameters"
    unknown = model(ssm.FreeCovariance(), ssm.FreeCovariance())
    return Case(about, deaths, theta, build, unknown, "alcohol", {"people": people})
