"""Fit a batch in which some parameters are common to all series.

BFGS runs on the common parameters alone. Each of its evaluations fits every series' own
parameters, so the cost is linear in the batch, and the gradient of that profile likelihood is
the sum of the series' gradients at their optima.
"""

from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._base.status import Status
from .._fitting.objective import Guesses, Objective, Pooling, Task
from .._fitting.optimum import Optimum, Settings, search
from .._fitting.search import bfgs
from .._fitting.uncertainty import hessian
from .._inference.footprint import peak_bytes
from .._jax.control import in_any_mode
from .._jax.trees import Tensor, replace
from .._model.assembly import AssembledModel, assemble
from .chunks import Schedule, gather

# What belongs to one series of a batch, or with a leading axis to all of them.
Item: TypeAlias = dict[str, PyTree]


def own_task(task: Task, item: Item) -> Task:
    """The task of one series of a batch."""
    pooling = task.pooling
    if pooling is not None:
        pooling = replace(pooling, start=item.get("start"), curvature=item.get("curvature"))
    return replace(
        task, y=item["y"], length=item["length"], patches=item["patches"], pooling=pooling
    )


def fit_one(shared: tuple[Task, Settings], item: Item) -> Optimum:
    """The search for one series of a batch."""
    return search(Objective(own_task(shared[0], item)), shared[1])


def _guesses(task: Task, item: Item) -> Guesses:
    return Objective(own_task(task, item)).guesses


def _beginning(task: Task, item: Item) -> tuple[Array, Array, Array]:
    space = Objective(own_task(task, item)).space
    return space.start, jnp.asarray(space.frozen), jnp.asarray(space.folded)


def with_common(task: Task, common: tuple[bool, ...], items: Item, schedule: Schedule) -> Task:
    """The task with common parameters, on a scale that is typical of all series."""
    if task.built:
        return replace(task, pooling=Pooling(common))
    guesses = jax.tree.map(
        lambda x: np.nanmedian(x, axis=0), gather(_guesses, task, items, schedule)
    )
    kept: list[tuple[ArrayLike, ArrayLike] | None] = [
        (np.asarray(guess[0]), np.asarray(guess[1])) if flag else None
        for guess, flag in zip(guesses, common, strict=True)
    ]
    return replace(task, pooling=Pooling(common, kept))


def _takes_part(status: Tensor) -> np.ndarray:
    return np.isin(status, (Status.OK, Status.NOT_CONVERGED))


def fit_pooled(
    task: Task, settings: Settings, items: Item, schedule: Schedule
) -> tuple[Optimum, bool]:
    """The optimum of every series, and whether the search was interrupted."""
    first, frozen, folded = gather(_beginning, task, items, schedule)
    frozen, folded = frozen[0], folded[0]

    def fit_all(common: Tensor, start: Tensor) -> Optimum:
        start = np.where(np.isnan(start), first, start)
        start = np.where(folded & (abs(start) < 0.02), 0.02, start)
        start[:, frozen] = common
        return gather(fit_one, (task, settings), {**items, "start": start}, schedule)

    common = first[0, frozen]
    best = found = fit_all(common, first)
    used, eps = _takes_part(best.status), float(np.finfo(first.dtype).eps)
    size = np.asarray(max(best.observations[used].sum(), 1), first.dtype)
    state, tolerance = (
        bfgs.begin(common, np.eye(len(common), dtype=first.dtype) * 10 / size, None),
        eps**0.45,
    )
    try:
        while True:
            value, gradient = (
                -found.penalised[used].sum(),
                found.gradient[used][:, frozen].sum(axis=0),
            )
            point = bfgs.Point(state.trial, value, gradient, None)
            with np.errstate(all="ignore"):
                state = bfgs.advance(state, point, size, tolerance, np.zeros(len(common), bool))
            best = found if np.array_equal(state.point.x, point.x) else best
            if state.outcome != bfgs.RUNNING or state.steps >= settings.max_steps:
                break
            found = fit_all(state.trial, best.x)
        common = np.asarray(state.point.x)
        zero = folded[frozen] & (common**2 < 1e3 * tolerance * np.diag(state.inverse))
        if zero.any():
            found = fit_all(np.where(zero, 0, common), best.x)
            best = (
                found
                if -found.penalised[used].sum() <= state.point.value + 10 * tolerance
                else best
            )
    except KeyboardInterrupt:
        return _unconverged(best), True
    return (best if state.outcome == bfgs.CONVERGED else _unconverged(best)), False


def _unconverged(optimum: Optimum) -> Optimum:
    status = np.where(optimum.status == Status.OK, Status.NOT_CONVERGED, optimum.status)
    return optimum._replace(status=cast(Array, status.astype(np.int32)))


def _curvature(task: Task, item: Item) -> tuple[Array, Array]:
    objective = Objective(own_task(task, item))
    return hessian(objective, item["x"]), jnp.asarray(objective.space.frozen)


def borrowed_curvature(task: Task, optimum: Optimum, items: Item, schedule: Schedule) -> np.ndarray:
    """For each series, the curvature in the common parameters that all the others supply."""
    H, frozen = gather(_curvature, task, {**items, "x": optimum.x}, schedule)
    common, own = np.flatnonzero(frozen[0]), np.flatnonzero(~frozen[0])
    H = np.where(_takes_part(optimum.status)[:, None, None], H, 0)
    cross = H[:, common[:, None], own]
    inverse = np.linalg.pinv(H[:, own[:, None], own], hermitian=True)
    profile = H[:, common[:, None], common] - cross @ inverse @ cross.swapaxes(1, 2)
    result = np.zeros_like(H)
    result[:, common[:, None], common] = profile.sum(axis=0) - profile
    return result


def outline(task: Task) -> AssembledModel:
    """The shapes of a task's resolved model."""

    def at_start(task: Task) -> AssembledModel:
        objective = Objective(task)
        return assemble(objective.model(objective.values(objective.space.start)), objective.y)

    return eqx.filter_eval_shape(in_any_mode(at_start), task)


def footprint(task: Task) -> int:
    """Roughly how many bytes a fit takes, or anything that is derived from one."""
    return peak_bytes(outline(task), task.method.draws)
