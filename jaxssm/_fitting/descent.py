"""BFGS from several starts, and the step onto the boundary, as one loop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.loops import repeat
from .._base.trees import Tensor, module_of
from .._families.family import Cells
from .._nongaussian.laplace import Evaluation
from . import bfgs
from .bfgs import Point, Search, select
from .objective import Terrain


class Progress(NamedTuple):
    """The search that is running, and the best that has ended."""

    stage: Array
    current: Search
    best: Search
    excess: Array
    steps: Array


def minimise(
    evaluate: Callable[[Array, Cells | None], Point],
    starts: Float[Array, "starts size"],
    blank: Evaluation,
    terrain: Terrain,
    max_steps: Tensor,
    tolerance: float,
) -> Progress:
    """BFGS from each start, and once more from the best with what is nearly 0 set to 0.

    All of it is one loop around one call of `evaluate`.
    """
    xp, count, size = module_of(starts), len(starts), terrain.size
    inverse = xp.diag(~terrain.frozen) * xp.minimum(10 / size, 1)

    def step(progress: Progress) -> Progress:
        stage, search, best, excess, steps = progress
        new = evaluate(search.trial, search.point.extra.mode)
        opening = (stage == 0) & (search.trials < 0)
        excess = xp.where(opening, new.extra.excess, excess)
        search = bfgs.advance(search, new, size, tolerance, terrain.frozen)
        # Data that are fitted exactly want every variance at 0. There the likelihood may be
        # infinite, which shows as observations that have become redundant.
        exact = opening & new.extra.exact & (terrain.variances & ~terrain.frozen).any()
        unbounded = (search.point.extra.status == 0) & (search.point.extra.excess < excess)
        ended = (search.outcome != bfgs.RUNNING) | (search.steps >= max_steps)
        ended |= exact | unbounded | (excess <= 0)
        # The search on the boundary wins a tie, but must not lose a convergence.
        slack = xp.where(
            (stage == count) & (search.outcome == bfgs.CONVERGED), 10 * tolerance, -tolerance
        )
        better = (stage == 0) | unbounded | (search.point.value <= best.point.value + slack)
        better |= (best.outcome == bfgs.FAILED) & (search.outcome != bfgs.FAILED)
        best = select(ended & better, search, best)

        x = best.point.x
        zero = terrain.folded & (x != 0) & (x**2 < 1e3 * tolerance * best.inverse.diagonal())
        zero = xp.where(exact, terrain.variances, zero & (best.outcome == bfgs.CONVERGED))
        zero &= ~terrain.frozen
        kept = ~zero[:, None] & ~zero[None, :] | np.eye(len(x), dtype=bool)
        boundary = bfgs.begin(
            xp.where(zero, 0, x), xp.where(kept, best.inverse, 0), best.point.extra
        )
        following = xp.where(exact, count, stage + 1)
        following += (following == count) & ~zero.any()
        following = xp.where(
            unbounded | (excess <= 0) & (new.extra.status == 0), count + 1, following
        )
        again = bfgs.begin(starts[xp.minimum(following, count - 1)], inverse, blank)
        return Progress(
            xp.where(ended, following, stage).astype(np.int32),
            select(ended, select(following == count, boundary, again), search),
            best,
            excess,
            steps + xp.where(ended, search.steps, 0),
        )

    first, zero = bfgs.begin(starts[0], inverse, blank), xp.zeros((), np.int32)
    return repeat(lambda p: p.stage <= count, step, Progress(zero, first, first, zero, zero))
