"""Refuse bad values, as far as they are known without tracing."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike

from .._jax.trees import Tensor, concrete
from .arrays import to_numbers
from .kinds import Level


def check(
    value: object,
    name: str,
    ok: Callable[[np.ndarray], ArrayLike],
    requirement: str,
    cells: bool = False,
) -> None:
    """Refuse the first known entry of `value` for which `ok` is false.

    With `cells`, it is data whose axes are those of y.
    """
    array = concrete(value)
    if array is not None and not np.all(good := ok(array)):
        place = tuple(np.argwhere(~np.atleast_1d(good))[0].tolist())[: array.ndim]
        where = f" at [{', '.join(map(str, place))}]" if place else ""
        if cells and place:
            where = f" in row {place[0]}, series {place[1] if place[1:] else 0}"
        hint = (
            " To estimate it, write Free()."
            if np.isnan(array[place]) and not (cells and place)
            else ""
        )
        raise ValueError(f"{name} must be {requirement}, but is {array[place]:g}{where}.{hint}")


def check_finite(value: object, name: str) -> None:
    """Refuse NaN and infinity."""
    check(value, name, np.isfinite, "finite")


def check_variance(value: object, name: str) -> None:
    """Refuse bad variances (rank 0 or 1) and bad covariance matrices (rank 2 or more)."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) < 2:
        check(value, name, lambda v: (v >= 0) & (v < np.inf), "a finite, non-negative variance")
        return
    if shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be a square covariance matrix, but has shape {shape}.")
    S = concrete(value)
    if S is None or S.size == 0:
        return
    check_finite(S, name)
    off_diagonal = np.eye(shape[-1]) == 0
    check(S, name, lambda S: (S >= 0) | off_diagonal, "non-negative on its diagonal (variances)")
    spread = np.sqrt(np.diagonal(S, axis1=-2, axis2=-1))
    bound = spread[..., :, None] * spread[..., None, :]
    slack = np.finfo(S.dtype).eps ** 0.5
    if np.any(abs(S - S.swapaxes(-1, -2)) > 1e-3 * bound):
        raise ValueError(f"{name} must be symmetric. Give both triangles of the covariance.")
    symmetric = (S + S.swapaxes(-1, -2)) / 2
    correlation = symmetric / np.where(bound > 0, bound, 1)
    if np.any(abs(symmetric) > (1 + slack) * bound) or (
        shape[-1] > 2 and np.linalg.eigvalsh(correlation).min() < -slack
    ):
        raise ValueError(
            f"{name} must be positive semidefinite, but has a negative eigenvalue. Build it as "
            "L @ L.T, or estimate it with FreeCovariance()."
        )


def read_level(level: Level) -> Tensor:
    """One checked coverage or a vector of them, as an array so that changes compile nothing."""
    array = to_numbers(level, "level")
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"level must be a number or a list, such as [0.8, 0.95], but has shape {array.shape}."
        )
    check(array, "level", lambda x: (x > 0) & (x < 1), "between 0 and 1, such as 0.95")
    return array
