"""Markdown output, printed a row at a time."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

from . import peers
from .options import CORES

NAMES = *peers.NAMES, "statsforecast"


def paragraph(text):
    print(f"\n{text}", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def figure(value):
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:#.3g}"


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds / 1e-9)} ns"


def ratio(numerator, denominator):
    return f"{figure(numerator / denominator)}x"


def processor():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor() or platform.machine()


def preamble(options):
    """The hardware, the versions, and the peers that are missing."""
    print("# Benchmarks")
    paragraph(
        f"{processor()}, {CORES} cores, {platform.system()} {platform.machine()}. "
        f"JAX runs on: {jax.devices()[0].device_kind}."
    )
    ours = [f"{name} {version(name)}" for name in ("jaxssm", "jax", "jaxlib", "numpy")]
    theirs = [f"{name} {peers.version(name)}" for name in NAMES if peers.version(name)]
    paragraph(f"Python {platform.python_version()}, {', '.join(ours + theirs)}.")
    for name in NAMES:
        if not peers.version(name):
            paragraph(f"{name} is not installed, so it is skipped.")
    if flags := os.environ.get("XLA_FLAGS"):
        paragraph(f"XLA_FLAGS is set, to `{flags}`.")
    if options.quick:
        paragraph("This is a quick run: it shows that the rows work, and its times mean little.")
