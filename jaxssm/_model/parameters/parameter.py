"""The record of one parameter, and the rules that all kinds of unknown share in making one."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax.trees import Shape
from ..._unknowns.free import Free, FreeCovariance, PerSeries
from ..._unknowns.partials import to_partial
from ..._unknowns.roles import Guess, Kind, StartCounts

# Takes the values of an unknown's parameters, and returns what replaces the unknown in the model.
Fill: TypeAlias = Callable[..., Array | PerSeries]

# These kinds constrain several numbers together. Bounds or fixed entries would break such a
# constraint, so a parameter that has them is of the kind "real" instead.
JOINTLY_CONSTRAINED = ("ar", "ma", "var", "loadings")


class Parameter(NamedTuple):
    """One named array to estimate.

    Attributes:
        name: Its name in `Fit.params`.
        kind: The constraint on its values.
        shape: Its shape, with a first axis over series if each has a value of its own.
        unknown: The unknown that holds its start and its bounds.
        guess: Gives a start and a typical size that broadcast to `shape`. For a covariance they
            are those of its diagonal.
        part: The name of the part that it belongs to.
        start_counts: How many starts that part offers, and how many deserve a search.
        unshared_shape: If the rows of a matrix share it, its shape with a value for each row.
        wrongly_shared: Whether it has `shared=True` where that has no meaning.
        inert: Whether it is sure to have no effect on how diffuse states reach the signal.
        mirror: For an entry below the diagonal of a covariance, the unknown above the diagonal.
        unused: A warning for each of its arguments that a fit cannot follow.
    """

    name: str
    kind: Kind
    shape: Shape
    unknown: Free | FreeCovariance
    guess: Guess
    part: str = ""
    start_counts: StartCounts = StartCounts()
    unshared_shape: Shape | None = None
    wrongly_shared: bool = False
    inert: bool = False
    mirror: Free | None = None
    unused: tuple[str, ...] = ()

    @property
    def free(self) -> Free:
        """The unknown of a parameter that is not a covariance."""
        return cast(Free, self.unknown)

    @property
    def is_tied(self) -> bool:
        """Whether it is named, shared or scaled, and so may not be just the value at one place."""
        return bool(self.free.name or self.free.shared or self.free.affine)

    @property
    def rank(self) -> int:
        """The largest rank of a parameter that is a covariance."""
        return cast(FreeCovariance, self.unknown).rank or self.shape[0]


def has_series_axis(unknown: Free, copies: int) -> bool:
    """Return whether an unknown on `copies` series takes a separate value for each."""
    return copies > 1 and not unknown.shared


def over_series(parameter: Parameter, copies: int) -> Parameter:
    """Give a parameter a first axis over `copies` series, or else average its guesses for them."""
    if has_series_axis(parameter.free, copies):
        return parameter._replace(shape=(copies, *parameter.shape))
    return parameter._replace(guess=lambda scale: average_guess(*parameter.guess(scale)))


def average_guess(start: ArrayLike, unit: ArrayLike) -> tuple[Array, Array]:
    """Average a start and a typical size over their first axis."""
    return jnp.mean(start, axis=0), jnp.mean(unit, axis=0)


def nan_unless_stable(value: Array, kind: Kind) -> Array:
    """Return NaN for AR coefficients that are not stationary, or MA ones that are not invertible.

    A search over unconstrained coefficients then backs off. Other kinds are returned as they are.
    """
    if kind not in ("ar", "ma"):
        return value
    inside = abs(to_partial(value if kind == "ar" else -value)) < 1
    return jnp.where(jnp.all(inside, axis=-1, keepdims=True), value, jnp.nan)
