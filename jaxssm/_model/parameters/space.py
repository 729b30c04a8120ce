"""What a search knows of its coordinates. All of it runs traced, or on the host with NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.trees import Tensor, module_of

# The forms of coordinates. FOLD has one bound, and SINE two. The others are a covariance's
# factor on and below its diagonal, partial autocorrelations, and a logarithm.
REAL, FOLD, SINE, PIVOT, FACTOR, AR, MA, LOG = range(8)


class SearchSpace(NamedTuple):
    """The coordinates of a fit.

    Attributes:
        candidates: Where a search may start. The first is the default.
        rates: A coordinate with two bounds is on one where cos(rate x), or for a SINE
            cos(rate sinh x), is 0. The others have a rate of 0.
        variances: The coordinates of variances and covariances.
        frozen: Those that the search must not move.
        guessed: Those for which the user gave no start.
        size: The number of observations, which is the scale of the curvature.
        sharing_count: How many coordinates of its parameter share those observations with each.
    """

    candidates: Float[Array, "count size"]
    forms: Int[np.ndarray, " size"]
    rates: Float[Array, " size"]
    variances: Bool[np.ndarray, " size"]
    frozen: Bool[np.ndarray, " size"]
    guessed: Bool[np.ndarray, " size"]
    size: Float[Array, ""]
    sharing_count: Int[np.ndarray, " size"]

    @property
    def start(self) -> Float[Array, " size"]:
        """The default start."""
        return self.candidates[0]

    @property
    def folded(self) -> Bool[np.ndarray, " size"]:
        """The coordinates whose 0 is a boundary."""
        return self.having(FOLD, SINE, PIVOT)

    def having(self, *forms: int) -> Bool[np.ndarray, " size"]:
        """The coordinates that have one of these forms."""
        return np.isin(self.forms, forms)

    def at(self, start: Float[Array, " size"]) -> "SearchSpace":
        """The same coordinates, for a search that goes on from one point."""
        return self._replace(candidates=start[None], guessed=np.zeros_like(self.guessed))

    def room(self, x: Float[Tensor, " size"]) -> Float[Array, " size"]:
        """The relative slope of each map, which vanishes at a bound that is not at 0."""
        xp, sine = module_of(x), self.having(SINE)
        return abs(xp.cos(self.rates * xp.where(sine, xp.sinh(xp.where(sine, x, 0)), x)))

    def pressed(self, x: Array, gradient: Array) -> Bool[Array, ""]:
        """Whether the likelihood still rises where rounding ends the stationary region."""
        room = self.room(x)
        return (self.having(AR) & ~self.frozen & (room < 0.1) & (abs(gradient) > 0.04 * room)).any()

    def around(self, count: int) -> Float[Array, "count size"]:
        """Points about the default start: a low-discrepancy sequence, so no key is needed."""
        x, root = self.start[None], 2.0
        for _ in range(50):
            root = (1 + root) ** (1 / (x.size + 1))
        steps = np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, x.size + 1))
        offsets = ((0.5 + steps) % 1 * 2 - 1).astype(x.dtype) * ~self.frozen
        return module_of(x).where(self.folded[None], x * 4**offsets, x + offsets)
