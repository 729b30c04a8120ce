"""Search for the optimum of an objective, and judge where the search ended."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon
from .._base.status import Status, first_failure, status_if_not
from .._inference.approximations import Method
from .._inference.evaluation import Evaluation
from .._jax.trees import Tensor, array_module
from .._model.parameters.space import SearchSpace
from .evaluators import Evaluator
from .objective import Calibration
from .search.bfgs import CONVERGED, STALLED, Point
from .search.drivers import ValueAndGrad
from .search.exact import nearly_zero, without_noise
from .search.machine import Search, SearchState
from .search.optimizers import BfgsStepper, OptaxStepper, Optimizer, Stepper

# The statuses of a fit that is still worth returning.
USABLE = (Status.OK, Status.EXACT_FIT, Status.NOT_CONVERGED)

# `run_traced` or `run_on_host`.
Driver: TypeAlias = Callable[[Search, ValueAndGrad], SearchState]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SearchOptions:
    """How hard to search, as in `Search`. `optimizer` is from optax, or None for BFGS."""

    starts: int
    chosen: int
    try_boundaries: bool
    max_steps: Tensor
    optimizer: Optimizer | None = dataclasses.field(metadata={"static": True})


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        calibration: What gives x its meaning.
        gradient: Of minus `penalised`, also in the frozen coordinates.
        values: The parameters at x.
        penalised: What the search maximised.
        observations: How many values of y carry information.
        diffuse: How many of those went to determining diffuse states.
        outcome: How the best descent ended, as in `Descent`.
        exact_series: The series that the model reproduces exactly.
    """

    x: Float[Array, "*batch size"]
    calibration: Calibration
    gradient: Float[Array, "*batch size"]
    values: list[Array]
    loglik: Float[Array, "*batch"]
    penalised: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    ess: Float[Array, "*batch"]
    observations: Int[Array, "*batch"]
    diffuse: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    outcome: Int[Array, "*batch"]
    exact_series: Bool[Array, "*batch p"]

    def criteria(self) -> tuple[Array, Array]:
        """Return AIC and BIC, which count the diffuse states among the parameters (DK 7.4)."""
        xp = array_module(self.loglik)
        count = (self.x.shape[-1] + self.diffuse).astype(self.loglik.dtype)
        log_size = xp.log(xp.maximum(self.observations, 1).astype(count.dtype))
        return 2 * (count - self.loglik), count * log_size - 2 * self.loglik


def find_optimum(evaluator: Evaluator, options: SearchOptions, driver: Driver) -> Optimum:
    """Maximise the likelihood without draws, and from there with them if it has any."""
    method = evaluator.method
    rough = method.without_draws()
    search = _search(evaluator, options, rough)
    state = driver(search, functools.partial(evaluator.value_and_grad, method=rough))
    if method.draws:
        space = evaluator.space
        # The importance-sampling likelihood has kinks on the boundary, far below its own error.
        search = _search(evaluator, options, method)._replace(
            space=space.starting_at(space.off_folds(state.best.point.x)),
            starts=1,
            chosen=1,
            restart=False,
            try_boundaries=False,
            tolerance=epsilon(space.start) ** 0.35,
        )
        sampled = driver(search, functools.partial(evaluator.value_and_grad, method=method))
        state = sampled._replace(steps=state.steps + sampled.steps)
    return _optimum(evaluator, state)


def _search(evaluator: Evaluator, options: SearchOptions, method: Method) -> Search:
    space = evaluator.space
    stepper: Stepper = BfgsStepper()
    if options.optimizer is not None and space.start.size:
        update = functools.partial(evaluator.optax_update, options.optimizer, method)
        stepper = OptaxStepper(options.optimizer, update)
    return Search(
        space=space,
        stepper=stepper,
        blank=evaluator.blank(),
        starts=options.starts,
        chosen=options.chosen,
        restart=True,
        try_boundaries=options.try_boundaries,
        max_steps=options.max_steps,
        tolerance=epsilon(space.start) ** 0.6,
    )


def _optimum(evaluator: Evaluator, state: SearchState) -> Optimum:
    """Judge the best point of a search that has ended."""
    point = state.best.point
    evaluation: Evaluation = point.extra
    xp = array_module(point.x)
    has_residuals = (state.observations > state.rank) | (len(point.x) == 0)
    at_unit_root = evaluator.space.presses_on_unit_root(point.x, point.gradient)
    outcome = state.best.outcome
    outcome = xp.where(at_unit_root & (outcome == CONVERGED), STALLED, outcome).astype(np.int32)

    # These variances stay positive, because the filter lost its accuracy when they were 0.
    short_of_zero = state.exact.vanishing & (point.x != 0)
    is_infinite = evaluation.residual_dof + evaluation.rank < state.observations
    approached = _nearly_exact_series(evaluator.space, point) & (outcome == STALLED)
    approached |= without_noise(evaluator.space, point)
    is_exact = is_infinite | short_of_zero.any() | approached.any()
    exact_series = approached | (is_infinite & evaluation.exact)
    exact_series = xp.where(state.exact.series.any(), state.exact.series | approached, exact_series)
    status = first_failure(
        evaluation.status,
        status_if_not(has_residuals, Status.TOO_FEW_OBSERVATIONS),
        status_if_not(~is_exact, Status.EXACT_FIT),
        status_if_not(outcome == CONVERGED, Status.NOT_CONVERGED),
    )

    usable = (status == np.array(USABLE, np.int32)).any()
    x = xp.where(short_of_zero, nearly_zero(point.x), point.x)
    x = xp.where(usable, x, xp.nan)
    loglik = xp.where(usable, evaluator.objective.reported_loglik(evaluation), xp.nan)
    loglik = xp.where(status == Status.EXACT_FIT.value, xp.inf, loglik)
    return Optimum(
        x=x,
        calibration=evaluator.calibration,
        gradient=point.gradient,
        values=evaluator.describe(x).values,
        loglik=loglik,
        penalised=xp.where(xp.isfinite(loglik), -point.value, loglik),
        steps=state.steps,
        ess=evaluation.ess,
        observations=state.observations,
        diffuse=evaluation.rank,
        status=status,
        outcome=outcome,
        exact_series=exact_series,
    )


def _nearly_exact_series(space: SearchSpace, point: Point) -> Bool[Array, " p"]:
    """Mark the series that a stalled search was about to reproduce exactly.

    It cannot get all the way if that takes one precise value of a parameter, as a straight line
    does of a Box-Cox power, or if a `build` function hides which parameters are variances.
    """
    evaluation: Evaluation = point.extra
    eps = epsilon(point.x)
    # Data that vary little about a large mean have small errors too, but ordinary variances.
    has_variance = ((abs(point.x) > eps**0.25) & space.variances)[None] & space.concerns
    is_close = (evaluation.misfit <= eps**0.65) & ~has_variance.any(axis=1)
    # A series with a single observation is always reproduced, and is not why others stall.
    return is_close & (~evaluation.exact | is_close.all())
