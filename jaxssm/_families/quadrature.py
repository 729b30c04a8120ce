"""Integrals of a family's density against a normal distribution of the signal."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import matmul, safe_divide, safe_sqrt
from .._jax.trees import leading
from .special import capped

# One number for each observation: (n, p) inside the engine.
Cells = Float[Array, "*cells"]
# Points on the scale of a standard normal, and their weights.
Rule: TypeAlias = tuple[np.ndarray, np.ndarray]

# A stretched rule is even within about so many standard deviations.
_EVEN = 2.5


class Site(NamedTuple):
    """A normal distribution of a signal, and the factor in it that stands for the observation.

    Attributes:
        slope: That of the factor's logarithm, at `mean`.
        curvature: Minus its second derivative.
    """

    mean: Cells
    variance: Cells
    slope: Cells
    curvature: Cells

    @property
    def cavity(self) -> Cells:
        """The precision that is left without the factor."""
        return jnp.maximum(1 / self.variance - self.curvature, 0)


class Tilted(NamedTuple):
    """A site's distribution with the true density in place of its factor.

    Attributes:
        gain: The log of its mass, if density and factor are both 1 at the site's mean.
        shift: Its mean, less the site's.
    """

    gain: Cells
    shift: Cells
    variance: Cells


class Grid(NamedTuple):
    """How far apart nodes are at a site's mean, and how far they reach, in standard deviations."""

    spacing: float
    below: float = 16
    above: float = 16


@functools.cache
def hermite(count: int) -> Rule:
    """The Gauss-Hermite rule."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@functools.cache
def _stretched(grid: Grid) -> Rule:
    """The trapezoid rule in u, where z = sinh(u), with the logarithms of its weights.

    Unlike Hermite's, it still converges quickly on a density with a sharp edge or a long tail.
    """
    step = grid.spacing / _EVEN
    below, above = (round(math.asinh(reach / _EVEN) / step) for reach in grid[1:])
    u = step * np.arange(-below, above + 1)
    nodes = _EVEN * np.sinh(u)
    logs = np.log(np.cosh(u)) - nodes**2 / 2
    return nodes, logs - np.log(np.exp(logs).sum())


def _along(rule: Rule, like: Array) -> tuple[Array, Array]:
    nodes, weights = (jnp.asarray(leading(x, like.ndim + 1), like.dtype) for x in rule)
    return nodes, weights


def tilted(rise: Callable[[Cells], Cells], site: Site, grid: Grid) -> Tilted:
    """From `rise`, what the log-density gains by a step away from the site's mean."""
    rule, std = _stretched(grid), jnp.sqrt(site.variance)
    nodes, logs = _along(rule, std)
    steps = nodes * std[None]
    factor = steps * (site.slope[None] - site.curvature[None] * steps / 2)
    weights = jnp.exp(capped(logs + jax.vmap(rise)(steps) - factor))
    powers = np.vander(rule[0], 3, increasing=True).T.astype(std.dtype)
    mass, first, second = matmul(powers, weights.reshape(len(nodes), -1)).reshape(3, *std.shape)
    shift = first / mass
    return Tilted(jnp.log(mass), shift * std, (second / mass - shift**2) * site.variance)


def averaged(
    function: Callable[[Cells], Cells], mean: Cells, variance: Cells, count: int
) -> tuple[Cells, Cells]:
    """The mean of a monotone function of a normal, and the slope that gives its variance."""
    (nodes, weights), std = _along(hermite(count), mean), safe_sqrt(variance)
    values = jax.vmap(function)(mean[None] + nodes * std[None])
    average = jnp.sum(weights * values, axis=0)
    spread = safe_sqrt(jnp.sum(weights * (values - average[None]) ** 2, axis=0))
    return average, jnp.where(values[-1] < values[0], -1, 1) * safe_divide(spread, std)
