"""The Gaussian model that approximates a non-Gaussian one."""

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


class Inputs(NamedTuple):
    """All that an approximation depends on."""

    system: System
    observations: Observations
    y: Float[Array, "n p"]


class ApproximatingModel(NamedTuple):
    """A Gaussian model that matches the log-density's slope and curvature at `signal`.

    Attributes:
        y: The pseudo-observations.
        slope: 0 in Gaussian series and missing cells, as is `curvature`.
        concave: Whether no curvature had to be replaced for being negative.
    """

    system: System
    y: Cells
    signal: Cells
    slope: Cells
    curvature: Cells
    concave: Bool[Array, ""]

    def filtered(self, keep: bool = True) -> Factorised:
        """The filter's pass over this model."""
        return factorise(prepare(self.system, self.y), keep)


def slope_and_curvature(observations: Observations, y: Cells, signal: Cells) -> tuple[Cells, Cells]:
    """The slope of the log-density, and minus its second derivative."""
    ones = jnp.ones_like(signal)

    def first(signal: Cells) -> Cells:
        return jax.jvp(
            lambda x: observations.where_seen("_signal_terms", y, x), (signal,), (ones,)
        )[1]

    slope, second = jax.jvp(first, (signal,), (ones,))
    return slope, -second


def min_curvature(slope: Cells) -> Cells:
    """A density that is linear in the signal would need an infinite pseudo-observation."""
    return lax.stop_gradient(epsilon(slope) ** 0.5 * jnp.minimum(slope**2, abs(slope)))


def is_informative(curvature: Cells) -> Bool[Array, "*cells"]:
    """Where a curvature is worth a pseudo-observation."""
    return ~(curvature < jnp.finfo(curvature.dtype).tiny ** 0.45)


def approximating_model(
    model: Inputs, signal: Cells, slope: Cells, curvature: Cells
) -> ApproximatingModel:
    """The Gaussian model whose log-density has this slope and curvature at `signal`."""
    (system, observations, y), informative = model, is_informative(curvature)
    H, gaussian = 1 / jnp.where(informative, curvature, 1), observations.gaussian
    pseudo = jnp.where(gaussian, y, jnp.where(informative, signal + slope * H, jnp.nan))
    system = system._replace(H=jnp.where(gaussian, system.H, H))
    curvature = jnp.where(informative, curvature, 0)
    return ApproximatingModel(system, pseudo, signal, slope, curvature, jnp.array(True))


def linearise(model: Inputs, signal: Cells, expected: bool = False) -> ApproximatingModel:
    """The approximating model at `signal`, by observed or expected information."""
    _, observations, y = model
    slope, curvature = slope_and_curvature(observations, y, signal)
    if expected:
        curvature = observations.where_seen("expected_information", y, signal)
    floor = min_curvature(slope)
    at = approximating_model(
        model, signal, slope, jnp.where(abs(curvature) < floor, floor, abs(curvature))
    )
    return at._replace(concave=~jnp.any(curvature < -floor))


def log_factor(slope: Cells, curvature: Cells) -> Cells:
    """log g(pseudo-observation | signal) for a factor with this slope and curvature there."""
    logs = jnp.log(jnp.where(curvature > 0, curvature / (2 * math.pi), 1))
    return (logs - safe_divide(slope**2, curvature)) / 2
