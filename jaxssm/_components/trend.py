"""Polynomial trends."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.extras import Frame
from .._inputs.arrays import is_frame, to_count
from .._inputs.tables import indexed
from .._jax.trees import Tensor, is_traced
from .._unknowns.free import Unknown, is_unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role, StartCounts, share
from .component import Block
from .damping import damping_role, read_damping
from .variances import WithVariance

# The starts: mostly a random walk, a smooth trend, a slope that soon fades, and a constant one.
_DAMPINGS = (0.85, 0.85, 0.3, 0.998)
_SHARES = ((0.3, 0.01, 0.03, 0.3), (0.003, 0.1, 0.3, 0.0005))


class Trend(WithVariance):
    """A polynomial trend whose level, slope and so on are random walks.

    Attributes:
        degree: 1 for a level, 2 for a level and a slope, and so on.
        variance: One for all degrees, or a tuple or list with one each. Estimated if left out.
            So a covariance across series must be an array, not a nested list.
        damping: Multiplies the last state at each step. Below 1, that state starts from its
            stationary distribution unless `diffuse=True`.
    """

    degree: int = eqx.field(static=True, default=1)
    variance: Param = eqx.field(default=None)
    damping: Param = eqx.field(default=None)

    def __post_init__(self) -> None:
        self._remember_order(self.variance, self.damping)
        degree = to_count(self.degree, "Trend's degree", 1)
        given: PyTree = self.variance
        shape = getattr(given := indexed(given), "shape", ())
        if degree > 1 and shape[-1:] == (degree,) and len(shape) < 3 and shape != (degree,) * 2:
            given = _columns(given)
        if not isinstance(given, list | tuple) or (degree == 1 and len(given) > 1):
            given = (given,) * degree
        if len(given) != degree:
            raise ValueError(
                f"Trend's variance has {len(given)} entries, but degree={degree} needs {degree}: "
                "one for the level, one for the slope, and so on."
            )
        variances = self._read_variances(given)
        damping, damped = read_damping(self, 1 if self.damping is None else self.damping)
        self._set(degree=degree, variance=variances if degree > 1 else variances[0])
        self._set(damping=damping if damped else None)

    def block(self) -> Block:
        """The matrices for one series."""
        m = self.degree
        pattern = np.eye(m) + np.eye(m, k=1)
        T: Tensor = pattern
        last = (np.arange(m) == m - 1) & (self.damping is not None)
        if self.damping is not None:
            T, pattern = (
                jnp.where(np.diag(last), self.damping, T),
                np.where(np.diag(last), np.nan, T),
            )
        return Block(
            Z=np.eye(1, m),
            T=T,
            pattern=pattern,
            variance=self.variance,
            stationary=last.tolist(),
            state_names=[_degree_name(i) for i in range(m)],
        )

    def _has_level(self) -> bool:
        return self._starts_diffuse() and (self.degree > 1 or self.damping is None)

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        damped = is_unknown(self.damping)
        count = 1 if self.degree == 1 and not damped else len(_DAMPINGS) if damped else 2
        start_counts = StartCounts(count, 3 if damped else 1)
        if field == "damping":
            return damping_role(copies, _DAMPINGS, start_counts)
        i = entry or 0
        shares = [0.3] * count if self.degree == 1 else _SHARES[min(i, 1)][:count]
        guess = share([x * 0.01 ** max(i - 1, 0) for x in shares], copies)
        return Role(
            f"{_degree_name(i)}.variance", "variance", guess, (), copies, False, start_counts
        )


def _columns(table: Tensor | Frame) -> tuple[Tensor | Frame, ...]:
    if is_frame(table):
        return tuple(table[name] for name in table.columns)
    return tuple((table if is_traced(table) else np.asarray(table)).T)


def _degree_name(i: int) -> str:
    return ("level", "slope", "curvature")[i] if i < 3 else f"degree{i + 1}"
