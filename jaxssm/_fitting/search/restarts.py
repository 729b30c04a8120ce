"""The points from which a search may descend: its first ones, and those beyond an optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.trees import Tensor, array_module
from ..._model.parameters.space import Coordinate, SearchSpace
from .bfgs import CONVERGED, Descent, Point

# With more coordinates than this, the far side of each bound is not tried.
_MOST_PROBED = 12
# A folded coordinate below this is on its bound.
_ON_BOUND = 0.01
# A variance is tried at 0 if that lies within so many standard errors.
_NEAR = 3
# A restart's log-likelihood may lie so far below the best.
_MARGIN = 2.0
# At most so many descents follow from the restarts of one round.
_DESCENTS_A_ROUND = 3


class Restarts(NamedTuple):
    """A table of points. Those to be screened get one evaluation, and the best then a descent.

    Attributes:
        unscreened: The rows that are still to be evaluated.
        scores: The value expected of each. A descent takes the lowest, and never plus infinity.
        descents: How many more descents to make from this table.
    """

    x: Float[Array, "rows size"]
    unscreened: Bool[Array, " rows"]
    scores: Float[Array, " rows"]
    descents: Int[Array, ""]

    @property
    def screening(self) -> Bool[Array, ""]:
        """Whether the next row is only to be evaluated."""
        return self.unscreened.any()

    @property
    def pending(self) -> Bool[Array, ""]:
        """Whether there is anything left to do."""
        return self.screening | ((self.descents > 0) & (self.scores < np.inf).any())

    @property
    def next_row(self) -> Int[Array, ""]:
        """The row to screen, or else the one to descend from."""
        xp = array_module(self.x)
        return xp.where(self.screening, xp.argmax(self.unscreened), xp.argmin(self.scores))


def _table(x: Tensor, *, screen: Tensor, descend: Tensor, descents: int, rows: int) -> Restarts:
    """Pad a table to so many rows. Those marked in `descend` get a descent without screening."""
    xp = array_module(x)
    padding = (0, rows - len(x))
    return Restarts(
        x=xp.pad(x, (padding, (0, 0))),
        unscreened=xp.pad(screen, padding),
        scores=xp.where(xp.pad(descend, padding), -np.inf, np.inf).astype(x.dtype),
        descents=xp.asarray(descents, np.int32),
    )


def first_restarts(space: SearchSpace, starts: int, chosen: int) -> Restarts:
    """Tabulate the candidates, of which the best are `chosen`, and more points to make `starts`."""
    count, size = space.candidates.shape
    others = space.around_start(starts - min(chosen, count))
    x = array_module(space.candidates).concatenate([space.candidates, others])
    # A lone candidate is screened only to be rescaled.
    screen = (np.arange(len(x)) < count) & (count > 1 or _rescalable(space).any())
    later_rows = 1 + size if size <= _MOST_PROBED else 1
    return _table(x, screen=screen, descend=~screen, descents=starts, rows=max(len(x), later_rows))


def single_restart(x: Float[Tensor, " size"], wanted: Array, rows: int) -> Restarts:
    """Tabulate one descent from x, or none if it is not wanted."""
    return _table(x[None], screen=np.zeros(1, bool), descend=wanted[None], descents=1, rows=rows)


def single_evaluation(x: Float[Tensor, " size"], rows: int) -> Restarts:
    """Tabulate one evaluation at x, from which no descent follows."""
    screen = np.ones(1, bool)
    return _table(x[None], screen=screen, descend=~screen, descents=0, rows=rows)


def _rescalable(space: SearchSpace) -> Bool[np.ndarray, " size"]:
    kinds = Coordinate.ONE_BOUND, Coordinate.PIVOT, Coordinate.FACTOR
    return space.variances & space.guessed & space.of_kind(*kinds)


def rescaled(space: SearchSpace, point: Point) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """Multiply all guessed variances by the best common factor, and predict the value there.

    The gradient gives the sum of squared innovations, and so the factor (DK 2.10.2). It is exact
    for a Gaussian model whose variances all move, and cautious if some are fixed.
    """
    x = point.x
    moving = _rescalable(space)
    if point.extra.mode is not None or not moving.any():
        return x, point.value
    xp = array_module(x)
    by_sinh = space.of_kind(Coordinate.ONE_BOUND)
    count = xp.maximum(point.extra.residual_dof, 1).astype(x.dtype)
    slope = xp.sum(xp.where(moving, point.gradient * xp.where(by_sinh, xp.tanh(x), x), 0))
    factor = xp.maximum(1 - slope / count, 1e-4)
    deviations = xp.sqrt(factor) * xp.where(by_sinh, xp.sinh(x), x)
    moved = xp.where(by_sinh, xp.arcsinh(deviations), deviations)
    value = point.value + count * (1 - factor + xp.log(factor)) / 2
    return xp.where(moving, moved, x), value


def further_restarts(
    space: SearchSpace, best: Descent, try_boundaries: bool, rows: int
) -> Restarts:
    """Propose restarts beyond an optimum.

    The first moves stalled parameters off their bounds. With `try_boundaries`, the others try each
    small variance both at 0 and away from it, and each MA root on the unit circle.
    """
    xp = array_module(best.point.x)
    converged = best.outcome == CONVERGED
    stalled, inside = _stalled_on_bounds(space, best.point)
    x = xp.where(stalled, inside, best.point.x)[None]
    screen = xp.zeros(1, bool)
    if try_boundaries and x.size <= _MOST_PROBED:
        worth_trying, points = _across_boundaries(space, best)
        x = xp.concatenate([x, points])
        screen = xp.pad(worth_trying & ~stalled & converged, (1, 0))
    descend = (np.arange(len(x)) == 0) & stalled.any() & converged
    return _table(x, screen=screen, descend=descend, descents=_DESCENTS_A_ROUND, rows=rows)


def _stalled_on_bounds(
    space: SearchSpace, point: Point
) -> tuple[Bool[Array, " size"], Float[Array, " size"]]:
    """Mark the coordinates that may have stopped only because their map is flat.

    Returns:
        Those marks, and for each coordinate a place further inside to try again from.
    """
    x = point.x
    xp = array_module(x)
    stalled = space.folded & (abs(x) < _ON_BOUND) & (x * point.gradient < 0)
    stalled |= space.of_kind(Coordinate.TWO_BOUNDS, Coordinate.MA) & (space.room(x) < 0.1)
    stalled |= space.of_kind(Coordinate.AR, Coordinate.LOG) & (abs(x) > 3)
    inside = xp.where(space.of_kind(Coordinate.MA), 0.7 * xp.sign(xp.sin(x)), space.start)
    inside = xp.where(space.of_kind(Coordinate.AR), 1.5 * xp.sign(x), inside)
    return stalled & ~space.frozen, inside


def _across_boundaries(
    space: SearchSpace, best: Descent
) -> tuple[Bool[Array, " size"], Float[Array, "size size"]]:
    """For each coordinate, return whether to try it on or off its bound, and a point that does.

    The likelihood often has one optimum with a variance at 0, or an MA root at 1, and another
    without.
    """
    x = best.point.x
    xp = array_module(x)
    own = np.eye(len(x), dtype=bool)
    on_bound = space.folded & (abs(x) < _ON_BOUND)
    is_ma = space.of_kind(Coordinate.MA)

    # A variance at 0 is raised as in the candidate that has it highest.
    highest = space.candidates[xp.argmax(space.candidates, axis=0)]
    goes_along = (highest != space.start[None]) & (space.variances & ~on_bound)[None]
    raised = xp.where(own | goes_along, highest, x[None])

    # Any other is lowered, and the other coordinates follow by the estimate of the Hessian.
    near_bound = xp.where(is_ma, 1.45 * xp.sign(xp.sin(x)), 1e-3 * space.start)
    step_to_bound = xp.where(is_ma, 0, -xp.tanh(x) / 2)
    variances = best.inverse_hessian.diagonal()
    pull = step_to_bound / xp.where(variances > 0, variances, 1)
    lowered = xp.where(own, near_bound[None], x[None] + best.inverse_hessian * pull[:, None])

    is_near = on_bound | (step_to_bound**2 < _NEAR**2 * variances)
    small_variance = space.variances & space.folded & (space.variances.sum() > 1) & is_near
    return (small_variance | is_ma) & space.guessed, xp.where(on_bound[:, None], raised, lowered)


def may_lead_elsewhere(
    space: SearchSpace, point: Point, score: Array, best: Point
) -> Bool[Array, ""]:
    """Return whether a point beats the best, or nearly does and has no slope back to it."""
    x = point.x
    xp = array_module(x)
    away = x - xp.where(space.folded, xp.sign(x) * abs(best.x), best.x)
    # Near a fold the slope vanishes, so there it is measured in the square.
    nearer_fold = space.folded & (abs(x) < abs(best.x)) & (x != 0)
    away = xp.where(nearer_fold, (x**2 - best.x**2) / xp.where(nearer_fold, 2 * x, 1), away)
    levels_off = xp.sum(point.gradient * away) < 0.5 * (point.value - best.value)
    return (score < best.value) | ((score < best.value + _MARGIN) & levels_off)
