"""Fit a batch in which some parameters are common to all series.

BFGS runs on the pooled parameters alone. Each of its evaluations fits every series' own
parameters, so the cost is linear in the batch, and the gradient of that profile likelihood is
the sum of the series' gradients at their optima.
"""

import dataclasses
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import epsilon
from .._base.status import Status
from .._fitting.objective import Objective
from .._fitting.optimum import Optimum
from .._fitting.search import bfgs
from .._fitting.search.bfgs import CONVERGED, RUNNING, Point
from .._inference.engines import Engine
from .._jax.control import in_any_mode
from .._jax.trees import Tensor
from .._model.from_function import example_of
from .._model.parameters.space import SearchSpace
from .chunks import Schedule, map_series
from .per_series import calibrate_series, hessian_of_series, refit_series
from .runner import BatchProblem


def fit_pooled(problem: BatchProblem, engine: Engine, schedule: Schedule) -> tuple[Optimum, bool]:
    """Return the optimum of every series, and whether Ctrl-C cut the search short."""
    scales, first_starts, space = _common_coordinates(problem, engine, schedule)
    pooled = space.frozen

    def fit_all(common: Tensor, starts: Tensor) -> Optimum:
        """Fit each series' own parameters, from these starts or else its first one."""
        own = np.array(space.off_folds(np.where(np.isnan(starts), first_starts, starts)))
        own[:, pooled] = common
        shared = problem.objective, engine, problem.options
        return map_series(refit_series, shared, (problem.series, scales, own), schedule)

    start = space.start[pooled]
    best = latest = fit_all(start, first_starts)
    taking_part = _takes_part(best.status)

    def total(optima: Optimum) -> Array:
        return -optima.penalised[taking_part].sum()

    observations = np.asarray(max(best.observations[taking_part].sum(), 1), start.dtype)
    tolerance = epsilon(start) ** 0.45
    none_frozen = np.zeros(len(start), bool)
    descent = bfgs.begin(start, np.eye(len(start), dtype=start.dtype) * 10 / observations, None)
    try:
        while True:
            gradient = latest.gradient[taking_part][:, pooled].sum(axis=0)
            point = Point(descent.trial, total(latest), gradient, None)
            with np.errstate(all="ignore"):
                descent = bfgs.advance(descent, point, observations, tolerance, none_frozen)
            if np.array_equal(descent.point.x, point.x):
                best = latest
            if descent.outcome != RUNNING or descent.steps >= problem.options.max_steps:
                break
            latest = fit_all(descent.trial, best.x)

        to_zero = space.folded[pooled] & bfgs.cannot_tell_from_zero(descent, tolerance)
        if to_zero.any():
            on_bounds = fit_all(np.where(to_zero, 0, descent.point.x), best.x)
            if total(on_bounds) <= descent.point.value + 10 * tolerance:
                best = on_bounds
    except KeyboardInterrupt:
        return _as_unconverged(best), True
    return (best if descent.outcome == CONVERGED else _as_unconverged(best)), False


def _common_coordinates(
    problem: BatchProblem, engine: Engine, schedule: Schedule
) -> tuple[PyTree, Tensor, SearchSpace]:
    """Give the pooled parameters scales that are typical of all series.

    Returns:
        The scales and the start of each series, and the coordinates of the first one.
    """
    quiet = dataclasses.replace(schedule, progress=False)
    shared = problem.objective, engine
    alone, _ = map_series(calibrate_series, shared, (problem.series, None), quiet)
    scales = problem.objective.unknowns.pooled_scales(alone.scales)
    _, spaces = map_series(calibrate_series, shared, (problem.series, scales), quiet)
    return scales, spaces.candidates[:, 0], jax.tree.map(lambda x: x[0], spaces)


def _takes_part(status: Tensor) -> np.ndarray:
    return np.isin(status, (Status.OK, Status.NOT_CONVERGED))


def _as_unconverged(optima: Optimum) -> Optimum:
    status = np.where(optima.status == Status.OK, Status.NOT_CONVERGED, optima.status)
    return optima._replace(status=cast(Array, status.astype(np.int32)))


def borrowed_curvature(
    problem: BatchProblem, engine: Engine, optima: Optimum, schedule: Schedule
) -> Float[np.ndarray, "batch size size"]:
    """Return, for each series, the curvature in the pooled parameters that the others supply."""
    hessians = map_series(
        hessian_of_series, (problem.objective, engine), (problem.series, optima), schedule
    )
    H = np.where(_takes_part(optima.status)[:, None, None], hessians, 0)
    objective = problem.longest
    is_pooled = _pooled_coordinates(objective)
    pooled = np.flatnonzero(is_pooled)
    own = np.flatnonzero(~is_pooled)

    # The Schur complement is the curvature once a series' own parameters are profiled out.
    cross = H[:, pooled[:, None], own]
    inverse = np.linalg.pinv(H[:, own[:, None], own], hermitian=True)
    profile = H[:, pooled[:, None], pooled] - cross @ inverse @ cross.swapaxes(1, 2)
    borrowed = np.zeros_like(H)
    borrowed[:, pooled[:, None], pooled] = profile.sum(axis=0) - profile
    return borrowed


def _pooled_coordinates(objective: Objective) -> Bool[np.ndarray, " size"]:
    """Mark the coordinates of the pooled parameters. They are constants, so nothing is compiled."""

    @in_any_mode
    def frozen(objective: Objective) -> np.ndarray:
        return objective.unknowns.calibrate(objective.data)[1].frozen

    return example_of(frozen, objective)
