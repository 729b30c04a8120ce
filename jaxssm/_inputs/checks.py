"""Check the values of arguments. A traced value is not known yet, so only its shape is checked."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from .._jax.trees import Tensor, concrete
from .arrays import to_numbers
from .kinds import Level

# The two triangles of a covariance matrix may differ by so much, as correlations.
_SYMMETRY_TOLERANCE = 1e-3


def check(
    value: object,
    name: str,
    ok: Callable[[np.ndarray], ArrayLike],
    requirement: str,
    cells: bool = False,
) -> None:
    """Raise a ValueError that names the first entry of `value` for which `ok` is false.

    Args:
        value: The array to check. Nothing happens if it is traced.
        name: What the message calls it.
        ok: Says which entries are acceptable.
        requirement: Completes the sentence "`name` must be ...".
        cells: Whether `value` has the axes of y, so that an entry is named by row and series.
    """
    array = concrete(value)
    if array is None:
        return
    acceptable = ok(array)
    if np.all(acceptable):
        return
    first_failure = np.argwhere(~np.atleast_1d(acceptable))[0]
    position = tuple(first_failure[: array.ndim].tolist())
    entry = array[position]
    hint = " To estimate it, write Free()." if np.isnan(entry) else ""
    if not position:
        where = ""
    elif cells:
        series = position[1] if len(position) > 1 else 0
        where = f" in row {position[0]}, series {series}"
        hint = ""
    else:
        where = f" at [{', '.join(map(str, position))}]"
    raise ValueError(f"{name} must be {requirement}, but is {entry:g}{where}.{hint}")


def check_finite(value: object, name: str) -> None:
    """Raise if `value` holds NaN or infinity."""
    check(value, name, np.isfinite, "finite")


def check_variance(value: object, name: str) -> None:
    """Raise unless `value` holds variances (rank 0 or 1) or covariance matrices (rank 2 and up)."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) < 2:
        check(value, name, lambda v: (v >= 0) & (v < np.inf), "a finite, non-negative variance")
        return
    if shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be a square covariance matrix, but has shape {shape}.")
    covariance = concrete(value)
    if covariance is not None and covariance.size:
        _check_covariance(covariance, name)


def _check_covariance(S: np.ndarray, name: str) -> None:
    """Raise unless square matrices are finite, symmetric and positive semidefinite."""
    size = S.shape[-1]
    check_finite(S, name)
    off_diagonal = np.eye(size) == 0
    check(S, name, lambda S: (S >= 0) | off_diagonal, "non-negative on its diagonal (variances)")

    # Entries are judged as correlations, so that the units of the variables do not matter.
    std = np.sqrt(np.diagonal(S, axis1=-2, axis2=-1))
    scale = std[..., :, None] * std[..., None, :]
    if np.any(abs(S - S.swapaxes(-1, -2)) > _SYMMETRY_TOLERANCE * scale):
        raise ValueError(f"{name} must be symmetric. Give both triangles of the covariance.")
    symmetric = (S + S.swapaxes(-1, -2)) / 2
    correlation = symmetric / np.where(scale > 0, scale, 1)
    tolerance = np.finfo(S.dtype).eps ** 0.5
    exceeds_one = np.any(abs(symmetric) > (1 + tolerance) * scale)
    if exceeds_one or (size > 2 and np.linalg.eigvalsh(correlation).min() < -tolerance):
        raise ValueError(
            f"{name} must be positive semidefinite, but has a negative eigenvalue. Build it as "
            "L @ L.T, or estimate it with FreeCovariance()."
        )


def read_level(level: Level) -> Tensor:
    """Check one coverage or several, and return an array, so that a change compiles nothing."""
    array = to_numbers(level, "level")
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"level must be a number or a list, such as [0.8, 0.95], but has shape {array.shape}."
        )
    check(array, "level", lambda x: (x > 0) & (x < 1), "between 0 and 1, such as 0.95")
    return array
