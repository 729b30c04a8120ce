"""What the choice of route saves: in first calls, and in a loop of plain fits."""

import time
from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxssm as ssm
from jaxssm._batch import backtest
from jaxssm._inference.repetitions import forget

from . import agreement, cases, peers, report, series
from .report import duration, ratio

LOOPS = {"loop-level": partial(cases.level, 100), "loop-monthly": partial(cases.seasonal, 12, 144)}
TOLERANCE = 1e-4


def five_models():
    """Size classes: five structural models share one program of the likelihood."""
    y = np.log(ssm.datasets.airline()["passengers"])
    trends = ssm.Trend(), ssm.Trend(2)
    seasonal = [trend + ssm.Seasonal(12) for trend in trends]
    models = [*trends, *seasonal, trends[1] + ssm.Seasonal(12, harmonics=3)]
    return lambda: [ssm.fit(ssm.Model(parts), y).loglik for parts in models]


def weekly_fit():
    """A search on the host compiles the likelihood, and not the whole search."""
    model = ssm.Model(ssm.ARIMA((1, 1, 1), (0, 1, 1, 52)), ssm.Gaussian(0))
    return lambda: ssm.fit(model, series.weekly_arima()).loglik


def weekly_diagnostics():
    """The residuals of a short ARIMA series come from a dense covariance, with no program."""
    process = ssm.ARIMA((0, 1, 1), (0, 1, 1, 52), ma=0.3, seasonal_ma=-0.5, variance=1.0)
    model = ssm.Model(process, ssm.Gaussian(0))
    return lambda: np.array(ssm.diagnose(model, series.weekly_arima()).normality)


def standard_errors():
    """A Hessian from differences reuses the programs of the search."""
    fit = ssm.fit(ssm.Model(ssm.Trend()), ssm.datasets.nile()["flow"])
    return lambda: list(fit.std_errors.values())


def known_backtest():
    """With known parameters, one forward pass of EP serves all origins."""
    y = np.random.default_rng(0).poisson(20, 1000)
    model = ssm.Model(ssm.Trend(variance=1e-4), ssm.Poisson(), "ep")
    return lambda: np.round(ssm.backtest(model, y, key=jax.random.key(0)).rmse, 1)


# For each row, what makes the task, and a context in which it does without the default's saving.
FIRST_CALLS = {
    "size-classes": (five_models, partial(ssm.route, "specialised")),
    "host-search": (weekly_fit, partial(ssm.route, "specialised")),
    "hessian-by-differences": (standard_errors, partial(ssm.route, "specialised")),
    "arima-residuals": (
        weekly_diagnostics,
        partial(mock.patch, "jaxssm._verbs.diagnose.arima_residuals", lambda *_: None),
    ),
    "one-pass-backtest": (
        known_backtest,
        partial(mock.patch.object, backtest, "_in_one_pass", lambda *_: None),
    ),
}
ROWS = [*FIRST_CALLS, *LOOPS]


def run(rows, options):
    failures = []
    if first_calls := [row for row in rows if row in FIRST_CALLS]:
        report.paragraph(
            "Each time is one first call, with its compilation and without a cache. A ratio is the "
            "time without the saving over that with it. The check is the largest relative "
            f"difference between the answers, which must be below {TOLERANCE:.0e}."
        )
        report.header("row", "time", "without", "ratio", "check")
        failures += [row for row in first_calls if not _first_call(row)]
    if loops := [row for row in rows if row in LOOPS]:
        count = 100 if options.quick else 1000
        report.paragraph(
            f"A loop of {count} plain calls of `fit`, from an empty cache and with all its "
            "compilation. statsmodels fits the same series, as in the gaussian group, and its "
            "time for a tenth of the calls is scaled up. The check is that our optimum is as good."
        )
        columns = "row", "first call", "slowest of the next 29", "specialised at call", "last call"
        report.header(*columns, "all", "statsmodels", "ratio", "check")
        failures += [row for row in loops if not _loop(row, count)]
    return failures


def _timed(task):
    start = time.perf_counter()
    answer = jax.block_until_ready(task())
    return time.perf_counter() - start, answer


def _first_call(row):
    make_task, without = FIRST_CALLS[row]
    forget()
    seconds, answer = _timed(make_task())
    forget()
    task = make_task()
    with without():
        slower, expected = _timed(task)
    error = agreement.relative_error(np.asarray(answer), np.asarray(expected))
    check = agreement.Check(error <= TOLERANCE, f"{error:.0e}")
    report.row(row, duration(seconds), duration(slower), ratio(slower, seconds), check)
    return check.passed


def _loop(row, count):
    case = LOOPS[row]()
    forget()
    times, fits = zip(
        *(_timed(partial(ssm.fit, case.unknown, case.y)) for _ in range(count)), strict=True
    )
    switch = 2 + int(np.argmax(times[1:]))
    ours = duration(times[0]), duration(max(times[1:30])), switch, duration(min(times[-10:]))
    if not peers.version("statsmodels"):
        report.row(row, *ours, duration(sum(times)), "", "", "")
        return True
    peer = peers.load("statsmodels").arm(case, "fit")
    theirs = 10 * peer.seconds(count // 10)
    reached = float(ssm.loglik(case.build(peer.answer()["theta"]), case.y))
    answer = {"loglik": float(fits[-1].loglik), "converged": fits[-1].converged}
    check = agreement.compare_optima(answer, reached)
    report.row(row, *ours, duration(sum(times)), duration(theirs), ratio(theirs, sum(times)), check)
    return check.passed
