"""How a part describes an unknown to a fit: its name, constraint, shape and starting values.

A part may offer several starting points, called *variants*. Variant 0 is the default. A fit
evaluates the variants and searches from the best few.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

# The constraint on a parameter. "ar" and "var" are the coefficients of a stationary
# autoregression, "ma" those of an invertible moving average, and "loadings" a factor model's.
Kind: TypeAlias = Literal[
    "variance", "covariance", "positive", "real", "damping", "period", "ar", "ma", "var", "loadings"
]

# The lower and upper bounds of those kinds that constrain each number separately.
RANGES: dict[str, tuple[float | None, float | None]] = {
    "variance": (0, None),
    "positive": (0, None),
    "damping": (0, 1),
    "period": (2, None),
}


class InitialEstimates(Protocol):
    """Rough estimates that a part computes once before a fit, such as principal components."""

    @property
    def noise(self) -> Float[Array, " p"]:
        """The variance of each of the part's series that is left for the observation noise."""


class DataScale(NamedTuple):
    """A summary of the data, from which starting values and typical sizes are computed.

    Attributes:
        signal: A rough signal minus its centre, and 0 where y is missing.
        seen: Where y is observed.
        centre: The mean of the rough signal.
        spread: The variance of its changes from one time point to the next.
        variant: Which of a part's starting points is wanted. None asks for the default.
        estimates_by_part: The `InitialEstimates` of each part that has any, by the part's name.
        initial_estimates: The `InitialEstimates` of the part whose start is wanted.
        noise: The variance that those estimates leave for each series' observation noise, and 0
            for a series that they do not cover.
    """

    signal: Float[Array, "n p"]
    seen: Bool[Array, "n p"]
    centre: Float[Array, " p"]
    spread: Float[Array, " p"]
    variant: Int[Array, ""] | None = None
    estimates_by_part: dict[str, InitialEstimates] | None = None
    initial_estimates: PyTree = None
    noise: Float[Array, " p"] | None = None

    def of(self, series: Sequence[int]) -> "DataScale":
        """Return the summary of the series at these positions."""
        columns = np.array(series)
        return self._replace(
            signal=self.signal[..., columns],
            seen=self.seen[..., columns],
            centre=self.centre[..., columns],
            spread=self.spread[..., columns],
            noise=None if self.noise is None else self.noise[columns],
        )

    def pick(self, variants: ArrayLike | Sequence[float]) -> Array:
        """Return the wanted variant's row of a table that has a row for each variant."""
        table = jnp.asarray(variants, self.spread.dtype)
        return table[0 if self.variant is None else self.variant]


# A function that returns an unknown's starting value and its typical size. The search measures
# the parameter in units of that size, and stored coordinates depend on it, so it must not change
# between releases.
Guess: TypeAlias = Callable[[DataScale], tuple[ArrayLike, ArrayLike]]


class StartCounts(NamedTuple):
    """How widely a fit should look for the optimum of a part's parameters.

    Attributes:
        variants: The number of starting points that the part offers.
        searches: How many of the best starting points deserve a full search.
    """

    variants: int = 1
    searches: int = 1


class Role(NamedTuple):
    """Everything that a fit needs to know about one unknown of a part.

    Attributes:
        name: The parameter's name, to which the part's name is prefixed.
        kind: The constraint on the parameter.
        guess: A function from the `DataScale` of the part's series to a starting value and a
            typical size. Both must broadcast to `(copies, *shape)`.
        shape: The shape of one copy of the parameter.
        copies: The number of series that each have their own copy, or 1 if they have one in all.
        wrapped: Whether several copies are stored in a `PerSeries`. If not, the part receives a
            bare array with a leading axis over the series.
        start_counts: The numbers of variants and of searches. They must be the same for all
            those unknowns of a part whose guess has variants.
        spans: What `Free(shared=True)` means in a matrix that serves all series at once. With
            `"rows"` it gives all rows one value, and with `"nothing"` it has no effect.
    """

    name: str
    kind: Kind
    guess: Guess
    shape: tuple[int, ...] = ()
    copies: int = 1
    wrapped: bool = True
    start_counts: StartCounts = StartCounts()
    spans: Literal["rows", "nothing"] | None = None


def given_shape(value: object) -> tuple[int, ...]:
    """Return the shape of an array or a `PartlyFree`, or of an unknown's start, or else ()."""
    shape = getattr(value, "shape", ())
    if shape:
        return shape
    start = getattr(value, "start", None)
    return getattr(start, "shape", ())


def pooled(values: Float[Array, "p *rest"], copies: int) -> Float[Array, "copies *rest"]:
    """Return the value of each series, or their mean if the series have one copy between them."""
    return values if copies > 1 else jnp.mean(values, axis=0, keepdims=True)


def variance_guess(fraction: float | Sequence[float], copies: int, rank: int = 0) -> Guess:
    """Return a guess for a variance, whose start and typical size are a fraction of the spread.

    Args:
        fraction: One fraction, or a sequence with one for each variant.
        copies: The number of copies of the parameter.
        rank: The number of axes of one copy.
    """

    def guess(scale: DataScale) -> tuple[Array, Array]:
        chosen = scale.pick(fraction) if isinstance(fraction, Sequence) else fraction
        shape = (-1,) + (1,) * rank
        variance = chosen * pooled(scale.spread, copies).reshape(shape)
        return variance, variance

    return guess
