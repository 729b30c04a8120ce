"""BFGS as a state machine that takes one evaluation of the objective at a time.

Libraries call the objective from several places, and each call is compiled separately. Here
the line search and the update share one call, which is most of what a first fit waits for.
The same code runs traced, and on the host with NumPy arrays.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._base.linalg import epsilon, outer
from ..._jax.trees import Tensor, Tree, array_module

# How a descent stands. A later outcome is a worse one.
RUNNING, CONVERGED, STALLED, AT_POLE, FAILED = range(5)

_LONGEST_STEP = 1.5
_MOST_TRIALS = 25
# The constants of the two Wolfe conditions.
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9


class Point(NamedTuple):
    """An evaluation of the objective at x. `extra` is whatever else came of it."""

    x: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    extra: PyTree


class Descent(NamedTuple):
    """A descent from one start, between two evaluations.

    Attributes:
        trial: Where to evaluate next, which is `point.x + length * direction`.
        point: The last point that was accepted.
        inverse_hessian: The estimate that BFGS keeps.
        too_short: The longest length of this line search that was too short.
        too_long: The shortest that was too long.
        trials: How many evaluations this line search has had, or -1 before the first of all.
        was_reset: Whether the estimate was discarded, and no step has gained anything since.
        steps: How many points have been accepted after the start.
    """

    trial: Float[Array, " size"]
    point: Point
    inverse_hessian: Float[Array, "size size"]
    direction: Float[Array, " size"]
    length: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]
    trials: Int[Array, ""]
    was_reset: Bool[Array, ""]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees of one structure, array by array."""
    xp = array_module(condition)

    def choose(a: Array, b: Array) -> Array:
        return a if a is b else xp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def begin(x: Array, inverse_hessian: Array, extra: PyTree) -> Descent:
    """Return a descent that is about to evaluate its start."""
    xp = array_module(x)
    zero = xp.zeros((), x.dtype)
    count = xp.zeros((), np.int32)
    return Descent(
        trial=x,
        point=Point(x, value=zero + xp.inf, gradient=xp.zeros_like(x), extra=extra),
        inverse_hessian=inverse_hessian,
        direction=xp.zeros_like(x),
        length=zero,
        too_short=zero,
        too_long=zero,
        trials=count - 1,
        was_reset=xp.zeros((), bool),
        steps=count,
        outcome=count + RUNNING,
    )


class _Verdict(NamedTuple):
    """What the line search makes of a trial.

    Attributes:
        accepted: Whether it becomes the next point.
        exhausted: Whether the line search gives up instead.
        length: Otherwise the length to try next, which lies between the other two.
    """

    accepted: Bool[Array, ""]
    exhausted: Bool[Array, ""]
    length: Float[Array, ""]
    too_short: Float[Array, ""]
    too_long: Float[Array, ""]


