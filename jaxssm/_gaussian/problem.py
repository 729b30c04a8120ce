"""Prepare a system and its data for the sequential filter.

Two things happen here. A full H is made diagonal, separately for each pattern of missing
values. And the diffuse states get a small proper variance on top of their infinite one: it
changes no result, but makes F positive wherever the paper's Finf is, even with H = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.linalg import diagonal, diagonal_matrix, einsum, epsilon, ldl, matmul, safe_divide
from .._base.system import System


class Problem(NamedTuple):
    """A system with a diagonal H and no intercept d, and the data in the same basis.

    Attributes:
        y: Zero where it is missing.
        unmix: The L^-1 that made H diagonal, if it was not.
        spread: The typical one-step variance of each series.
        size: The largest magnitude in each series.
        reach: How many typical one-step errors a unit of each state moves the data.
    """

    system: System
    y: Float[Array, "n p"]
    seen: Bool[Array, "n p"]
    unmix: Float[Array, "n p p"] | None
    spread: Float[Array, " p"]
    size: Float[Array, " p"]
    reach: Float[Array, " m"]

    @property
    def state_units(self) -> Float[Array, " m"]:
        """The scale on which a state is judged to be determined or not."""
        return safe_divide(1, self.reach, 1)


def prepare(system: System, y: Float[Array, "n p"]) -> Problem:
    """The problem of filtering `y`, in which NaN is missing."""
    seen = ~jnp.isnan(y)
    size = lax.stop_gradient(jnp.max(jnp.where(seen, abs(y) + abs(system.d), 0), 0, initial=0))
    y = jnp.where(seen, y - system.d, 0)
    Z, H, unmix = system.Z, system.H, None
    if system.correlated:
        _, unmix, H = ldl(jnp.where(seen[:, :, None] & seen[:, None, :], H, 0))
        Z, y = matmul(unmix, Z), einsum("tij,tj->ti", unmix, y)
    spread, reach = _scales(lax.stop_gradient(system), seen, size)

    # More proper variance costs digits by cancellation in P. Less costs digits in the
    # gradient, but only when the observations are nearly exact.
    exact = jnp.any(seen & (1e-3 * spread[None] > H))
    share = jnp.where(exact, epsilon(y) ** 0.2, epsilon(y) ** 0.5).astype(y.dtype)
    added = jnp.where(system.selection.any(axis=1), safe_divide(share, reach**2), 0)
    system = system._replace(
        Z=Z, H=H, d=jnp.zeros_like(system.d[:1]), P1=system.P1 + diagonal_matrix(added)
    )
    return Problem(system, y, seen, unmix, spread, size, reach)


def _least_positive(x: Array) -> Array:
    least = jnp.min(jnp.where(x > 0, x, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(least < jnp.inf, least, 0)


def _scales(system: System, seen: Array, size: Array) -> tuple[Array, Array]:
    reach = system.reach
    H = diagonal(system.H) if system.correlated else system.H
    spread = _least_positive(jnp.where(seen, H, 0))
    spread += jnp.sum(reach**2 * _least_positive(diagonal(system.W))[None], axis=1)
    for fallback in (jnp.sum(reach**2 * diagonal(system.P1)[None], axis=1), size**2, 1):
        spread = jnp.where(spread > 0, spread, fallback)
    return spread, jnp.max(reach / jnp.sqrt(spread)[:, None], axis=0)
