"""Prepare a system and its data for the sequential filter.

The diffuse states get a small proper variance on top of their infinite one, unless they are
profiled or common to a panel. It changes no result, but makes F positive wherever the paper's Finf
is, even with H = 0.

With a full H, the noises of a time point join its state while its observations are taken in.
So H is never factorised, and neither the order of the series nor a singular H matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.linalg import diagonal, diagonal_matrix, epsilon, ldl, safe_divide
from .._base.system import System


class Problem(NamedTuple):
    """A system without an intercept d, its data, and the scales on which rounding is judged.

    Attributes:
        y: Zero where it is missing.
        noisy: The observations with noise of their own, which earlier series do not reveal.
        fresh: Roughly the variance that is new to each observation at its time point.
        size: The magnitude of the numbers from which each observation is predicted.
        spread: The typical one-step variance of each series.
        reach: How many typical one-step errors a unit of each state moves the data.
    """

    system: System
    y: Float[Array, "n p"]
    seen: Bool[Array, "n p"]
    noisy: Bool[Array, "#n p"]
    fresh: Float[Array, "#n p"]
    size: Float[Array, "n p"]
    spread: Float[Array, " p"]
    reach: Float[Array, " m"]

    @property
    def state_units(self) -> Float[Array, " m"]:
        """The scale on which a state is judged to be determined or not."""
        return safe_divide(1, self.reach, 1)

    @property
    def rows(self) -> Float[Array, "#n p joined"]:
        """Z, and beside it an identity for the noises that join the state."""
        Z = self.system.Z
        if not self.system.correlated:
            return Z
        p, m = Z.shape[1:]
        return jnp.pad(Z, ((0, 0), (0, 0), (0, p))) + np.eye(p, m + p, m, dtype=Z.dtype)[None]

    def joined(self, x: Array, square: bool = False) -> Array:
        """Rows over the states, and columns too if `square`, with zeros for those noises."""
        if not self.system.correlated:
            return x
        p = self.y.shape[1]
        return jnp.pad(x, ((0, p), (0, p * square)))


def prepare(system: System, y: Float[Array, "n p"]) -> Problem:
    """The problem of filtering `y`, in which NaN is missing."""
    if system.correlated and y.shape[1] == 1:
        system = system._replace(H=system.H[..., 0])
    seen, fixed = ~jnp.isnan(y), lax.stop_gradient(system)
    size = lax.stop_gradient(jnp.where(seen, abs(y) + abs(system.d), 0))
    largest = jnp.max(size, axis=0, initial=0)
    H, own = (diagonal(fixed.H), ldl(fixed.H).pivots) if system.correlated else (fixed.H,) * 2
    spread, reach = _scales(fixed, jnp.where(seen, H, 0), largest)
    fresh, share_of_Z = _own_time(fixed)

    # More proper variance costs digits by cancellation in P. Less costs digits in the
    # gradient, but only when the observations are nearly exact.
    exact = jnp.any(seen & (1e-3 * spread[None] > own))
    share = jnp.where(exact, epsilon(y) ** 0.2, epsilon(y) ** 0.5).astype(y.dtype)
    own_states = ~np.isin(np.arange(len(reach)), system.structure.common)
    widened = system.given_profiled().selection.any(axis=1) & own_states
    added = jnp.where(widened, safe_divide(share, reach**2), 0)
    return Problem(
        system._replace(d=jnp.zeros_like(system.d[:1]), P1=system.P1 + diagonal_matrix(added)),
        jnp.where(seen, y - system.d, 0),
        seen,
        own > 0,
        fresh + H,
        size + share_of_Z * largest[None],
        spread,
        reach,
    )


def _least_positive(x: Array) -> Array:
    least = jnp.min(jnp.where(x > 0, x, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(least < jnp.inf, least, 0)


def _scales(system: System, H: Float[Array, "n p"], size: Array) -> tuple[Array, Array]:
    reach = system.reach
    spread = _least_positive(H)
    spread += jnp.sum(reach**2 * _least_positive(diagonal(system.W))[None], axis=1)
    for fallback in (jnp.sum(reach**2 * diagonal(system.P1)[None], axis=1), size**2, 1):
        spread = jnp.where(spread > 0, spread, fallback)
    return spread, jnp.max(reach / jnp.sqrt(spread)[:, None], axis=0)


def _own_time(system: System) -> tuple[Float[Array, "#n p"], Float[Array, "#n p"]]:
    """What the latest disturbances add to each signal's variance, and the relative size of Z."""
    Z, W, reach = abs(system.Z), diagonal(system.W), system.reach[None]
    share = jnp.ones_like(Z[:1, :, 0])
    if len(Z) > 1:
        most = jnp.max(Z, axis=0, keepdims=True)
        share = jnp.max(Z * safe_divide(1, most), axis=2)
        reach = jnp.where(most > 0, Z, reach * share[..., None])
    if len(W) > 1:
        W = jnp.pad(W[:-1], ((1, 0), (0, 0)))
    return jnp.sum(reach**2 * W[:, None], axis=2), share
