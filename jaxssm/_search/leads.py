"""The points from which a search may go on: its first ones, and those beyond an optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.trees import Tensor, module_of
from .bfgs import CONVERGED, Point, Search
from .terrain import AR, FACTOR, FOLD, LOG, MA, PIVOT, SINE, Terrain

# A model with more coordinates only has its way back inside checked.
_MOST_PROBED = 12


class Leads(NamedTuple):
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


def _table(x: Tensor, unseen: Tensor, certain: Tensor, runs: int, rows: int) -> Leads:
    xp, rest = module_of(x), (0, rows - len(x))
    scores = xp.where(xp.pad(certain, rest), -np.inf, np.inf).astype(x.dtype)
    return Leads(
        xp.pad(x, (rest, (0, 0))), xp.pad(unseen, rest), scores, xp.asarray(runs, np.int32)
    )


def first_leads(terrain: Terrain, starts: int, chosen: int) -> Leads:
    """The candidates, of which the best are `chosen`, and other points to make up the `starts`."""
    xp, (count, size) = module_of(terrain.candidates), terrain.candidates.shape
    x = xp.concatenate([terrain.candidates, terrain.around(starts - min(chosen, count))])
    unseen = (np.arange(len(x)) < count) & (count > 1 or _scaled(terrain).any())
    return _table(x, unseen, ~unseen, starts, max(len(x), 1 + size * (size <= _MOST_PROBED)))


def only(x: Float[Tensor, " size"], wanted: Array, rows: int) -> Leads:
    """One search from x, if it is wanted."""
    return _table(x[None], np.zeros(1, bool), wanted[None], 1, rows)


def _scaled(terrain: Terrain) -> Bool[np.ndarray, " size"]:
    return terrain.variances & terrain.guessed & terrain.having(FOLD, PIVOT, FACTOR)


def rescaled(terrain: Terrain, point: Point) -> tuple[Float[Array, " size"], Float[Array, ""]]:
    """A point with its variances multiplied by the best common factor, and the value there.

    The gradient gives the sum of squared innovations, and so the factor (DK 2.10.2). It is exact
    for a Gaussian model whose variances all move, and cautious if some are fixed.
    """
    x, scaled = point.x, _scaled(terrain)
    if point.extra.mode is not None or not scaled.any():
        return x, point.value
    xp, fold = module_of(x), terrain.having(FOLD)
    count = xp.maximum(point.extra.excess, 1).astype(x.dtype)
    slope = xp.sum(xp.where(scaled, point.gradient * xp.where(fold, xp.tanh(x), x), 0))
    factor = xp.maximum(1 - slope / count, 1e-4)
    moved = xp.sqrt(factor) * xp.where(fold, xp.sinh(x), x)
    value = point.value + count * (1 - factor + xp.log(factor)) / 2
    return xp.where(scaled, xp.where(fold, xp.arcsinh(moved), moved), x), value


def further_leads(terrain: Terrain, best: Search, widely: bool, rows: int) -> Leads:
    """The way back inside from where a map is flat, and the far side of each edge.

    A map is flat at its bounds, so a search may stop there although the likelihood rises inward.
    And the likelihood often has one optimum with a variance at 0, or an MA root at 1, and another
    without.
    """
    x, gradient, movable = best.point.x, best.point.gradient, ~terrain.frozen
    xp, start, room = module_of(x), terrain.start, terrain.room(x)
    low, side = terrain.folded & (abs(x) < 0.01), xp.where(x < 0, -1, 1).astype(x.dtype)
    rising = low & (x * gradient < 0)
    stuck = rising | terrain.having(SINE, MA) & (room < 0.1)
    stuck |= terrain.having(AR, LOG) & (abs(x) > 3)
    inside = xp.where(terrain.having(MA), xp.sign(xp.sin(x)) * 0.7, start)
    inside = xp.where(terrain.having(AR), side * 1.5, inside)
    points, stuck = xp.where(stuck & movable, inside, x)[None], (stuck & movable).any()
    usable, probed = best.outcome == CONVERGED, xp.zeros(0, bool)
    if widely and len(x) <= _MOST_PROBED:
        across = xp.where(low, start, 1e-3 * start)
        across = xp.where(terrain.having(MA), xp.sign(xp.sin(x)) * 1.45, across)
        probed = terrain.variances & terrain.folded & ~rising | terrain.having(MA) & (room >= 0.1)
        probed &= terrain.guessed & usable & (terrain.having(MA) | (terrain.variances.sum() > 1))
        points = xp.concatenate(
            [points, xp.where(np.eye(len(x), dtype=bool), across[None], x[None])]
        )
    first = np.arange(len(points)) == 0
    return _table(points, xp.pad(probed, (1, 0)), first & stuck & usable, 3, rows)
