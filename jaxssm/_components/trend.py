"""Stochastic polynomial trends: the local level, the local linear trend, and higher degrees."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.extras import Frame
from .._base.limits import MOST_ORDER, check_limit
from .._inputs.arrays import is_frame, to_count
from .._inputs.tables import with_date_index
from .._jax.trees import Tensor, is_traced
from .._unknowns.free import Unknown, Value, is_unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role, StartCounts, variance_guess
from .component import Block, BlockSizes
from .damping import damping_role, read_damping
from .variances import WithVariance


class _Start(NamedTuple):
    """A starting point for a fit. The variances are fractions of the data's spread."""

    level_share: float
    slope_share: float
    damping: float


# The variants. The last two are offered only if the damping is unknown.
_STARTS = (
    _Start(level_share=0.3, slope_share=0.003, damping=0.85),  # Mostly a random walk.
    _Start(level_share=0.01, slope_share=0.1, damping=0.85),  # A smooth trend.
    _Start(level_share=0.03, slope_share=0.3, damping=0.3),  # A slope that soon fades.
    _Start(level_share=0.3, slope_share=0.0005, damping=0.998),  # A nearly constant slope.
)
# Beyond the slope, each state's variance starts at this multiple of the previous one's.
_HIGHER_DEGREE_RATIO = 0.01

_STATE_NAMES = ("level", "slope", "curvature")


class Trend(WithVariance):
    """A slowly changing level, optionally with a slope and higher terms, each a random walk.

    Attributes:
        degree: The number of states: 1 for a level, 2 for a level and a slope, and so on.
        variance: One variance for every state, or a tuple or list with one for each. They are
            estimated if left out. Since a list runs over the states, a covariance across series
            must be an array and not a nested list.
        damping: A factor, between 0 and 1, that multiplies the last state at each step. Below 1,
            that state starts from its stationary distribution unless `diffuse=True`.
    """

    degree: int = eqx.field(static=True, default=1)
    variance: Param = eqx.field(default=None)
    damping: Param = eqx.field(default=None)
    _sized_by: ClassVar[str] = "degree"

    def __post_init__(self) -> None:
        self._record_series_labels(self.variance, self.damping)
        degree = to_count(self.degree, "Trend's degree", 1)
        check_limit(degree, MOST_ORDER, "Trend's degree", "A level and a slope have degree 2.")
        variances = self._read_variances(_variance_of_each_state(self.variance, degree))
        damping, is_damped = read_damping(
            1 if self.damping is None else self.damping, type(self).__name__
        )
        self._set(
            degree=degree,
            variance=variances if degree > 1 else variances[0],
            damping=damping if is_damped else None,
        )

    def block(self) -> Block:
        """Return the system matrices for one series."""
        m = self.degree
        pattern = np.eye(m) + np.eye(m, k=1)
        T: Tensor = pattern
        is_damped = np.zeros(m, bool)
        if self.damping is not None:
            is_damped[-1] = True
            T = jnp.where(np.diag(is_damped), self.damping, pattern)
            pattern = np.where(np.diag(is_damped), np.nan, pattern)
        return Block(
            Z=np.eye(1, m),
            T=T,
            pattern=pattern,
            variance=self.variance,
            stationary=is_damped.tolist(),
            state_names=[_state_name(i) for i in range(m)],
        )

    def _block_sizes(self, width: int) -> BlockSizes:
        stationary = 0 if self.damping is None else 1
        return BlockSizes(states=self.degree, disturbances=self.degree, stationary=stationary)

    def _has_level(self) -> bool:
        level_is_damped = self.degree == 1 and self.damping is not None
        return self._starts_diffuse() and not level_is_damped

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        if is_unknown(self.damping):
            start_counts = StartCounts(variants=len(_STARTS), searches=3)
        else:
            start_counts = StartCounts(variants=1 if self.degree == 1 else 2, searches=1)
        starts = _STARTS[: start_counts.variants]
        if field == "damping":
            return damping_role(copies, [start.damping for start in starts], start_counts)
        state = entry or 0
        return Role(
            name=f"{_state_name(state)}.variance",
            kind="variance",
            guess=variance_guess([self._variance_share(start, state) for start in starts], copies),
            copies=copies,
            wrapped=False,
            start_counts=start_counts,
        )

    def _variance_share(self, start: _Start, state: int) -> float:
        """Return the fraction of the data's spread at which one state's variance starts."""
        if self.degree == 1:
            # With no slope to trade against, the variants differ only in their damping.
            return _STARTS[0].level_share
        if state == 0:
            return start.level_share
        return start.slope_share * _HIGHER_DEGREE_RATIO ** (state - 1)


def _variance_of_each_state(variance: PyTree, degree: int) -> Sequence[Value]:
    """Split or repeat the argument `variance`, so that it has an entry for each state."""
    variance = with_date_index(variance)
    shape: tuple[int, ...] = getattr(variance, "shape", ())
    has_column_per_state = len(shape) in (1, 2) and shape[-1] == degree
    # A square matrix is a covariance across series.
    if degree > 1 and has_column_per_state and shape != (degree, degree):
        return _split_columns(variance)
    # With one state, a longer list runs over series or over time.
    if not isinstance(variance, list | tuple) or (degree == 1 and len(variance) > 1):
        return (variance,) * degree
    if len(variance) != degree:
        raise ValueError(
            f"Trend's variance has {len(variance)} entries, but degree={degree} needs {degree}: "
            "one for the level, one for the slope, and so on."
        )
    return variance


def _split_columns(table: Tensor | Frame) -> tuple[Tensor | Frame, ...]:
    """Return the columns of a frame or a matrix, or the entries of a vector."""
    if is_frame(table):
        return tuple(table[name] for name in table.columns)
    array = table if is_traced(table) else np.asarray(table)
    return tuple(array.T)


def _state_name(i: int) -> str:
    return _STATE_NAMES[i] if i < len(_STATE_NAMES) else f"degree{i + 1}"