def _judge_trial(descent: Descent, new: Point, is_finite: Array, noise: Array) -> _Verdict:
    """Test the Wolfe conditions, and narrow the bracket of lengths."""
    xp = array_module(new.x)
    old = descent.point
    length = descent.length
    is_first = descent.trials < 0
    slope = xp.sum(old.gradient * descent.direction)
    end_slope = xp.sum(new.gradient * descent.direction)
    gain = old.value - new.value

    decreases = gain >= -_SUFFICIENT_DECREASE * length * slope
    # Where the gain is lost in rounding, the slope still tells (Hager and Zhang 2005).
    decreases |= (gain >= -noise) & (end_slope <= -0.8 * slope)
    decreases &= is_finite

    is_far = length * xp.max(abs(descent.direction), initial=0) >= 2 * _LONGEST_STEP
    # Before a cliff the slope stays steep. After many trials, any real gain there will do.
    will_do = (descent.trials >= _MOST_TRIALS // 2) & (gain > noise**0.5)
    long_enough = (end_slope >= _CURVATURE * slope) | is_far | will_do
    unmoved = ~is_first & xp.all(abs(new.x - old.x) <= 64 * epsilon(new.x) * abs(old.x))
    accepted = is_first | (decreases & long_enough & ~unmoved)

    # The next length is longer if the slope is still steep, and else the minimum of a parabola.
    too_short = xp.where(decreases, length, descent.too_short)
    too_long = xp.where(decreases, descent.too_long, length)
    middle = (too_short + too_long) / 2
    parabola = xp.nan_to_num(slope * length**2 / (2 * (gain + slope * length)))
    shorter = xp.clip(parabola, too_short + 0.1 * (too_long - too_short), middle)
    bracketed = xp.where(decreases, middle, shorter)
    return _Verdict(
        accepted=accepted,
        exhausted=~accepted & (unmoved | (descent.trials >= _MOST_TRIALS)),
        length=xp.where(too_long < xp.inf, bracketed, 4 * too_short),
        too_short=too_short,
        too_long=too_long,
    )


def advance(
    descent: Descent, new: Point, observations: Tensor, tolerance: Tensor | float, frozen: Tensor
) -> Descent:
    """Take in the evaluation at `descent.trial`.

    Args:
        descent: The state so far.
        new: The evaluation.
        observations: The number of observations, which is the scale of the curvature.
        tolerance: The descent converges when its predicted gain is below this.
        frozen: The coordinates to leave alone. Their rows of the inverse Hessian must be 0.
    """
    xp = array_module(new.x)
    old = descent.point
    is_first = descent.trials < 0
    is_finite = xp.isfinite(new.value) & xp.all(xp.isfinite(new.gradient))
    noise = epsilon(new.x) ** 0.75 * (abs(new.value) + observations)
    verdict = _judge_trial(descent, new, is_finite, noise)
    accepted = verdict.accepted
    exhausted = verdict.exhausted

    # A line search that fails starts again along the gradient.
    inverse = descent.inverse_hessian
    inverse = xp.where(accepted & ~is_first, _updated(inverse, old, new), inverse)
    inverse = xp.where(exhausted, xp.diag(~frozen) / observations, inverse)

    point = select(accepted, new, old)
    new_line = accepted | exhausted
    direction = xp.where(new_line, -_times(inverse, point.gradient), descent.direction)
    first_length = xp.minimum(1, _LONGEST_STEP / xp.max(abs(direction), initial=0))
    length = xp.where(new_line, first_length, verdict.length)

    # Twice the gain of a Newton step, by the estimate and by a guess that cannot be misled.
    predicted = -xp.sum(point.gradient * direction)
    guessed = xp.sum(xp.where(frozen, 0, point.gradient) ** 2) / observations
    is_flat = (predicted <= 2 * tolerance) & (guessed <= 1e3 * tolerance)
    outcome = xp.select(
        [is_first & ~is_finite, accepted & is_flat, exhausted & descent.was_reset],
        [FAILED, CONVERGED, xp.where(guessed <= 10 * noise, CONVERGED, STALLED)],
        RUNNING,
    )
    gained = accepted & (old.value - new.value > noise)
    return Descent(
        trial=point.x + length * direction,
        point=point,
        inverse_hessian=inverse,
        direction=direction,
        length=length,
        too_short=xp.where(new_line, 0, verdict.too_short),
        too_long=xp.where(new_line, xp.inf, verdict.too_long),
        trials=xp.where(new_line, 0, descent.trials + 1),
        was_reset=exhausted | (descent.was_reset & ~gained),
        steps=descent.steps + (accepted & ~is_first),
        outcome=outcome.astype(np.int32),
    )


def cannot_tell_from_zero(descent: Descent, tolerance: float) -> Bool[Array, " size"]:
    """Mark the coordinates that could be set to 0 at hardly more than the tolerance."""
    return descent.point.x**2 < 1e3 * tolerance * descent.inverse_hessian.diagonal()


def _updated(inverse: Array, old: Point, new: Point) -> Array:
    """Apply the BFGS update to an inverse Hessian, unless the step found no positive curvature."""
    xp = array_module(new.x)
    s = new.x - old.x
    y = new.gradient - old.gradient
    curvature = xp.sum(s * y)
    Hy = _times(inverse, y)
    change = (1 + xp.sum(y * Hy) / curvature) * outer(s, s) - outer(Hy, s) - outer(s, Hy)
    return xp.where(curvature > 0, inverse + change / curvature, inverse)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)
