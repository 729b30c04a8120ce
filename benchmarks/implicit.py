"""A fit with the gradient of its estimates in the data, beside the fit alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from . import agreement, cases, report, timing
from .report import duration, ratio

CASES = {
    "level": partial(cases.level, 100),
    "monthly": partial(cases.seasonal, 12, 1000),
    "arima": cases.arima,
    "van": cases.van,
}
ROWS = list(CASES)
TOLERANCE = 5e-3


def run(rows, options):
    report.paragraph(
        "The sum of the estimates, without and with its gradient in y, both under `jit`. "
        f"{timing.METHOD} The check is the relative difference from two default refits, a step "
        f"either way along a random direction, which must be below {TOLERANCE:.0e}."
    )
    report.header("row", "fit", "with the gradient", "over the fit", "cold", "its cold", "check")
    return [row for row in rows if not _row(row, options.quick)]


def _row(row, quick):
    case = CASES[row]()

    def total(y):
        return sum(map(jnp.sum, ssm.fit(case.unknown, y).params.values()))

    functions = {"fit": total, "both": jax.value_and_grad(total)}
    arms = {name: timing.jitted_arm(function, case.y) for name, function in functions.items()}
    fit, both = timing.race(arms, quick).values()
    step = 0.002 * np.diff(case.y).std() * np.random.default_rng(0).normal(size=len(case.y))
    expected = (total(case.y + step) - total(case.y - step)) / 2
    error = abs(arms["both"].answer()[1] @ step / expected - 1)
    check = agreement.Check(error <= TOLERANCE, f"{error:.0e}")
    warm = duration(fit.warm), duration(both.warm), ratio(both.warm, fit.warm)
    report.row(row, *warm, duration(fit.cold), duration(both.cold), check)
    return check.passed
