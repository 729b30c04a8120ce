"""Starting values and typical sizes for the unknowns in matrices that the user wrote.

Nothing says what such a model's states mean. Their sizes are therefore inferred from the data
through the known entries, so that a fit does not depend on the units of y.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal, first_reach, matmul, outer, regress, safe_divide
from .._inputs.matrices import COVARIANCES, matrix_over_time
from .._jax.trees import stack
from .._unknowns.free import PartlyFree, Unknown, is_unknown
from .._unknowns.roles import DataScale, Role, StartCounts, given_shape
from .component import Component
from .matrices import ALL_AXES, HasMatrices, matrix_sizes


class _MatrixStart(NamedTuple):
    """The start of a matrix's entries in one variant, as multiples of their typical sizes."""

    diagonal: float
    off_diagonal: float


# The variants for T. Its off-diagonal entries are also divided by the number of states.
_TRANSITION_STARTS = (
    _MatrixStart(diagonal=0.5, off_diagonal=0),
    _MatrixStart(diagonal=0.9, off_diagonal=0.08),
    _MatrixStart(diagonal=0.1, off_diagonal=-0.2),
    _MatrixStart(diagonal=0.9, off_diagonal=-0.08),
)
# The variants for Z and R. Loadings that start unequal keep factors from being interchangeable.
_LOADING_STARTS = (
    _MatrixStart(diagonal=0.7, off_diagonal=0.3),
    _MatrixStart(diagonal=0.3, off_diagonal=0.05),
    _MatrixStart(diagonal=0.7, off_diagonal=0.3),
    _MatrixStart(diagonal=-0.3, off_diagonal=-0.1),
)
_MATRIX_START_COUNTS = StartCounts(variants=len(_TRANSITION_STARTS), searches=3)

# A variance starts at this fraction of the square of its variable's typical change.
_VARIANCE_SHARE = 0.3
# The weight in `typical_state_levels` of a state equation that has unknowns in T.
_WEAK_WEIGHT = 1e-4


