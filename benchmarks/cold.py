"""The wall time of a new process, the first time ever and on a later day."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import jaxssm as ssm

from . import agreement, peers, report
from .options import ROOT
from .report import duration, ratio

# For each row, our script and statsmodels'.
SCRIPTS = {
    "explore": ("explore jaxssm structural", "explore statsmodels structural"),
    "explore-arima": ("explore jaxssm arima", "explore statsmodels arima"),
    "airline": ("airline", "airline_statsmodels"),
    "van": ("van", "airline_statsmodels"),
}
ROWS = list(SCRIPTS)
TOLERANCE = 5e-3


def run(rows, options):
    repeats = 1 if options.quick else 3
    report.paragraph(
        f"Each time is that of a new process: the minimum of {repeats}, taking turns. The first "
        "run has an empty cache. The later run has the cache that it left, and another series of "
        "another length. `explore` fits five structural models with summaries, smooths and "
        "diagnoses one, forecasts twice and holds out a year; `explore-arima` does that with "
        "five ARIMA models. `airline` fits and forecasts one model, and `van` a Poisson one. "
        "statsmodels has no such model, so that stands beside the airline script. The check "
        f"is the relative difference of the forecasts, which must be below {TOLERANCE:.0e}."
    )
    report.header("row", "run", "jaxssm", "statsmodels", "ours over its", "check")
    return [row for row in rows if not _row(row, repeats)]


def _row(row, repeats):
    belts = ssm.datasets.seatbelts()
    series = {"first": ssm.datasets.airline()["passengers"], "later": belts["front"][-175:]}
    counts = {"first": belts["VanKilled"], "later": belts["DriversKilled"][-175:]}
    ours, theirs = SCRIPTS[row]
    scripts = [ours] + [theirs] * bool(peers.version("statsmodels"))
    times, answers, passed = {}, {}, True
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            for when in series:
                for script in scripts:
                    y = (counts if script == "van" else series)[when]
                    seconds, answers[when, script] = _launch(script, y, cache)
                    times[when, script] = min(seconds, times.get((when, script), np.inf))
    for when in series:
        own, peer, answer = times[when, ours], times.get((when, theirs)), answers[when, ours]
        if peer and row != "van":
            error = agreement.relative_error(answers[when, theirs], answer)
            check = agreement.Check(error <= TOLERANCE, f"{error:.0e}")
        else:
            finite = np.isfinite(answer).all()
            check = agreement.Check(finite, "finite" if finite else "not finite")
        beside = (duration(peer), ratio(own, peer)) if peer else ("", "")
        report.row(row, when, duration(own), *beside, check)
        passed &= check.passed
    return passed


def _launch(script, y, cache):
    """The wall time of a script, and the numbers on its last line."""
    command = [sys.executable, "-m", *f"benchmarks.scripts.{script}".split()]
    others = ("JAX_COMPILATION_CACHE_DIR", "JAXSSM_CACHE")
    environment = {k: v for k, v in os.environ.items() if k not in others}
    environment["JAXSSM_CACHE_DIR"] = cache
    data, start = "\n".join(map(str, y)), time.perf_counter()
    output = subprocess.check_output(command, input=data, text=True, cwd=ROOT, env=environment)
    return time.perf_counter() - start, np.array(output.splitlines()[-1].split(), float)
