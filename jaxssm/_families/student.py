"""Student's t family.

The noise is normal given its precision, which has a gamma distribution. EP's integrals therefore
run over u, the logarithm of that precision, and the signal is integrated out exactly.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.linalg import epsilon, safe_divide
from .._jax.trees import Tensor, stack, with_trailing_axes
from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import DataScale, Role
from .family import Family, parameter_role, read_parameter
from .quadrature import Cells, Site, Tilted
from .samplers import sample_unit_gamma
from .special import HALF_LOG_TAU, capped, exp_remainder, stirling_error

_NODE_COUNT = 56
# The nodes reach to where the logarithm of the integrand has fallen by this much.
_LOG_FALL = 22.0
_BRACKETING_STEPS = 4

# Beyond this df the distribution is the normal, and the incomplete beta function fails.
_MAX_CDF_DF = 1e4

# Where `fit` starts: the df, and scale^2 as a share of the variance of the signal's changes.
_START_DF = 5
_START_SHARE = 0.2


class StudentT(Family):
    """Observations that are the signal plus `scale` times Student's t noise.

    The heavy tails let the model ignore outliers. The variance is scale^2 df / (df - 2), and is
    infinite up to df = 2.

    Attributes:
        df: The degrees of freedom, which broadcast against y. They are estimated if left out.
        scale: The scale of the noise, which broadcasts against y. It is estimated if left out.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.StudentT(df=4))
        ```
    """

    df: Param = eqx.field(default=None)
    scale: Param = eqx.field(default=None)
    log_concave: ClassVar[bool | None] = False
    _noise_can_vanish: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_parameter(self, "df", positive=True)
        read_parameter(self, "scale", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal), in a form that stays accurate as it tends to the normal's."""
        half_df = self.df / 2
        constant = half_df * jnp.log1p(1 / self.df) - 0.5 - HALF_LOG_TAU - jnp.log(self.scale)
        constant += stirling_error(half_df + 0.5) - stirling_error(half_df)
        return self._unnormalised_log_density(y, signal) + constant

    def mean(self, signal: Cells) -> Cells:
        """Return the signal, which is the centre even where df is too low for a mean."""
        return signal

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return scale^2 df / (df - 2), or infinity up to df = 2."""
        finite = self.scale**2 * self.df / jnp.where(self.df > 2, self.df - 2, 1)
        return jnp.broadcast_to(jnp.where(self.df <= 2, jnp.inf, finite), signal.shape)

    def expected_information(self, signal: Cells) -> Cells:
        """Return (df + 1) / (df + 3) / scale^2."""
        return jnp.broadcast_to((self.df + 1) / (self.df + 3) / self.scale**2, signal.shape)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one y for each signal, as a gamma mixture of normals."""
        precision_key, noise_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, signal.shape, signal.dtype)
        precision = sample_unit_gamma(precision_key, self.df / 2, signal)
        return signal + self.scale * noise / jnp.sqrt(precision)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y), which are equal."""
        df = jnp.minimum(self.df, _MAX_CDF_DF)
        t = (y - signal) / self.scale
        tail = special.betainc(df / 2, 0.5, df / (df + t**2)) / 2
        below = jnp.where(t < 0, tail, 1 - tail)
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """Return y itself."""
        return y

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        return -(self.df + 1) / 2 * jnp.log1p(((y - signal) / self.scale) ** 2 / self.df)

    def _custom_tilted(self, y: Cells, site: Site) -> Tilted:
        """Integrate over the precision of the noise instead of over the signal.

        It then does not matter how narrow the density is, or how far it lies from the site.
        """
        df = jnp.broadcast_to(self.df, y.shape)
        scale = jnp.broadcast_to(self.scale, y.shape)
        scaled = _ScaledSite(
            df=df,
            error=(y - site.mean) / scale,
            slope=site.slope * scale,
            cavity=site.cavity * scale**2,
        )
        low, high, log_peak = _bracket_modes(scaled)
        nodes, spacings = _nodes(low, high, df)
        conditional = jax.vmap(lambda u: _given_precision(scaled, u))(nodes)

        weights = spacings * jnp.exp(capped(conditional.log_mass - log_peak[None]))
        mass = jnp.sum(weights, axis=0)
        shift = jnp.sum(weights * conditional.shift, axis=0) / mass
        square = jnp.sum(weights * (conditional.shift**2 + conditional.variance), axis=0) / mass

        # Restore the constants that `_given_precision` leaves out, and scale as `Tilted` asks.
        gain = log_peak + jnp.log(mass * jnp.sqrt(df / 2 / site.variance))
        gain -= 2 * HALF_LOG_TAU + stirling_error(df / 2) + self.log_density(y, site.mean)
        return Tilted(gain=gain, shift=shift * scale, variance=(square - shift**2) * scale**2)

    def _linearised(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        # This class's moments are linear in the signal, so only a subclass can need quadrature.
        is_subclass = type(self) is not StudentT
        return super()._linearised(method, exact and is_subclass, mean, variance)

    def _typical_variance(self, signal: Cells) -> Cells:
        return 1 / self.expected_information(signal)

    def _parameters_in_range(self) -> Tensor | bool:
        return ~((self.df <= 0) | (self.df == np.inf) | (self.scale <= 0) | (self.scale == np.inf))

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        def guess(data_scale: DataScale) -> tuple[Array, Array]:
            if field == "scale":
                start = jnp.sqrt(_START_SHARE * data_scale.spread)
            else:
                start = 0 * data_scale.spread + _START_DF
            return start, start

        return parameter_role(field, "positive", guess, width)


class _ScaledSite(NamedTuple):
    """A site and its observation, in units of the noise's scale.

    Attributes:
        df: The degrees of freedom.
        error: y minus the site's mean.
        slope: The slope of the site's factor.
        cavity: The precision of the site's cavity distribution.
    """

    df: Cells
    error: Cells
    slope: Cells
    cavity: Cells


class _Conditional(NamedTuple):
    """The tilted distribution given the precision of the noise, which is normal.

    Attributes:
        log_mass: The logarithm of the integrand over u, up to a constant.
        shift: Its mean minus the site's mean.
        variance: Its variance.
    """

    log_mass: Cells
    shift: Cells
    variance: Cells


def _given_precision(site: _ScaledSite, u: Cells) -> _Conditional:
    """Return the tilted distribution when the noise has the precision exp(u)."""
    df, error, slope, cavity = site
    precision = jnp.exp(u)
    variance = 1 / (cavity + precision)
    exponent = (slope**2 - precision * error * (cavity * error + 2 * slope)) * variance
    log_mass = (u - df * exp_remainder(u) + jnp.log(variance) + exponent) / 2
    shift = (precision * error - slope) * variance
    return _Conditional(log_mass=log_mass, shift=shift, variance=variance)


def _bracket_modes(site: _ScaledSite) -> tuple[Cells, Cells, Cells]:
    """Return a lower and an upper bound on the modes in u, and roughly the largest log-mass.

    There may be two modes: one where y is ordinary noise, and one where it is an outlier. EM steps
    approach them from outside.
    """
    df, error, slope, cavity = site
    # The distance of y from the cavity's mean, times the cavity's precision.
    residual = cavity * error + slope
    lowest = safe_divide((df + 1) * cavity**2, df * cavity**2 + residual**2 + cavity, 1)
    precisions = stack([jnp.maximum(lowest, epsilon(df) ** 2), 1 + 1 / df])
    for _ in range(_BRACKETING_STEPS):
        variance = 1 / (cavity[None] + precisions)
        precisions = (df[None] + 1) / (df[None] + (residual[None] * variance) ** 2 + variance)
    bounds = jnp.log(precisions)
    low, high = bounds
    at_low, at_high = jax.vmap(lambda u: _given_precision(site, u).log_mass)(bounds)

    def retreat(deficit: Cells) -> Cells:
        """Return how far a bound moves to the other one, as its own mode becomes negligible."""
        return jnp.clip(deficit / _LOG_FALL - 1, 0, 1) * (high - low)

    log_peak = lax.stop_gradient(jnp.maximum(at_low, at_high))
    return low + retreat(at_high - at_low), high - retreat(at_low - at_high), log_peak


def _nodes(
    low: Cells, high: Cells, df: Cells
) -> tuple[Float[Array, "nodes *cells"], Float[Array, "nodes *cells"]]:
    """Return nodes in u and their spacings: even around the modes, and ever wider below them."""
    # The log-mass falls like df exp_remainder(u) / 2 away from a mode. It has lost `_LOG_FALL`
    # within `margin` in the long tail below, and within log1p(margin) above.
    fall = 2 * _LOG_FALL / df
    margin = fall + jnp.sqrt(2 * fall)
    mode_width = jnp.sqrt(2 / (df + 1))
    first = low - mode_width * (1 + jnp.log(margin / mode_width))
    last = high + jnp.log1p(margin)

    step = ((last - first) / (_NODE_COUNT - 1))[None]
    offsets = step * jnp.asarray(with_trailing_axes(np.arange(_NODE_COUNT), step.ndim), df.dtype)
    stretch = margin[None] * jnp.exp(-offsets / mode_width[None])
    return first[None] + offsets - stretch, step * (1 + stretch / mode_width[None])
