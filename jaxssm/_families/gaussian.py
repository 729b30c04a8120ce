"""The Gaussian family."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._base.notices import tell
from .._base.trees import Tensor
from .._inputs.matrices import timed
from .._unknowns.free import Free, FreeCovariance, Unknown, Value, to_variance
from .._unknowns.part import Converted, Param
from .._unknowns.roles import Role, Scale, share
from .family import Cells, Family, read_parameter
from .special import HALF_LOG_TAU


class Gaussian(Family):
    """y = signal + normal noise.

    Attributes:
        variance: Broadcasts against y. Estimated if neither argument is given.
        cov: The covariance across series: `(p, p)`, `(n, p, p)` or `FreeCovariance()`.
    """

    variance: Param = eqx.field(default=None)
    cov: Converted[Value, Array | None] = eqx.field(default=None)

    def __post_init__(self) -> None:
        if type(self).log_density is not Gaussian.log_density:
            tell(
                f"{type(self).__name__}'s log_density has no effect, because a Gaussian family is "
                "filtered exactly. Subclass Family instead."
            )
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

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal), series by series."""
        variance = self.conditional_variance(signal)
        return -((y - signal) ** 2 / variance + jnp.log(variance)) / 2 - HALF_LOG_TAU

    def mean(self, signal: Cells) -> Cells:
        """The signal."""
        return signal

    def conditional_variance(self, signal: Cells) -> Cells:
        """The variance of each series' noise."""
        variance = self.variance if self.cov is None else jnp.diagonal(self.cov, 0, -2, -1)
        return jnp.broadcast_to(variance, signal.shape)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One draw from each series' marginal distribution."""
        noise = jax.random.normal(key, signal.shape, signal.dtype)
        return signal + jnp.sqrt(self.conditional_variance(signal)) * noise

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        below = special.ndtr((y - signal) / jnp.sqrt(self.conditional_variance(signal)))
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """y itself."""
        return y

    def _valid(self) -> Tensor | bool:
        return True if self.variance is None else ~(self.variance < 0)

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

    def _role(self, field: str, member: int | None, unknown: Unknown, width: int) -> Role:
        if field == "cov" and isinstance(unknown, Free) and width > 1:
            raise ValueError("Write Gaussian(cov=FreeCovariance()), or Gaussian(variance=Free()).")

        def guess(scale: Scale) -> tuple[ArrayLike, ArrayLike]:
            usual = share(0.3, width)(scale)
            if scale.noise is None:
                return usual
            return (jnp.where(scale.noise > 0, scale.noise, usual[0]),) * 2

        return Role(field, "variance", guess, (), width, wrapped=False)
