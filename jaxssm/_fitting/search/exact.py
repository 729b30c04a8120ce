"""Set aside the series that the model reproduces exactly, such as a constant.

The likelihood of such a series rises without limit as its variances shrink, which would draw the
whole search away from the optimum of the other series. One evaluation, the *probe*, shows which
series these are. The search then starts again with their coordinates held, and takes their
variances to 0 only in its last step.
"""

import math
from typing import NamedTuple

from jaxtyping import Array, Bool, Float

from ..._base.linalg import epsilon
from ..._jax.trees import array_module
from ..._model.parameters.space import Coordinate, SearchSpace
from .bfgs import Point

# At the probe, the slope of the objective in the logarithm of a standard deviation counts the
# observations that would have no variance without it. It is 0 if another variance covers them, or
# if the diffuse states use them all. These are the least slopes of a series and of one variance.
_LEAST_SERIES_SLOPE = 0.5
_LEAST_SLOPE = 0.02


class ExactSeries(NamedTuple):
    """What the probe has found.

    Attributes:
        probed: Whether it has been evaluated. A search does that at most once.
        series: The series that the model reproduces exactly.
        held: The coordinates that the search leaves alone for that reason.
        vanishing: Those among them that are variances, and end at 0.
        x: Where they are held.
    """

    probed: Bool[Array, ""]
    series: Bool[Array, " p"]
    held: Bool[Array, " size"]
    vanishing: Bool[Array, " size"]
    x: Float[Array, " size"]


def before_probe(space: SearchSpace) -> ExactSeries:
    """Return the record of a search that has found no such series yet."""
    xp = array_module(space.start)
    p, size = space.concerns.shape
    return ExactSeries(
        probed=xp.zeros((), bool),
        series=xp.zeros(p, bool),
        held=xp.zeros(size, bool),
        vanishing=xp.zeros(size, bool),
        x=space.start,
    )


def nearly_zero(x: Array) -> float:
    """Return a coordinate at which a variance counts as on its bound, yet is still positive."""
    return epsilon(x) ** 0.5 / 2


def probe_point(space: SearchSpace, x: Float[Array, " size"]) -> Float[Array, " size"]:
    """Return x with every variance nearly 0, and without the links between the series."""
    xp = array_module(x)
    probe = xp.where(space.links, 0, xp.where(space.variances, nearly_zero(x), x))
    return xp.where(space.frozen, x, probe)


def read_probe(space: SearchSpace, probe: Point) -> ExactSeries:
    """Find the series that are reproduced at the probe, and whose likelihood has no maximum."""
    xp = array_module(probe.x)
    reproduced = probe.extra.exact & (probe.extra.status == 0)
    variances = space.variances & ~space.frozen
    slopes = xp.where(variances & ~space.links, probe.x * probe.gradient, 0)

    # Rounding errors can exceed so small a variance, which turns the sign of the slope.
    series_slopes = xp.sum(xp.where(space.concerns, slopes[None], 0), axis=1)
    series = reproduced & (abs(series_slopes) > _LEAST_SERIES_SLOPE)
    # A variance of unknown reach has a steep negative slope if it serves any other series.
    unassigned = ~space.concerns.any(axis=0) & (slopes > _LEAST_SLOPE) & reproduced.any()
    series |= reproduced & unassigned.any()

    held = unassigned | (xp.any(space.concerns & series[:, None], axis=0) & ~space.frozen)
    vanishing = held & variances & ~space.links
    return ExactSeries(
        probed=xp.ones((), bool),
        series=series,
        held=held,
        vanishing=vanishing,
        # An ordinary variance keeps the rounding errors of these series out of the objective.
        x=xp.where(vanishing, space.start, probe.x),
    )


def without_noise(space: SearchSpace, point: Point) -> Bool[Array, " p"]:
    """Mark the reproduced series whose shape or scale is running off to remove their noise.

    The coordinate of such a parameter is its logarithm, so it never arrives as a variance does.
    """
    eps = epsilon(point.x)
    is_far = space.of_kind(Coordinate.LOG) & ~space.frozen & (abs(point.x) > -math.log(eps) / 2)
    runs_off = is_far & (abs(point.gradient) > _LEAST_SLOPE)
    return (point.extra.misfit <= eps**0.65) & (space.concerns & runs_off[None]).any(axis=1)
