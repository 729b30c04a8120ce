"""Print the time and peak memory of one task at one size, as JSON."""

import functools
import json
import re
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxssm as ssm

from .. import cases, series
from ..timing import jitted_arm


def peak_bytes():
    # On Linux, getrusage would give the parent's peak if that is higher.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def many(size):
    model, ys = ssm.Model(ssm.Trend(2) + ssm.Seasonal(12)), series.monthly_batch(size)
    ssm.fit_many(model, ys[:32], progress=False)
    start = time.perf_counter()
    fits = ssm.fit_many(model, ys, progress=False)
    return time.perf_counter() - start, (ys, fits.params, fits.loglik, fits.status)


def hourly(n):
    y = series.structural(np.random.default_rng(9), n, 168, [1, 0.1, 0, 0.01])
    model = ssm.Model(ssm.Trend(variance=0.1) + ssm.Seasonal(168, 0.01), ssm.Gaussian(1))
    start = time.perf_counter()
    found = ssm.smooth(model, y, covariances="marginal")
    bands = jax.block_until_ready([found.component(x).interval() for x in ("trend", "seasonal")])
    return time.perf_counter() - start, bands


def long(task, n):
    case = cases.seasonal(12, n)

    def value(theta, y):
        return ssm.loglik(case.build(theta), y)

    def smooth(theta, y):
        return ssm.smooth(case.build(theta), y, covariances=False).state.mean

    function = {"value": value, "gradient": jax.value_and_grad(value), "smooth": smooth}[task]
    arm = jitted_arm(function, case.theta, case.y)
    arm.seconds(1)
    return min(arm.seconds(1) for _ in range(3)), (case.y, arm.answer())


def main(task, size):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    seconds, held = {"many": many, "hourly": hourly}.get(task, functools.partial(long, task))(size)
    peak, arrays = peak_bytes(), jax.tree.leaves(held)
    finite = all(np.isfinite(array).all() for array in arrays)
    size = sum(array.nbytes for array in arrays)
    print(json.dumps({"seconds": seconds, "peak": peak, "held": size, "finite": finite}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
