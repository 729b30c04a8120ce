"""A search as a series of jobs: look at leads, descend from the best, and settle on the boundary.

All of it is one loop around one call of the objective, so that is compiled once.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._families.quadrature import Cells
from ..._inference.evaluation import Evaluation
from ..._jax.loops import repeat
from ..._jax.trees import Tensor, module_of
from ..._model.parameters.space import FOLD, SearchSpace
from . import bfgs
from .bfgs import CONVERGED, FAILED, POLE, RUNNING, Point, Search, select
from .restarts import Restarts, first_leads, further_leads, is_apart, only, rescaled

# Takes steps while a condition holds, with a tolerance that may depend on the value reached.
Descend: TypeAlias = Callable[
    [Search, Callable[[Search], Array], Callable[[Search], Array]], Search
]

# Leads beyond an optimum are sought at most so often. Then come the boundary, and the end.
_ROUNDS = 3
_LAST = _ROUNDS + 1
# A descent that is not the best so far stops at this predicted gain.
_LOOSE = 1e-4
# The inverse curvature of one series' own parameter, for each of its observations.
_CROWDED = 0.8


class Effort(NamedTuple):
    """How hard to search.

    Attributes:
        starts: How many descents to begin with, of which `chosen` are from the best candidates.
        widely: Look beyond the edges for other optima.
        checked: Check the way back inside.
        tolerance: The predicted gain at which the best descent stops.
    """

    starts: int
    chosen: int
    widely: bool
    checked: bool
    max_steps: Tensor
    tolerance: float


class Progress(NamedTuple):
    """The state between two jobs.

    Attributes:
        before: The best value when this round of leads began.
        observations: The most informative observations that any point had.
        rank: The most diffuse states that the data determined at any point.
    """

    round: Array
    restarts: Restarts
    best: Search
    before: Array
    observations: Array
    rank: Array
    steps: Array


def with_bfgs(evaluate: Callable[[Array, Cells | None], Point], space: SearchSpace) -> Descend:
    """Descents by BFGS."""

    def descend(
        search: Search, going: Callable[[Search], Array], tolerance: Callable[[Search], Array]
    ) -> Search:
        def step(search: Search) -> Search:
            new = evaluate(search.trial, search.point.extra.mode)
            return bfgs.advance(search, new, space.size, tolerance(search), space.frozen)

        return repeat(going, step, search)

    return descend


def minimise(descend: Descend, blank: Evaluation, space: SearchSpace, effort: Effort) -> Progress:
    """Run every job."""
    xp, x = module_of(space.candidates), space.start
    zero, restarts = xp.zeros((), np.int32), first_leads(space, effort.starts, effort.chosen)
    nothing = bfgs.begin(x, _first_inverse(space, x), blank)
    first = Progress(zero, restarts, nothing, nothing.point.value, zero, zero, zero)
    job = functools.partial(_job, descend, nothing, space, effort)
    return repeat(lambda progress: progress.restarts.pending, job, first)


def _first_inverse(space: SearchSpace, x: Float[Array, " size"]) -> Float[Array, "size size"]:
    """A guess at the inverse Hessian. A variance's curvature grows towards its fold."""
    xp = module_of(x)
    near = xp.where(space.variances & space.having(FOLD), xp.maximum(xp.tanh(x) ** 2, 0.1), 1)
    usual = xp.minimum(
        xp.maximum(space.sharing_count * _CROWDED, 10).astype(x.dtype) / space.size, 1
    )
    return xp.diag(~space.frozen * near * usual)


def _degenerate(found: Evaluation, progress: Progress, space: SearchSpace) -> tuple[Array, ...]:
    """Whether the data are fitted exactly, the likelihood is infinite, or it is at a pole.

    Observations become redundant where it is infinite, and diffuse states undetermined at a pole.
    """
    valid = found.status == 0
    exact = valid & found.exact & (space.variances & ~space.frozen).any()
    unbounded = valid & (found.residual_dof + found.rank < progress.observations)
    pole = valid & (found.rank < progress.rank) & ~unbounded & ~space.variances.all()
    return exact & (progress.round < _LAST), unbounded | valid & (found.residual_dof <= 0), pole


