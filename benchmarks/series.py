"""Seeded synthetic series, drawn without any of the libraries under test."""

import numpy as np
from scipy.signal import lfilter

# The variances of the observations, level, slope and seasonal.
STRUCTURAL = np.array([1.0, 0.3, 0.002, 0.05])


def walk(rng, n, variance):
    return np.cumsum(rng.normal(0, np.sqrt(variance), n))


def dummy_seasonal(rng, n, period, variance, amplitude):
    pattern = rng.normal(0, amplitude, period)
    drift = lfilter([1], np.ones(period), rng.normal(0, np.sqrt(variance), n))
    return np.resize(pattern - pattern.mean(), n) + drift


def trigonometric_seasonal(rng, n, period, harmonics, variance, amplitude):
    angles = 2 * np.pi * np.arange(n) / period
    waves = [wave(j * angles) for j in range(1, harmonics + 1) for wave in (np.cos, np.sin)]
    return sum(wave * (rng.normal(0, amplitude) + walk(rng, n, variance)) for wave in waves)


def structural(rng, n, period, variances=STRUCTURAL):
    """A level and slope, a dummy seasonal, and noise."""
    noise, level, slope, seasonal = variances
    trend = 10 + walk(rng, n, level) + np.cumsum(walk(rng, n, slope))
    return trend + dummy_seasonal(rng, n, period, seasonal, 3) + rng.normal(0, np.sqrt(noise), n)


def monthly_batch(size):
    """Twelve years of each series. Their variances differ by factors of up to 10 either way."""
    rng, ys = np.random.default_rng(0), np.empty((size, 144))
    for y in ys:
        y[:] = structural(rng, 144, 12, STRUCTURAL * 10 ** rng.uniform(-1, 1, 4))
    return ys


def count_batch(size):
    """Twelve years of monthly counts, from a level and a dummy seasonal on the log scale."""
    rng, ys = np.random.default_rng(0), np.empty((size, 144))
    for y in ys:
        level, seasonal = np.array([2e-3, 2e-4]) * 10 ** rng.uniform(-0.5, 0.5, 2)
        signal = walk(rng, 144, level) + dummy_seasonal(rng, 144, 12, seasonal, 0.3)
        y[:] = rng.poisson(np.exp(rng.uniform(2, 4) + signal))
    return ys


def factor_panel(n=360, p=90, count=3, missing=0.05):
    """Series on common AR(1) factors, with noise that leaves 20% to 80% of each one's variance."""
    rng = np.random.default_rng(5)
    factors, persistence = np.zeros((n + 50, count)), np.linspace(0.9, 0.5, count)
    for t in range(1, n + 50):
        factors[t] = persistence * factors[t - 1] + rng.normal(size=count)
    common = factors[50:] @ rng.normal(size=(count, p))
    share = rng.uniform(0.2, 0.8, p)
    y = common + rng.normal(size=(n, p)) * common.std(axis=0) * np.sqrt(share / (1 - share))
    y[rng.random(y.shape) < missing] = np.nan
    return y


def levels(p, n=100):
    """Series with a level each, and the regressor whose effect they share."""
    rng = np.random.default_rng(6)
    x = rng.normal(size=n)
    return rng.normal(0, 0.5, (n, p)).cumsum(axis=0) + 2 * x[:, None] + rng.normal(size=(n, p)), x


def weekly_arima(n=312):
    """ARIMA(1, 1, 1)(0, 1, 1, 52)."""
    errors = np.random.default_rng(0).normal(size=n + 104)
    ma = np.convolve([1, 0.3], np.r_[1, np.zeros(51), -0.6])
    ar = np.convolve(np.convolve([1, -0.5], [1, -1]), np.r_[1, np.zeros(51), -1])
    return lfilter(ma, ar, errors)[-n:]
