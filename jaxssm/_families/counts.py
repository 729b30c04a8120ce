"""The Poisson, binomial and negative binomial families.

Log-densities are written around a signal that nearly fits the observation, so that no large
terms cancel when counts are large.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from .._jax.trees import Tensor
from .._unknowns.free import Unknown
from .._unknowns.part import Param
from .._unknowns.roles import Role
from .family import Family, Violations, read_parameter, shape_role
from .quadrature import Cells, Grid
from .samplers import sample_poisson, sample_unit_gamma
from .special import (
    HALF_LOG_TAU,
    binomial_change,
    binomial_constant,
    binomial_kernel,
    count_cdf,
    exp_change,
    expm1,
    stirling_error,
)

# Added to a count before taking its logarithm for a starting signal, to keep that finite at 0.
_PSEUDO_COUNT = 0.3
# Beyond this multiple of 1 + mean, a dispersion gives the Poisson's distribution function, and the
# incomplete beta function fails.
_MAX_RELATIVE_DISPERSION = 1e4


class Poisson(Family):
    """Counts with mean exposure * exp(signal).

    Attributes:
        exposure: A known multiplier of the mean, which broadcasts against y. A count of 0 at
            exposure 0 carries no information.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.Poisson())
        ```
    """

    exposure: Param = eqx.field(default=1)
    # The density falls so fast above its mode that the nodes need not reach far there.
    _grid: ClassVar[Grid] = Grid(spacing=0.19, above=7)

    def __post_init__(self) -> None:
        read_parameter(self, "exposure", positive=False, estimable=False)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal)."""
        constant = jnp.log1p(y) / 2 + HALF_LOG_TAU + stirling_error(y + 1)
        exposed = self._unnormalised_log_density(y, signal) - constant
        unexposed = jnp.where(y == 0, 0, -jnp.inf)
        return jnp.where(self.exposure > 0, exposed, unexposed)

    def mean(self, signal: Cells) -> Cells:
        """Return exposure * exp(signal)."""
        return self.exposure * jnp.exp(signal)

    def rate(self, signal: Cells) -> Cells:
        """Return exp(signal)."""
        return jnp.exp(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return exposure * exp(signal), which is also the mean."""
        return self.exposure * jnp.exp(signal)

    def expected_information(self, signal: Cells) -> Cells:
        """Return exposure * exp(signal), which is also the variance."""
        return self.exposure * jnp.exp(signal)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one count for each signal."""
        return sample_poisson(key, self.mean(signal))

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y)."""
        return count_cdf(lambda k: special.gammaincc(k + 1, self.mean(signal)), y)

    def initial_signal(self, y: Cells) -> Cells:
        """Return the logarithm of the observed rate, kept finite at 0."""
        return jnp.log((y + _PSEUDO_COUNT) / self.exposure)

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        # This is 0 where the mean is y + 1.
        log_ratio = signal - jnp.log((y + 1) / jnp.where(self.exposure > 0, self.exposure, 1))
        return y * log_ratio - (y + 1) * expm1(log_ratio)

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        return y * step - exp_change(jnp.log(self.exposure) + signal, step)

    def _support_violations(self, y: Tensor) -> Violations:
        return [
            (y < 0, "a Poisson count cannot be negative"),
            ((y > 0) & (self.exposure == 0), "a count must be 0 where the exposure is 0"),
        ]

    def _parameters_in_range(self) -> Tensor | bool:
        return ~((self.exposure < 0) | (self.exposure == np.inf))

    def _uninformative(self) -> Tensor | bool:
        return self.exposure == 0


class Binomial(Family):
    """Successes out of `trials`, each with probability sigmoid(signal).

    Attributes:
        trials: The number of trials, which broadcasts against y. Zero trials carry no information.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.Binomial(trials=20))
        ```
    """

    trials: Param = eqx.field(default=1)

    def __post_init__(self) -> None:
        read_parameter(self, "trials", positive=False, estimable=False)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal)."""
        return self._unnormalised_log_density(y, signal) + binomial_constant(y, self.trials - y)

    def mean(self, signal: Cells) -> Cells:
        """Return trials * sigmoid(signal)."""
        return self.trials * self.rate(signal)

    def rate(self, signal: Cells) -> Cells:
        """Return the probability of a success."""
        return jax.nn.sigmoid(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return trials * p * (1 - p), where p is the probability of a success."""
        return self.mean(signal) * self.rate(-signal)

    def expected_information(self, signal: Cells) -> Cells:
        """Return trials * p * (1 - p), which is also the variance."""
        return self.mean(signal) * self.rate(-signal)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one count of successes for each signal."""
        trials = jnp.broadcast_to(self.trials, signal.shape).astype(float)
        draw = jax.random.binomial(key, trials, self.rate(signal).astype(float), dtype=float)
        return draw.astype(signal.dtype)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y)."""

        def at_most(k: Array) -> Array:
            failures = jnp.where(k < self.trials, self.trials - k, 1)
            probability = special.betainc(failures, k + 1, self.rate(-signal))
            return jnp.where(k < self.trials, probability, 1)

        return count_cdf(at_most, y)

    def initial_signal(self, y: Cells) -> Cells:
        """Return the empirical logit."""
        return jnp.log((y + 0.5) / (self.trials - y + 0.5))

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        return binomial_kernel(y, self.trials - y, signal)

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        return binomial_change(y, self.trials - y, signal, step)

    def _support_violations(self, y: Tensor) -> Violations:
        return [
            (y < 0, "a count of successes cannot be negative"),
            (y > self.trials, "there cannot be more successes than trials"),
        ]

    def _parameters_in_range(self) -> Tensor | bool:
        return ~((self.trials < 0) | (self.trials == np.inf))

    def _uninformative(self) -> Tensor | bool:
        return self.trials == 0


class NegativeBinomial(Family):
    """Counts with mean exp(signal) and variance mean + mean^2 / dispersion.

    Attributes:
        dispersion: The larger it is, the closer the counts are to Poisson. It broadcasts against
            y, and is estimated if left out.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(), ssm.NegativeBinomial())
        ```
    """

    dispersion: Param = eqx.field(default=None)

    def __post_init__(self) -> None:
        read_parameter(self, "dispersion", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """Return log p(y | signal), in a form that stays accurate as it tends to the Poisson's."""
        constant = binomial_constant(y, self.dispersion) - jnp.log1p(y / self.dispersion)
        return self._unnormalised_log_density(y, signal) + constant

    def mean(self, signal: Cells) -> Cells:
        """Return exp(signal)."""
        return jnp.exp(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """Return mean + mean^2 / dispersion."""
        return jnp.exp(signal) * (1 + jnp.exp(signal) / self.dispersion)

    def expected_information(self, signal: Cells) -> Cells:
        """Return mean^2 / variance."""
        return 1 / (jnp.exp(-signal) + 1 / self.dispersion)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one count for each signal, as a gamma mixture of Poissons."""
        mixing_key, count_key = jax.random.split(key)
        multiplier = sample_unit_gamma(mixing_key, self.dispersion, signal)
        return sample_poisson(count_key, multiplier * jnp.exp(signal))

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """Return P(Y < y) and P(Y <= y)."""
        mean = jnp.exp(signal)
        r = jnp.minimum(self.dispersion, _MAX_RELATIVE_DISPERSION * (1 + mean))
        return count_cdf(lambda k: special.betainc(r, k + 1, r / (r + mean)), y)

    def initial_signal(self, y: Cells) -> Cells:
        """Return log(y), kept finite at 0."""
        return jnp.log(y + _PSEUDO_COUNT)

    def _unnormalised_log_density(self, y: Cells, signal: Cells) -> Cells:
        # In the signal, this is a binomial density with y successes and `dispersion` failures.
        return binomial_kernel(y, self.dispersion, signal - jnp.log(self.dispersion))

    def _log_density_change(self, y: Cells, signal: Cells, step: Cells) -> Cells:
        return binomial_change(y, self.dispersion, signal - jnp.log(self.dispersion), step)

    def _support_violations(self, y: Tensor) -> Violations:
        return [(y < 0, "a negative binomial count cannot be negative")]

    def _parameters_in_range(self) -> Tensor | bool:
        return ~((self.dispersion <= 0) | (self.dispersion == np.inf))

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        return shape_role(field, width)
