"""The base class of components, and the block of system matrices that each one supplies."""

import abc
import dataclasses
from collections.abc import Hashable, Sequence
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base.limits import MOST_STATES, check_limit
from .._base.notices import warn
from .._jax.trees import concrete
from .._unknowns.free import (
    PerSeries,
    StoredValue,
    Unknown,
    Value,
    is_unknown,
    is_unknown_or_nonzero,
    to_variance,
)
from .._unknowns.part import Converted, Part
from .._unknowns.roles import DataScale, InitialEstimates, Role, given_shape, pooled, variance_guess
from .keywords import Flags, SeriesChoice, to_common, to_diffuse, to_mean, to_series

# Unless a subclass knows better, an unknown variance starts at this fraction of the data's spread.
_VARIANCE_SHARE = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Block:
    """The system matrices of a component for one series, as `Component.block` returns them.

    The matrices take the same shapes as in `StateSpace`. If `T` is a NumPy array, the filter
    exploits its sparsity.

    Attributes:
        Z: The loadings of the signal on the states.
        T: The transition matrix.
        R: The loadings of the states on the disturbances. By default, each state has its own.
        variance: One variance for every disturbance, or a tuple with one for each. Over several
            series, a variance may be a vector with a value for each, or a covariance matrix
            across them. Any of these may have a leading time axis.
        Q: The covariance of the disturbances, which `variance` multiplies. By default, it is the
            identity.
        c: The state intercept.
        stationary: Which states start from their stationary distribution: a bool, or one for
            each state. The others are diffuse.
        state_names: A name for each state. One that starts with a dot is appended to the
            component's name.
        pattern: The sparsity of a `T` that depends on parameters, as a NumPy array that is NaN
            where `T` does so, and equals `T` elsewhere.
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


class BlockSizes(NamedTuple):
    """How many states and disturbances a block has, and how many states it marks as stationary."""

    states: int
    disturbances: int
    stationary: int = 0


class Stationary(eqx.Module):
    """The stored form of `P1="stationary"`, since a string cannot be a leaf under `jit`."""

    def __repr__(self) -> str:
        return "'stationary'"


# The covariance of the first state, as it may be passed.
Prior: TypeAlias = Value | Literal["stationary"] | Stationary


def to_covariance(P1: Prior) -> StoredValue | Stationary | None:
    """Convert `P1`, the covariance of the first state, to an array, an unknown or `Stationary`."""
    if P1 is None or isinstance(P1, Stationary):
        return P1
    if not isinstance(P1, str):
        return to_variance(P1, "P1")
    if P1 != "stationary":
        raise ValueError(f"P1 must be a covariance or 'stationary', but is {P1!r}.")
    return Stationary()


def warn_of_unused_prior(name: str, prior: Prior, diffuse: Flags) -> None:
    """Warn if the first state was given a covariance, but `diffuse` overrides all of it."""
    has_prior = isinstance(prior, Stationary) or is_unknown_or_nonzero(prior)
    if has_prior and diffuse and np.all(diffuse):
        warn(f"{name} has no effect, because diffuse= makes every state diffuse. Drop one of them.")


class Component(Part):
    """A term of the signal that has its own states. Join components with `+`.

    To write a new component, subclass this, declare its parameters as fields, and implement
    `block`. A `Free()` in a field whose name ends in `variance` is estimated as a variance. In
    any other field it is a real number within its bounds.

    Every component takes the following keyword arguments.

    Attributes:
        name: The component's name in results. By default, it is the class name in lower case.
        series: The series that it loads on, by position or name. By default, it loads on all.
        common: Whether those series share one set of states, instead of having one set each.
        a1: The mean of the first state. For a diffuse state, only `simulate` uses it.
        P1: The covariance of the first state: a number, a diagonal, a matrix, or `"stationary"`.
        diffuse: Whether the states start diffuse: a bool, or one for each state. By default,
            none does if `P1` is given.
    """

    name: str | None = eqx.field(static=True, default=None, kw_only=True)
    series: Converted[SeriesChoice, tuple[int | str, ...] | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=to_series
    )
    common: bool = eqx.field(static=True, default=False, kw_only=True, converter=to_common)
    a1: Value = eqx.field(default=None, kw_only=True, converter=to_mean)
    P1: Prior = eqx.field(default=None, kw_only=True, converter=to_covariance)
    diffuse: Converted[Flags, bool | tuple[bool, ...] | None] = eqx.field(
        static=True, default=None, kw_only=True, converter=to_diffuse
    )

    # Whether, with one set of states, a vector or matrix `variance` runs over those states.
    _variance_by_state: ClassVar[bool] = False
    # Whether `block` describes all the component's series at once, as for `VAR` and `Factors`.
    # Its disturbances must then enter its first states.
    _is_multivariate: ClassVar[bool] = False
    # The arguments that set the number of states, for messages.
    _sized_by: ClassVar[str] = "matrix T"

    def __check_init__(self) -> None:
        """Check the name, and warn of arguments without effect. Equinox calls this last."""
        title = type(self).__name__
        if not isinstance(self.name, Hashable):
            raise TypeError(f"{title}'s name must be one string, but is {self.name!r}.")
        prior_field = "P1" if self._prior_covariance() is self.P1 else "prior_cov"
        warn_of_unused_prior(f"{title}'s {prior_field}", self._prior_covariance(), self.diffuse)
        if not self.common:
            return
        for field, value in vars(self).items():
            rows = concrete(value.values) if isinstance(value, PerSeries) else None
            if rows is not None and np.any(rows != rows[:1]):
                warn(
                    f"{title}'s {field} differs between series, but common=True gives them one "
                    "set of states, which takes the first value. Give one value, or drop common."
                )

    @abc.abstractmethod
    def block(self) -> Block:
        """Return the system matrices for one series.

        When this is called, every unknown has been replaced by an array, which may be traced. So
        use `jax.numpy` on parameters, and make any field that sets a shape static. Pass the
        variance to `Block(variance=...)` unchanged, because over several series it may be a
        vector or a covariance, and put any factor that multiplies it in `Q`.
        """

    def __add__(self, other: "Component | Sum") -> "Sum":
        return Sum((self,)) + other

    def __radd__(self, other: int) -> "Component":
        # The built-in `sum` starts from 0.
        return self if other == 0 else NotImplemented

    def _convert_keywords(self) -> None:
        """Convert the keywords that a `__post_init__` reads. Equinox does so only after it."""
        self._set(
            common=to_common(self.common),
            P1=to_covariance(self.P1),
            diffuse=to_diffuse(self.diffuse),
        )

    def _state_set_count(self, width: int) -> int:
        """Return how many sets of states the component has when it loads on `width` series."""
        if self._implied_width() not in (None, width):
            raise ValueError(
                f"{type(self).__name__} has values for {self._implied_width()} series, but loads "
                f"on {width}. Give it that many, or choose them with series=."
            )
        return 1 if self.common or self._is_multivariate else width

    def _implied_width(self) -> int | None:
        """Return the number of series that a joint component's parameters imply, if they do."""
        return None

    def _block_sizes(self, width: int) -> BlockSizes:
        """Return the sizes of the block, for a component that loads on `width` series.

        By default `block` is traced, which allocates its constant matrices. So a built-in
        component counts from its arguments instead.
        """
        return _trace_sizes(self)

    def _check_state_count(self, count: int) -> None:
        """Raise if the arguments ask for more states than any filter takes."""
        subject = f"The number of states of {type(self).__name__}"
        check_limit(count, MOST_STATES, subject, f"It is set by its {self._sized_by}.")

    def _initial_estimates(self, scale: DataScale) -> InitialEstimates | None:
        """Return rough estimates from a joint component's series, once before a fit.

        The component's guesses receive them as `scale.initial_estimates`, and the observation
        variance starts from their `noise`.
        """
        return None

    def _has_level(self) -> bool:
        """Return whether a diffuse state shifts the whole signal.

        If so, a formula's intercept is dropped, and an unknown `a1` starts at the data's mean.
        """
        return False

    def _prior_covariance(self) -> Prior:
        """Return the covariance that was given for the first state, or None."""
        return self.P1

    def _profiled_states(self, m: int) -> Bool[np.ndarray, " m"]:
        """Return which of m states, if diffuse, are maximised over instead of integrated out."""
        return np.zeros(m, bool)

    def _starts_diffuse(self) -> bool:
        """Return whether the first state is diffuse, provided that `block` leaves it so."""
        if self.diffuse is None:
            return self._prior_covariance() is None
        return self.diffuse if isinstance(self.diffuse, bool) else self.diffuse[0]

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        """Return the role of an unknown `a1` or `P1`. `_parameter_role` has the other fields."""
        copies = self._state_set_count(width)
        if field not in ("a1", "P1"):
            return self._parameter_role(
                field, entry, unknown, width if self._is_multivariate else copies
            )
        shape = getattr(unknown, "shape", None) or (block_sizes(self, width).states,)
        if field == "P1":
            return Role(
                field, "variance", variance_guess(1.0, copies, 1), shape=shape[:1], copies=copies
            )

        def guess(scale: DataScale) -> tuple[Array, Array]:
            is_level = (np.arange(shape[0]) == 0) & self._has_level()
            start = pooled(scale.centre, copies)[:, None] * is_level[None]
            return start, jnp.sqrt(pooled(scale.spread, copies))[:, None]

        return Role(field, "real", guess, shape=shape, copies=copies)

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        """Return the name, constraint, shape and start of an unknown in a subclass's field.

        Override this to constrain a parameter, or to give it a start that scales with the data.

        Args:
            field: The name of the field that holds the unknown.
            entry: The unknown's position if the field holds a tuple, and otherwise None.
            unknown: The unknown, whose entries or start may decide the shape.
            copies: The number of sets of states, to pass on as `Role.copies`. A joint component
                has one set, and receives its number of series here instead.
        """
        name = field if entry is None else f"{field}[{entry}]"
        if field.endswith("variance"):
            guess = variance_guess(_VARIANCE_SHARE, copies)
            return Role(name, "variance", guess, copies=copies, wrapped=False)
        return Role(name, "real", lambda _: (0.0, 1.0), shape=given_shape(unknown), copies=copies)


