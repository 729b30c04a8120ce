"""The Gaussian family, with an optional Box-Cox transform."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._base.linalg import safe_divide, safe_sqrt
from .._base.notices import warn
from .._inputs.checks import check_finite
from .._inputs.matrices import matrix_over_time
from .._jax.trees import Tensor, replace
from .._unknowns.free import Free, FreeCovariance, Unknown, Value, to_variance
from .._unknowns.part import Converted, Param
from .._unknowns.roles import DataScale, Role, variance_guess
from . import boxcox
from .family import Family, Violations, parameter_role, read_parameter
from .quadrature import Cells, averaged
from .special import HALF_LOG_TAU

# The Gauss-Hermite nodes for the variance of E[y | signal]. Each costs an integral of its own.
_OUTER_NODES = 12
# Without a better guess, the noise starts at this share of the variance of the signal's changes.
_NOISE_SHARE = 0.3


class Gaussian(Family):
    """Observations that are the signal plus normal noise.

    Attributes:
        variance: The variance of the noise, which broadcasts against y. It is estimated if
            neither `variance` nor `cov` is given.
        cov: The covariance across series: `(p, p)`, `(n, p, p)` or `FreeCovariance()`.
        boxcox: A Box-Cox power. The model then holds for (y^boxcox - 1) / boxcox, which at 0 is
            log(y), and means and predictions are on the scale of y. Give a number, one for each
            series, or `Free()`, which by default lies within 0 and 1. Only the power 1 takes a y
            that is not positive.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.Gaussian(boxcox=0))  # a local level for log(y)
        ```
    """

    variance: Param = eqx.field(default=None)
    cov: Converted[Value, Array | None] = eqx.field(default=None)
    boxcox: Converted[Value, Array | None] = eqx.field(default=None)
    # Assembly sets this to the y from which the transform is measured. None stands for 1.
    _baseline: Array | None = eqx.field(default=None, kw_only=True, repr=False)
    log_concave: ClassVar[bool | None] = True
    _noise_can_vanish: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if type(self).log_density is not Gaussian.log_density:
            warn(
                f"{type(self).__name__}'s log_density has no effect, because a Gaussian family is "
                "filtered exactly. Subclass Family instead."
            )
        if self.boxcox is not None:
            self._read_power()
        if self.cov is not None and self.variance is not None:
            raise ValueError("Gaussian takes variance or cov, not both.")
        if isinstance(self.variance, FreeCovariance):
            self._set(variance=None, cov=self.variance)
        if self.cov is None:
            read_parameter(self, "variance", positive=False)
            return
        self._record_series_labels(self.cov)
        self._set(cov=to_variance(self.cov, "Gaussian's cov"))
        if len(getattr(self.cov, "shape", ())) in (1, 4):
            raise ValueError(
                f"Gaussian's cov must be (p, p) or (n, p, p), but has shape {self.cov.shape}. "
                "For independent noise use variance=."
            )

    def _read_power(self) -> None:
        """Convert and check `boxcox` in place, and give its unknowns their default bounds."""
        if isinstance(self.boxcox, bool | str | FreeCovariance):
            raise TypeError(
                f"Gaussian's boxcox is {self.boxcox!r}, but must be a power, such as 0 for the "
                "logarithm, or Free() to estimate it."
            )
        self._read("boxcox")
        check_finite(self.boxcox, "Gaussian's boxcox")
        bounded = jax.tree.map(_with_bounds, self.boxcox, is_leaf=lambda x: isinstance(x, Free))
        self._set(boxcox=bounded)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal) under each series' marginal distribution."""
        variance = self._noise_variance(signal)
        error = self._transform(y) - signal
        return self._log_jacobian(y) - (error**2 / variance + jnp.log(variance)) / 2 - HALF_LOG_TAU

    def mean(self, signal: Cells) -> Cells:
        """Return the signal, or with `boxcox` the mean of y that it implies."""
        if self.boxcox is None:
            return signal
        mean, _ = self._moments_of_y(signal, self._noise_variance(signal))
        return mean

    def rate(self, signal: Cells) -> Cells:
        """Return the signal on the scale of y."""
        return self.mean(signal) if self.boxcox is None else self._inverse_transform(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return the variance of each series given its signal."""
        if self.boxcox is None:
            return self._noise_variance(signal)
        _, variance = self._moments_of_y(signal, self._noise_variance(signal))
        return variance

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one y for each signal, from its series' marginal distribution."""
        noise = jax.random.normal(key, signal.shape, signal.dtype)
        return self._inverse_transform(signal + jnp.sqrt(self._noise_variance(signal)) * noise)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y), which are equal."""
        error = self._transform(y) - signal
        below = special.ndtr(error / jnp.sqrt(self._noise_variance(signal)))
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """Return y on the scale of the signal."""
        return self._transform(y)

    def _noise_variance(self, signal: Cells) -> Cells:
        """Return the variance of each series' noise, in the shape of the signal."""
        variance = self.variance if self.cov is None else jnp.diagonal(self.cov, axis1=-2, axis2=-1)
        return jnp.broadcast_to(variance, signal.shape)

    def _power_and_baseline(self) -> tuple[Array, Array]:
        """Return the last two arguments of the functions in `boxcox`."""
        power = jnp.asarray(self.boxcox)
        return power, jnp.ones_like(power) if self._baseline is None else self._baseline

    def _moments_of_y(self, mean: Cells, variance: Cells) -> tuple[Cells, Cells]:
        """Return the mean and the variance of y, if its transform is normal with these."""
        return boxcox.moments(mean, variance, *self._power_and_baseline())

    def _transform(self, y: Cells) -> Cells:
        return y if self.boxcox is None else boxcox.transformed(y, *self._power_and_baseline())

    def _inverse_transform(self, z: Cells) -> Cells:
        return z if self.boxcox is None else boxcox.restored(z, *self._power_and_baseline())

    def _log_jacobian(self, y: Cells) -> Cells:
        return jnp.zeros_like(y) if self.boxcox is None else boxcox.log_jacobian(y, self.boxcox)

    def _linearised(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        """Integrate the mean or the rate under a Box-Cox transform, whatever `exact` says.

        Anything else takes the tangent, which without a transform is exact.
        """
        if self.boxcox is None or method not in ("rate", "mean"):
            return super()._linearised(method, False, mean, variance)
        if method == "mean":
            value, _ = self._moments_of_y(mean, variance + self._noise_variance(mean))
            _, slope = averaged(self.mean, mean, variance, _OUTER_NODES)
            return value, slope
        value, rate_variance = self._moments_of_y(mean, variance)
        # The ratio of the variances themselves could overflow.
        return value, safe_divide(safe_sqrt(rate_variance), safe_sqrt(variance))

    def _support_violations(self, y: Tensor) -> Violations:
        if self.boxcox is None:
            return []
        reason = "the Box-Cox transform needs positive values. Shift y, or pass boxcox=Free()"
        return [((y <= 0) & (self.boxcox != 1), reason)]

    def _parameters_in_range(self) -> Tensor | bool:
        valid = True if self.variance is None else ~(self.variance < 0)
        if self.boxcox is None:
            return valid
        return valid & (abs(self.boxcox) < np.inf).all()

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        if field == "cov":
            return value.ndim == 3
        return super()._has_time_axis(field, value, width)

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        if field != "cov":
            return super()._with_time_axis(field, value, width)
        value = matrix_over_time("H", value)
        if value.shape[1] != width:
            raise ValueError(
                f"The observation covariance is {value.shape[1]} x {value.shape[1]}, but y has "
                f"{width} series. Give a ({width}, {width}) matrix."
            )
        return value

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        if field == "boxcox":
            # The power starts at 0.5, and its typical size is 1.
            return parameter_role(field, "real", lambda _: (0.5, 1.0), width)
        if field == "cov" and isinstance(unknown, Free) and width > 1:
            raise ValueError("Write Gaussian(cov=FreeCovariance()), or Gaussian(variance=Free()).")

        def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
            """Start from the variance that the components leave to the noise, where they say."""
            start, size = variance_guess(_NOISE_SHARE, width)(scale)
            if scale.noise is None:
                return start, size
            start = jnp.where(scale.noise > 0, scale.noise, start)
            return start, start

        return parameter_role(field, "variance", guess, width)


def _with_bounds(power: Free | Tensor) -> Free | Tensor:
    """Keep an unknown power within 0 and 1 on each side where it has no bound of its own."""
    if not isinstance(power, Free):
        return power
    affine = power.affine
    lower: Tensor | float
    upper: Tensor | float
    # In an expression such as 1 - Free(), the bounds apply to the parameter and not to the power.
    if affine is None:
        lower, upper = 0.0, 1.0
    elif affine.rising:
        lower, upper = affine.parameter_for(0.0), affine.parameter_for(1.0)
    else:
        lower, upper = affine.parameter_for(1.0), affine.parameter_for(0.0)
    try:
        bounded = Free(
            start=power.start,
            name=power.name,
            lower=lower if power.lower is None else power.lower,
            upper=upper if power.upper is None else power.upper,
            shared=power.shared,
        )
    except ValueError as error:
        raise ValueError(
            f"{error} A power lies within 0 and 1 unless you give both bounds."
        ) from None
    return replace(bounded, affine=affine)


def has_boxcox(family: Family | tuple[Family, ...] | None) -> bool:
    """Return whether any series has a Box-Cox transform."""
    families = family if isinstance(family, tuple) else (family,)
    return any(isinstance(f, Gaussian) and f.boxcox is not None for f in families)
