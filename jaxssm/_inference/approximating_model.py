"""The Gaussian model that approximates a non-Gaussian one (DK 10.6).

Each non-Gaussian observation is replaced by a Gaussian factor in its signal. If the factor's
logarithm has the slope g and the curvature w at theta, it is the density of a pseudo-observation
theta + g / w with variance 1 / w. Laplace's method and EP differ in how they choose g and w.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.linalg import epsilon, safe_divide
from .._base.system import System
from .._families.observations import Observations
from .._families.quadrature import Cells
from .._kalman.problem import prepare
from .._kalman.solve import Factorised, factorise


class ApproximationInputs(NamedTuple):
    """The model and the data, which are all that an approximation depends on."""

    system: System
    observations: Observations
    y: Float[Array, "n p"]

    @property
    def active(self) -> Bool[Array, "n p"]:
        """The cells that get a factor: those that are observed in a non-Gaussian series."""
        return ~jnp.isnan(self.y) & ~self.observations.gaussian

    @property
    def has_profiled(self) -> bool:
        """Whether the likelihood is maximised over some of the diffuse states."""
        return self.system.integrated is not None


class ApproximatingModel(NamedTuple):
    """A Gaussian model with a factor in place of each non-Gaussian observation.

    Attributes:
        system: The system, with the variances of the pseudo-observations in H.
        y: The pseudo-observations, and the data of the Gaussian series.
        signal: The signal at which `slope` is taken.
        slope: The first derivative of each factor's logarithm.
        curvature: Minus its second derivative. Both are 0 in Gaussian series and missing cells.
        concave: Whether no curvature had to be replaced for being negative.
    """

    system: System
    y: Cells
    signal: Cells
    slope: Cells
    curvature: Cells
    concave: Bool[Array, ""]

    def filtered(self, keep: bool = True) -> Factorised:
        """Run the filter over this model, and `keep` the filtered states if asked."""
        return factorise(prepare(self.system, self.y), keep)


def approximating_model(
    model: ApproximationInputs, signal: Cells, slope: Cells, curvature: Cells
) -> ApproximatingModel:
    """Return the Gaussian model whose factors have this slope and curvature at `signal`."""
    gaussian = model.observations.gaussian
    informative = is_informative(curvature)
    H = 1 / jnp.where(informative, curvature, 1)
    pseudo_y = jnp.where(informative, signal + slope * H, jnp.nan)
    return ApproximatingModel(
        system=model.system._replace(H=jnp.where(gaussian, model.system.H, H)),
        y=jnp.where(gaussian, model.y, pseudo_y),
        signal=signal,
        slope=slope,
        curvature=jnp.where(informative, curvature, 0),
        concave=jnp.array(True),
    )


def linearise(
    model: ApproximationInputs, signal: Cells, expected: bool = False
) -> ApproximatingModel:
    """Return the Gaussian model that matches the log-density to second order at `signal`.

    With `expected`, the curvature is the expected information instead of the observed one. The
    filter cannot take a negative curvature, so its absolute value stands in.
    """
    slope, curvature = slope_and_curvature(model.observations, model.y, signal)
    if expected:
        curvature = model.observations.where_seen("expected_information", model.y, signal)
    floor = min_curvature(slope)
    usable = jnp.where(abs(curvature) < floor, floor, abs(curvature))
    approximation = approximating_model(model, signal, slope, usable)
    return approximation._replace(concave=~jnp.any(curvature < -floor))


def slope_and_curvature(observations: Observations, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
    """Return the first derivative of each log-density in its signal, and minus the second."""
    # Each cell depends on its own signal alone, so one JVP differentiates them all.
    ones = jnp.ones_like(signal)

    def log_density(signal: Cells) -> Cells:
        return observations.where_seen("_signal_terms", y, signal)

    def first_derivative(signal: Cells) -> Cells:
        return jax.jvp(log_density, (signal,), (ones,))[1]

    slope, second_derivative = jax.jvp(first_derivative, (signal,), (ones,))
    return slope, -second_derivative


def min_curvature(slope: Cells) -> Cells:
    """Return the least curvature that a factor with this slope may have.

    Without a floor, a log-density that is linear in the signal would need an infinite
    pseudo-observation.
    """
    return lax.stop_gradient(epsilon(slope) ** 0.5 * jnp.minimum(slope**2, abs(slope)))


def is_informative(curvature: Cells) -> Bool[Array, "*cells"]:
    """Return where a curvature is large enough for a pseudo-observation.

    The square of a much smaller one would underflow. NaN counts as informative, so that it reaches
    the result.
    """
    return ~(curvature < jnp.finfo(curvature.dtype).tiny ** 0.45)


def log_factor(slope: Cells, curvature: Cells) -> Cells:
    """Return log N(pseudo-observation | signal, 1 / curvature), and 0 where there is no factor.

    `slope` is that of the factor's logarithm at this signal.
    """
    log_normaliser = jnp.log(jnp.where(curvature > 0, curvature / (2 * math.pi), 1))
    return (log_normaliser - safe_divide(slope**2, curvature)) / 2
