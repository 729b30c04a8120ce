"""The base of all components, and the matrices that each must supply."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.notices import warn
from .._jax.trees import concrete
from .._unknowns.free import (
    PerSeries,
    StoredValue,
    Unknown,
    Value,
    is_unknown,
    may_matter,
    to_variance,
)
from .._unknowns.part import Converted, Part
from .._unknowns.roles import DataScale, InitialEstimates, Role, given_shape, pooled, share
from .keywords import Choice, Flags, flags, to_mean, to_series


@dataclasses.dataclass(frozen=True, kw_only=True)
class Block:
    """The matrices of a component for one series, as `Component.block` returns them.

    Shapes follow `StateSpace`. A T given as a NumPy array is applied by its structure.

    Attributes:
        Z: The loadings.
        T: The transition matrix.
        R: How the disturbances enter. By default, one for each state.
        variance: The variance of every disturbance, or a tuple with one each. Over several
            series it may be one value a series, or a covariance matrix across them. Any of
            these may have a leading time axis.
        Q: The covariance of the disturbances, which `variance` multiplies. By default they
            are independent.
        c: The state intercept.
        stationary: Which states start from their stationary distribution: a bool, or one
            for each state. The others are diffuse.
        state_names: One name for each state.
        pattern: For a T that depends on parameters: a NumPy array that is NaN where it
            does, and equals T elsewhere.
    """

    Z: Value
    T: Value
    R: Value = None
    variance: Value = 1.0
    Q: Value = None
    c: Value = None
    stationary: bool | Sequence[bool] = False
    state_names: Sequence[str | int] | None = None
    pattern: np.ndarray | None = None


class Component(Part):
    """A part of the signal with states of its own. Join components with `+`.

    To add one, subclass this with your parameters as fields, and implement `block`. A `Free`
    in a field whose name ends in `variance` is a variance; any other is a real number within
    its bounds.

    Attributes:
        name: Its name in results. By default, the class name in lower case.
        series: The series it loads on, by position or name. By default, all of them.
        common: Give those series one set of states, instead of one each.
        a1: The mean of the first state. For a diffuse state, only `simulate` uses it.
        P1: Its covariance: a number, a diagonal, a matrix, or `"stationary"`.
        diffuse: Whether the states start diffuse: a bool, or one for each state. By default
            none does if `P1` is given.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    series: Converted[Choice, tuple[int | str, ...] | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda s: to_series(s)
    )
    common: bool = eqx.field(static=True, default=False, kw_only=True)
    a1: Value = eqx.field(default=None, kw_only=True, converter=lambda a: to_mean(a))
    P1: "Prior" = eqx.field(default=None, kw_only=True, converter=lambda P: to_covariance(P))
    diffuse: Converted[Flags, bool | tuple[bool, ...] | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda d: flags(d)
    )

    # Whether, with one set of states, a vector or matrix `variance` runs over its states.
    _variance_by_state: ClassVar[bool] = False
    # Whether its block is for all its series at once. Its first states then take the disturbances.
    _joint: ClassVar[bool] = False

    def __check_init__(self) -> None:
        title = type(self).__name__
        field = "P1" if self._prior() is self.P1 else "prior_cov"
        warn_of_unused_prior(f"{title}'s {field}", self._prior(), self.diffuse)
        for field, value in vars(self).items() if self.common else ():
            each = concrete(value.values) if isinstance(value, PerSeries) else None
            if each is not None and np.any(each != each[:1]):
                warn(
                    f"{title}'s {field} differs between series, but common=True gives them one "
                    "set of states, which takes the first value. Give one value, or drop common."
                )

    @abc.abstractmethod
    def block(self) -> Block:
        """The matrices for one series."""

    def __add__(self, other: "Component | Sum") -> "Sum":
        return Sum((self,)) + other

    def __radd__(self, other: int) -> "Component":
        return self if other == 0 else NotImplemented

    def _copies(self, width: int) -> int:
        """How many sets of states it has on `width` series."""
        if self._width() not in (None, width):
            raise ValueError(
                f"{type(self).__name__} has values for {self._width()} series, but loads on "
                f"{width}. Give it that many, or choose them with series=."
            )
        return 1 if self.common or self._joint else width

    def _width(self) -> int | None:
        """The number of series that a joint component's values are for, if they show it."""
        return None

    def _state_count(self, width: int) -> int:
        """The number of states in one set."""
        return state_count(self)

    def _initial_estimates(self, scale: DataScale) -> InitialEstimates | None:
        """What it finds in its series before a fit, for its own starts and for the noise's."""
        return None

    def _has_level(self) -> bool:
        """Whether it has a diffuse state that shifts the whole signal."""
        return False

    def _prior(self) -> "Prior":
        """The covariance that was given for the first state, if any."""
        return self.P1

    def _profiled(self, m: int) -> np.ndarray:
        """Which of its m states are maximised out of the likelihood, if they are diffuse."""
        return np.zeros(m, bool)

    def _starts_diffuse(self) -> bool:
        if self.diffuse is None:
            return self._prior() is None
        return self.diffuse if isinstance(self.diffuse, bool) else self.diffuse[0]

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        copies = self._copies(width)
        if field in ("a1", "P1"):
            shape = getattr(unknown, "shape", None) or (self._state_count(width),)
            if field == "P1":
                return Role(field, "variance", share(1.0, copies, 1), shape[:1], copies)
            first = np.arange(shape[0])[None] == 0

            def guess(scale: DataScale) -> tuple[Array, Array]:
                centre = pooled(scale.centre, copies)[:, None] * (first & self._has_level())
                return centre, jnp.sqrt(pooled(scale.spread, copies))[:, None]

            return Role(field, "real", guess, shape, copies)
        return self._own_role(field, entry, unknown, width if self._joint else copies)

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        """`_role` for the fields of a subclass. A joint one is told its width for `copies`."""
        name = field if entry is None else f"{field}[{entry}]"
        if field.endswith("variance"):
            return Role(name, "variance", share(0.1, copies), (), copies, wrapped=False)
        return Role(name, "real", lambda _: (0.0, 1.0), given_shape(unknown), copies)


