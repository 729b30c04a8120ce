"""The exact filter and smoother of a model with one state, on a grid."""

import numpy as np
from scipy import special, stats

DENSITIES = {
    "binary": lambda y, x: y * x - np.logaddexp(0, x),
    "counts": lambda y, x: y * x - np.exp(x) - special.gammaln(y + 1),
    "student": lambda y, x, df=3, scale=0.5: stats.t.logpdf(y, df, x, scale),
}


def simulated(kind, mean, root, std, n=1000, seed=0):
    """A stationary AR(1) signal with this mean and standard deviation, observed."""
    rng, x = np.random.default_rng(seed), np.zeros(n)
    x[0] = std * rng.normal()
    for t in range(1, n):
        x[t] = root * x[t - 1] + std * np.sqrt(1 - root**2) * rng.normal()
    if kind == "binary":
        return (rng.random(n) < special.expit(mean + x)).astype(float)
    if kind == "counts":
        return rng.poisson(np.exp(mean + x)).astype(float)
    return mean + x + 0.5 * rng.standard_t(3, n)


def _passes(kind, y, mean, root, std, extra, points):
    z = np.linspace(-7, 7, points)
    moves = np.exp(-((z[None] - root * z[:, None]) ** 2) / (2 * (1 - root**2)))
    moves /= moves.sum(axis=1, keepdims=True)
    x, state = mean + std * z, np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    rows = np.exp(DENSITIES[kind](y[:, None], x[None], *extra))
    rows[np.isnan(y)] = 1
    filtered, loglik = np.empty_like(rows), 0
    for t, row in enumerate(rows):
        mass = state @ row
        filtered[t], loglik = state * row / mass, loglik + np.log(mass)
        state = filtered[t] @ moves
    return x, moves, rows, filtered, loglik


def loglik(kind, y, mean, root, std, *extra):
    return _passes(kind, y, mean, root, std, extra, 141)[-1]


def moments(kind, y, mean, root, std, *extra):
    """The mean and standard deviation of each signal: filtered, and then smoothed."""
    x, moves, rows, filtered, _ = _passes(kind, y, mean, root, std, extra, 281)
    smoothed, later = filtered.copy(), np.ones(len(x))
    for t in range(len(y) - 2, -1, -1):
        later = moves @ (rows[t + 1] * later)
        later /= later.max()
        smoothed[t] *= later / (filtered[t] @ later)
    return [(p @ x, np.sqrt(p @ x**2 - (p @ x) ** 2)) for p in (filtered, smoothed)]
