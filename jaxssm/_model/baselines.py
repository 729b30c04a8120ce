"""Measure a Box-Cox transform from a baseline near the data, so that it keeps its digits.

Where y^power is far below 1, z = (y^power - 1) / power is -1 / power plus a part that rounding
destroys. But z - z(g) = g^power z(y / g) is accurate for any g of the size of y, its *baseline*.
If diffuse states can hold the constant z(g), the same model holds for z - z(g), with those states
shifted. The filter runs on that, and the verbs shift states and signals back to show them.

A *level* here is a direction in the diffuse states that T keeps as it is, and that adds the same
constant to some signals at every time point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon, matmul, safe_divide
from .._base.status import Status, status_if_not
from .._base.system import System
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._families.observations import Observations
from .._families.quadrature import Cells
from .pieces import Piece

# A baseline is this fraction of a typical y. From the typical y itself the transform could be near
# 0 throughout, and the filter, which judges rounding by the size of the data, would underrate it.
_FRACTION = 0.5
# The transform must keep y to this relative error, and to a quarter of the dtype's digits.
_COARSEST_ERROR = 1e-3
# The unit y^power may use this share of the dtype's range of exponents. Variances use twice that.
_EXPONENT_SHARE = 0.4


class Baseline(NamedTuple):
    """Where the transforms are measured from, and which states hold the difference.

    Attributes:
        values: g for each series. It is 1 for a series without a level, since z(1) is 0.
        shifts: z(g), which the filter's signals lack.
        levels: What the states lack for each unit of `shifts`.
        shares: Z @ `levels`, which averages the shifts of the series that have one level in common.
    """

    values: Float[Array, " p"]
    shifts: Float[Array, " p"]
    levels: Float[Array, "m p"]
    shares: Float[Array, "p p"]

    @property
    def state_shift(self) -> Float[Array, " m"]:
        """What the filter's states lack."""
        return matmul(self.levels, self.shifts)

    def signal_intercept(self, Z: Float[Array, "#n p m"]) -> Float[Array, "#n p"]:
        """Return Z @ `state_shift` - `shifts`, which is exactly 0 where Z loads on the levels."""
        excess = _difference(matmul(Z, self.levels[None]), self.shares[None])
        return jnp.sum(excess * self.shifts[None, None], axis=2)

    def state_intercept(self, T: Float[Array, "#n m m"]) -> Float[Array, "#n m"]:
        """Return (T - I) @ `state_shift`, which is exactly 0 where T keeps the levels."""
        excess = _difference(matmul(T, self.levels[None]), self.levels[None])
        return jnp.sum(excess * self.shifts[None, None], axis=2)

    def state_change_to(self, other: "Baseline") -> Float[Array, " m"]:
        """Return what to add to the filter's states, to measure them from other `shifts`."""
        return matmul(self.levels, _difference(self.shifts, other.shifts))

    def for_families(self, observations: Observations) -> "Baseline":
        """Return the baseline with the shifts that these families' powers give."""
        usable = observations.marks(_can_have_baseline)[0]
        if not _has_one_power(observations):
            usable = (jnp.diagonal(self.shares) == 1) & usable
        values = jnp.where(usable, self.values, 1)
        return self._replace(values=values, shifts=_shifts(observations, values))


def _difference(a: Array, b: Array) -> Array:
    """Return a - b, with a value of exactly 0 where it is rounding error, and its derivative."""
    difference = a - b
    is_rounding = abs(difference) <= epsilon(difference) ** 0.75 * abs(b)
    return difference - lax.stop_gradient(jnp.where(is_rounding, difference, 0))


def _has_constant_power(family: Family) -> bool:
    return isinstance(family, Gaussian) and family.boxcox is not None and len(family.boxcox) == 1


def _can_have_baseline(family: Family) -> bool:
    # The methods of a subclass would take its signal to be on the usual scale.
    return type(family) is Gaussian and _has_constant_power(family)


def _has_one_power(observations: Observations) -> bool:
    """Return whether one number is the power of all series, so that equal g give equal shifts."""
    family, *others = observations.families
    if others or not isinstance(family, Gaussian):
        return False
    return family.boxcox is not None and family.boxcox.size == 1


