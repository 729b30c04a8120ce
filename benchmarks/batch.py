"""`fit_many` beside a loop over the series in statsmodels, or in KFAS."""

import time
import warnings

import jax
import numpy as np

import jaxssm as ssm

from . import agreement, peers, report, series
from .options import CORES
from .report import duration, ratio

ROWS = ["structural", "counts"]
SHARE = 0.99


def run(rows, options):
    size, subset, repeats = (32, 8, 1) if options.quick else (1024, 64, 3)
    report.paragraph(
        f"{size} seeded monthly series with n = 144. `structural` is a level, slope and dummy "
        "seasonal with four variances; `counts` is Poisson, a level and dummy seasonal with two. "
        f"`fit_many` uses every core. Its warm time is the minimum of {repeats}, and its cold "
        "time includes compilation. Each peer runs once, and only its time inside fits counts. "
        f"Where it fits fewer series, its time is scaled to {size}. A ratio is its time over "
        "ours. The check is the share of its series on which our optimum is no more than "
        f"{agreement.OPTIMUM} below its own, and must be at least {SHARE:.0%}."
    )
    columns = "row", "jaxssm", "converged", "peer", "series it fitted", "its time", "ratio"
    report.header(*columns, "jaxssm cold", "cold ratio", "check")
    failures = []
    for row in rows:
        model, ys, loops = (_structural if row == "structural" else _counts)(size, subset)
        fits, cold, warm = _fit_many(model, ys, repeats)
        own = row, duration(warm), f"{fits.converged.sum()} of {size}"
        if not loops:
            report.row(*own, "none", "", "", "", duration(cold), "", "")
        for name, loop in loops.items():
            seconds, optima = loop()
            seconds *= size / len(optima)
            check = _check(fits.loglik[: len(optima)] - optima)
            theirs = name, len(optima), duration(seconds), ratio(seconds, warm)
            report.row(*own, *theirs, duration(cold), ratio(seconds, cold), check)
            if not check.passed and row not in failures:
                failures.append(row)
    return failures


def _structural(size, subset):
    ys, loops = series.monthly_batch(size), {}
    if peers.version("statsmodels"):
        fit = peers.load("statsmodels").fit_monthly
        loops["statsmodels, one core"] = lambda: fit(ys[:subset], 1)
        loops[f"statsmodels, all {CORES} cores"] = lambda: fit(ys, CORES)
    return ssm.Model(ssm.Trend(2) + ssm.Seasonal(12)), ys, loops


def _counts(size, subset):
    ys, loops = series.count_batch(size), {}
    if peers.version("KFAS"):
        loops["KFAS, one core"] = lambda: peers.load("KFAS").fit_counts(ys[:subset])
    return ssm.Model(ssm.Trend() + ssm.Seasonal(12), ssm.Poisson()), ys, loops


def _fit_many(model, ys, repeats):
    jax.clear_caches()
    times = []
    with warnings.catch_warnings(action="ignore", category=ssm.ConvergenceWarning):
        for _ in range(1 + repeats):
            start = time.perf_counter()
            fits = ssm.fit_many(model, ys, progress=False)
            times.append(time.perf_counter() - start)
    return fits, times[0], min(times[1:])


def _check(gains):
    as_good, better = np.mean(gains >= -agreement.OPTIMUM), np.mean(gains > agreement.OPTIMUM)
    return agreement.Check(as_good >= SHARE, f"{as_good:.1%} (better on {better:.1%})")
