"""Integrals of a family's density or moments against a normal distribution of the signal."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import matmul, safe_divide, safe_sqrt
from .._jax.trees import with_trailing_axes
from .special import capped

# One number for each observation. Inside the Kalman core the shape is (n, p).
Cells = Float[Array, "*cells"]

# The nodes of a stretched rule are evenly spaced within about this many standard deviations.
_EVEN_REACH = 2.5


class Site(NamedTuple):
    """A normal distribution of a signal, and the Gaussian factor in it that EP puts for its y.

    Attributes:
        mean: The mean of the signal, with the factor included.
        variance: The variance of the signal, with the factor included.
        slope: The first derivative of the factor's logarithm at `mean`.
        curvature: Minus the second derivative of the factor's logarithm.
    """

    mean: Cells
    variance: Cells
    slope: Cells
    curvature: Cells

    @property
    def cavity(self) -> Cells:
        """The precision of the cavity distribution, which is the signal's without the factor."""
        return jnp.maximum(1 / self.variance - self.curvature, 0)


class Tilted(NamedTuple):
    """A site's distribution with the true density in place of its factor.

    Attributes:
        gain: The logarithm of its mass, with density and factor scaled to 1 at the site's mean.
        shift: Its mean minus the site's mean.
        variance: Its variance.
    """

    gain: Cells
    shift: Cells
    variance: Cells


class Grid(NamedTuple):
    """The layout of the nodes around a site's mean, in standard deviations.

    Attributes:
        spacing: The distance between nodes at the mean. It grows in the tails.
        below: How far the nodes reach below the mean.
        above: How far the nodes reach above the mean.
    """

    spacing: float
    below: float = 16
    above: float = 16


@functools.cache
def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and the weights of the Gauss-Hermite rule for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@functools.cache
def _stretched_rule(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log-weights for a standard normal, by the trapezoid rule in u.

    The nodes are a multiple of sinh(u). Unlike the Gauss-Hermite rule, this still converges
    quickly on a density with a sharp edge or a long tail.
    """
    step = grid.spacing / _EVEN_REACH
    steps_below = round(math.asinh(grid.below / _EVEN_REACH) / step)
    steps_above = round(math.asinh(grid.above / _EVEN_REACH) / step)
    u = step * np.arange(-steps_below, steps_above + 1)
    nodes = _EVEN_REACH * np.sinh(u)
    log_weights = np.log(np.cosh(u)) - nodes**2 / 2
    return nodes, log_weights - np.log(np.exp(log_weights).sum())


def _on_first_axis(values: np.ndarray, like: Array) -> Array:
    """Return one value for each node, in the shape and dtype to broadcast with `like[None]`."""
    return jnp.asarray(with_trailing_axes(values, like.ndim + 1), like.dtype)


def tilted(log_density_change: Callable[[Cells], Cells], site: Site, grid: Grid) -> Tilted:
    """Return the tilted distribution of a site, by quadrature in the signal.

    Args:
        log_density_change: Gives log p(y | mean + step) - log p(y | mean) for a step.
        site: The normal distribution and its factor.
        grid: Where to put the nodes.
    """
    nodes, log_weights = _stretched_rule(grid)
    std = jnp.sqrt(site.variance)
    steps = _on_first_axis(nodes, std) * std[None]
    log_factor = steps * (site.slope[None] - site.curvature[None] * steps / 2)
    exponents = _on_first_axis(log_weights, std) + jax.vmap(log_density_change)(steps) - log_factor
    weights = jnp.exp(capped(exponents))

    # One matrix product sums the weights times the nodes to the powers 0, 1 and 2.
    powers = np.vander(nodes, 3, increasing=True).T.astype(std.dtype)
    mass, first, second = matmul(powers, weights.reshape(len(nodes), -1)).reshape(3, *std.shape)
    shift = first / mass
    variance = second / mass - shift**2
    return Tilted(gain=jnp.log(mass), shift=shift * std, variance=variance * site.variance)


def averaged(
    function: Callable[[Cells], Cells], mean: Cells, variance: Cells, count: int
) -> tuple[Cells, Cells]:
    """Return the mean of a monotone function of a normal, and the slope that gives its variance.

    The function's variance is slope^2 * variance, and the slope is negative if the function
    falls. The integrals take `count` Gauss-Hermite nodes.
    """
    nodes, weights = (_on_first_axis(x, mean) for x in _hermite_rule(count))
    std = safe_sqrt(variance)
    values = jax.vmap(function)(mean[None] + nodes * std[None])
    value_mean = jnp.sum(weights * values, axis=0)
    value_std = safe_sqrt(jnp.sum(weights * (values - value_mean[None]) ** 2, axis=0))
    sign = jnp.where(values[-1] < values[0], -1, 1)
    return value_mean, sign * safe_divide(value_std, std)