class Sum(eqx.Module):
    """Components that have been joined by `+`."""

    components: tuple[Component, ...]

    def __add__(self, other: "Component | Sum") -> "Sum":
        if isinstance(other, Sum):
            return Sum(self.components + other.components)
        if isinstance(other, Component):
            return Sum((*self.components, other))
        return NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))


def for_series(component: Component, i: Array | int, count: int) -> Component:
    """Return the component with each `PerSeries` replaced by the i-th of its `count` values."""

    def select(value: StoredValue) -> StoredValue:
        if not isinstance(value, PerSeries):
            return value
        if len(value.values) != count:
            raise ValueError(
                f"{type(component).__name__} has values for {len(value.values)} series, but "
                f"loads on {count}. Give one for each, or choose them with series=."
            )
        return value.values[i]

    return jax.tree.map(select, component, is_leaf=lambda x: isinstance(x, PerSeries))


def block_sizes(component: Component, width: int = 1) -> BlockSizes:
    """Return the sizes of one set of a component's states, without computing its matrices."""
    # A user's subclass may replace the `block` that a built-in component's count describes.
    has_built_in_block = type(component).block.__module__.startswith("jaxssm.")
    return component._block_sizes(width) if has_built_in_block else _trace_sizes(component)


def state_count(component: Component) -> int:
    """Return the number of states in one set, without computing the matrices."""
    return block_sizes(component).states


