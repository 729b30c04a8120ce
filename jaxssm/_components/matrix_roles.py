"""What an unknown means in a matrix that the user wrote."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal, first_reach, matmul, safe_divide
from .._inputs.matrices import AXES, COVARIANCES, PRIOR_AXES, timed
from .._unknowns.free import PartlyFree, Unknown, is_unknown
from .._unknowns.roles import Role, Scale, given_shape
from .matrices import HasMatrices, sizes


def _stand_in(part: HasMatrices, field: str, shape: tuple[int, int], unknown: float) -> Array:
    """A matrix with a time axis, and the number `unknown` in place of each unknown."""
    value = getattr(part, field)
    if value is None:
        return jnp.eye(*shape)[None]
    if isinstance(value, PartlyFree):
        value = jnp.where(value.mask, unknown, value.values)
    elif is_unknown(value):
        value = jnp.full(shape, float(unknown))
    value = jnp.nan_to_num(timed(field, value))
    return jnp.broadcast_to(value, (len(value), *shape))


def _state_units(
    part: HasMatrices, spread: Float[Array, " p"], size: dict[str, int]
) -> tuple[Float[Array, " m"], Float[Array, " k"]]:
    """The typical change in each state and in each disturbance."""
    p, m, k = len(spread), size["m"], size["k"]
    R = jnp.max(abs(_stand_in(part, "R", (m, k), 1)), axis=0)
    fixed = matmul(R**2, jnp.max(diagonal(_stand_in(part, "Q", (k, k), 0)), axis=0))
    precision = safe_divide(1, fixed, 1)
    # A path to the data through known entries says more than one through unknowns of T.
    for unknown in (1, 0):
        reach = first_reach(_stand_in(part, "Z", (p, m), 0), _stand_in(part, "T", (m, m), unknown))
        seen = jnp.max(reach**2 / spread[:, None], axis=0)
        precision = jnp.where(seen > 0, seen, precision)
    return precision**-0.5, safe_divide(1, matmul(precision, R**2), 1) ** 0.5


def matrix_role(part: HasMatrices, field: str, unknown: Unknown, width: int, copies: int) -> Role:
    """What an unknown means in one of a part's matrices."""
    size = sizes(part, width // copies)
    axes = (AXES | PRIOR_AXES)[field]
    axes = axes[:1] if field in COVARIANCES else axes
    full = tuple(size[axis] for axis in axes)
    shape = given_shape(unknown) if field not in COVARIANCES else ()
    shape = shape or (full if max(full) > 1 else ())

    def one(spread: Float[Array, " p"], centre: Float[Array, " p"]) -> tuple[Array, Array]:
        units = {"p": jnp.sqrt(spread)}
        if axes != "p":
            units["m"], units["k"] = _state_units(part, spread, size)
        unit = units[axes[0]]
        if field in COVARIANCES:
            return 0.3 * unit**2, 0.3 * unit**2
        if len(axes) == 1:
            return (centre if field == "d" else 0 * unit), unit
        unit = unit[:, None] / units[axes[1]][None]
        eye = np.eye(full[0], full[1])
        # Loadings that start unequal keep the factors from being interchangeable.
        start = 0.5 * eye if field == "T" else 0.3 + 0.4 * eye
        return unit * start, unit

    def guess(scale: Scale) -> tuple[Array, Array]:
        groups = (x.reshape(copies, size["p"], -1).mean(-1) for x in (scale.spread, scale.centre))
        pairs = [one(*group) for group in zip(*groups, strict=True)]
        start, unit = (jnp.stack(x).reshape(copies, *shape) for x in zip(*pairs, strict=True))
        return start, unit

    return Role(field, "variance" if field in COVARIANCES else "real", guess, shape, copies)