def _shifts(observations: Observations, values: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return z(g) for the series that have a constant power, and 0 for the others."""

    def shift(family: Family, g: Array) -> Array:
        return family._transform(g) if _has_constant_power(family) else jnp.zeros_like(g)

    return observations.measured_from(None).by_family(shift, values[None])[0]


def _baseline_values(y: Cells, shares: Float[Array, "p p"] | None = None) -> Float[Array, " p"]:
    """Return a fraction of the geometric mean of each series' nonzero sizes, or 1 if it has none.

    With `shares`, the series that have a level in common get one mean over all their values.
    """
    size = abs(lax.stop_gradient(y))
    counted = size > 0
    logs = jnp.sum(jnp.log(jnp.where(counted, _FRACTION * size, 1)), axis=0)
    counts = jnp.sum(counted, axis=0, dtype=y.dtype)
    if shares is not None:
        logs = matmul(shares, logs)
        counts = matmul(shares, counts)
    return jnp.exp(safe_divide(logs, counts))


def measured_from_data(observations: Observations, y: Cells) -> tuple[Observations, Array]:
    """Return the families with a baseline for every constant power, and each series' shift."""
    values = jnp.where(observations.marks(_has_constant_power)[0], _baseline_values(y), 1)
    return observations.measured_from(values), _shifts(observations, values)


def candidate_levels(
    pieces: Sequence[Piece], excluded: Sequence[bool]
) -> Float[np.ndarray, "m candidates"]:
    """Return the directions that may be levels, as far as is known before tracing.

    They are each diffuse state, as for a trend or an intercept, and the sum of the first few
    diffuse states of a set, as for a seasonal difference or a full set of dummies. Those whose
    loadings are known come first, since a regressor may be constant in these rows only.

    Args:
        pieces: The pieces of the system.
        excluded: For each piece, whether its states must not be shifted.
    """
    m = sum(len(piece.diffuse) for piece in pieces)
    known: list[np.ndarray] = []
    traced: list[np.ndarray] = []
    first = 0
    for piece, is_excluded in zip(pieces, excluded, strict=True):
        count = len(piece.diffuse)
        if not is_excluded:
            padded = np.pad(_candidates_within(piece), ((first, m - first - count), (0, 0)))
            (known if isinstance(piece.Z, np.ndarray) else traced).append(padded)
        first += count
    return np.hstack([np.zeros((m, 0)), *known, *traced])


def _candidates_within(piece: Piece) -> Float[np.ndarray, "m candidates"]:
    """Return the candidates of one piece, without those that its pattern of T is known to move."""
    identity = np.eye(len(piece.diffuse))
    columns = []
    first = 0
    for names in piece.names:
        states = [j for j in range(first, first + len(names)) if piece.diffuse[j]]
        columns += [identity[:, states], np.cumsum(identity[:, states], axis=1)[:, 1:]]
        first += len(names)
    candidates = np.hstack(columns)

    pattern = piece.pattern[0]
    is_unknown = np.isnan(pattern) @ candidates > 0
    is_kept = np.nan_to_num(pattern) @ candidates == candidates
    return candidates[:, np.all(is_unknown | is_kept, axis=0)]


def find_baseline(
    system: System,
    candidates: Float[np.ndarray, "m candidates"],
    observations: Observations,
    y: Cells,
) -> Baseline:
    """Give each transformed series a level among the candidates, if it has one, and a baseline."""
    directions = jnp.asarray(candidates, y.dtype)
    loadings, loads, is_level = _examine(system, directions, ~jnp.isnan(y))
    series_counts = jnp.sum(loads, axis=0)
    is_level &= ~jnp.any(loads & ~observations.marks(_can_have_baseline).T, axis=0)
    if not _has_one_power(observations):
        is_level &= series_counts == 1

    # Each series takes the level that it shares with the fewest others. A level serves only if
    # every series that loads on it takes it.
    offered = loads & is_level[None]
    choice = jnp.argmin(jnp.where(offered, series_counts[None], len(loads) + 1), axis=1)
    taken = offered & (choice[:, None] == jnp.arange(len(is_level), dtype=choice.dtype)[None])
    taken &= jnp.all(taken == loads, axis=0, keepdims=True)

    weights = safe_divide(taken.astype(y.dtype), series_counts[None].astype(y.dtype))
    shares = matmul(taken.astype(y.dtype), weights.T)
    levels = matmul(directions / jnp.where(is_level, loadings, 1)[None], weights.T)
    values = _baseline_values(y, shares)
    return Baseline(
        values=values, shifts=_shifts(observations, values), levels=levels, shares=shares
    )


def _examine(
    system: System, directions: Float[Array, "m candidates"], seen: Bool[Array, "n p"]
) -> tuple[Float[Array, " candidates"], Bool[Array, "p candidates"], Bool[Array, " candidates"]]:
    """Return each direction's loading, the series that load on it, and whether it is a level."""
    # A regressor may be absent where y is missing, so only a series without data counts those rows.
    counted = seen | ~seen.any(axis=0, keepdims=True)
    if len(system.Z) == 1:
        counted = counted.any(axis=0, keepdims=True)
    by_cell = matmul(system.Z, directions[None])
    nonzero = counted[..., None] & (by_cell != 0)
    loads = nonzero.any(axis=0)

    count = directions.shape[1]
    first_cell = jnp.argmax(nonzero.reshape(-1, count), axis=0)
    loadings = by_cell.reshape(-1, count)[first_cell, np.arange(count)]
    differs = counted[..., None] & loads[None] & (by_cell != loadings[None, None])
    is_kept = jnp.all(matmul(system.T, directions[None]) == directions[None], axis=(0, 1))
    return loadings, loads, loads.any(axis=0) & is_kept & ~differs.any(axis=(0, 1))


def precision_status(
    observations: Observations, y: Cells, intercept: Float[Array, "#n p"] | None
) -> Int[Array, ""]:
    """Return whether the transforms keep enough digits of y, and their variances fit the dtype.

    Args:
        observations: The families, with their baselines if they have any.
        y: The data before the transform.
        intercept: What the baselines add to d, if there are any.
    """
    tolerance = min(_COARSEST_ERROR, epsilon(y) ** 0.25)
    largest_exponent = _EXPONENT_SHARE * float(np.log(jnp.finfo(y.dtype).max))

    def is_lost(family: Family, typical: Cells, added: Cells) -> Array:
        if not isinstance(family, Gaussian) or family.boxcox is None:
            return jnp.zeros((), bool)
        # A small relative change in y moves z by that share of the unit y^power.
        log_unit = family.boxcox * jnp.log(typical)
        rounding = epsilon(y) * (abs(family._transform(typical)) + abs(added))
        return (rounding > tolerance * jnp.exp(log_unit)) | (abs(log_unit) > largest_exponent)

    typical = jnp.broadcast_to(_baseline_values(y) / _FRACTION, y.shape)
    added = jnp.zeros_like(y) if intercept is None else jnp.broadcast_to(intercept, y.shape)
    lost = observations.by_family(is_lost, typical, added) & (abs(y) > 0)
    return status_if_not(~lost, Status.PRECISION_LOST)
