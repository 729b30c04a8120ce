"""How much memory the engine needs for a resolved model."""

from .._jax.memory import reserve
from .._model.assembly import Resolved

# Covariances of more numbers than this are worth a second pass of the filter to avoid.
_MOST_STORED = 2**22


def _covariances(resolved: Resolved) -> int:
    (n, p), (m,) = resolved.y.shape, resolved.system.a1.shape
    return n * (4 * m * (m + sum(resolved.system.structure.diffuse)) + 3 * p * p)


def is_large(resolved: Resolved) -> bool:
    """Whether a covariance for every time point would take much memory."""
    return resolved.system.extent is None and _covariances(resolved) > _MOST_STORED


def peak_bytes(resolved: Resolved, draws: int) -> int:
    """Roughly the most that any verb takes. Only the shapes of the model are used."""
    (n, p), (m,) = resolved.y.shape, resolved.system.a1.shape
    return (_covariances(resolved) + 2 * draws * n * (m + p)) * resolved.y.dtype.itemsize


def reserve_covariances(resolved: Resolved, what: str, remedy: str) -> None:
    """Refuse to store a covariance for every time point if they cannot fit."""
    reserve(_covariances(resolved), resolved.y.dtype, what, remedy)


def reserve_gains(resolved: Resolved) -> None:
    """Refuse a series too long for even the likelihood."""
    (n, p), m = resolved.y.shape, len(resolved.system.a1)
    columns = sum(resolved.system.structure.diffuse) + 1
    remedy = "Use fewer states, or filter the series in pieces with filter(..., start=)."
    reserve(n * p * (m + 3 * columns), resolved.y.dtype, "This model and series", remedy)
