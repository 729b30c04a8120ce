"""Turn the Hessian at an optimum into standard errors, and flag the estimates that have none.

All of it runs traced, or on the host with NumPy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.flattening import flattened, split_like
from .._base.linalg import epsilon, matmul, outer
from .._jax.trees import Tensor, array_module
from .objective import ParameterValues

# In `Uncertainty.spread`, the errors of a direction that is not identified and of a coordinate
# that has no curvature.
_WEAK_ERROR, _FLAT_ERROR = 4, 0.5


class Uncertainty(NamedTuple):
    """The uncertainty of the estimates. The first three fields have an array for each parameter.

    Attributes:
        errors: Infinite for an entry that is on its bound or is not identified.
        boundary: The entries on a bound, and all those of a singular covariance matrix.
        unidentified: The entries that the data do not identify.
        root: A square root of the covariance of all entries, given those that have no error.
        spread: A rough covariance of the coordinates, which is finite for all of them.
    """

    errors: list[Array]
    boundary: list[Array]
    unidentified: list[Array]
    root: Float[Tensor, "*batch values size"]
    spread: Float[Tensor, "*batch size size"]


class PrincipalAxes(NamedTuple):
    """The principal axes of a Hessian that is scaled to a unit diagonal.

    Attributes:
        scale: Of each coordinate, and 0 if it is fixed or has no curvature.
        weak: The directions that the data do not identify.
    """

    scale: Float[Tensor, " size"]
    directions: Float[Tensor, "size size"]
    curvatures: Float[Tensor, " size"]
    weak: Bool[Tensor, " size"]

    @property
    def errors(self) -> Float[Tensor, " size"]:
        """The standard error along each direction, and 0 for a weak one."""
        xp = array_module(self.scale)
        return xp.where(self.weak, 0, xp.where(self.weak, 1, self.curvatures) ** -0.5)

    @property
    def spread(self) -> Float[Tensor, "size size"]:
        """The covariance, with a typical size for the error of whatever has none."""
        xp = array_module(self.scale)
        errors = xp.where(self.weak, _WEAK_ERROR, self.errors)
        root = self.scale[:, None] * self.directions * errors[None]
        flat = xp.diag(self.scale == 0).astype(root.dtype)
        return _matmul(root, root.T) + _FLAT_ERROR**2 * flat


def _matmul(A: Tensor, B: Tensor) -> Array:
    return (matmul if array_module(A) is jnp else np.matmul)(A, B)


def is_weak(
    curvatures: Float[Tensor, " size"], directions: Float[Tensor, "size size"], scale: Tensor
) -> Bool[Array, " size"]:
    """Mark the directions of a Hessian, scaled to a unit diagonal, that the data do not identify.

    It is not enough that the estimates are highly correlated, as those of a persistent process
    are. The standard error must also exceed the typical size of the parameters.
    """
    eps = epsilon(curvatures)
    squared_lengths = array_module(curvatures).sum((scale[:, None] * directions) ** 2, axis=0)
    return (curvatures < eps**0.8) | ((curvatures < eps**0.3) & (curvatures < squared_lengths))


def principal_axes(H: Float[Tensor, "size size"], fixed: Bool[Tensor, " size"]) -> PrincipalAxes:
    """Find the axes of a Hessian over the coordinates that are not fixed."""
    xp = array_module(H)
    curved = ~fixed & (H.diagonal() > epsilon(H) ** 0.3)
    scale = xp.where(curved, xp.where(curved, H.diagonal(), 1) ** -0.5, 0)
    scaled = xp.where(xp.diag(~curved), 1, xp.nan_to_num(H) * outer(scale, scale))
    curvatures, directions = xp.linalg.eigh(scaled)
    weak = is_weak(curvatures, directions, xp.where(curved, scale, 1))
    return PrincipalAxes(scale, directions, curvatures, weak)


def delta_method(
    at: ParameterValues, jacobian: Float[Tensor, "values size"], H: Float[Tensor, "size size"]
) -> Uncertainty:
    """Carry the Hessian in the coordinates over to the values, whose Jacobian is given."""
    xp = array_module(H)
    fixed, on_boundary = at.boundary
    axes = principal_axes(H, fixed)

    # Each row is brought to size 1, so that its squares cannot overflow.
    sizes = xp.max(xp.abs(jacobian), axis=1)
    rows = jacobian / xp.where(sizes > 0, sizes, 1)[:, None] * axes.scale[None]
    along_axes = _matmul(rows, axes.directions)
    root = along_axes * axes.errors[None]
    errors = sizes * xp.sqrt((root**2).sum(axis=1))

    squares = along_axes**2
    unidentified = xp.where(axes.weak[None], squares, 0).sum(axis=1) > 1e-4 * squares.sum(axis=1)
    unidentified |= ((jacobian != 0) & ((axes.scale == 0) & ~fixed)[None]).any(axis=1)
    errors = xp.where(unidentified | (on_boundary & (errors == 0)), np.inf, errors)

    failed = xp.isnan(flattened(at.values)).any()
    return Uncertainty(
        errors=split_like(xp.where(failed, np.nan, errors), at.values),
        boundary=split_like(on_boundary, at.values),
        unidentified=split_like(unidentified, at.values),
        root=xp.where(failed, np.nan, sizes[:, None] * root),
        spread=axes.spread,
    )
