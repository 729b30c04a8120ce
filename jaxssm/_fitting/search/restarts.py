"""The points from which a search may go on: its first ones, and those beyond an optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._jax.trees import Tensor, module_of
from ..._model.parameters.space import AR, FACTOR, FOLD, LOG, MA, PIVOT, SINE, SearchSpace
from .bfgs import CONVERGED, Point, Search

# A model with more coordinates only has its way back inside checked.
_MOST_PROBED = 12
# A folded coordinate below this is on its edge.
_LOW = 0.01
# A variance is tried at 0 if that lies within so many standard errors.
_NEAR = 3
# How far below the best a lead's log-likelihood may be.
_MARGIN = 2.0


class Restarts(NamedTuple):
    """A table of starts.

    Attributes:
        unseen: The rows that are still to be evaluated.
        scores: The value expected of each. A search takes the lowest, and never an infinite one.
        runs: How many more searches to make from this table.
    """

    x: Float[Array, "rows size"]
    unseen: Bool[Array, " rows"]
    scores: Float[Array, " rows"]
    runs: Array

    @property
    def pending(self) -> Bool[Array, ""]:
        """Whether there is anything to do."""
        return self.unseen.any() | (self.runs > 0) & (self.scores < np.inf).any()


def _table(x: Tensor, unseen: Tensor, certain: Tensor, runs: int, rows: int) -> Restarts:
    xp, rest = module_of(x), (0, rows - len(x))
    scores = xp.where(xp.pad(certain, rest), -np.inf, np.inf).astype(x.dtype)
    return Restarts(
        xp.pad(x, (rest, (0, 0))), xp.pad(unseen, rest), scores, xp.asarray(runs, np.int32)
    )


def first_leads(space: SearchSpace, starts: int, chosen: int) -> Restarts:
    """The candidates, of which the best are `chosen`, and other points to make up the `starts`."""
    xp, (count, size) = module_of(space.candidates), space.candidates.shape
    x = xp.concatenate([space.candidates, space.around(starts - min(chosen, count))])
    unseen = (np.arange(len(x)) < count) & (count > 1 or _scaled(space).any())
    return _table(x, unseen, ~unseen, starts, max(len(x), 1 + size * (size <= _MOST_PROBED)))


def only(x: Float[Tensor, " size"], wanted: Array, rows: int) -> Restarts:
    """One search from x, if it is wanted."""
    return _table(x[None], np.zeros(1, bool), wanted[None], 1, rows)


def _scaled(space: SearchSpace) -> Bool[np.ndarray, " size"]:
    return space.variances & space.guessed & space.having(FOLD, PIVOT, FACTOR)


def rescaled(space: SearchSpace, point: Point) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """A point with its variances multiplied by the best common factor, and the value there.

    The gradient gives the sum of squared innovations, and so the factor (DK 2.10.2). It is exact
    for a Gaussian model whose variances all move, and cautious if some are fixed.
    """
    x, scaled = point.x, _scaled(space)
    if point.extra.mode is not None or not scaled.any():
        return x, point.value
    xp, fold = module_of(x), space.having(FOLD)
    count = xp.maximum(point.extra.residual_dof, 1).astype(x.dtype)
    slope = xp.sum(xp.where(scaled, point.gradient * xp.where(fold, xp.tanh(x), x), 0))
    factor = xp.maximum(1 - slope / count, 1e-4)
    moved = xp.sqrt(factor) * xp.where(fold, xp.sinh(x), x)
    value = point.value + count * (1 - factor + xp.log(factor)) / 2
    return xp.where(scaled, xp.where(fold, xp.arcsinh(moved), moved), x), value


def further_leads(space: SearchSpace, best: Search, widely: bool, rows: int) -> Restarts:
    """The way back inside from where a map is flat, and the far side of each edge."""
    xp, usable = module_of(best.point.x), best.outcome == CONVERGED
    stuck, inside = _way_inside(space, best.point)
    x, unseen = xp.where(stuck, inside, best.point.x)[None], xp.zeros(1, bool)
    if widely and x.size <= _MOST_PROBED:
        wanted, across = _across_edges(space, best)
        x, unseen = xp.concatenate([x, across]), xp.pad(wanted & ~stuck & usable, (1, 0))
    return _table(x, unseen, (np.arange(len(x)) == 0) & stuck.any() & usable, 3, rows)


def _way_inside(
    space: SearchSpace, point: Point
) -> tuple[Bool[Array, " size"], Float[Array, " size"]]:
    """The coordinates that may have stopped only because their map is flat, and where to retry."""
    x, xp = point.x, module_of(point.x)
    stuck = space.folded & (abs(x) < _LOW) & (x * point.gradient < 0)
    stuck |= space.having(SINE, MA) & (space.room(x) < 0.1)
    stuck |= space.having(AR, LOG) & (abs(x) > 3)
    inside = xp.where(space.having(MA), 0.7 * xp.sign(xp.sin(x)), space.start)
    return stuck & ~space.frozen, xp.where(space.having(AR), 1.5 * xp.sign(x), inside)


def _across_edges(
    space: SearchSpace, best: Search
) -> tuple[Bool[Array, " size"], Float[Array, "size size"]]:
    """For each coordinate, whether to try the other side of its edge, and a point there.

    The likelihood often has one optimum with a variance at 0, or an MA root at 1, and another
    without. A variance is raised as in the candidate that has it highest. As one is lowered,
    the other coordinates follow by the estimate of the Hessian.
    """
    x, xp, start = best.point.x, module_of(best.point.x), space.start
    low, ma = space.folded & (abs(x) < _LOW), space.having(MA)
    own, variances = np.eye(len(x), dtype=bool), best.inverse.diagonal()
    highest = space.candidates[xp.argmax(space.candidates, axis=0)]
    changed = own | (highest != start[None]) & (space.variances & ~low)[None]
    edge = xp.where(ma, 1.45 * xp.sign(xp.sin(x)), 1e-3 * start)
    # To first order, this is the step to the edge.
    step = xp.where(ma, 0, -xp.tanh(x) / 2)
    followed = x[None] + best.inverse * (step / xp.where(variances > 0, variances, 1))[:, None]
    points = xp.where(
        low[:, None], xp.where(changed, highest, x[None]), xp.where(own, edge[None], followed)
    )
    near = low | (step**2 < _NEAR**2 * variances)
    wanted = space.variances & space.folded & (space.variances.sum() > 1) & near
    return (wanted | ma) & space.guessed, points


def is_apart(space: SearchSpace, point: Point, score: Array, best: Point) -> Bool[Array, ""]:
    """Whether a lead is higher than the best, or nearly so and does not slope towards it."""
    x, xp = point.x, module_of(point.x)
    away = x - xp.where(space.folded, xp.sign(x) * abs(best.x), best.x)
    # Near a fold the slope vanishes, so there it is measured in the square.
    nearer = space.folded & (abs(x) < abs(best.x)) & (x != 0)
    away = xp.where(nearer, (x**2 - best.x**2) / xp.where(nearer, 2 * x, 1), away)
    level = xp.sum(point.gradient * away) < 0.5 * (point.value - best.value)
    return (score < best.value) | (score < best.value + _MARGIN) & level