def matrix_role(part: HasMatrices, field: str, unknown: Unknown, width: int, copies: int) -> Role:
    """Return the role of an unknown in a matrix of a part with `copies` sets of states."""
    size = matrix_sizes(part, width // copies)
    full_shape = tuple(size[axis] for axis in _estimated_axes(field))
    shape = () if field in COVARIANCES else given_shape(unknown)
    if not shape and max(full_shape) > 1:
        shape = full_shape

    def guess(scale: DataScale) -> tuple[Array, Array]:
        # One row of Z that several series share sees the mean of their scales.
        centres = scale.centre.reshape(copies, size["p"], -1).mean(-1)
        spreads = scale.spread.reshape(copies, size["p"], -1).mean(-1)
        template = scale.of(tuple(range(size["p"])))
        guesses = [
            _guess_for_one_set(part, field, size, template._replace(centre=centre, spread=spread))
            for centre, spread in zip(centres, spreads, strict=True)
        ]
        starts, units = zip(*guesses, strict=True)
        return stack(starts).reshape(copies, *shape), stack(units).reshape(copies, *shape)

    role = Role(
        name=field,
        kind="variance" if field in COVARIANCES else "real",
        guess=guess,
        shape=shape,
        copies=copies,
        start_counts=_MATRIX_START_COUNTS if len(full_shape) == 2 else StartCounts(),
    )
    is_per_series = isinstance(part, Component) and not part.common and matrix_sizes(part)["p"] == 1
    if is_per_series or shape != full_shape:
        return role
    return role._replace(spans="nothing" if field in ("T", "R") else "rows")


def _estimated_axes(field: str) -> str:
    """Return the axes of `Free()` in a field. In a covariance, it stands for the diagonal."""
    axes = ALL_AXES[field]
    return axes[0] if field in COVARIANCES else axes


def _guess_for_one_set(
    part: HasMatrices, field: str, size: dict[str, int], scale: DataScale
) -> tuple[Array, Array]:
    """Return the start and the typical size of every entry of a matrix, for one set of states."""
    axes = _estimated_axes(field)
    units = {"p": jnp.sqrt(scale.spread)}
    if axes != "p":
        units["m"], units["k"] = _typical_changes(part, scale.spread, size)
    row_units = units[axes[0]]

    if field in COVARIANCES:
        variances = _VARIANCE_SHARE * row_units**2
        return variances, variances
    if len(axes) == 1:
        return _vector_start(part, field, size, scale), row_units

    entry_units = row_units[:, None] / units[axes[1]][None]
    eye = np.eye(size[axes[0]], size[axes[1]])
    if field == "T":
        table = _tabulate(_TRANSITION_STARTS, eye, divisor=len(eye))
    else:
        table = _tabulate(_LOADING_STARTS, eye, divisor=1)
    return entry_units * scale.pick(table), entry_units


def _tabulate(
    starts: Sequence[_MatrixStart], eye: Float[np.ndarray, "i j"], divisor: int
) -> Float[np.ndarray, "variants i j"]:
    """Return a matrix for each variant, with its off-diagonal entries divided by `divisor`."""
    return np.array([x.diagonal * eye + x.off_diagonal * (1 - eye) / divisor for x in starts])


def _vector_start(part: HasMatrices, field: str, size: dict[str, int], scale: DataScale) -> Array:
    """Return the start of a1, c or d that keeps the states and the signal at their levels."""
    level = typical_state_levels(part, scale)
    if field == "a1":
        return level
    if field == "d":
        Z = _mean_over_time(part, "Z", (size["p"], size["m"]))
        return scale.centre - matmul(Z, level)
    T = _mean_over_time(part, "T", (size["m"], size["m"]))
    return level - matmul(T, level)


def typical_state_levels(part: HasMatrices, scale: DataScale) -> Float[Array, " m"]:
    """Return the typical level of each state.

    It solves Z level = centre - d and (I - T) level = c by weighted least squares, relying on
    the equations that hold no unknown.
    """
    size = matrix_sizes(part, len(scale.spread))
    p = size["p"]
    m = size["m"]
    units, _ = _typical_changes(part, scale.spread, size)
    Z = _mean_over_time(part, "Z", (p, m))
    T = _mean_over_time(part, "T", (m, m))
    d = _mean_over_time(part, "d", (p,))
    c = _mean_over_time(part, "c", (m,))

    is_known_signal = ~_unknown_mask(part, "Z", (p, m)).any(axis=1) & ~_unknown_mask(
        part, "d", (p,)
    )
    # A state with unknown dynamics is weakly drawn towards 0, unless its intercept is unknown too.
    state_weights = np.where(_unknown_mask(part, "T", (m, m)).any(axis=1), _WEAK_WEIGHT, 1)
    state_weights[_unknown_mask(part, "c", (m,))] = 0
    weights = jnp.concatenate(
        [is_known_signal / jnp.sqrt(scale.spread), state_weights.astype(units.dtype) / units]
    )
    X = jnp.concatenate([Z, jnp.eye(m, dtype=T.dtype) - T]) * outer(weights, units)
    return units * regress(X.T, weights * jnp.concatenate([scale.centre - d, c]))


def _typical_changes(
    part: HasMatrices, spread: Float[Array, " p"], size: dict[str, int]
) -> tuple[Float[Array, " m"], Float[Array, " k"]]:
    """Return the typical change in each state, and the typical size of each disturbance.

    They follow from the known entries, so they change with the units of y as the states do.
    """
    m = size["m"]
    k = size["k"]
    Z = matrix_without_unknowns(part, "Z", (len(spread), m))
    T = matrix_without_unknowns(part, "T", (m, m))
    R_squared = jnp.max(matrix_without_unknowns(part, "R", (m, k)) ** 2, axis=0)
    known_Q = jnp.max(diagonal(matrix_without_unknowns(part, "Q", (k, k))), axis=0)

    def implied_by_series(T: Array) -> Array:
        """Return the variance at which each state would account for the spread of a series."""
        return safe_divide(1, jnp.max(first_reach(Z, T) ** 2 / spread[:, None], axis=0))

    def implied_by_states(variances: Array) -> Array:
        """Return the variance at which each disturbance would account for the states it enters."""
        return safe_divide(1, matmul(safe_divide(1, variances), R_squared))

    # A variance of 0 means that nothing has determined it yet. A state takes its variance from
    # the first of these that gives one: the series that it reaches, its known disturbances, the
    # disturbances that it shares with other states, and the states that feed it.
    variances = implied_by_series(T)
    shared_Q = implied_by_states(variances)
    variances = _positive_or(variances, matmul(R_squared, known_Q))
    variances = _positive_or(variances, matmul(R_squared, shared_Q))
    variances = first_reach(variances[None, None], T.mT**2)[0]
    # Failing those, it may reach a series through unknown entries of T.
    variances = _positive_or(
        variances, implied_by_series(matrix_without_unknowns(part, "T", (m, m), unknown=1))
    )
    variances = _positive_or(variances, jnp.ones_like(variances))

    disturbance_variances = _positive_or(known_Q, _positive_or(implied_by_states(variances), 1))
    return jnp.sqrt(variances), jnp.sqrt(disturbance_variances)


def _positive_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where(values > 0, values, fallback)


def matrix_without_unknowns(
    part: HasMatrices, field: str, shape: tuple[int, ...], unknown: float = 0
) -> Array:
    """Return a part's matrix with a time axis, and the number `unknown` in place of each unknown.

    A matrix that was left out takes its default, and NaN becomes 0.
    """
    value = getattr(part, field, None)
    if value is None:
        return jnp.eye(shape[0])[None] if field == "R" else jnp.zeros((1, *shape))
    if isinstance(value, PartlyFree):
        value = jnp.where(value.mask, unknown, value.values)
    elif is_unknown(value):
        value = jnp.full(shape, float(unknown))
    value = jnp.nan_to_num(matrix_over_time(field, value))
    return jnp.broadcast_to(value, (len(value), *shape))


def _mean_over_time(part: HasMatrices, field: str, shape: tuple[int, ...]) -> Array:
    """Return the mean of a part's matrix over time, with 0 in place of each unknown."""
    return jnp.mean(matrix_without_unknowns(part, field, shape), axis=0)


def _unknown_mask(part: HasMatrices, field: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a boolean array that is true at the unknown entries of a part's matrix."""
    value = getattr(part, field, None)
    if isinstance(value, PartlyFree):
        return value.mask.reshape(shape)
    return np.full(shape, is_unknown(value))
