"""Compute the part of a smoothed signal that comes from some of the states."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import matmul, outer
from .._jax.trees import Tensor, is_traced, numpy_unless_traced, replace
from .._kalman.diffuse import is_undetermined
from .moments import Moments, marginal_moments, moments


class GroupVariances(NamedTuple):
    """What stands in for the covariances of the states when those are not kept.

    Attributes:
        variance: The variance of each state.
        groups: A mask of the states in each group, which is a component or one regressor.
        cov: For each series, the covariance of what the groups add to its signal.
    """

    variance: Float[Tensor, "*batch n #p own"]
    groups: Bool[Tensor, "*batch groups own"]
    cov: Float[Tensor, "*batch n p groups groups"]


class Loadings(NamedTuple):
    """The loadings, and the moments of the states that they multiply.

    Each series of a panel lists only its own states. Otherwise one list serves all series. The
    methods compute with NumPy unless the arrays are traced, so an eager call compiles nothing.

    Attributes:
        nan_loadings: The entries of Z that are NaN.
        drift: How each state moves along the directions that the data do not determine.
        units: The scale on which each signal is judged to be determined.
        places: Where the listed states stand among all.
        cov: The covariance of the states, if it is kept.
        group_variances: The variances that are kept in place of `cov`, if any.
    """

    Z: Float[Tensor, "*batch #n p own"]
    nan_loadings: Bool[Tensor, "*batch #n p own"]
    mean: Float[Tensor, "*batch n #p own"]
    drift: Float[Tensor, "*batch n #p own"]
    units: Float[Tensor, "*batch p"]
    places: Int[Tensor, "*batch #p own"]
    cov: Float[Tensor, "*batch n own own"] | None = None
    group_variances: GroupVariances | None = None

    def without_covariances(self, groups: Bool[np.ndarray, "groups own"]) -> "Loadings":
        """Keep only what gives the variances of single states and of sums of these groups."""
        if self.cov is None:
            return self
        xp = numpy_unless_traced(self)
        cov = xp.asarray(self.cov)
        by_group = xp.where(groups[None, None], xp.asarray(self.Z)[:, :, None], 0)
        reduced = GroupVariances(
            variance=cov.diagonal(0, 1, 2)[:, None],
            groups=groups,
            cov=_sandwich(by_group, cov[:, None]),
        )
        return self._replace(cov=None, group_variances=reduced)

    def loaded(self, m: int) -> Bool[np.ndarray, " m"]:
        """Return which of all m states ever enter a signal. If the loadings are traced, all may."""
        if is_traced((self.Z, self.nan_loadings, self.places)):
            return np.ones(m, bool)
        enters = np.any((np.asarray(self.Z) != 0) | np.asarray(self.nan_loadings), axis=-3)
        places, enters = np.broadcast_arrays(np.asarray(self.places), enters)
        return np.isin(np.arange(m), places[enters])

    def part(self, states: Bool[np.ndarray, " m"], single: bool) -> Moments:
        """Return the moments of Z alpha over these states."""
        xp = numpy_unless_traced(self)
        arrays: Loadings = jax.tree.map(xp.asarray, self)
        chosen = xp.asarray(states)[arrays.places][..., None, :, :]
        Z = xp.where(chosen, arrays.Z, 0)
        mean = xp.sum(Z * arrays.mean, axis=-1)
        drift = xp.sum(Z * arrays.drift, axis=-1, keepdims=True)
        undetermined = is_undetermined(drift, xp.asarray(arrays.units)[..., None, :])
        undetermined |= xp.any(arrays.nan_loadings & chosen, axis=-1)

        if arrays.cov is not None:
            part = moments(Normal(mean, _sandwich(Z, arrays.cov), undetermined), single)
        elif arrays.group_variances is not None:
            variance = _variance_by_groups(arrays.group_variances, Z, arrays.Z - Z)
            part = marginal_moments(DiagonalNormal(mean, variance, undetermined), single)
        else:
            means = marginal_moments(DiagonalNormal(mean, 0 * mean, undetermined), single)
            part = replace(means, std=None)
        return part if is_traced(part) else jax.device_put(part)


def _sandwich(A: Tensor, S: Tensor) -> Array:
    """Return A S A', with NumPy if both are NumPy arrays."""
    multiply = np.matmul if numpy_unless_traced(A, S) is np else matmul
    return multiply(multiply(A, S), A.mT)


def _variance_by_groups(kept: GroupVariances, chosen: Array, rest: Array) -> Array:
    """Return the variance of the signal of the `chosen` loadings, or raise if it was not kept.

    It was kept if they are those of one state, or share no group with the `rest` of the loadings.
    """
    xp = numpy_unless_traced(kept, chosen)
    groups = kept.groups[..., None, None, :, :]
    touched = xp.any((chosen != 0)[..., None, :] & groups, axis=-1)
    left_over = xp.any((rest != 0)[..., None, :] & groups, axis=-1)
    is_whole_groups = ~xp.any(touched & left_over, axis=-1)
    is_one_state = xp.sum(chosen != 0, axis=-1) <= 1
    if xp is np and not np.all(is_whole_groups | is_one_state):
        raise ValueError(
            "covariances='marginal' keeps the variance of single states, and of any sum of whole "
            "components. For another sum of states, smooth with covariances=True."
        )
    of_groups = xp.sum(xp.where(outer(touched, touched), kept.cov, 0), axis=(-2, -1))
    of_one_state = xp.where(is_one_state, xp.sum(chosen**2 * kept.variance, axis=-1), np.nan)
    return xp.where(is_whole_groups, of_groups, of_one_state)
