"""What an unknown means where it stands: its constraint, its shape and its start."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


class Scale(NamedTuple):
    """What the data say about the size of the signal, before any fitting.

    Attributes:
        signal: A rough signal, less its centre, and 0 where y is missing.
        spread: The variance of its changes.
    """

    signal: Float[Array, "n p"]
    seen: Bool[Array, "n p"]
    centre: Float[Array, " p"]
    spread: Float[Array, " p"]


Kind = Literal["variance", "covariance", "positive", "real", "damping", "period", "ar", "ma"]


Guess = Callable[[Scale], tuple[ArrayLike, ArrayLike]]


class Role(NamedTuple):
    """What an unknown means where it stands.

    Attributes:
        guess: Gives a starting value and a typical size, from the scale of the part's
            series. Each broadcasts to (copies, *shape).
        shape: The shape of one copy.
        copies: How many series have a copy of their own.
        wrapped: Whether the part needs `PerSeries` around several copies.
    """

    name: str
    kind: Kind
    guess: Guess
    shape: tuple[int, ...] = ()
    copies: int = 1
    wrapped: bool = True


def given_shape(unknown: object) -> tuple[int, ...]:
    """The shape that an unknown's entries or starting value give it."""
    return getattr(unknown, "shape", None) or getattr(getattr(unknown, "start", 0), "shape", ())


def pooled(values: Float[Array, "p *rest"], copies: int) -> Float[Array, "copies *rest"]:
    """One value a series as one value for each set of states."""
    return values if copies > 1 else jnp.mean(values, axis=0, keepdims=True)


def share(fraction: float, copies: int, rank: int = 0) -> Guess:
    """Guess a variance as a fraction of the variance of the signal's changes."""

    def guess(scale: Scale) -> tuple[Array, Array]:
        variance = fraction * pooled(scale.spread, copies).reshape(-1, *(1,) * rank)
        return variance, variance

    return guess