def has_stationary_states(component: Component) -> bool:
    """Return whether `block` marks any state as stationary, without computing the matrices."""
    return block_sizes(component).stationary > 0


def _trace_sizes(component: Component) -> BlockSizes:
    """Trace `block` for the first series, with zeros in place of unknowns, to see its sizes."""

    def is_placeholder(node: object) -> bool:
        return is_unknown(node) or isinstance(node, PerSeries)

    def to_array(value: StoredValue) -> StoredValue:
        if isinstance(value, PerSeries):
            return value.values[0]
        return jnp.zeros(given_shape(value)) if is_unknown(value) else value

    def count_columns(matrix: PyTree) -> int:
        return np.shape(matrix)[-1] if np.ndim(matrix) > 0 else 1

    def sizes(component: Component) -> BlockSizes:
        block = jax.tree.map(to_array, component, is_leaf=is_placeholder).block()
        m = count_columns(block.T)
        # A vector R is one column.
        k = count_columns(block.R) if np.ndim(block.R) > 1 else 1
        flags = block.stationary if np.ndim(block.stationary) else [block.stationary] * m
        return BlockSizes(
            states=m,
            disturbances=m if block.R is None else k,
            stationary=int(np.count_nonzero(flags)),
        )

    return eqx.filter_eval_shape(sizes, component)