class Sum(eqx.Module):
    """Components joined by `+`."""

    components: tuple[Component, ...]

    def __add__(self, other: "Component | Sum") -> "Sum":
        if not isinstance(other, Component | Sum):
            return NotImplemented
        return Sum(self.components + (other.components if isinstance(other, Sum) else (other,)))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))


class Stationary(eqx.Module):
    """Stands for `P1="stationary"`, since a string cannot be a leaf under `jit`."""

    def __repr__(self) -> str:
        return "'stationary'"


# The covariance of a first state.
Prior: TypeAlias = Value | Literal["stationary"] | Stationary


def to_covariance(P1: Prior) -> StoredValue | Stationary | None:
    """A checked `P1`."""
    if isinstance(P1, str):
        if P1 != "stationary":
            raise ValueError(f"P1 must be a covariance or 'stationary', but is {P1!r}.")
        return Stationary()
    return P1 if P1 is None or isinstance(P1, Stationary) else to_variance(P1, "P1")


def warn_of_unused_prior(name: str, prior: Prior, diffuse: Flags) -> None:
    """Warn of a covariance for the first state that `diffuse` overrides entirely."""
    if (isinstance(prior, Stationary) or may_matter(prior)) and diffuse and np.all(diffuse):
        warn(f"{name} has no effect, because diffuse= makes every state diffuse. Drop one of them.")


def for_series(component: Component, i: Array | int, count: int) -> Component:
    """The component with its values for the i-th of its `count` series."""

    def pick(value: StoredValue) -> StoredValue:
        if not isinstance(value, PerSeries):
            return value
        if len(value.values) != count:
            raise ValueError(
                f"{type(component).__name__} has values for {len(value.values)} series, but "
                f"loads on {count}. Give one for each, or choose them with series=."
            )
        return value.values[i]

    return jax.tree.map(pick, component, is_leaf=lambda x: isinstance(x, PerSeries))


def state_count(component: Component) -> int:
    """The number of states in one set, found without computing anything."""
    return _outline(component)[0]


def has_stationary_states(component: Component) -> bool:
    """Whether its own start is stationary for any state, found without computing anything."""
    return _outline(component)[1]


def _outline(component: Component) -> tuple[int, bool]:
    def outline(component: Component) -> tuple[int, bool]:
        def fill(x: StoredValue) -> StoredValue:
            if isinstance(x, PerSeries):
                return x.values[0]
            return jnp.zeros(given_shape(x)) if is_unknown(x) else x

        either = lambda x: is_unknown(x) or isinstance(x, PerSeries)  # noqa: E731
        block = jax.tree.map(fill, component, is_leaf=either).block()
        return np.shape(block.T)[-1] if np.ndim(block.T) else 1, bool(np.any(block.stationary))

    return eqx.filter_eval_shape(outline, component)
