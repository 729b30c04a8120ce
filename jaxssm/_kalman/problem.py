"""Prepare a system and its data for the sequential filter.

The diffuse states get a small proper variance on top of their infinite one, unless they are
profiled or common to a panel. It changes no result, but makes F positive wherever Finf of
Helske (2017) is, even with H = 0.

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

# An observation is nearly exact if its own noise has less than this share of its series' variance.
_NEARLY_EXACT = 1e-3


class Problem(NamedTuple):
    """A system without an intercept d, its data, and the scales on which rounding is judged.

    Attributes:
        y: The data less d, with zeros where they are missing.
        seen: Where the data are not missing.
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
        """The rows z of the observations: Z, and with a full H an identity for the noises."""
        Z = self.system.Z
        if not self.system.correlated:
            return Z
        p, m = Z.shape[1:]
        return jnp.pad(Z, ((0, 0), (0, 0), (0, p))) + np.eye(p, m + p, m, dtype=Z.dtype)[None]

    def joined(self, x: Array, square: bool = False) -> Array:
        """Append zero rows for the noises of a full H, and zero columns too if `square`."""
        if not self.system.correlated:
            return x
        p = self.y.shape[1]
        return jnp.pad(x, ((0, p), (0, p if square else 0)))


def prepare(system: System, y: Float[Array, "n p"]) -> Problem:
    """Return the problem of filtering `y`, in which NaN marks a missing value."""
    if system.correlated and y.shape[1] == 1:
        system = system._replace(H=system.H[..., 0])
    seen = ~jnp.isnan(y)

    # The scales only set tolerances, so they have no derivatives.
    fixed = lax.stop_gradient(system)
    size = lax.stop_gradient(jnp.where(seen, abs(y) + abs(system.d), 0))
    largest = jnp.max(size, axis=0, initial=0)
    if system.correlated:
        noise = diagonal(fixed.H)
        unexplained_noise = ldl(fixed.H).pivots
    else:
        noise = unexplained_noise = fixed.H
    spread = _typical_variances(fixed, jnp.where(seen, noise, 0), largest)
    reach = jnp.max(fixed.reach / jnp.sqrt(spread)[:, None], axis=0)
    signal_variance, relative_Z = _latest_disturbances(fixed)

    nearly_exact = jnp.any(seen & (_NEARLY_EXACT * spread[None] > unexplained_noise))
    P1 = system.P1 + diagonal_matrix(_proper_variances(system, reach, nearly_exact, y))
    return Problem(
        system=system._replace(d=jnp.zeros_like(system.d[:1]), P1=P1),
        y=jnp.where(seen, y - system.d, 0),
        seen=seen,
        noisy=unexplained_noise > 0,
        fresh=signal_variance + noise,
        size=size + relative_Z * largest[None],
        spread=spread,
        reach=reach,
    )


def _proper_variances(
    system: System,
    reach: Float[Array, " m"],
    nearly_exact: Bool[Array, ""],
    y: Float[Array, "n p"],
) -> Float[Array, " m"]:
    """Return the variances to add to P1, which are 0 except for diffuse states."""
    # More proper variance costs digits by cancellation in P. Less costs digits in the
    # gradient, but only when the observations are nearly exact.
    share = jnp.where(nearly_exact, epsilon(y) ** 0.2, epsilon(y) ** 0.5).astype(y.dtype)
    common = np.isin(np.arange(len(reach)), system.structure.common)
    widened = system.given_profiled().selection.any(axis=1) & ~common
    return jnp.where(widened, safe_divide(share, reach**2), 0)


def _least_positive(x: Array) -> Array:
    """Return the least positive entry along the first axis, or 0 where there is none."""
    least = jnp.min(jnp.where(x > 0, x, jnp.inf), axis=0, initial=jnp.inf)
    return jnp.where(least < jnp.inf, least, 0)


def _typical_variances(
    system: System, noise: Float[Array, "n p"], largest: Float[Array, " p"]
) -> Float[Array, " p"]:
    """Return a typical one-step variance for each series, which is always positive.

    A series that no noise or disturbance reaches takes the variance that P1 gives it, or else
    the square of its `largest` value, or else 1.
    """
    reach = system.reach
    spread = _least_positive(noise)
    spread += jnp.sum(reach**2 * _least_positive(diagonal(system.W))[None], axis=1)
    initial = jnp.sum(reach**2 * diagonal(system.P1)[None], axis=1)
    for fallback in (initial, largest**2, 1):
        spread = jnp.where(spread > 0, spread, fallback)
    return spread


def _latest_disturbances(system: System) -> tuple[Float[Array, "#n p"], Float[Array, "#n p"]]:
    """Return the variance that the latest disturbances add to each signal, and the size of Z.

    The size of each row of Z is relative to its largest over time.
    """
    Z = abs(system.Z)
    W = diagonal(system.W)
    reach = system.reach[None]
    relative_Z = jnp.ones_like(Z[:1, :, 0])
    if len(Z) > 1:
        largest = jnp.max(Z, axis=0, keepdims=True)
        relative_Z = jnp.max(Z * safe_divide(1, largest), axis=2)
        reach = jnp.where(largest > 0, Z, reach * relative_Z[..., None])
    if len(W) > 1:
        # The disturbance of time t - 1 moves the state of time t.
        W = jnp.pad(W[:-1], ((1, 0), (0, 0)))
    return jnp.sum(reach**2 * W[:, None], axis=2), relative_Z
