"""The gamma family."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import PRNGKeyArray

from .._jax.trees import Tensor
from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role
from .family import Family, Violations, read_parameter, shape_role
from .quadrature import Cells, Grid
from .samplers import sample_unit_gamma
from .special import HALF_LOG_TAU, exp_change, expm1, stirling_error


class Gamma(Family):
    """Positive values with mean exp(signal) and variance mean^2 / shape.

    Attributes:
        shape: The shape parameter, which broadcasts against y. It is estimated if left out.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.Gamma())
        ```
    """

    shape: Param = eqx.field(default=None)
    _noise_can_vanish: ClassVar[bool] = True
    # The density falls so fast below its mode that the nodes need not reach far there.
    _grid: ClassVar[Grid] = Grid(spacing=0.19, below=7)

    def __post_init__(self) -> None:
        read_parameter(self, "shape", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal)."""
        constant = jnp.log(self.shape) / 2 - HALF_LOG_TAU - stirling_error(self.shape)
        return self._unnormalised_log_density(y, signal) + constant - jnp.log(y)

    def mean(self, signal: Cells) -> Cells:
        """Return exp(signal)."""
        return jnp.exp(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return mean^2 / shape."""
        return jnp.exp(2 * signal) / self.shape

    def expected_information(self, signal: Cells) -> Cells:
        """Return the shape, whatever the signal."""
        return jnp.broadcast_to(self.shape, signal.shape)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one y for each signal."""
        return sample_unit_gamma(key, self.shape, signal) * jnp.exp(signal)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y), which are equal."""
        below = special.gammainc(self.shape, self.shape * y * jnp.exp(-signal))
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """Return log(y)."""
        return jnp.log(y)

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        log_ratio = jnp.log(y) - signal
        return self.shape * (log_ratio - expm1(log_ratio))

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        return -self.shape * (step + exp_change(jnp.log(y) - signal, -step))

    def _support_violations(self, y: Tensor) -> Violations:
        return [(y <= 0, "a gamma value must be positive")]

    def _parameters_in_range(self) -> Tensor | bool:
        return ~((self.shape <= 0) | (self.shape == np.inf))

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return shape_role(field, width)
