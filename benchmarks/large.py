"""Models with many series or long seasons."""

import json
import subprocess
import sys

import jax
import numpy as np

import jaxssm as ssm

from . import agreement, peers, report, series, timing
from .options import ROOT
from .report import duration, figure, ratio

ROWS = ["factors", "weekly-arima", "weekly-arima-default", "panel", "mixed", "hourly"]


def run(rows, options):
    failures, quick = [], options.quick
    if raced := [row for row in rows if row in ROWS[:3]]:
        report.paragraph(
            "`factors` fits 3 factors to 90 series with n = 360 and 5% missing, beside the EM "
            "algorithm of `DynamicFactorMQ`. `weekly-arima` fits ARIMA(1, 1, 1)(0, 1, 1, 52) with "
            "n = 312 and prints its summary, beside `SARIMAX` with exact diffuse initialisation, "
            "and in `weekly-arima-default` with its default approximation to that. A ratio is the "
            "peer's time over ours. The check is our log-likelihood less that of its estimates. "
            + timing.METHOD
        )
        report.header("row", "warm", "first call", "statsmodels", "ratio", "first ratio", "check")
        failures += [row for row in raced if not _raced(row, quick)]
    if grown := [row for row in rows if row in ROWS[3:5]]:
        report.paragraph(
            "`panel` has a level and two variances for each series and a common regressor, with "
            "n = 100. `mixed` is a Poisson regression with a random intercept for each series. "
            "`loglik` and `smooth(covariances='marginal')` are plain calls. Growth is the time for "
            "150 series over that for 15."
        )
        report.header("row", "first call, 15", "150", "growth", "warm, 15", "150", "growth")
        for row in grown:
            _growth(row, quick)
    if "hourly" in rows and not _hourly(quick):
        failures.append("hourly")
    return failures


def _raced(row, quick):
    if row == "factors":
        y, model = series.factor_panel(*(60, 20) * quick), ssm.Model(ssm.Factors(3))
    else:
        y = series.weekly_arima(120 if quick else 312)
        model = ssm.Model(ssm.ARIMA((1, 1, 1), (0, 1, 1, 52)), ssm.Gaussian(0))

    def ours():
        fit = ssm.fit(model, y)
        text = str(fit.summary()) if row != "factors" else ""
        return {"loglik": float(fit.loglik), "converged": fit.converged, "summary": text}

    arms = {"jaxssm": timing.python_arm(ours, compiles=True)._replace(specialises=True)}
    if peers.version("statsmodels"):
        arms["statsmodels"] = peers.load("statsmodels").large_arm(row, y)
    times = timing.race(arms, quick)
    cold, warm = times["jaxssm"]
    if "statsmodels" not in arms:
        report.row(row, duration(warm), duration(cold), "", "", "", "")
        return True
    found, peer = arms["statsmodels"].answer(), times["statsmodels"]
    theirs = (
        ssm.StateSpace(**found, P1="stationary") if row == "factors" else model.with_params(found)
    )
    check = agreement.compare_optima(arms["jaxssm"].answer(), float(ssm.loglik(theirs, y)))
    ratios = ratio(peer.warm, warm), ratio(peer.cold, cold)
    report.row(row, duration(warm), duration(cold), duration(peer.warm), *ratios, check)
    return check.passed


def _tasks(row, p):
    y, x = series.levels(p)
    common = ssm.Regression(x, common=True)
    if row == "panel":
        unknown, values = ssm.Model(ssm.Trend() + common), np.linspace(0.5, 1, p)
        known = ssm.Model(ssm.Trend(variance=values) + common, ssm.Gaussian(values))
    else:
        rng = np.random.default_rng(8)
        y = rng.poisson(np.exp(rng.normal(size=p) + x[:, None] / 2))
        unknown, known = (
            ssm.Model(common + ssm.Regression({"group": 1}, prior_cov=variance), ssm.Poisson())
            for variance in (ssm.Free(shared=True), 1)
        )
    return {
        "loglik": lambda: ssm.loglik(known, y, throw=True),
        "smooth": lambda: ssm.smooth(known, y, covariances="marginal").state.std,
        "fit": lambda: ssm.fit(unknown, y).loglik,
    }


def _growth(row, quick):
    sizes = (12, 24) if quick else (15, 150)
    for task in _tasks(row, sizes[0]):
        arms = {}
        for p in sizes:
            function = _tasks(row, p)[task]
            arm = timing.python_arm(lambda f=function: jax.block_until_ready(f()), compiles=True)
            arms[p] = arm._replace(specialises=task == "fit")
        cells = [timing.race({p: arm}, quick)[p] for p, arm in arms.items()]
        shown = [
            x for a, b in zip(*cells, strict=True) for x in (duration(a), duration(b), ratio(b, a))
        ]
        report.row(f"{row}/{task}", *shown)


def _hourly(quick):
    n = 500 if quick else 8760
    report.paragraph(
        f"`hourly` smooths a level and `Seasonal(168)` on {n} hours in a new process, and finds "
        "the bands of both components. The time includes compilation, and the memory is the peak "
        "of the whole process."
    )
    command = [sys.executable, "-m", "benchmarks.scripts.measure", "hourly", str(n)]
    found = json.loads(subprocess.check_output(command, cwd=ROOT))
    report.header("row", "time", "peak memory", "check")
    check = agreement.Check(found["finite"], "finite" if found["finite"] else "not finite")
    report.row("hourly", duration(found["seconds"]), f"{figure(found['peak'] / 1e6)} MB", check)
    return check.passed
