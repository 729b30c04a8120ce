"""Stochastic cycles, and the periodogram from which an unknown period starts."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import matmul
from .._inputs.checks import check
from .._unknowns.free import Unknown, is_unknown, known_entries, to_parameter
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Role, StartCounts, pooled, variance_guess
from .component import Block, BlockSizes
from .damping import damping_role, per_series_if_vector, read_damping
from .variances import WithVariance

# An unknown period starts from the periodogram's highest peak in a band, one band for each
# variant. The default band spans all periods, and the others lie between neighbouring edges.
_BAND_EDGES = (2, 3.5, 5, 7, 10, 14, 20, 30, 45, 70, 120, 501)
_BAND_STARTS = (_BAND_EDGES[0], *_BAND_EDGES[:-1])
_BAND_ENDS = (_BAND_EDGES[-1], *_BAND_EDGES[1:])
# The periodogram is evaluated at these periods, on at most this many time points.
_PERIODS = np.geomspace(2.2, 500, 600)
_MOST_ROWS = 2048

# The damping's start in each variant if the period is known. Otherwise it is always the first.
_DAMPINGS = (0.85, 0.99, 0.3)
# The variance starts at this fraction of the data's spread.
_VARIANCE_SHARE = 0.2


class Cycle(WithVariance):
    """A sine wave whose amplitude and phase change at random, such as a business cycle.

    Attributes:
        period: The length of the cycle in time points, at least 2. Pass `Free()` to estimate it.
        damping: The factor, between 0 and 1, by which the wave shrinks at each step. Below 1, the
            cycle starts from its stationary distribution unless `diffuse=True`.
        variance: The variance of each of the two disturbances. It is estimated if left out.
    """

    period: Param
    damping: Param = eqx.field(default=1)
    variance: Param = eqx.field(default=None)
    # This is decided at construction, because `block` may see a traced damping.
    _damped: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._record_series_labels(self.period, self.damping, self.variance)
        name = "Cycle's period"
        period = to_parameter(self.period, name)
        check(known_entries(period, 2), name, lambda x: (x >= 2) & (x < np.inf), "at least 2")
        damping, is_damped = read_damping(self.damping, type(self).__name__)
        self._set(
            period=per_series_if_vector(period, name),
            damping=damping,
            variance=self._read_variance(self.variance),
            _damped=is_damped,
        )

    def block(self) -> Block:
        """Return the system matrices for one series."""
        angle = 2 * math.pi / self.period
        cos = jnp.cos(angle)
        sin = jnp.sin(angle)
        return Block(
            Z=np.eye(1, 2),
            T=self.damping * jnp.array([[cos, sin], [-sin, cos]]),
            variance=self.variance,
            stationary=self._damped,
            state_names=[".cos", ".sin"],
        )

    def _block_sizes(self, width: int) -> BlockSizes:
        return BlockSizes(states=2, disturbances=2, stationary=2 if self._damped else 0)

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        if is_unknown(self.period):
            start_counts = StartCounts(variants=len(_BAND_STARTS), searches=4)
            dampings = [_DAMPINGS[0]] * start_counts.variants
        else:
            start_counts = StartCounts(variants=len(_DAMPINGS), searches=2)
            dampings = list(_DAMPINGS)

        def guess_period(scale: DataScale) -> tuple[Array, Array]:
            period = _peak_period(scale, copies)
            return period, period

        if field == "period":
            return Role(field, "period", guess_period, copies=copies, start_counts=start_counts)
        if field == "damping":
            return damping_role(copies, dampings, start_counts)
        return Role(
            field, "variance", variance_guess(_VARIANCE_SHARE, copies), copies=copies, wrapped=False
        )


def _peak_period(scale: DataScale, copies: int) -> Float[Array, " copies"]:
    """Return the period at which the periodogram is highest within the wanted variant's band."""
    seen = scale.seen[:_MOST_ROWS]
    x = _prewhiten(scale.signal[:_MOST_ROWS], seen, scale.spread)
    periods = jnp.asarray(_PERIODS, x.dtype)
    angles = 2 * math.pi * jnp.arange(len(x), dtype=x.dtype)[None] / periods[:, None]
    power = matmul(jnp.cos(angles), x) ** 2 + matmul(jnp.sin(angles), x) ** 2

    fits_twice = periods[:, None] <= jnp.sum(seen, axis=0)[None] / 2
    power = jnp.where(fits_twice, power, 0)
    if copies == 1:
        power = jnp.sum(power, axis=1, keepdims=True)
    in_band = (periods >= scale.pick(_BAND_STARTS)) & (periods < scale.pick(_BAND_ENDS))
    power = jnp.where(in_band[:, None], power, -1)
    return pooled(periods[jnp.argmax(power, axis=0)], copies)


def _prewhiten(
    x: Float[Array, "n p"], seen: Bool[Array, "n p"], spread: Float[Array, " p"]
) -> Float[Array, "steps p"]:
    """Return the centred, scaled residuals of an AR(1), so that a trend does not hide the peaks."""
    both_seen = seen[1:] & seen[:-1]
    current = jnp.where(both_seen, x[1:], 0)
    previous = jnp.where(both_seen, x[:-1], 0)
    tiny = jnp.finfo(x.dtype).tiny
    slope = jnp.sum(current * previous, axis=0) / (jnp.sum(previous**2, axis=0) + tiny)
    residuals = (current - slope[None] * previous) / jnp.sqrt(spread)[None]
    mean = jnp.sum(residuals, axis=0) / jnp.maximum(jnp.sum(both_seen, axis=0), 1)
    return residuals - both_seen * mean[None]
