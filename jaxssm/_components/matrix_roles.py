"""What an unknown means in a matrix that the user wrote."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal, first_reach, matmul, outer, regress, safe_divide
from .._inputs.matrices import AXES, COVARIANCES, PRIOR_AXES, timed
from .._jax.trees import stack
from .._unknowns.free import PartlyFree, Unknown, is_unknown
from .._unknowns.roles import DataScale, Kind, Role, StartCounts, given_shape
from .component import Component
from .matrices import HasMatrices, sizes

# The starts on and off the diagonal, for each variant. Loadings that start unequal keep the
# factors from being interchangeable.
_DYNAMICS = ((0.5, 0), (0.9, 0.08), (0.1, -0.2), (0.9, -0.08))
_LOADINGS = ((0.7, 0.3), (0.3, 0.05), (0.7, 0.3), (-0.3, -0.1))


def stand_in(part: HasMatrices, field: str, shape: tuple[int, ...], unknown: float = 0) -> Array:
    """A matrix with a time axis, and the number `unknown` in place of each unknown."""
    value = getattr(part, field, None)
    if value is None:
        return jnp.eye(shape[0])[None] if field == "R" else jnp.zeros((1, *shape))
    if isinstance(value, PartlyFree):
        value = jnp.where(value.mask, unknown, value.values)
    elif is_unknown(value):
        value = jnp.full(shape, float(unknown))
    value = jnp.nan_to_num(timed(field, value))
    return jnp.broadcast_to(value, (len(value), *shape))


def _state_units(
    part: HasMatrices, spread: Float[Array, " p"], size: dict[str, int]
) -> tuple[Float[Array, " m"], Float[Array, " k"]]:
    """The typical change in each state and in each disturbance.

    They follow from the known entries, so they change with the units of y as the states do.
    """
    p, m, k = len(spread), size["m"], size["k"]
    Z, T, R = stand_in(part, "Z", (p, m)), stand_in(part, "T", (m, m)), stand_in(part, "R", (m, k))
    R = jnp.max(R**2, axis=0)

    def seen(T: Array) -> Array:
        return safe_divide(1, jnp.max(first_reach(Z, T) ** 2 / spread[:, None], axis=0))

    def noises(variances: Array) -> Array:
        return safe_divide(1, matmul(safe_divide(1, variances), R))

    fixed = jnp.max(diagonal(stand_in(part, "Q", (k, k))), axis=0)
    variances = seen(T)
    for fallback in (fixed, noises(variances)):
        variances = jnp.where(variances > 0, variances, matmul(R, fallback))
    variances = first_reach(variances[None, None], T.mT**2)[0]
    for fallback in (seen(stand_in(part, "T", (m, m), 1)), jnp.ones_like(variances)):
        variances = jnp.where(variances > 0, variances, fallback)
    sizes = noises(variances)
    return jnp.sqrt(variances), jnp.sqrt(
        jnp.where(fixed > 0, fixed, jnp.where(sizes > 0, sizes, 1))
    )


def _mask(part: HasMatrices, field: str, shape: tuple[int, ...]) -> np.ndarray:
    """Where a matrix has unknowns."""
    value = getattr(part, field, None)
    if isinstance(value, PartlyFree):
        return value.mask.reshape(shape)
    return np.full(shape, is_unknown(value))


def location(part: HasMatrices, scale: DataScale) -> Float[Array, " m"]:
    """The typical level of each state, by least squares on the equations that hold no unknown."""
    size = sizes(part, len(scale.spread))
    p, m, units = size["p"], size["m"], _state_units(part, scale.spread, size)[0]
    Z, T = (
        jnp.mean(stand_in(part, name, (len_, m)), axis=0) for name, len_ in (("Z", p), ("T", m))
    )
    d, c = (jnp.mean(stand_in(part, name, (len_,)), axis=0) for name, len_ in (("d", p), ("c", m)))
    observed = ~_mask(part, "Z", (p, m)).any(axis=1) & ~_mask(part, "d", (p,))
    # Without an unknown intercept, a state with unknown dynamics is weakly held near 0.
    held = np.where(_mask(part, "T", (m, m)).any(axis=1), 1e-4, 1) * ~_mask(part, "c", (m,))
    weights = jnp.concatenate([observed / jnp.sqrt(scale.spread), held.astype(units.dtype) / units])
    X = jnp.concatenate([Z, jnp.eye(m, dtype=T.dtype) - T]) * outer(weights, units)
    return units * regress(X.T, weights * jnp.concatenate([scale.centre - d, c]))


def matrix_role(part: HasMatrices, field: str, unknown: Unknown, width: int, copies: int) -> Role:
    """What an unknown means in one of a part's matrices."""
    size = sizes(part, width // copies)
    axes = (AXES | PRIOR_AXES)[field]
    axes = axes[:1] if field in COVARIANCES else axes
    full = tuple(size[axis] for axis in axes)
    shape = given_shape(unknown) if field not in COVARIANCES else ()
    shape = shape or (full if max(full) > 1 else ())

    def one(scale: DataScale) -> tuple[Array, Array]:
        units = {"p": jnp.sqrt(scale.spread)}
        if axes != "p":
            units["m"], units["k"] = _state_units(part, scale.spread, size)
        unit = units[axes[0]]
        if field in COVARIANCES:
            return 0.3 * unit**2, 0.3 * unit**2
        if len(axes) == 1:
            level = location(part, scale)
            known = stand_in(part, "Z" if field == "d" else "T", (*full, size["m"]))
            rest = matmul(jnp.mean(known, axis=0), level) * (field != "a1")
            return (scale.centre if field == "d" else level) - rest, unit
        unit = unit[:, None] / units[axes[1]][None]
        eye = np.eye(full[0], full[1])
        if field == "T":
            starts = [own * eye + other * (1 - eye) / len(eye) for own, other in _DYNAMICS]
            return unit * scale.pick(np.array(starts)), unit
        return unit * scale.pick(
            np.array([own * eye + other * (1 - eye) for own, other in _LOADINGS])
        ), unit

    def guess(scale: DataScale) -> tuple[Array, Array]:
        groups = (x.reshape(copies, size["p"], -1).mean(-1) for x in (scale.centre, scale.spread))
        first = scale.of(tuple(range(size["p"])))
        pairs = [one(first._replace(centre=a, spread=b)) for a, b in zip(*groups, strict=True)]
        start, unit = (stack(x).reshape(copies, *shape) for x in zip(*pairs, strict=True))
        return start, unit

    kind: Kind = "variance" if field in COVARIANCES else "real"
    start_counts = StartCounts(len(_DYNAMICS), 3) if len(axes) == 2 else StartCounts()
    role = Role(field, kind, guess, shape, copies, start_counts=start_counts)
    repeated = isinstance(part, Component) and not part.common and sizes(part)["p"] == 1
    if repeated or shape != full:
        return role
    return role._replace(spans="nothing" if field in "TR" else "rows")
