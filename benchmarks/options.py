"""What the command line and the environment ask of every group.

A group is a module with `ROWS`, the names of its rows, and `run(rows, options)`, which prints
its tables and returns the rows that failed their check.
"""

import os
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Options(NamedTuple):
    quick: bool
    reference: Path | None
    alcohol: Path | None
