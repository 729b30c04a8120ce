"""A whole search as one flat state machine, which takes one evaluation at each step.

A search screens its candidate starts, descends from the best, tries restarts beyond the optimum
for a few rounds, and at last puts on its bound whatever cannot be told from that. None of this is
a loop of its own. So a driver compiles the objective once, and the searches of a batch need not
wait for each other at the end of a descent.

If the model reproduces a series exactly, the search breaks off, sets that series aside as the
module `exact` describes, and begins again.

The `extra` of each point must be an `Evaluation`. All of it runs traced, or with NumPy arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.linalg import outer
from ..._inference.approximations import ModeStart
from ..._inference.evaluation import Evaluation
from ..._jax.control import cond
from ..._jax.trees import Tensor, array_module
from ..._model.parameters.space import Coordinate, SearchSpace
from . import bfgs
from .bfgs import AT_POLE, CONVERGED, FAILED, RUNNING, Descent, Point, select
from .exact import ExactSeries, before_probe, probe_point, read_probe, without_noise
from .optimizers import Stepper
from .restarts import (
    Restarts,
    first_restarts,
    further_restarts,
    may_lead_elsewhere,
    rescaled,
    single_evaluation,
    single_restart,
)

# Restarts beyond an optimum are sought in at most so many rounds. The last round is on the bounds.
_ROUNDS = 3
_LAST_ROUND = _ROUNDS + 1
# The probe for series that are fitted exactly is a round of its own, before the first.
_PROBE_ROUND = -1
# Another round follows only one that gained this much.
_WORTHWHILE_GAIN = 0.01
# A descent that is not the best so far stops at this predicted gain.
_LOOSE_TOLERANCE = 1e-4
# The inverse curvature of one series' own parameter, for each of its observations.
_INVERSE_CURVATURE = 0.8


class SearchState(NamedTuple):
    """A search between two evaluations.

    Attributes:
        descent: The one that is under way. Screening a point is a descent of one evaluation.
        memory: What its optimiser keeps besides.
        best: The best descent that has ended.
        value_before: The best value when this round began.
        observations: The most informative observations that any point had.
        rank: The most diffuse states that the data determined at any point.
        steps: The steps of all descents that have ended.
        exact: The series that are set aside, because the model reproduces them.
    """

    descent: Descent
    memory: PyTree
    best: Descent
    restarts: Restarts
    round: Int[Array, ""]
    value_before: Float[Array, ""]
    observations: Int[Array, ""]
    rank: Int[Array, ""]
    steps: Int[Array, ""]
    exact: ExactSeries

    @property
    def running(self) -> Bool[Array, ""]:
        """Whether the search wants another evaluation."""
        return self.restarts.pending

    @property
    def trial(self) -> Float[Array, " size"]:
        """Where it wants that."""
        return self.descent.trial

    @property
    def mode(self) -> ModeStart | None:
        """Where that evaluation's search for the mode of the signal can start."""
        return self.descent.point.extra.mode


class _Degeneracy(NamedTuple):
    """The ways in which a point ends its descent without being an optimum.

    Attributes:
        needs_probe: The model reproduces a series, whose variances may therefore want to be 0.
        infinite: The likelihood is infinite.
        hopeless: That, or no observation is left to estimate from.
        at_pole: Some diffuse state is no longer determined.
    """

    needs_probe: Bool[Array, ""]
    infinite: Bool[Array, ""]
    hopeless: Bool[Array, ""]
    at_pole: Bool[Array, ""]


