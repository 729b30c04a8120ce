"""The wall time of a new process that imports, fits and forecasts."""

import os
import subprocess
import sys
import time

import numpy as np

import jaxssm as ssm

from . import agreement, peers, report
from .options import ROOT
from .report import duration, ratio

ROWS = ["airline", "van"]
PEER = "airline_statsmodels"
TOLERANCE = 1e-3


def run(rows, options):
    repeats = 1 if options.quick else 3
    report.paragraph(
        "A new process imports the library, fits a model and forecasts a year with intervals, "
        f"with no compilation cache: the minimum of {repeats}, taking turns. `airline` is a "
        "level, slope and dummy seasonal. `van` is the Poisson model, and prints a summary too. "
        "statsmodels has no such model, so both rows stand beside its airline script. The ratio "
        "is its time over ours. The check is the relative difference of the forecasts, which "
        f"must be below {TOLERANCE:.0e}."
    )
    scripts = rows + [PEER] * bool(peers.version("statsmodels"))
    times, forecasts = dict.fromkeys(scripts, np.inf), {}
    for script in scripts * repeats:
        seconds, forecasts[script] = _launch(script)
        times[script] = min(times[script], seconds)

    report.header("row", "jaxssm", "statsmodels (airline)", "ratio", "ours over its", "check")
    failures = []
    for row in rows:
        own, peer = times[row], times.get(PEER)
        if peer and row == "airline":
            error = agreement.relative_error(forecasts[PEER], forecasts[row])
            check = agreement.Check(error <= TOLERANCE, f"{error:.0e}")
        else:
            finite = np.isfinite(forecasts[row]).all()
            check = agreement.Check(finite, "finite" if finite else "not finite")
        beside = (duration(peer), ratio(peer, own), ratio(own, peer)) if peer else ("",) * 3
        report.row(row, duration(own), *beside, check)
        if not check.passed:
            failures.append(row)
    return failures


def _launch(script):
    """The wall time of a script, and the numbers on its last line."""
    command = [sys.executable, "-m", f"benchmarks.scripts.{script}"]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    data = "\n".join(map(str, ssm.datasets.airline()["passengers"]))
    start = time.perf_counter()
    output = subprocess.check_output(command, input=data, text=True, cwd=ROOT, env=environment)
    return time.perf_counter() - start, np.array(output.splitlines()[-1].split(), float)
