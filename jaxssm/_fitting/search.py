"""One whole search: its starts, its stages and its status. It runs traced, or on the host."""

import functools
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.linalg import epsilon
from .._base.status import Status, first_failure, unless
from .._base.trees import Tensor, module_of
from .._nongaussian.laplace import Evaluation, Method
from . import bfgs
from .descent import Progress, minimise
from .objective import Objective, Surface
from .optimizers import Optimizer, with_optax


class Settings(eqx.Module):
    """How to search. `optimizer` is from optax, or None for BFGS."""

    starts: int
    max_steps: Tensor
    optimizer: Optimizer | None = eqx.field(static=True)


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        gradient: Of minus `penalised`, also in the frozen coordinates.
        values: The parameters, as `Objective.values` gives them.
        penalised: The log-likelihood less the penalty.
        observations: How many values of y carry information.
        diffuse: How many of those went to determining diffuse states.
    """

    x: Float[Array, "*batch size"]
    gradient: Float[Array, "*batch size"]
    values: PyTree
    loglik: Float[Array, "*batch"]
    penalised: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    ess: Float[Array, "*batch"]
    observations: Int[Array, "*batch"]
    diffuse: Int[Array, "*batch"]
    status: Int[Array, "*batch"]


def _offsets(starts: int, size: int) -> np.ndarray:
    """How far each start lies from the first: a low-discrepancy sequence, so no key is needed."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (size + 1))
    steps = root ** -np.arange(1.0, size + 1)
    return (0.5 + np.arange(starts)[:, None] * steps[None]) % 1 * 2 - 1


def _run(surface: Surface, method: Method, starts: Array, settings: Settings) -> Progress:
    terrain, optimizer, blank = surface.terrain, settings.optimizer, surface.blank()
    if optimizer is not None and starts.size and not terrain.frozen.any():
        function = functools.partial(cast(Objective, surface), method=method)
        return with_optax(function, starts, blank, terrain.size, optimizer, settings.max_steps)
    # The importance-sampling likelihood has kinks on the boundary, far below its own error.
    tolerance = epsilon(starts) ** (0.35 if method.draws else 0.6)
    evaluate = functools.partial(surface.point, method=method)
    return minimise(evaluate, starts, blank, terrain, settings.max_steps, tolerance)


def search(surface: Surface, settings: Settings) -> Optimum:
    """Maximise the Laplace likelihood, and from there the importance-sampling one if asked to."""
    terrain, method = surface.terrain, surface.task.method
    xp, x = module_of(terrain.start), terrain.start
    offsets = _offsets(settings.starts, len(x)).astype(x.dtype) * ~terrain.frozen
    starts = xp.where(terrain.folded[None], x[None] * 4**offsets, x[None] + offsets)
    laplace = Method(0, method.antithetic, method.expected, method.marginal)
    done = _run(surface, laplace, starts, settings)
    if method.draws:
        x = done.best.point.x
        x = xp.where(terrain.folded & ~terrain.frozen & (abs(x) < 0.02), 0.02, x)
        steps, done = done.steps, _run(surface, method, x[None], settings)
        done = done._replace(steps=done.steps + steps)
    point, outcome = done.best.point, done.best.outcome
    found: Evaluation = point.extra
    status = first_failure(
        found.status,
        unless((done.excess > 0) | (len(x) == 0), Status.TOO_FEW_OBSERVATIONS),
        unless(found.excess >= done.excess, Status.EXACT_FIT),
        unless(outcome == bfgs.CONVERGED, Status.NOT_CONVERGED),
    )
    usable = (
        (status == 0) | (status == Status.EXACT_FIT.value) | (status == Status.NOT_CONVERGED.value)
    )
    x = xp.where(usable, point.x, xp.nan)
    loglik = xp.where(
        status == Status.EXACT_FIT.value, xp.inf, xp.where(usable, found.value, xp.nan)
    )
    penalised = xp.where(xp.isfinite(loglik), -point.value, loglik)
    return Optimum(
        x,
        point.gradient,
        surface.values(x),
        loglik,
        penalised,
        done.steps,
        found.ess,
        done.excess + found.rank,
        found.rank,
        status,
    )


def criteria(optimum: Optimum) -> tuple[Array, Array]:
    """AIC and BIC, which count the diffuse states among the parameters (DK 7.4)."""
    xp = module_of(optimum.loglik)
    count = (optimum.x.shape[-1] + optimum.diffuse).astype(optimum.loglik.dtype)
    size = xp.log(xp.maximum(optimum.observations, 1).astype(count.dtype))
    return 2 * (count - optimum.loglik), count * size - 2 * optimum.loglik