class Search(NamedTuple):
    """What stays the same throughout a search.

    Attributes:
        stepper: BFGS, or an optax optimiser.
        blank: An evaluation of the right types, whose mode says nothing.
        starts: How many descents to begin with.
        chosen: How many of those are from the best candidates.
        restart: Whether to look beyond the first optimum at all.
        try_boundaries: Whether to try small variances and MA roots on and off their bounds too.
        max_steps: The most steps of each descent.
        tolerance: The predicted gain at which the best descent stops.
    """

    space: SearchSpace
    stepper: Stepper
    blank: Evaluation
    starts: int
    chosen: int
    restart: bool
    try_boundaries: bool
    max_steps: Tensor
    tolerance: float

    def init(self) -> SearchState:
        """Return the state before the first evaluation."""
        space = self.space
        state = self._fresh_state(before_probe(space))
        # Links to other series can hide that one is fitted exactly, so the probe comes unasked.
        if space.links.any() and self.blank.mode is None:
            state = self._probing(state, space.start)
        return self._begin_descent(state)

    def _fresh_state(self, exact: ExactSeries) -> SearchState:
        """Return a state that has its candidates ahead of it, and no descent under way."""
        start = self.space.start
        zero = array_module(start).zeros((), np.int32)
        nothing = bfgs.begin(start, self._first_inverse_hessian(start), self.blank)
        return SearchState(
            descent=nothing,
            memory=None,
            best=nothing,
            restarts=first_restarts(self.space, self.starts, self.chosen),
            round=zero,
            value_before=nothing.point.value,
            observations=zero,
            rank=zero,
            steps=zero,
            exact=exact,
        )

    def _probing(self, state: SearchState, x: Float[Array, " size"]) -> SearchState:
        """Return the state with nothing ahead of it but the probe that belongs to x."""
        return state._replace(
            round=array_module(x).full((), _PROBE_ROUND, np.int32),
            restarts=single_evaluation(probe_point(self.space, x), len(state.restarts.x)),
        )

    def step(self, state: SearchState, point: Point) -> SearchState:
        """Take in the evaluation at `state.trial`."""
        xp = array_module(point.gradient)
        point = point._replace(gradient=xp.where(state.exact.held, 0, point.gradient))
        descent, memory = self.stepper.advance(
            state.descent, state.memory, point, self.space, self._tolerance(state)
        )
        state = state._replace(descent=descent, memory=memory)
        degeneracy = self._degeneracy(state)
        goes_on = (descent.outcome == RUNNING) & (descent.steps < self.max_steps)
        goes_on &= ~state.restarts.screening
        goes_on &= ~(degeneracy.needs_probe | degeneracy.hopeless | degeneracy.at_pole)
        if isinstance(goes_on, jax.Array):
            return cond(goes_on, lambda: state, lambda: self._move_on(state, degeneracy))
        return state if goes_on else self._move_on(state, degeneracy)

    def _move_on(self, state: SearchState, degeneracy: _Degeneracy) -> SearchState:
        """End a descent, and begin the next: a restart, the probe, or the first after the probe."""
        point = state.descent.point
        ended = self._end_descent(state, degeneracy)

        def after_probe() -> SearchState:
            fresh = self._fresh_state(read_probe(self.space, point))
            return fresh._replace(descent=ended.descent, memory=ended.memory, steps=ended.steps)

        following = self._next_round(ended, degeneracy)
        following = _unless(
            degeneracy.needs_probe, following, lambda: self._probing(ended, point.x)
        )
        following = _unless(state.round == _PROBE_ROUND, following, after_probe)
        return self._begin_descent(following)

    def _first_inverse_hessian(self, x: Float[Array, " size"]) -> Float[Array, "size size"]:
        """Guess the inverse Hessian. The curvature of a variance grows towards its fold."""
        xp = array_module(x)
        space = self.space
        is_variance = space.variances & space.of_kind(Coordinate.ONE_BOUND)
        near_fold = xp.where(is_variance, xp.maximum(xp.tanh(x) ** 2, 0.1), 1)
        per_observation = xp.maximum(space.sharing_count * _INVERSE_CURVATURE, 10).astype(x.dtype)
        usual = xp.minimum(per_observation / space.observations, 1)
        return xp.diag(~space.frozen * near_fold * usual)

    def _begin_descent(self, state: SearchState) -> SearchState:
        """Start on the next row of the restarts, with the mode of the best point so far."""
        best = state.best
        x = state.restarts.x[state.restarts.next_row]
        xp = array_module(x)
        exact = state.exact
        goes_to_zero = exact.vanishing & (state.round == _LAST_ROUND)
        x = xp.where(exact.held & ~goes_to_zero, exact.x, x)
        # The last descent polishes the best one. Its coordinates at 0 must not follow the others.
        polishing = (state.round == _LAST_ROUND) & (best.outcome == CONVERGED)
        coupled = outer(x != 0, x != 0) | np.eye(len(x), dtype=bool)
        inverse_hessian = xp.where(
            polishing, best.inverse_hessian * coupled, self._first_inverse_hessian(x)
        )
        extra = select(best.point.value < np.inf, best.point.extra, self.blank)
        descent = bfgs.begin(x, inverse_hessian, extra)
        return state._replace(descent=descent, memory=self.stepper.init(x))

    def _tolerance(self, state: SearchState) -> Float[Array, ""]:
        """Return a loose tolerance for a descent that is not clearly ahead of an optimum."""
        is_behind = (state.best.outcome == CONVERGED) & (state.round != _LAST_ROUND)
        is_behind &= ~_is_ahead(state.descent, state.best, self.tolerance**0.5)
        loose = max(_LOOSE_TOLERANCE, self.tolerance)
        x = state.trial
        return array_module(x).where(is_behind, loose, self.tolerance).astype(x.dtype)

    def _degeneracy(self, state: SearchState) -> _Degeneracy:
        """Judge the current point against the counts of earlier ones.

        Observations become redundant where the likelihood is infinite, and diffuse states become
        undetermined at a pole.
        """
        space = self.space
        evaluation: Evaluation = state.descent.point.extra
        valid = evaluation.status == 0
        has_free_variance = (space.variances & ~space.frozen).any()
        infinite = valid & (evaluation.residual_dof + evaluation.rank < state.observations)
        infinite |= valid & without_noise(space, state.descent.point).any()
        may_probe = has_free_variance & ~state.exact.probed & (state.round < _LAST_ROUND)
        return _Degeneracy(
            needs_probe=valid & evaluation.exact.any() & may_probe,
            infinite=infinite,
            hopeless=infinite | (valid & (evaluation.residual_dof <= 0)),
            at_pole=valid & (evaluation.rank < state.rank) & ~infinite & ~space.variances.all(),
        )

    def _end_descent(self, state: SearchState, degeneracy: _Degeneracy) -> SearchState:
        """Score a screened point, or compare a descent with the best one."""
        xp = array_module(state.trial)
        restarts = state.restarts
        screening = restarts.screening
        outcome = xp.where(degeneracy.at_pole, AT_POLE, state.descent.outcome)
        # Taking the variances of exact series to 0 leaves the search of the others as it ended.
        vanished = degeneracy.infinite & state.exact.vanishing.any() & (state.round == _LAST_ROUND)
        outcome = xp.where(vanished, state.best.outcome, outcome)
        descent = state.descent._replace(outcome=outcome.astype(np.int32))
        evaluation: Evaluation = descent.point.extra
        valid = evaluation.status == 0

        # A point that determines more diffuse states shows that the earlier ones were at a pole.
        left_pole = valid & (evaluation.rank > state.rank) & ~self.space.variances.all()
        is_first = state.best.trials < 0
        is_best = left_pole | degeneracy.hopeless | is_first
        is_best |= ~screening & self._beats(descent, state.best, state.round == _LAST_ROUND)
        # Without any variance only the first observations determine the diffuse states, which
        # rounding may not allow.
        is_accurate = (evaluation.rank >= state.rank) & (
            evaluation.exact | ~state.exact.series
        ).all()
        is_best &= is_accurate | ~vanished

        moved, score = rescaled(self.space, descent.point)
        promising = screening & ~degeneracy.at_pole & (outcome != FAILED)
        promising &= (state.round == 0) | may_lead_elsewhere(
            self.space, descent.point, score, state.best.point
        )
        own_row = np.arange(len(restarts.x)) == restarts.next_row
        other_scores = xp.where(left_pole & (restarts.scores > -np.inf), np.inf, restarts.scores)
        return state._replace(
            restarts=Restarts(
                x=xp.where(own_row[:, None], moved[None], restarts.x),
                unscreened=restarts.unscreened & ~own_row,
                scores=xp.where(own_row, xp.where(promising, score, np.inf), other_scores),
                descents=restarts.descents - (~screening).astype(np.int32),
            ),
            best=select(is_best, descent, state.best),
            observations=xp.maximum(
                state.observations, valid * (evaluation.residual_dof + evaluation.rank)
            ),
            rank=xp.maximum(state.rank, valid * evaluation.rank),
            steps=state.steps + descent.steps,
        )

    def _beats(self, descent: Descent, best: Descent, on_bounds: Array) -> Bool[Array, ""]:
        """An optimum gives way only to a clearly better point, or to its own form on the bounds."""
        xp = array_module(on_bounds)
        margin = self.tolerance**0.5
        converged = descent.outcome == CONVERGED
        best_converged = best.outcome == CONVERGED
        wins = _is_ahead(descent, best, margin)
        wins |= ~best_converged & _is_ahead(descent, best, 0)
        wins |= converged & ~best_converged & _is_ahead(descent, best, -margin)
        wins |= converged & on_bounds & _is_ahead(descent, best, -10 * self.tolerance)
        # Any ordinary outcome beats a pole, and a pole beats a failure.
        fault = xp.where(descent.outcome >= AT_POLE, descent.outcome, 0)
        best_fault = xp.where(best.outcome >= AT_POLE, best.outcome, 0)
        return (fault < best_fault) | ((fault == best_fault) & wins)

    def _next_round(self, state: SearchState, degeneracy: _Degeneracy) -> SearchState:
        """Draw up new restarts, if those of this round are used up or cut short."""
        space = self.space
        best = state.best
        x = best.point.x
        xp = array_module(x)
        rows = len(state.restarts.x)

        further = further_restarts(space, best, self.try_boundaries, rows)
        again = further.pending & self.restart & (state.round < _ROUNDS) & ~degeneracy.hopeless
        again &= best.point.value < state.value_before - _WORTHWHILE_GAIN

        to_zero = space.folded & (x != 0) & bfgs.cannot_tell_from_zero(best, self.tolerance)
        to_zero &= (best.outcome == CONVERGED) & ~space.frozen & ~state.exact.held
        to_zero |= state.exact.vanishing
        wanted = to_zero.any() & (state.round < _LAST_ROUND) & ~degeneracy.hopeless
        on_bounds = single_restart(xp.where(to_zero, 0, x), wanted, rows)

        stays = state.restarts.pending & ~degeneracy.hopeless
        following = xp.where(again, state.round + 1, _LAST_ROUND).astype(np.int32)
        return state._replace(
            round=xp.where(stays, state.round, following),
            restarts=select(stays, state.restarts, select(again, further, on_bounds)),
            value_before=xp.where(stays, state.value_before, best.point.value),
        )


def _unless(
    condition: Bool[Array, ""], usual: SearchState, otherwise: Callable[[], SearchState]
) -> SearchState:
    """Return the usual state unless a condition holds. The host computes the other only then."""
    if isinstance(condition, jax.Array):
        return select(condition, otherwise(), usual)
    return otherwise() if condition else usual


def _is_ahead(descent: Descent, best: Descent, margin: float) -> Bool[Array, ""]:
    return descent.point.value < best.point.value - margin