def _job(
    descend: Descend, nothing: Search, space: SearchSpace, effort: Effort, progress: Progress
) -> Progress:
    """Look at one lead, or descend from one."""
    xp, restarts, best = module_of(space.candidates), progress.restarts, progress.best
    looking, last = restarts.unseen.any(), progress.round == _LAST
    row = xp.where(looking, xp.argmax(restarts.unseen), xp.argmin(restarts.scores))
    x, own = restarts.x[row], np.arange(len(restarts.x)) == row
    kept = (x != 0)[:, None] & (x != 0)[None, :] | np.eye(len(x), dtype=bool)
    inverse = xp.where(
        last & (best.outcome == CONVERGED), best.inverse * kept, _first_inverse(space, x)
    )
    extra = select(best.point.value < np.inf, best.point.extra, nothing.point.extra)

    def going(search: Search) -> Array:
        exact, hopeless, pole = _degenerate(search.point.extra, progress, space)
        more = ~looking & (search.outcome == RUNNING) & (search.steps < effort.max_steps)
        return (search.trials < 0) | more & ~(exact | hopeless | pole)

    def tolerance(search: Search) -> Array:
        behind = (best.outcome == CONVERGED) & ~last & ~_ahead(search, best, effort.tolerance**0.5)
        return xp.where(behind, max(_LOOSE, effort.tolerance), effort.tolerance).astype(x.dtype)

    search = descend(bfgs.begin(x, inverse, extra), going, tolerance)
    found = search.point.extra
    exact, hopeless, pole = _degenerate(found, progress, space)
    search = search._replace(outcome=xp.where(pole, POLE, search.outcome).astype(np.int32))
    # A point that determines more diffuse states shows that the earlier ones were at a pole.
    wider = (found.status == 0) & (found.rank > progress.rank) & ~space.variances.all()
    better = wider | exact | hopeless | (best.trials < 0)
    better |= ~looking & _better(search, best, last, effort.tolerance)

    moved, score = rescaled(space, search.point)
    promising = looking & ~pole & (search.outcome != FAILED)
    promising &= (progress.round == 0) | is_apart(space, search.point, score, best.point)
    scores = xp.where(wider & (restarts.scores > -np.inf), np.inf, restarts.scores)
    restarts = Restarts(
        xp.where(own[:, None], moved[None], restarts.x),
        restarts.unseen & ~own,
        xp.where(own, xp.where(promising, score, np.inf), scores),
        restarts.runs - (~looking).astype(np.int32),
    )
    valid = found.status == 0
    progress = progress._replace(
        restarts=restarts,
        best=select(better, search, best),
        observations=xp.maximum(progress.observations, valid * (found.residual_dof + found.rank)),
        rank=xp.maximum(progress.rank, valid * found.rank),
        steps=progress.steps + search.steps,
    )
    return _next_round(progress, space, effort, exact, hopeless)


def _ahead(search: Search, best: Search, margin: float) -> Bool[Array, ""]:
    return search.point.value < best.point.value - margin


def _better(search: Search, best: Search, last: Array, tolerance: float) -> Bool[Array, ""]:
    """An optimum gives way only to a clearly higher point, or to its own form on the boundary."""
    xp, margin = module_of(last), tolerance**0.5
    new, old = (xp.where(s.outcome >= POLE, s.outcome, 0) for s in (search, best))
    converged, settled = search.outcome == CONVERGED, best.outcome == CONVERGED
    wins = _ahead(search, best, margin) | ~settled & _ahead(search, best, 0)
    wins |= converged & ~settled & _ahead(search, best, -margin)
    wins |= converged & last & _ahead(search, best, -10 * tolerance)
    return (new < old) | (new == old) & wins


def _next_round(
    progress: Progress, space: SearchSpace, effort: Effort, exact: Array, hopeless: Array
) -> Progress:
    """New leads, once those of a round are used up."""
    best, rows = progress.best, len(progress.restarts.x)
    xp, x, value = module_of(exact), best.point.x, best.point.value
    further = further_leads(space, best, effort.widely, rows)
    again = further.pending & effort.checked & (progress.round < _ROUNDS) & ~exact & ~hopeless
    again &= value < progress.before - 0.01
    zero = space.folded & (x != 0) & (x**2 < 1e3 * effort.tolerance * best.inverse.diagonal())
    # Data that are fitted exactly want every variance at 0.
    zero = xp.where(exact, space.variances, zero & (best.outcome == CONVERGED)) & ~space.frozen
    wanted = zero.any() & (progress.round < _LAST) & ~hopeless
    following = progress._replace(
        round=xp.where(again, progress.round + 1, _LAST).astype(np.int32),
        restarts=select(again, further, only(xp.where(zero, 0, x), wanted, rows)),
        before=value,
    )
    return select(progress.restarts.pending & ~exact & ~hopeless, progress, following)
