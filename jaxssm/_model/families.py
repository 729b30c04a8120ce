"""The Gaussian family, and the four exponential families of the paper.

Log-densities are written around a signal that nearly fits the observation, so that no large
terms cancel when counts are large.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, PRNGKeyArray

from .component import share
from .family import Cells, Family
from .matrices import timed
from .special import (
    HALF_LOG_TAU,
    binomial_constant,
    binomial_kernel,
    count_cdf,
    expm1,
    poisson,
    stirling_error,
    unit_gamma,
)
from .unknowns import Free, FreeCovariance, PartlyFree, Role, Scale, to_variance
from .values import Value, check


class Gaussian(Family):
    """y = signal + normal noise.

    Attributes:
        variance: Broadcasts against y. Estimated if neither argument is given.
        cov: The covariance across series: `(p, p)`, `(n, p, p)` or `FreeCovariance()`.
    """

    variance: Value = None
    cov: Value = None

    def __post_init__(self) -> None:
        if self.cov is not None and self.variance is not None:
            raise ValueError("Gaussian takes variance or cov, not both.")
        if isinstance(self.variance, FreeCovariance):
            self._set(variance=None, cov=self.variance)
        if self.cov is None:
            _read_parameter(self, "variance", positive=False)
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

    def _valid(self) -> Any:
        return True if self.variance is None else ~(self.variance < 0)

    def _varies(self, field: str, value: Any, width: int) -> bool:
        return value.ndim == 3 if field == "cov" else super()._varies(field, value, width)

    def _timed(self, field: str, value: Any, width: int) -> Any:
        if field != "cov":
            return super()._timed(field, value, width)
        value = timed("H", value)
        if value.shape[1] != width:
            raise ValueError(
                f"The observation covariance is {value.shape[1]} x {value.shape[1]}, but y has "
                f"{width} series. Give a ({width}, {width}) matrix."
            )
        return value

    def _role(self, field: str, member: int | None, unknown: Any, width: int) -> Role:
        if field == "cov" and isinstance(unknown, Free) and width > 1:
            raise ValueError("Write Gaussian(cov=FreeCovariance()), or Gaussian(variance=Free()).")
        return Role(field, "variance", share(0.3, width), (), width, wrapped=False)


class Poisson(Family):
    """Counts with mean exposure * exp(signal).

    Attributes:
        exposure: Broadcasts against y. A count of 0 at exposure 0 carries no information.
    """

    exposure: Value = 1

    def __post_init__(self) -> None:
        _read_parameter(self, "exposure", positive=False, estimable=False)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal)."""
        constant = jnp.log1p(y) / 2 + HALF_LOG_TAU + stirling_error(y + 1)
        return jnp.where(
            self.exposure > 0, self._kernel(y, signal) - constant, jnp.where(y == 0, 0, -jnp.inf)
        )

    def mean(self, signal: Cells) -> Cells:
        """exposure * exp(signal)."""
        return self.exposure * jnp.exp(signal)

    def rate(self, signal: Cells) -> Cells:
        """exp(signal)."""
        return jnp.exp(signal)

    conditional_variance = expected_information = mean

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One count for each signal."""
        return poisson(key, self.mean(signal))

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        return count_cdf(lambda k: special.gammaincc(k + 1, self.mean(signal)), y)

    def initial_signal(self, y: Cells) -> Cells:
        """The log of the observed rate, kept finite at 0."""
        return jnp.log((y + 0.3) / self.exposure)

    def _kernel(self, y: Cells, signal: Cells) -> Cells:
        ratio = signal - jnp.log((y + 1) / jnp.where(self.exposure > 0, self.exposure, 1))
        return y * ratio - (y + 1) * expm1(ratio)

    def _faults(self, y: Any) -> list[tuple[Any, str]]:
        return [
            (y < 0, "a Poisson count cannot be negative"),
            ((y > 0) & (self.exposure == 0), "a count must be 0 where the exposure is 0"),
        ]

    def _valid(self) -> Any:
        return ~((self.exposure < 0) | (self.exposure == np.inf))

    def _silent(self) -> Any:
        return self.exposure == 0


class Binomial(Family):
    """Successes out of `trials`, each with probability sigmoid(signal).

    Attributes:
        trials: Broadcasts against y. Zero trials carry no information.
    """

    trials: Value = 1

    def __post_init__(self) -> None:
        _read_parameter(self, "trials", positive=False, estimable=False)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal)."""
        return self._kernel(y, signal) + binomial_constant(y, self.trials - y)

    def mean(self, signal: Cells) -> Cells:
        """trials * sigmoid(signal)."""
        return self.trials * self.rate(signal)

    def rate(self, signal: Cells) -> Cells:
        """The probability of a success."""
        return jax.nn.sigmoid(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """trials * p * (1 - p)."""
        return self.mean(signal) * self.rate(-signal)

    expected_information = conditional_variance

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One count of successes for each signal."""
        trials = jnp.broadcast_to(self.trials, signal.shape).astype(float)
        draw = jax.random.binomial(key, trials, self.rate(signal).astype(float), dtype=float)
        return draw.astype(signal.dtype)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""

        def at_most(k: Array) -> Array:
            failures = jnp.where(k < self.trials, self.trials - k, 1)
            return jnp.where(
                k < self.trials, special.betainc(failures, k + 1, self.rate(-signal)), 1
            )

        return count_cdf(at_most, y)

    def initial_signal(self, y: Cells) -> Cells:
        """The empirical logit."""
        return jnp.log((y + 0.5) / (self.trials - y + 0.5))

    def _kernel(self, y: Cells, signal: Cells) -> Cells:
        return binomial_kernel(y, self.trials - y, signal)

    def _faults(self, y: Any) -> list[tuple[Any, str]]:
        return [
            (y < 0, "a count of successes cannot be negative"),
            (y > self.trials, "there cannot be more successes than trials"),
        ]

    def _valid(self) -> Any:
        return ~((self.trials < 0) | (self.trials == np.inf))

    def _silent(self) -> Any:
        return self.trials == 0


class Gamma(Family):
    """Positive values with mean exp(signal) and variance mean^2 / shape.

    Attributes:
        shape: Broadcasts against y. Estimated if left out.
    """

    shape: Value = None

    def __post_init__(self) -> None:
        _read_parameter(self, "shape", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal)."""
        constant = jnp.log(self.shape) / 2 - HALF_LOG_TAU - stirling_error(self.shape)
        return self._kernel(y, signal) + constant - jnp.log(y)

    def mean(self, signal: Cells) -> Cells:
        """exp(signal)."""
        return jnp.exp(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """mean^2 / shape."""
        return jnp.exp(2 * signal) / self.shape

    def expected_information(self, signal: Cells) -> Cells:
        """The shape."""
        return jnp.broadcast_to(self.shape, signal.shape)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One value for each signal."""
        return unit_gamma(key, self.shape, signal) * jnp.exp(signal)

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        below = special.gammainc(self.shape, self.shape * y * jnp.exp(-signal))
        return below, below

    def initial_signal(self, y: Cells) -> Cells:
        """log(y)."""
        return jnp.log(y)

    def _kernel(self, y: Cells, signal: Cells) -> Cells:
        ratio = jnp.log(y) - signal
        return self.shape * (ratio - expm1(ratio))

    def _faults(self, y: Any) -> list[tuple[Any, str]]:
        return [(y <= 0, "a gamma value must be positive")]

    def _valid(self) -> Any:
        return ~((self.shape <= 0) | (self.shape == np.inf))

    def _role(self, field: str, member: int | None, unknown: Any, width: int) -> Role:
        return Role(field, "positive", _inverse_spread, (), width, wrapped=False)


class NegativeBinomial(Family):
    """Counts with mean exp(signal) and variance mean + mean^2 / dispersion.

    Attributes:
        dispersion: Broadcasts against y. Estimated if left out.
    """

    dispersion: Value = None

    def __post_init__(self) -> None:
        _read_parameter(self, "dispersion", positive=True)

    def log_density(self, y: Cells, signal: Cells) -> Cells:
        """log p(y | signal), in a form that stays accurate as it tends to the Poisson's."""
        constant = binomial_constant(y, self.dispersion) - jnp.log1p(y / self.dispersion)
        return self._kernel(y, signal) + constant

    def mean(self, signal: Cells) -> Cells:
        """exp(signal)."""
        return jnp.exp(signal)

    def conditional_variance(self, signal: Cells) -> Cells:
        """mean + mean^2 / dispersion."""
        return jnp.exp(signal) * (1 + jnp.exp(signal) / self.dispersion)

    def expected_information(self, signal: Cells) -> Cells:
        """mean^2 / variance."""
        return 1 / (jnp.exp(-signal) + 1 / self.dispersion)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One count for each signal, as a gamma mixture of Poissons."""
        mixing, counting = jax.random.split(key)
        return poisson(counting, unit_gamma(mixing, self.dispersion, signal) * jnp.exp(signal))

    def cdf(self, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
        """P(Y < y) and P(Y <= y)."""
        # Beyond this the distribution is the Poisson's, and the incomplete beta function fails.
        r = jnp.minimum(self.dispersion, 1e4 * (1 + jnp.exp(signal)))
        return count_cdf(lambda k: special.betainc(r, k + 1, r / (r + jnp.exp(signal))), y)

    def initial_signal(self, y: Cells) -> Cells:
        """log(y), kept finite at 0."""
        return jnp.log(y + 0.3)

    def _kernel(self, y: Cells, signal: Cells) -> Cells:
        return binomial_kernel(y, self.dispersion, signal - jnp.log(self.dispersion))

    def _faults(self, y: Any) -> list[tuple[Any, str]]:
        return [(y < 0, "a negative binomial count cannot be negative")]

    def _valid(self) -> Any:
        return ~((self.dispersion <= 0) | (self.dispersion == np.inf))

    def _role(self, field: str, member: int | None, unknown: Any, width: int) -> Role:
        return Role(field, "positive", _inverse_spread, (), width, wrapped=False)


def _read_parameter(family: Family, field: str, positive: bool, estimable: bool = True) -> None:
    name = f"{type(family).__name__}'s {field}"
    if getattr(family, field) is None and estimable:
        family._set(**{field: Free()})
    family._read(field)
    value = getattr(family, field)
    if not estimable and isinstance(value, Free | PartlyFree):
        raise ValueError(f"{name} is data, and cannot be Free(). The signal carries the rate.")

    def ok(x: np.ndarray) -> np.ndarray:
        # NaN is harmless in a row where y is missing, which only a verb can check.
        return ((x > 0 if positive else x >= 0) & (x < np.inf)) | (np.isnan(x) & (x.ndim > 0))

    requirement = "finite and positive" if positive else "finite and non-negative"
    check(value, name, ok, requirement, cells=True)


def _inverse_spread(scale: Scale) -> tuple[Array, Array]:
    return 3 / scale.spread, 3 / scale.spread
