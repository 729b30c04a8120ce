"""Expectation propagation beside Laplace's method: errors against a grid filter, and times."""

import runpy
import warnings
from types import SimpleNamespace

import jax
import numpy as np
from scipy import optimize

import jaxssm as ssm

from . import report, timing
from .options import ROOT
from .report import duration, ratio

grid = SimpleNamespace(**runpy.run_path(str(ROOT / "tests" / "grid.py")))

# The kind of data, and the mean, root and standard deviation of its AR(1) signal.
CASES = {
    "binary": ("binary", 0, 0.7, 2),
    "binary-persistent": ("binary", 0, 0.9, 2),
    "sparse": ("counts", -2, 0.5, 1.5),
    "sparse-persistent": ("counts", -1.5, 0.9, 1.2),
    "counts": ("counts", 2, 0.9, 0.5),
    "student": ("student", 0, 0.9, 1),
}
TIMED = "binary", "sparse"
ROWS = [f"errors/{name}" for name in CASES] + [f"fit/{name}" for name in TIMED] + ["filter"]
FAMILIES = {"binary": ssm.Binomial(), "counts": ssm.Poisson(), "student": ssm.StudentT(3, 0.5)}
LOST = 0.1


def run(rows, options):
    failures, quick = [], options.quick
    if chosen := [name for name in CASES if f"errors/{name}" in rows]:
        report.paragraph(
            "Each row has four series of 1000 points with an AR(1) signal. `lost` is the most "
            f"exact log-likelihood that the estimates give up, and must be below {LOST} for EP. "
            "The other columns are means: the estimated standard deviation of the signal, and at "
            "the true parameters the error of the log-likelihood and the effective size of 1000 "
            "draws."
        )
        report.header("row", "method", "sd", "lost", "error", "effective size")
        failures += [f"errors/{name}" for name in chosen if not _errors(name, 1 if quick else 4)]
    if chosen := [name for name in TIMED if f"fit/{name}" in rows]:
        report.paragraph(f"The same fits. A ratio is EP's time over Laplace's. {timing.METHOD}")
        report.header("row", "Laplace", "EP", "ratio", "first calls", "ratio")
        for name in chosen:
            _fits(name, quick)
    if "filter" in rows:
        _filters(quick)
    return failures


def _model(kind, approximation):
    unknown = {name: ssm.Free() for name in "TQd"}
    return ssm.StateSpace(
        Z=1, **unknown, P1="stationary", family=FAMILIES[kind], approximation=approximation
    )


def _at(model, mean, root, std):
    return model.with_params({"d": mean, "T": root, "Q": std**2 * (1 - root**2)})


def _errors(name, count):
    kind, *truth = CASES[name]
    ys, lost = [grid.simulated(kind, *truth, seed=seed) for seed in range(count)], np.inf
    bounds = [(-5, 5), (0, 0.98), (0.1, 5)]
    best = [
        optimize.minimize(lambda x, y=y: -grid.loglik(kind, y, *x), truth, bounds=bounds)
        for y in ys
    ]
    report.row(name, "exact", f"{np.mean([x.x[2] for x in best]):.2f}", "", "", "")
    for approximation in ("laplace", "ep")[kind == "student" :]:
        model, found = _model(kind, approximation), []
        for y, most in zip(ys, best, strict=True):
            params = {name: float(x) for name, x in ssm.fit(model, y).params.items()}
            std = np.sqrt(params["Q"] / (1 - params["T"] ** 2))
            error = ssm.loglik(known := _at(model, *truth), y) - grid.loglik(kind, y, *truth)
            with warnings.catch_warnings(action="ignore"):
                ess = ssm.smooth(known, y, draws=1000, key=jax.random.key(0)).ess
            found.append(
                (std, -most.fun - grid.loglik(kind, y, params["d"], params["T"], std), error, ess)
            )
        (std, _, error, ess), lost = np.mean(found, axis=0), np.max(found, axis=0)[1]
        report.row("", approximation, f"{std:.2f}", f"{lost:.3f}", f"{error:+.2f}", f"{ess:.0f}")
    return lost < LOST


def _fits(name, quick):
    y, arms = grid.simulated(*CASES[name]), {}
    for approximation in ("laplace", "ep"):
        model = _model(CASES[name][0], approximation)
        arm = timing.python_arm(lambda model=model: float(ssm.fit(model, y).loglik), compiles=True)
        arms[approximation] = arm._replace(specialises=True)
    laplace, ep = timing.race(arms, quick).values()
    first = f"{duration(laplace.cold)} and {duration(ep.cold)}", ratio(ep.cold, laplace.cold)
    report.row(
        name, duration(laplace.warm), duration(ep.warm), ratio(ep.warm, laplace.warm), *first
    )


def _filters(quick):
    kind, *truth = CASES["sparse-persistent"]
    sizes = (20, 200) if quick else (200, 2000)
    report.paragraph(f"`filter` under `jit`, on {sizes[0]} counts and on ten times as many.")
    report.header("method", *map(str, sizes), "growth", "first call")
    for approximation in ("laplace", "ep"):
        model = _at(_model(kind, approximation), *truth)
        arms = {
            n: timing.jitted_arm(
                lambda y, model=model: ssm.filter(model, y).filtered.mean,
                grid.simulated(kind, *truth, n),
            )
            for n in sizes
        }
        short, long = timing.race(arms, quick).values()
        report.row(
            approximation,
            duration(short.warm),
            duration(long.warm),
            ratio(long.warm, short.warm),
            duration(long.cold),
        )
