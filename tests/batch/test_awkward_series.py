"""Check on seeded awkward series that no forecast is absurd, OK and not doubtful.

Each model is compiled once, for a batch that holds many series of every kind.
"""

import warnings

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm import Free, Gaussian, Model, Seasonal, Trend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
LONGEST = 48
STEPS = 12
SERIES_PER_KIND = 16
# Beside the largest value in the data, a forecast is absurd from the first multiple on, and is
# beyond reproach up to the second.
ABSURD = 1000
MODEST = 5


def ordinary(rng):
    n = rng.integers(LONGEST // 2, LONGEST + 1)
    season = rng.uniform(0, 0.3) * np.sin(np.pi * np.arange(n) / 2)
    return np.exp(rng.uniform(1, 4) + season + rng.normal(0, 0.1, n).cumsum())


def short(rng):
    y = ordinary(rng)[: rng.integers(1, 11)]
    return y * rng.lognormal(0, rng.uniform(0, 1.5), len(y))


def constant(rng):
    return np.full(rng.integers(3, LONGEST + 1), rng.choice([0, 1, 7, 1e6]))


def lumpy(rng):
    y = ordinary(rng)
    return y * (rng.random(len(y)) < rng.uniform(0.02, 0.4))


def huge(rng):
    return ordinary(rng) * 10 ** rng.uniform(6, 14)


def tiny(rng):
    return ordinary(rng) * 10 ** rng.uniform(-14, -3)


def gappy(rng):
    y = ordinary(rng)
    return np.where(rng.random(len(y)) < rng.uniform(0.3, 0.9), np.nan, y)


KINDS = (short, constant, lumpy, huge, tiny, gappy)


def unchanged(y):
    return y


def positive(y):
    return np.where(y == 0, 1e-3, y)


def binary(y):
    return np.round(y) % 2


QUARTERS = Seasonal(4, kind="trigonometric")
YEAR = Seasonal(365.25, harmonics=2, variance=0)
# Each model comes with the function that puts a series into its family's support.
MODELS = {
    "recipe": (Model(Trend(2, (Free(), 0)) + QUARTERS, Gaussian(boxcox=Free())), unchanged),
    "poisson": (Model(Trend(), ssm.Poisson(), approximation="ep"), np.round),
    "harmonics": (Model(Trend() + YEAR), unchanged),
    "arima": (Model(ssm.ARIMA(order=(1, 1, 1)), Gaussian(0, boxcox=0)), positive),
    "negative binomial": (Model(Trend() + Seasonal(4, 0), ssm.NegativeBinomial()), np.round),
    "gamma": (Model(Trend(2), ssm.Gamma()), positive),
    "binomial": (Model(Trend(), ssm.Binomial()), binary),
    "student": (Model(Trend(), ssm.StudentT(df=4)), unchanged),
}


def multiples_of_the_data(forecast, ys, least):
    """Divide each series' largest forecast number by its largest value. NaN counts as infinite."""
    multiples = []
    for i, y in enumerate(ys):
        numbers = np.abs([forecast.mean[i], forecast.std[i], forecast.lower[i], forecast.upper[i]])
        largest = np.nan_to_num(numbers, nan=np.inf, posinf=np.inf).max()
        # Data that are all 0 have no size, so there the rounding of a transform sets the scale.
        size = max(np.nanmax(np.abs(y), initial=0), least) or 1e-9
        multiples.append(largest / size)
    return np.array(multiples)


@pytest.mark.parametrize("name", MODELS)
def test_no_forecast_is_absurd_in_silence(name, record_property):
    model, into_support = MODELS[name]
    rng = np.random.default_rng(list(MODELS).index(name))
    ys = {
        f"{kind.__name__} {i}": into_support(kind(rng))
        for kind in KINDS
        for i in range(SERIES_PER_KIND)
    }
    with warnings.catch_warnings(action="ignore", category=ssm.ConvergenceWarning):
        fits = ssm.fit_many(model, ys)
    with warnings.catch_warnings(record=True, action="always") as caught:
        forecast = fits.forecast(STEPS, draws=0, key=jax.random.key(0))

    is_count = into_support in (np.round, binary)
    multiples = multiples_of_the_data(forecast, ys.values(), least=1 if is_count else 0)
    ids = np.array(fits.ids)
    ok = forecast.status == ssm.Status.OK
    absurd = ok & (multiples >= ABSURD)
    for what, marked in {"ok": ok, "absurd": absurd, "doubtful": forecast.doubtful}.items():
        record_property(what, int(marked.sum()))
    # Counts that are all 0, as the tiny ones are, and constant binary data have no mode.
    assert ok.sum() > len(ys) / 3
    assert ids[absurd & ~forecast.doubtful].tolist() == []
    assert ids[forecast.doubtful & (~ok | (multiples <= MODEST))].tolist() == []
    assert len(caught) == forecast.doubtful.any()
