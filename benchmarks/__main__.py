"""Time jaxssm beside statsmodels, dynamax and KFAS, and check that their answers agree.

Rows have names such as gaussian/monthly/gradient. A selector picks every row that has all its
parts: `gaussian`, `monthly`, `fit` and `monthly/fit` are all selectors. The exit status is 1 if
a check fails. A slow row is not a failure.
"""

import argparse
import os
import sys
import time
import traceback
from pathlib import Path

import jax

from . import (
    batch,
    cold,
    competitions,
    coverage,
    gaussian,
    implicit,
    large,
    optima,
    poisson,
    precision,
    propagation,
    report,
    routes,
    scaling,
    shortcuts,
)
from .options import Options

GROUPS = {
    "gaussian": gaussian,
    "poisson": poisson,
    "propagation": propagation,
    "batch": batch,
    "competitions": competitions,
    "coverage": coverage,
    "large": large,
    "optima": optima,
    "implicit": implicit,
    "scaling": scaling,
    "shortcuts": shortcuts,
    "routes": routes,
    "cold": cold,
    "precision": precision,
}
ROWS = [f"{group}/{row}" for group, module in GROUPS.items() for row in module.ROWS]


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("selectors", nargs="*", help="groups or rows to run; by default, all")
    parser.add_argument("--quick", action="store_true", help="tiny batches and few repeats")
    parser.add_argument("--list", action="store_true", help="print the selected rows and stop")
    parser.add_argument("--alcohol", type=Path, metavar="PATH", help="the CSV of alcohol deaths")
    arguments = parser.parse_intermixed_args()
    for selector in arguments.selectors:
        if not any(matches(selector, row) for row in ROWS):
            parser.error(f"No row matches {selector!r}. See the rows with --list.")
    if arguments.alcohol and not arguments.alcohol.is_file():
        parser.error(f"--alcohol names {arguments.alcohol}, which is not a file.")
    return arguments


def matches(selector, row):
    return set(selector.split("/")) <= set(row.split("/"))


def main():
    arguments = parse()
    selectors = arguments.selectors or list(GROUPS)
    chosen = [row for row in ROWS if any(matches(selector, row) for selector in selectors)]
    if arguments.list:
        print("\n".join(chosen))
        return 0
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ["JAXSSM_CACHE"] = "0"
    folder = os.environ.get("JAXSSM_REFERENCE")
    reference = Path(folder).resolve() if folder else None
    alcohol = arguments.alcohol or (reference and reference.parent / "data" / "alcohol.csv")
    options = Options(arguments.quick, reference, alcohol)

    report.preamble(options)
    start, failures = time.perf_counter(), []
    for group, module in GROUPS.items():
        rows = [row for row in module.ROWS if f"{group}/{row}" in chosen]
        if not rows:
            continue
        report.paragraph(f"## {group}")
        try:
            failures += [f"{group}/{row}" for row in module.run(rows, options)]
        except Exception:  # The other groups are still worth their minutes.
            traceback.print_exc()
            failures.append(f"{group} (it raised an error)")
    verdict = f"**Failed:** {', '.join(failures)}." if failures else "No check failed."
    report.paragraph(f"{verdict} The run took {time.perf_counter() - start:.0f} s.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
