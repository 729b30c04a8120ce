"""What each of the Kalman core's shortcuts saves: the same task with it and without it."""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm
from jaxssm._base import linalg
from jaxssm._fitting import mixture
from jaxssm._inference import engines, footprint
from jaxssm._inference.repetitions import forget
from jaxssm._jax import features
from jaxssm._kalman import backward, backward_scan, diffuse, forward, transition

from . import agreement, cases, report, series, timing
from .report import duration, figure, ratio

TOLERANCE = 1e-8


class Shortcut(NamedTuple):
    """One row of the table.

    Attributes:
        name: The shortcut, the model and the task.
        task: Returns the function to time under `jit`, and its arguments.
        off: A context in which tracing does without the shortcut.
    """

    name: str
    task: Callable[[], tuple[Callable, tuple]]
    off: contextlib.AbstractContextManager


def value(make_case):
    case = make_case()
    return lambda theta, y: ssm.loglik(case.build(theta), y), (case.theta, case.y)


def gradient(make_case):
    loglik, arguments = value(make_case)
    return jax.value_and_grad(loglik), arguments


def smoothed_variances(make_case):
    case = make_case()

    def smooth(theta, y):
        state = ssm.smooth(case.build(theta), y, covariances="marginal").state
        return state.mean, state.std

    return smooth, (case.theta, case.y)


def gradient_in_loadings(p, m):
    case = cases.dense(p, m)
    H, Q = np.split(case.theta, [p])

    def loglik(Z, y):
        return ssm.loglik(ssm.StateSpace(Z=Z, T=case.details["T"], H=H, Q=Q), y)

    return jax.value_and_grad(loglik), (case.details["Z"], case.y)


def panel_value(p):
    y, x = series.levels(p)

    def loglik(variances, y):
        parts = ssm.Trend(variance=variances) + ssm.Regression(x, common=True)
        return ssm.loglik(ssm.Model(parts, ssm.Gaussian(variances)), y)

    return loglik, (np.linspace(0.5, 1, p), y)


def mixture_quantile(steps):
    rng = np.random.default_rng(0)
    atoms, weights = rng.normal(size=(steps, 8192)), rng.dirichlet(np.ones(8192))
    return lambda *arrays: mixture.weighted_quantile(*arrays), (atoms, weights, 0.975)


def quantile_by_sorting(values, weights, share):
    order = jnp.argsort(values, axis=-1)
    rank = jnp.sum(jnp.cumsum(weights[order], axis=-1) < share, axis=-1, keepdims=True)
    return jnp.take_along_axis(values, jnp.take_along_axis(order, rank, -1), -1)[..., 0]


def never(module, predicate):
    """Return a context in which one of a module's predicates is always false."""
    return mock.patch.object(module, predicate, lambda *_: False)


def one_dense_band(pattern, m, transposed):
    """Plan to multiply by T as a dense matrix, whatever its pattern."""
    dense = transition._Term("dense", start=0, stop=m)
    return (transition._RowBand(start=0, size=m, terms=(dense,)),)


LONG_LEVEL = partial(cases.level, 100_000)
MONTHLY = partial(cases.seasonal, 12, 1000)
WEEKLY = partial(cases.seasonal, 52, 260)
LONG_WEEKLY = partial(cases.seasonal, 52, 2600)

SHORTCUTS = [
    # Without a steady filter, the other two parts of the steady state have nothing to skip.
    Shortcut(
        "steady-filter/dense/value", partial(value, cases.dense), never(forward, "may_settle")
    ),
    Shortcut(
        "steady-backward/dense/gradient",
        partial(gradient, cases.dense),
        never(backward_scan, "may_settle"),
    ),
    Shortcut(
        "steady-least-squares/dense/value",
        partial(value, cases.dense),
        never(diffuse, "may_settle"),
    ),
    Shortcut(
        "log-product/long-level/value",
        partial(value, LONG_LEVEL),
        mock.patch.object(linalg, "_FEWEST_GROUPED", np.inf),
    ),
    Shortcut(
        "fused-kernel/monthly/gradient",
        partial(gradient, MONTHLY),
        features.disabled("kernel"),
    ),
    Shortcut(
        "banded-transition/weekly/gradient",
        partial(gradient, WEEKLY),
        mock.patch.object(transition, "_plan", one_dense_band),
    ),
    Shortcut(
        "many-series/100-series/gradient",
        partial(gradient_in_loadings, p=100, m=3),
        never(backward, "_has_many_series"),
    ),
    Shortcut(
        "segments/long-weekly/smooth",
        partial(smoothed_variances, LONG_WEEKLY),
        mock.patch.object(footprint, "_MOST_STORED", np.inf),
    ),
    Shortcut(
        "differences/arima/gradient",
        partial(gradient, cases.arima),
        never(engines, "is_arima_regression"),
    ),
    Shortcut("panel/150-series/value", partial(panel_value, 150), features.disabled("panels")),
    Shortcut(
        "bisection/18-steps/quantile",
        partial(mixture_quantile, 18),
        mock.patch.object(mixture, "weighted_quantile", quantile_by_sorting),
    ),
]
ROWS = [shortcut.name for shortcut in SHORTCUTS]


def run(rows, options):
    report.paragraph(
        "Each task runs under `jit`, with one shortcut and without it. A time is the processor "
        f"time of all threads, and the minimum over up to {timing.ROUNDS} rounds in which the two "
        "programs take turns. Memory is XLA's count of a program's temporary and output buffers. "
        "A ratio is the figure without the shortcut over that with it. The check is the largest "
        f"relative difference between their answers, which must be below {TOLERANCE:.0e}."
    )
    report.header("row", "time", "without", "ratio", "memory", "without", "ratio", "check")
    chosen = [shortcut for shortcut in SHORTCUTS if shortcut.name in rows]
    return [shortcut.name for shortcut in chosen if not _row(shortcut, options.quick)]


def _row(shortcut, quick):
    programs = {"on": _compile(shortcut.task)}
    with shortcut.off:
        programs["off"] = _compile(shortcut.task)
    arms = {name: _processor_arm(program) for name, program in programs.items()}
    on, off = (result.warm for result in timing.race(arms, quick).values())
    times = duration(on), duration(off), ratio(off, on)

    on, off = (_bytes(program.func) for program in programs.values())
    memory = f"{figure(on / 1e6)} MB", f"{figure(off / 1e6)} MB", ratio(off, on)

    differences = jax.tree.map(_relative_difference, programs["on"](), programs["off"]())
    error = np.max(jax.tree.leaves(differences))
    check = agreement.Check(error <= TOLERANCE, f"{error:.0e}")
    report.row(shortcut.name, *times, *memory, check)
    return check.passed


def _compile(task):
    """Return the task's compiled program, with its arguments bound."""
    # A trace that JAX has cached would not see that a shortcut has been switched off.
    forget()
    function, arguments = task()
    arguments = jax.device_put(arguments)
    return partial(jax.jit(function).lower(*arguments).compile(), *arguments)


def _processor_arm(program):
    """Return an arm that counts processor time, which other work on the machine disturbs less."""

    def seconds(count):
        start = time.process_time()
        for _ in range(count):
            jax.block_until_ready(program())
        return time.process_time() - start

    return timing.Arm(seconds, program, compiles=True)


def _bytes(compiled):
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def _relative_difference(a, b):
    return np.max(np.abs(a - b)) / np.max(np.abs(b))
