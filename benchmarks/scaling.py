"""How time and peak memory grow with the number of series, and with their length."""

import json
import subprocess
import sys

from . import agreement, report
from .options import ROOT
from .report import duration, figure

ROWS = ["many", "value", "gradient", "smooth"]


def run(rows, options):
    report.paragraph(
        "A level, slope and dummy seasonal 12 (m = 13), with each line in a new process. `many` "
        "is `fit_many` of so many series with n = 144, timed once after a small batch has "
        "compiled it. The others are `loglik`, its gradient and the state means of "
        "`smooth(covariances=False)` for one series of that length, under `jit`: the minimum of "
        "3 warm calls. Peak memory is that of the whole process, compiler included, and its "
        "growth is from the smallest size."
    )
    columns = "row", "size", "time", "per series or time point", "peak memory", "growth"
    report.header(*columns, "data and results", "check")
    failures = []
    for row in rows:
        smallest = None
        for size in _sizes(row, options.quick):
            command = [sys.executable, "-m", "benchmarks.scripts.measure", row, str(size)]
            output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
            found = json.loads(output)
            seconds, peak = found["seconds"], found["peak"]
            smallest = smallest or peak
            memory = map(_megabytes, (peak, peak - smallest, found["held"]))
            check = agreement.Check(found["finite"], "finite" if found["finite"] else "not finite")
            report.row(row, f"{size:,}", *map(duration, (seconds, seconds / size)), *memory, check)
            if not check.passed:
                failures.append(f"{row} at {size:,}")
    return failures


def _sizes(row, quick):
    if row == "many":
        return (32, 64) if quick else (1000, 10_000)
    return (1000, 10_000) if quick else (10_000, 100_000, 1_000_000)


def _megabytes(size):
    return f"{figure(size / 1e6)} MB" if size else ""
