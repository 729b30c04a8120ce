"""Estimate how much memory the Kalman filter and smoother need for a model."""

from .._jax.memory import reserve
from .._model.assembly import AssembledModel

# Covariances of more numbers than this are worth a second pass of the filter to avoid.
_MOST_STORED = 2**22


def _covariances(assembled: AssembledModel) -> int:
    """Count the numbers that are stored if every time point keeps its covariances."""
    n, p = assembled.y.shape
    m = len(assembled.system.a1)
    return n * (4 * m * (m + sum(assembled.system.structure.diffuse)) + 3 * p * p)


def is_large(assembled: AssembledModel) -> bool:
    """Return whether a covariance for every time point would take much memory."""
    return assembled.system.unpadded is None and _covariances(assembled) > _MOST_STORED


def peak_bytes(assembled: AssembledModel, draws: int) -> int:
    """Estimate the most memory that any verb takes. Only the shapes of the model are used."""
    n, p = assembled.y.shape
    m = len(assembled.system.a1)
    return (_covariances(assembled) + 2 * draws * n * (m + p)) * assembled.y.dtype.itemsize


def reserve_covariances(assembled: AssembledModel, what: str, remedy: str) -> None:
    """Raise `MemoryError` if a covariance for every time point cannot fit."""
    reserve(_covariances(assembled), assembled.y.dtype, what, remedy)


def reserve_gains(assembled: AssembledModel) -> None:
    """Raise `MemoryError` if the series is too long for even the likelihood."""
    n, p = assembled.y.shape
    m = len(assembled.system.a1)
    columns = sum(assembled.system.structure.diffuse) + 1
    remedy = "Use fewer states, or filter the series in pieces with filter(..., start=)."
    reserve(n * p * (m + 3 * columns), assembled.y.dtype, "This model and series", remedy)
