"""Gaussian models beside statsmodels, KFAS and dynamax."""

from functools import partial

from . import cases, comparison, peers, report

CASES = {
    "level": partial(cases.level, 100),
    "long-level": partial(cases.level, 100_000),
    "monthly": partial(cases.seasonal, 12, 1000),
    "weekly": partial(cases.seasonal, 52, 260),
    "daily": cases.daily,
    "arima": cases.arima,
    "dense": cases.dense,
}
ROWS = [f"{case}/{task}" for case in CASES for task in ("value", "gradient", "smooth", "fit")]


def run(rows, options):
    report.paragraph(comparison.METHOD)
    report.paragraph(
        "statsmodels uses exact diffuse initialisation, `loglike` + `score` for a gradient, and "
        "fits without a results object. It has one BLAS thread, because more can slow it down "
        "badly. dynamax runs under `jit`. It has no diffuse start, so it is timed and checked with "
        "a proper N(0, I) prior, and it has no fit for these models. In the daily model the first "
        "observations barely tell the harmonics apart, and the peers' diffuse filters lose their "
        "accuracy (the precision group measures this on `daily_harmonics`). There the difference "
        "is shown, and the proper prior decides the check."
    )
    return comparison.tables(rows, CASES, peers.NAMES, options.quick)
