"""What a smoothed result keeps, to give the part of the signal that comes from some states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import matmul, outer, sandwich
from .._inference.padding import length_class
from .._inference.routes import is_plain
from .._jax.executables import run_cached
from .._jax.programs import jit
from .._jax.trees import Tensor, concrete, extended, namespace, replace
from .._kalman.diffuse import drifts
from .moments import Moments, marginal_moments, moments


class Loadings(NamedTuple):
    """The loadings, and the moments of all states."""

    Z: Float[Array, "*batch #n p m"]
    undefined_signal: Bool[Array, "*batch #n p m"]
    mean: Float[Array, "*batch n m"]
    cov: Float[Array, "*batch n m m"] | None
    drift: Float[Array, "*batch n m 1"]
    units: Float[Array, "*batch p"]

    def part(self, states: Bool[Tensor, " m"]) -> Normal:
        """The moments of Z alpha over these states."""
        Z = jnp.where(states[None, None], self.Z, 0)
        mean = matmul(Z, self.mean[..., None])[..., 0]
        cov = jnp.zeros(mean.shape + mean.shape[1:], Z.dtype)
        open_ = drifts(matmul(Z, self.drift), self.units) | (
            self.undefined_signal & states[None, None]
        ).any(2)
        return Normal(mean, cov if self.cov is None else sandwich(Z, self.cov), open_)


class Shares(NamedTuple):
    """`Loadings` without the covariance of the states. A series may list its own states alone.

    Attributes:
        places: Where the listed states stand among all.
        groups: Marks the listed states in each group.
        parts: For each series, the covariance of what the groups add to its signal.
    """

    Z: Float[Tensor, "*batch #n p m"]
    undefined_signal: Bool[Tensor, "*batch #n p m"]
    mean: Float[Tensor, "*batch n #p m"]
    variance: Float[Tensor, "*batch n #p m"] | None
    drift: Float[Tensor, "*batch n #p m"]
    units: Float[Tensor, "*batch p"]
    places: Int[Tensor, "*batch #p m"]
    groups: Bool[Tensor, "*batch groups m"]
    parts: Float[Tensor, "*batch n p groups groups"] | None

    def part(self, states: Bool[Tensor, " states"]) -> tuple[DiagonalNormal, Bool[Array, ""]]:
        """The moments of Z alpha over these states, and whether any variance is NaN for lack."""
        chosen = jnp.asarray(states)[self.places][None]
        Z = jnp.where(chosen, self.Z, 0)
        mean, drift = (jnp.sum(Z * x, axis=-1) for x in (self.mean, self.drift))
        open_ = drifts(drift[..., None], jnp.asarray(self.units)) | (
            self.undefined_signal & chosen
        ).any(2)
        if self.parts is None or self.variance is None:
            return DiagonalNormal(mean, 0 * mean, open_), jnp.array(False)
        taken, left = (
            jnp.any((x != 0)[:, :, None] & self.groups[None, None], axis=-1)
            for x in (Z, self.Z - Z)
        )
        whole, alone = ~jnp.any(taken & left, axis=-1), jnp.sum(Z != 0, axis=-1) <= 1
        of_groups = jnp.sum(jnp.where(outer(taken, taken), self.parts, 0), axis=(2, 3))
        of_one = jnp.where(alone, jnp.sum(Z**2 * self.variance, axis=-1), jnp.nan)
        return DiagonalNormal(mean, jnp.where(whole, of_groups, of_one), open_), ~jnp.all(
            whole | alone
        )


def as_shares(
    loadings: Loadings, groups: Bool[np.ndarray, "groups m"], places: Tensor | None
) -> Shares:
    """The shares of full loadings. On the host, nothing is compiled for them."""
    xp = namespace(loadings)
    Z, undefined_signal, mean, cov, drift, units = jax.tree.map(xp.asarray, loadings)
    variance = parts = None
    if cov is not None:
        times, G = (
            matmul if xp is jnp else np.matmul,
            xp.where(groups[None, None], Z[:, :, None], 0),
        )
        variance, parts = cov.diagonal(0, 1, 2)[:, None], times(times(G, cov[:, None]), G.mT)
    places = np.arange(mean.shape[1], dtype=np.int32) if places is None else places
    return Shares(
        Z, undefined_signal, mean[:, None], variance, drift.mT, units, places[None], groups, parts
    )


@jit
def _component(
    loadings: Loadings | Shares, states: Bool[Tensor, " m"], single: bool
) -> tuple[Moments, Array]:
    if loadings.units.ndim > 1:
        return jax.vmap(lambda each: _component(each, states, single))(loadings)
    if isinstance(loadings, Loadings):
        return moments(loadings.part(states), single, loadings.cov is not None), jnp.array(False)
    found, lacking = loadings.part(states)
    shown = marginal_moments(found, single)
    return replace(shown, std=None if loadings.parts is None else shown.std), lacking


def part_of(loadings: Loadings | Shares, states: np.ndarray, single: bool) -> Moments:
    """The part of the signal, from a program that serves a class of lengths where that is cheap."""
    n, rows = len(loadings.mean), length_class(len(loadings.mean))
    small = loadings.units.ndim == 1 and rows * len(states) ** 2 <= 2**20
    if isinstance(loadings, Loadings) and small and is_plain(jax.tree.leaves(loadings)):
        longer = jax.tree.map(lambda x: extended(x, rows), loadings[:-1])
        found = run_cached(_component, Loadings._make((*longer, loadings.units)), states, single)[0]
        return jax.device_put(jax.tree.map(lambda x: x[:n], found))
    found, lacking = _component(loadings, states, single)
    if np.any(concrete(lacking)):
        raise ValueError(
            "covariances='marginal' keeps the variance of single states, and of any sum of whole "
            "components. For another sum of states, smooth with covariances=True."
        )
    return found
