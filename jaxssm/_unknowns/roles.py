"""What an unknown means where it stands: its constraint, its shape and its start."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree


class InitialEstimates(Protocol):
    """What a part has found in the data."""

    @property
    def noise(self) -> Float[Array, " p"]:
        """The variance of each of its series that it leaves to the noise."""


class DataScale(NamedTuple):
    """What the data say about the size of the signal, before any fitting.

    Attributes:
        signal: A rough signal, less its centre, and 0 where y is missing.
        spread: The variance of its changes.
        variant: Which of a part's several starts is wanted, if not the default one.
        surveys: By the name of each part that has made one.
        survey: That of the part whose start is wanted.
        noise: The variance that the surveys leave to each series' noise, and 0 if they do not say.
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
        """The scale of some of the series."""
        signal, seen, centre, spread = (x[..., np.array(series)] for x in self[:4])
        noise = None if self.noise is None else self.noise[np.array(series)]
        return self._replace(signal=signal, seen=seen, centre=centre, spread=spread, noise=noise)

    def pick(self, variants: ArrayLike | Sequence[float]) -> Array:
        """The wanted row of a table whose first row is the default."""
        table = jnp.asarray(variants, self.spread.dtype)
        return table[0 if self.variant is None else self.variant]


class StartCounts(NamedTuple):
    """How many starts a part offers, and how many of the best deserve a search."""

    variants: int = 1
    searches: int = 1


Kind = Literal[
    "variance", "covariance", "positive", "real", "damping", "period", "ar", "ma", "var", "loadings"
]


Guess = Callable[[DataScale], tuple[ArrayLike, ArrayLike]]


class Role(NamedTuple):
    """What an unknown means where it stands.

    Attributes:
        guess: Gives a starting value and a typical size, from the scale of the part's
            series. Each broadcasts to (copies, *shape).
        shape: The shape of one copy.
        copies: How many series have a copy of their own.
        wrapped: Whether the part needs `PerSeries` around several copies.
        start_counts: The same for all those unknowns of a part whose guess has variants.
        spans: What the rows of a matrix that serves all series at once allow. An unknown that is
            shared has one value for all `"rows"`, and has no meaning in `"nothing"`.
    """

    name: str
    kind: Kind
    guess: Guess
    shape: tuple[int, ...] = ()
    copies: int = 1
    wrapped: bool = True
    start_counts: StartCounts = StartCounts()
    spans: Literal["rows", "nothing"] | None = None


def given_shape(unknown: object) -> tuple[int, ...]:
    """The shape that an unknown's entries or starting value give it."""
    return getattr(unknown, "shape", None) or getattr(getattr(unknown, "start", 0), "shape", ())


def pooled(values: Float[Array, "p *rest"], copies: int) -> Float[Array, "copies *rest"]:
    """One value a series as one value for each set of states."""
    return values if copies > 1 else jnp.mean(values, axis=0, keepdims=True)


def share(fraction: float | Sequence[float], copies: int, rank: int = 0) -> Guess:
    """Guess a variance as a fraction of the variance of the signal's changes, or one a variant."""

    def guess(scale: DataScale) -> tuple[Array, Array]:
        size = scale.pick(fraction) if isinstance(fraction, Sequence) else fraction
        variance = size * pooled(scale.spread, copies).reshape(-1, *(1,) * rank)
        return variance, variance

    return guess


# The bounds that a kind of number has of itself.
RANGES: dict[str, tuple[float | None, float | None]] = {
    "variance": (0, None),
    "positive": (0, None),
    "damping": (0, 1),
    "period": (2, None),
}
