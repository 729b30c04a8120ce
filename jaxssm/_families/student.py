"""Student's t family."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from .._base.linalg import epsilon, safe_divide
from .._jax.trees import Tensor, leading, stack
from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Role
from .family import Family, read_parameter
from .quadrature import Cells, Site, Tilted
from .samplers import sample_unit_gamma
from .special import HALF_LOG_TAU, capped, exp_remainder, stirling_error

_NODES = 56
# The nodes reach to where the integrand has fallen by exp(-_FALL).
_FALL = 22.0
_BRACKETING_STEPS = 4


class StudentT(Family):
    """y = signal + scale times Student's t noise, whose heavy tails let outliers be ignored.

    Attributes:
        df: The degrees of freedom. Broadcasts against y, and is estimated if left out.
        scale: Likewise. The variance is scale^2 df / (df - 2), and infinite up to df = 2.
    """

    df: Param = eqx.field(default=None)
    scale: Param = eqx.field(default=None)
    log_concave: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        read_parameter(self, "df", positive=True)
        read_parameter(self, "scale", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal), in a form that stays accurate as it tends to the normal's."""
        half = self.df / 2
        constant = half * jnp.log1p(1 / self.df) - 0.5 - HALF_LOG_TAU - jnp.log(self.scale)
        constant += stirling_error(half + 0.5) - stirling_error(half)
        return self._unnormalised_log_density(y, signal) + constant

    def mean(self, signal: Cells) -> Cells:
        """The signal, which is the centre also where df is too low for a mean."""
        return signal

    def conditional_variance(self, signal: Cells) -> Cells:
        """scale^2 df / (df - 2)."""
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        return jnp.broadcast_to(jnp.where(self.df <= 2, jnp.inf, finite), signal.shape)

    def expected_information(self, signal: Cells) -> Cells:
        """(df + 1) / (df + 3) / scale^2."""
        return jnp.broadcast_to((self.df + 1) / (self.df + 3) / self.scale**2, signal.shape)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One value for each signal."""
        mixing, other = jax.random.split(key)
        noise = jax.random.normal(other, signal.shape, signal.dtype)
        return signal + self.scale * noise / jnp.sqrt(
            sample_unit_gamma(mixing, self.df / 2, signal)
        )

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        # Beyond this the distribution is the normal, and the incomplete beta function fails.
        df, t = jnp.minimum(self.df, 1e4), (y - signal) / self.scale
        tail = special.betainc(df / 2, 0.5, df / (df + t**2)) / 2
        below = jnp.where(t < 0, tail, 1 - tail)
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """y itself."""
        return y

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        return -(self.df + 1) / 2 * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def _custom_tilted(self, y: Cells, site: Site) -> Tilted:
        """The noise is normal given its precision, so only that needs quadrature.

        Then it does not matter how narrow the density is, or how far from the site.
        """
        df, scale = (jnp.broadcast_to(x, y.shape) for x in (self.df, self.scale))
        error, slope, cavity = (y - site.mean) / scale, site.slope * scale, site.cavity * scale**2
        low, high, top = _modes(df, error, slope, cavity)
        nodes, spacings = _nodes(low, high, df)
        logs, shifts, variances = jax.vmap(lambda u: _given(u, df, error, slope, cavity))(nodes)
        weights = spacings * jnp.exp(capped(logs - top[None]))
        mass = jnp.sum(weights, axis=0)
        shift, square = (
            jnp.sum(weights * x, axis=0) / mass for x in (shifts, shifts**2 + variances)
        )
        gain = top + jnp.log(mass * jnp.sqrt(df / 2 / site.variance))
        gain -= 2 * HALF_LOG_TAU + stirling_error(df / 2) + self.log_density(y, site.mean)
        return Tilted(gain, shift * scale, (square - shift**2) * scale**2)

    def _through(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        return super()._through(method, exact and type(self) is not StudentT, mean, variance)

    def _typical_variance(self, signal: Cells) -> Cells:
        return 1 / self.expected_information(signal)

    def _valid(self) -> Tensor | bool:
        return ~((self.df <= 0) | (self.df == np.inf) | (self.scale <= 0) | (self.scale == np.inf))

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        def guess(scale: DataScale) -> tuple[Array, Array]:
            start = jnp.sqrt(0.2 * scale.spread) if field == "scale" else 0 * scale.spread + 5
            return start, start

        return Role(field, "positive", guess, (), width, wrapped=False)


def _given(u: Cells, df: Cells, error: Cells, slope: Cells, cavity: Cells) -> tuple[Cells, ...]:
    """At a precision of exp(u), in units of the scale: the log-mass, the shift and the variance."""
    w = jnp.exp(u)
    variance = 1 / (cavity + w)
    exponent = (slope**2 - w * error * (cavity * error + 2 * slope)) * variance
    logs = u - df * exp_remainder(u) + jnp.log(variance) + exponent
    return logs / 2, (w * error - slope) * variance, variance


def _modes(df: Cells, error: Cells, slope: Cells, cavity: Cells) -> tuple[Cells, ...]:
    """Bounds on the modes of the log-precision that matter, and about the most that `_given` gives.

    It may have one for noise and one for an outlier. EM steps approach them from outside.
    """
    pull = cavity * error + slope
    least = safe_divide((df + 1) * cavity**2, df * cavity**2 + pull**2 + cavity, 1)
    ends = stack([jnp.maximum(least, epsilon(df) ** 2), 1 + 1 / df])
    for _ in range(_BRACKETING_STEPS):
        variance = 1 / (cavity[None] + ends)
        ends = (df[None] + 1) / (df[None] + (pull[None] * variance) ** 2 + variance)
    low, high = ends = jnp.log(ends)
    below, above = jax.vmap(lambda u: _given(u, df, error, slope, cavity)[0])(ends)
    up, down = (
        jnp.clip(lead / _FALL - 1, 0, 1) * (high - low) for lead in (above - below, below - above)
    )
    return low + up, high - down, lax.stop_gradient(jnp.maximum(below, above))


def _nodes(low: Cells, high: Cells, df: Cells) -> tuple[Array, Array]:
    """Nodes and their spacings: even around the modes, and ever wider in the long tail below."""
    fall, width = 2 * _FALL / df, jnp.sqrt(2 / (df + 1))
    margin = fall + jnp.sqrt(2 * fall)
    first = low - width * (1 + jnp.log(margin / width))
    step = ((high + jnp.log1p(margin) - first) / (_NODES - 1))[None]
    even = step * jnp.asarray(leading(np.arange(_NODES), step.ndim), df.dtype)
    tail = margin[None] * jnp.exp(-even / width[None])
    return first[None] + even - tail, step * (1 + tail / width[None])
