"""What a search knows of its coordinates. All of it runs traced, or on the host with NumPy."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.trees import Tensor, array_module

_INSIDE_FOLD = 0.02


class Coordinate(enum.IntEnum):
    """What a coordinate stands for.

    Attributes:
        REAL: A number without bounds.
        ONE_BOUND: A number that is on its bound where the coordinate is 0.
        TWO_BOUNDS: The same, with a second bound further out.
        PIVOT: A diagonal entry of a covariance's factor.
        FACTOR: An entry below that diagonal.
        AR: A partial autocorrelation of an autoregression.
        MA: One of a moving average.
        LOG: The logarithm of a positive number.
    """

    REAL = 0
    ONE_BOUND = 1
    TWO_BOUNDS = 2
    PIVOT = 3
    FACTOR = 4
    AR = 5
    MA = 6
    LOG = 7


class SearchSpace(NamedTuple):
    """The coordinates of a fit.

    Attributes:
        candidates: Where a search may start. The first is the default.
        kinds: What each coordinate stands for, as a `Coordinate`.
        rates: How fast a coordinate swings between its two bounds, or 0. See `room`.
        variances: The coordinates of variances and covariances.
        frozen: Those that the search must not move.
        guessed: Those for which the user gave no start.
        observations: The number of observations, which is the scale of the curvature.
        sharing_count: How many coordinates of its parameter share those observations with each.
        concerns: For each series, the coordinates that would be of no use without it.
        links: The coordinates that link series to each other, unless they are 0.
    """

    candidates: Float[Array, "count size"]
    kinds: Int[np.ndarray, " size"]
    rates: Float[Array, " size"]
    variances: Bool[np.ndarray, " size"]
    frozen: Bool[np.ndarray, " size"]
    guessed: Bool[np.ndarray, " size"]
    observations: Float[Array, ""]
    sharing_count: Int[np.ndarray, " size"]
    concerns: Bool[np.ndarray, "p size"]
    links: Bool[np.ndarray, " size"]

    @property
    def start(self) -> Float[Array, " size"]:
        """The default start."""
        return self.candidates[0]

    @property
    def folded(self) -> Bool[np.ndarray, " size"]:
        """The coordinates whose 0 is a boundary, so that x and -x mean the same."""
        return self.of_kind(Coordinate.ONE_BOUND, Coordinate.TWO_BOUNDS, Coordinate.PIVOT)

    def of_kind(self, *kinds: Coordinate) -> Bool[np.ndarray, " size"]:
        """Mark the coordinates that are of one of these kinds."""
        return (self.kinds[:, None] == np.array(kinds)).any(axis=1)

    def starting_at(self, start: Float[Array, " size"]) -> "SearchSpace":
        """Return the same coordinates for a search that goes on from one point."""
        return self._replace(candidates=start[None], guessed=np.zeros_like(self.guessed))

    def off_folds(self, x: Float[Tensor, "*batch size"]) -> Float[Array, "*batch size"]:
        """Move the free coordinates that sit on a fold a little inside, where there is a slope."""
        xp = array_module(x)
        on_fold = self.folded & ~self.frozen & (xp.abs(x) < _INSIDE_FOLD)
        return xp.where(on_fold, _INSIDE_FOLD, x)

    def room(self, x: Float[Tensor, " size"]) -> Float[Array, " size"]:
        """Return the relative slope of each map, which vanishes at a bound that is not at 0."""
        xp = array_module(x)
        two_bounds = self.of_kind(Coordinate.TWO_BOUNDS)
        stretched = xp.where(two_bounds, xp.sinh(xp.where(two_bounds, x, 0)), x)
        return abs(xp.cos(self.rates * stretched))

    def presses_on_unit_root(self, x: Array, gradient: Array) -> Bool[Array, ""]:
        """Return whether the likelihood still rises where rounding ends the stationary region."""
        room = self.room(x)
        at_the_end = self.of_kind(Coordinate.AR) & ~self.frozen & (room < 0.1)
        return (at_the_end & (abs(gradient) > 0.04 * room)).any()

    def around_start(self, count: int) -> Float[Array, "count size"]:
        """Spread points about the default start by a low-discrepancy sequence, which needs no key.

        The sequence adds the powers of the generalised golden ratio, modulo 1.
        """
        x = self.start[None]
        ratio = 2.0
        for _ in range(50):
            ratio = (1 + ratio) ** (1 / (x.size + 1))
        steps = np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, x.size + 1))
        offsets = ((0.5 + steps) % 1 * 2 - 1).astype(x.dtype) * ~self.frozen
        return array_module(x).where(self.folded[None], x * 4**offsets, x + offsets)
