"""Stochastic cycles."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.linalg import matmul
from .._inputs.checks import check
from .._unknowns.free import Unknown, is_unknown, to_parameter
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Role, StartCounts, pooled, share
from .component import Block
from .damping import damping_role, each_series, read_damping
from .variances import WithVariance

# A free period starts from the highest peak of all, and from the highest in each of these bands.
_BANDS = (2, 3.5, 5, 7, 10, 14, 20, 30, 45, 70, 120, 501)


class Cycle(WithVariance):
    """A stochastic sine wave.

    Attributes:
        period: Its length in time points, at least 2.
        damping: Between 0 and 1. Below 1 the cycle starts from its stationary distribution,
            unless `diffuse=True`.
        variance: Of each of its two disturbances. Estimated if left out.
    """

    period: Param
    damping: Param = eqx.field(default=1)
    variance: Param = eqx.field(default=None)
    _damped: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._remember_order(self.period, self.damping, self.variance)
        period = to_parameter(self.period, "Cycle's period")
        check(period, "Cycle's period", lambda x: (x >= 2) & (x < np.inf), "at least 2")
        damping, damped = read_damping(self, self.damping)
        self._set(period=each_series(period), damping=damping, _damped=damped)
        self._set(variance=self._read_variances([self.variance])[0])

    def block(self) -> Block:
        """The matrices for one series."""
        angle = 2 * math.pi / self.period
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return Block(
            Z=np.eye(1, 2),
            T=self.damping * jnp.array([[cos, sin], [-sin, cos]]),
            variance=self.variance,
            stationary=self._damped,
            state_names=[".cos", ".sin"],
        )

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        searched = is_unknown(self.period)
        start_counts = StartCounts(len(_BANDS), 4) if searched else StartCounts(3, 2)
        if field == "damping":
            return damping_role(
                copies, [0.85] * len(_BANDS) if searched else (0.85, 0.99, 0.3), start_counts
            )
        if field == "period":
            return Role(
                field, "period", lambda s: (_peak(s, copies),) * 2, (), copies, True, start_counts
            )
        return Role(field, "variance", share(0.2, copies), (), copies, wrapped=False)


def _peak(scale: DataScale, copies: int) -> Array:
    """A peak of the periodogram, once most of the first autocorrelation is removed."""
    x, seen = scale.signal[:2048], scale.seen[:2048]
    both = seen[1:] & seen[:-1]
    now, before = jnp.where(both, x[1:], 0), jnp.where(both, x[:-1], 0)
    tiny = jnp.finfo(x.dtype).tiny
    slope = jnp.sum(now * before, axis=0) / (jnp.sum(before**2, axis=0) + tiny)
    rest = (now - slope[None] * before) / jnp.sqrt(scale.spread)[None]
    rest -= both * (jnp.sum(rest, axis=0) / jnp.maximum(jnp.sum(both, axis=0), 1))[None]
    periods = jnp.asarray(np.geomspace(2.2, 500, 600), x.dtype)
    angles = 2 * math.pi * jnp.arange(len(rest), dtype=x.dtype)[None] / periods[:, None]
    power = matmul(jnp.cos(angles), rest) ** 2 + matmul(jnp.sin(angles), rest) ** 2
    power = jnp.where(periods[:, None] <= jnp.sum(seen, axis=0)[None] / 2, power, 0)
    if copies == 1:
        power = jnp.sum(power, axis=1, keepdims=True)
    lowest, highest = scale.pick((2, *_BANDS[:-1])), scale.pick((501, *_BANDS[1:]))
    power = jnp.where(((periods >= lowest) & (periods < highest))[:, None], power, -1)
    return pooled(periods[jnp.argmax(power, axis=0)], copies)
