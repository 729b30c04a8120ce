"""One whole search: its starts, its stages and its status. It runs traced, or on the host."""

import dataclasses
import functools
from typing import NamedTuple, cast

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.linalg import epsilon
from .._base.status import Status, first_failure, status_if_not
from .._inference.evaluation import Evaluation, Method
from .._jax.trees import Tensor, module_of
from .._model.parameters.space import SearchSpace
from .objective import Objective, Surface, method_of
from .search import bfgs
from .search.descent import Effort, Progress, minimise, with_bfgs
from .search.optimizers import Optimizer, with_optax


class Settings(eqx.Module):
    """How to search, as in `Effort`. `optimizer` is from optax, or None for BFGS."""

    starts: int
    chosen: int
    widely: bool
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
        marginal: Whether the search took the marginal likelihood unasked.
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
    marginal: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]


def _run(surface: Surface, space: SearchSpace, method: Method, settings: Settings) -> Progress:
    optimizer, eps, steps = settings.optimizer, epsilon(space.start), settings.max_steps
    if optimizer is not None and space.start.size:
        step = functools.partial(cast(Objective, surface).optax_step, method, optimizer)
        descend = with_optax(step, space.size, optimizer)
    else:
        descend = with_bfgs(functools.partial(surface.point, method=method), space)
    effort = Effort(settings.starts, settings.chosen, settings.widely, True, steps, eps**0.6)
    if method.draws:
        # The importance-sampling likelihood has kinks on the boundary, far below its own error.
        effort = Effort(1, 1, False, False, steps, eps**0.35)
    return minimise(descend, surface.blank(), space, effort)


def search(surface: Surface, settings: Settings) -> Optimum:
    """Maximise the likelihood without draws, and from there with them if asked to."""
    space, method = surface.space, method_of(surface)
    xp = module_of(space.candidates)
    done = _run(surface, space, dataclasses.replace(method, draws=0), settings)
    if method.draws:
        x = done.best.point.x
        x = xp.where(space.folded & ~space.frozen & (abs(x) < 0.02), 0.02, x)
        steps, done = done.steps, _run(surface, space.at(x), method, settings)
        done = done._replace(steps=done.steps + steps)
    point, converged = done.best.point, done.best.outcome == bfgs.CONVERGED
    found: Evaluation = point.extra
    status = first_failure(
        found.status,
        status_if_not(
            (done.observations > done.rank) | (len(point.x) == 0), Status.TOO_FEW_OBSERVATIONS
        ),
        status_if_not(found.residual_dof + found.rank >= done.observations, Status.EXACT_FIT),
        status_if_not(converged & ~space.pressed(point.x, point.gradient), Status.NOT_CONVERGED),
    )
    usable = (
        (status == 0) | (status == Status.EXACT_FIT.value) | (status == Status.NOT_CONVERGED.value)
    )
    x = xp.where(usable, point.x, xp.nan)
    value = found.value if surface.task.method.marginal else found.value - found.correction
    loglik = xp.where(status == Status.EXACT_FIT.value, xp.inf, xp.where(usable, value, xp.nan))
    return Optimum(
        x,
        point.gradient,
        surface.values(x),
        loglik,
        xp.where(xp.isfinite(loglik), -point.value, loglik),
        done.steps,
        found.ess,
        done.observations,
        found.rank,
        xp.asarray(False if surface.marginal is None else surface.marginal),
        status,
    )


def criteria(optimum: Optimum) -> tuple[Array, Array]:
    """AIC and BIC, which count the diffuse states among the parameters (DK 7.4)."""
    xp = module_of(optimum.loglik)
    count = (optimum.x.shape[-1] + optimum.diffuse).astype(optimum.loglik.dtype)
    size = xp.log(xp.maximum(optimum.observations, 1).astype(count.dtype))
    return 2 * (count - optimum.loglik), count * size - 2 * optimum.loglik
