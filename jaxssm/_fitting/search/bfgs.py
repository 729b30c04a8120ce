"""BFGS as a state machine that takes one evaluation of the objective at a time.

Libraries call the objective from several places, and each call is compiled separately. Here
the line search and the update share one call, which is most of what a first fit waits for.
The same code runs traced, and on the host with NumPy arrays.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._base.linalg import epsilon, outer
from ..._jax.trees import Tensor, Tree, module_of

RUNNING, CONVERGED, STALLED, POLE, FAILED = range(5)

_LONGEST_STEP = 1.5
_MOST_TRIALS = 25


class Point(NamedTuple):
    """An evaluation of the objective, with whatever else came of it."""

    x: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    extra: PyTree


class Search(NamedTuple):
    """The state between two evaluations.

    Attributes:
        trial: Where to evaluate next: `point.x + length * direction`.
        inverse: The estimate of the inverse Hessian.
        short: The longest length that was too short, and `long` the shortest too long.
        trials: How many evaluations this line search has had, or -1 before the first of all.
        restarted: Whether the estimate was discarded and no step has been taken since.
    """

    trial: Float[Array, " size"]
    point: Point
    inverse: Float[Array, "size size"]
    direction: Float[Array, " size"]
    length: Array
    short: Array
    long: Array
    trials: Array
    restarted: Array
    steps: Array
    outcome: Array


def select(condition: Array, a: Tree, b: Tree) -> Tree:
    """One of two pytrees."""
    return jax.tree.map(functools.partial(module_of(condition).where, condition), a, b)


def begin(x: Array, inverse: Array, extra: PyTree) -> Search:
    """A search that is about to evaluate its start."""
    xp = module_of(x)
    zero, count = xp.zeros((), x.dtype), xp.zeros((), np.int32)
    point = Point(x, zero + xp.inf, xp.zeros_like(x), extra)
    return Search(x, point, inverse, 0 * x, zero, zero, zero, count - 1, count > 0, count, count)


def advance(
    search: Search, new: Point, size: Tensor, tolerance: Tensor | float, frozen: Tensor
) -> Search:
    """Take in the evaluation at `search.trial`.

    Args:
        search: The state so far.
        new: The evaluation.
        size: The number of observations, which is the scale of the curvature.
        tolerance: Stop when the predicted gain is below this.
        frozen: The coordinates to leave alone. Their rows of `search.inverse` must be 0.
    """
    xp = module_of(new.x)
    old, first, eps = search.point, search.trials < 0, epsilon(new.x)
    finite = xp.isfinite(new.value) & xp.all(xp.isfinite(new.gradient))
    slope, end_slope = (xp.sum(p.gradient * search.direction) for p in (old, new))
    gain, noise = old.value - new.value, eps**0.75 * (abs(new.value) + size)
    # Where the gain is lost in rounding, the slope still tells (Hager and Zhang 2005).
    lower = (gain >= -1e-4 * search.length * slope) | (
        (gain >= -noise) & (end_slope <= -0.8 * slope)
    )
    lower &= finite
    far = search.length * xp.max(abs(search.direction), initial=0) >= 2 * _LONGEST_STEP
    # Before a cliff the slope stays steep. A search that gains nothing there must run out.
    settling = (search.trials >= _MOST_TRIALS // 2) & (gain > noise**0.5)
    enough = (end_slope >= 0.9 * slope) | far | settling
    still = ~first & xp.all(abs(new.x - old.x) <= 64 * eps * abs(old.x))
    accepted = first | (lower & enough & ~still)

    # The next length: longer if the slope is still steep, else the minimum of a parabola.
    short = xp.where(lower, search.length, search.short)
    long = xp.where(lower, search.long, search.length)
    parabola = slope * search.length**2 / (2 * (gain + slope * search.length))
    within = xp.clip(xp.nan_to_num(parabola), short + 0.1 * (long - short), (short + long) / 2)
    length = xp.where(long < xp.inf, xp.where(lower, (short + long) / 2, within), 4 * short)

    inverse = xp.where(accepted & ~first, _updated(search.inverse, old, new), search.inverse)
    exhausted = ~accepted & (still | (search.trials >= _MOST_TRIALS))
    inverse = xp.where(exhausted, xp.diag(~frozen) / size, inverse)
    point, fresh = select(accepted, new, old), accepted | exhausted
    direction = xp.where(fresh, -_times(inverse, point.gradient), search.direction)
    capped = xp.minimum(1, _LONGEST_STEP / xp.max(abs(direction), initial=0))
    length = xp.where(fresh, capped, length)

    # Twice the gain of a Newton step, by the estimate and by a guess that cannot be misled.
    expected = -xp.sum(point.gradient * direction)
    plain = xp.sum(xp.where(frozen, 0, point.gradient) ** 2) / size
    flat = (expected <= 2 * tolerance) & (plain <= 1e3 * tolerance)
    outcome = xp.select(
        [first & ~finite, accepted & flat, exhausted & search.restarted],
        [FAILED, CONVERGED, xp.where(plain <= 10 * noise, CONVERGED, STALLED)],
        RUNNING,
    )
    return Search(
        trial=point.x + length * direction,
        point=point,
        inverse=inverse,
        direction=direction,
        length=length,
        short=xp.where(fresh, 0, short),
        long=xp.where(fresh, xp.inf, long),
        trials=xp.where(fresh, 0, search.trials + 1),
        restarted=exhausted | (search.restarted & ~(accepted & (gain > noise))),
        steps=search.steps + (accepted & ~first),
        outcome=outcome.astype(np.int32),
    )


def _updated(inverse: Array, old: Point, new: Point) -> Array:
    xp = module_of(new.x)
    s, y = new.x - old.x, new.gradient - old.gradient
    curvature = xp.sum(s * y)
    Hy = _times(inverse, y)
    change = (1 + xp.sum(y * Hy) / curvature) * outer(s, s) - outer(Hy, s) - outer(s, Hy)
    return xp.where(curvature > 0, inverse + change / curvature, inverse)


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)
