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
