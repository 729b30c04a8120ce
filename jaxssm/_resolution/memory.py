"""How much memory the engine needs for a resolved model."""

from .._base.memory import reserve
from .resolution import Resolved


def reserve_covariances(resolved: Resolved, what: str, remedy: str) -> None:
    """Refuse to store a covariance for every time point if they cannot fit."""
    (n, p), m = resolved.y.shape, len(resolved.system.a1)
    q = sum(resolved.system.structure.diffuse)
    reserve(n * (4 * m * (m + q) + 3 * p * p), resolved.y.dtype, what, remedy)


def reserve_gains(resolved: Resolved) -> None:
    """Refuse a series too long for even the likelihood."""
    (n, p), m = resolved.y.shape, len(resolved.system.a1)
    columns = sum(resolved.system.structure.diffuse) + 1
    remedy = "Use fewer states, or filter the series in pieces with filter(..., start=)."
    reserve(n * p * (m + 3 * columns), resolved.y.dtype, "This model and series", remedy)
