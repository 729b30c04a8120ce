"""The Gaussian family."""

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
from .._inputs.matrices import timed
from .._jax.trees import Tensor, replace
from .._unknowns.free import Free, FreeCovariance, Unknown, Value, to_variance
from .._unknowns.part import Converted, Param
from .._unknowns.roles import DataScale, Role, share
from . import boxcox
from .family import Family, Faults, read_parameter
from .quadrature import Cells, averaged
from .special import HALF_LOG_TAU

# The nodes for the variance of a mean, each of which is an integral itself.
_FOR_SPREAD = 12


class Gaussian(Family):
    """y = signal + normal noise.

    Attributes:
        variance: Broadcasts against y. Estimated if neither argument is given.
        cov: The covariance across series: `(p, p)`, `(n, p, p)` or `FreeCovariance()`.
        boxcox: The model holds for (y^boxcox - 1) / boxcox, which at 0 is log(y), and means and
            predictions are on the scale of y. A number, one for each series, or `Free()`, by
            default within 0 and 1. Only the power 1 takes a y that is not positive.
    """

    variance: Param = eqx.field(default=None)
    cov: Converted[Value, Array | None] = eqx.field(default=None)
    boxcox: Converted[Value, Array | None] = eqx.field(default=None)
    log_concave: ClassVar[bool | None] = True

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
        self._remember_order(self.cov)
        self._set(cov=to_variance(self.cov, "Gaussian's cov"))
        if len(getattr(self.cov, "shape", ())) in (1, 4):
            raise ValueError(
                f"Gaussian's cov must be (p, p) or (n, p, p), but has shape {self.cov.shape}. "
                "For independent noise use variance=."
            )

    def _read_power(self) -> None:
        if isinstance(self.boxcox, bool | str | FreeCovariance):
            raise TypeError(
                f"Gaussian's boxcox is {self.boxcox!r}, but must be a power, such as 0 for the "
                "logarithm, or Free() to estimate it."
            )
        self._read("boxcox")
        check_finite(self.boxcox, "Gaussian's boxcox")
        self._set(
            boxcox=jax.tree.map(_with_bounds, self.boxcox, is_leaf=lambda x: isinstance(x, Free))
        )

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal), series by series."""
        variance, error = self._noise_variance(signal), self._transformed(y) - signal
        return self._log_slope(y) - (error**2 / variance + jnp.log(variance)) / 2 - HALF_LOG_TAU

    def mean(self, signal: Cells) -> Cells:
        """The signal, or with `boxcox` the mean of y that it implies."""
        if self.boxcox is None:
            return signal
        return boxcox.moments(signal, self._noise_variance(signal), self.boxcox)[0]

    def rate(self, signal: Cells) -> Cells:
        """The signal on the scale of y."""
        return self.mean(signal) if self.boxcox is None else self._restored(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """The variance of each series given its signal."""
        if self.boxcox is None:
            return self._noise_variance(signal)
        return boxcox.moments(signal, self._noise_variance(signal), self.boxcox)[1]

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One draw from each series' marginal distribution."""
        noise = jax.random.normal(key, signal.shape, signal.dtype)
        return self._restored(signal + jnp.sqrt(self._noise_variance(signal)) * noise)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        below = special.ndtr(
            (self._transformed(y) - signal) / jnp.sqrt(self._noise_variance(signal))
        )
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """y, on the scale of the signal."""
        return self._transformed(y)

    def _noise_variance(self, signal: Cells) -> Cells:
        variance = self.variance if self.cov is None else jnp.diagonal(self.cov, 0, -2, -1)
        return jnp.broadcast_to(variance, signal.shape)

    def _transformed(self, y: Cells) -> Cells:
        return y if self.boxcox is None else boxcox.transformed(y, self.boxcox)

    def _restored(self, z: Cells) -> Cells:
        return z if self.boxcox is None else boxcox.restored(z, self.boxcox)

    def _log_slope(self, y: Cells) -> Cells:
        return jnp.zeros_like(y) if self.boxcox is None else boxcox.log_slope(y, self.boxcox)

    def _through(
        self, method: str, exact: bool, mean: Cells, variance: Cells
    ) -> tuple[Cells, Cells]:
        if self.boxcox is None or method not in ("rate", "mean"):
            return super()._through(method, False, mean, variance)
        if method == "mean":
            value = boxcox.moments(mean, variance + self._noise_variance(mean), self.boxcox)[0]
            return value, averaged(self.mean, mean, variance, _FOR_SPREAD)[1]
        value, spread = boxcox.moments(mean, variance, self.boxcox)
        return value, safe_sqrt(safe_divide(spread, variance))

    def _faults(self, y: Tensor) -> Faults:
        if self.boxcox is None:
            return []
        reason = "the Box-Cox transform needs positive values. Shift y, or pass boxcox=Free()"
        return [((y <= 0) & (self.boxcox != 1), reason)]

    def _valid(self) -> Tensor | bool:
        valid = True if self.variance is None else ~(self.variance < 0)
        return valid if self.boxcox is None else valid & (abs(self.boxcox) < np.inf).all()

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim == 3 if field == "cov" else super()._varies(field, value, width)

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        if field != "cov":
            return super()._timed(field, value, width)
        value = timed("H", value)
        if value.shape[1] != width:
            raise ValueError(
                f"The observation covariance is {value.shape[1]} x {value.shape[1]}, but y has "
                f"{width} series. Give a ({width}, {width}) matrix."
            )
        return value

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        if field == "boxcox":
            return Role(field, "real", lambda _: (0.5, 1.0), (), width, wrapped=False)
        if field == "cov" and isinstance(unknown, Free) and width > 1:
            raise ValueError("Write Gaussian(cov=FreeCovariance()), or Gaussian(variance=Free()).")

        def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
            usual = share(0.3, width)(scale)
            if scale.noise is None:
                return usual
            return (jnp.where(scale.noise > 0, scale.noise, usual[0]),) * 2

        return Role(field, "variance", guess, (), width, wrapped=False)


def _with_bounds(power: Free | Tensor) -> Free | Tensor:
    """An unknown power, kept within 0 and 1 where it has no bound of its own."""
    if not isinstance(power, Free):
        return power
    affine, usual = power.affine, [0.0, 1.0]
    limits = (
        usual
        if affine is None
        else [affine.parameter_for(x) for x in usual[:: 1 if affine.rising else -1]]
    )
    lower, upper = (
        b if a is None else a for a, b in zip((power.lower, power.upper), limits, strict=True)
    )
    try:
        return replace(Free(power.start, power.name, lower, upper, power.shared), affine=affine)
    except ValueError as error:
        raise ValueError(
            f"{error} A power lies within 0 and 1 unless you give both bounds."
        ) from None


def has_power(family: Family | tuple[Family, ...] | None) -> bool:
    """Whether any series is transformed."""
    families = family if isinstance(family, tuple) else (family,)
    return any(isinstance(each, Gaussian) and each.boxcox is not None for each in families)
