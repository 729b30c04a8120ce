"""Find the parameters of an array in which only some entries are unknown."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.trees import Shape
from ..._unknowns.free import PartlyFree, PerSeries
from ..._unknowns.roles import DataScale, Guess, Role
from .parameter import JOINTLY_CONSTRAINED, Fill, Parameter, nan_unless_stable, over_series


def entry_parameters(
    name: str, role: Role, array: PartlyFree, guess: Guess
) -> tuple[list[Parameter], Fill]:
    """Return a parameter for each unknown entry, and the function that puts them in the array.

    In a covariance, an entry and its mirror image are one parameter, named by the lower one.
    """
    is_covariance = role.kind == "variance" and len(array.shape) == 2
    # Where each series takes a single number, the entries of an array are those of the series.
    across_series = not role.shape and (not role.wrapped or array.shape == (role.copies,))
    if across_series:
        expected: Shape = (role.copies,)
        copies = 1
    else:
        expected = role.shape or (1,) * len(array.shape)
        copies = role.copies
    if array.shape != ((expected[0], expected[0]) if is_covariance else expected):
        raise ValueError(f"{name} has shape {array.shape}, but needs {expected}.")

    parameters = []
    masks = []
    for index, unknown in zip(array.places, array.unknowns, strict=True):
        if is_covariance and index[0] < index[1]:
            continue
        off_diagonal = is_covariance and index[0] != index[1]
        parameter = Parameter(
            name=f"{name}[{','.join(map(str, index))}]",
            kind="real" if off_diagonal or role.kind in JOINTLY_CONSTRAINED else role.kind,
            shape=(),
            unknown=unknown,
            guess=functools.partial(_guess_entry, guess, (copies, *expected), index, off_diagonal),
            mirror=array.unknowns[array.places.index(index[::-1])] if off_diagonal else None,
        )
        parameters.append(over_series(parameter, copies))
        masks.append(_mask(array.shape, index, symmetric=is_covariance))
    if across_series or role.spans:
        parameters = _flag_shared_entries(parameters)

    def fill(*values: Array) -> Array | PerSeries:
        filled = nan_unless_stable(_insert(array, masks, values), role.kind)
        if any(parameter.shape for parameter in parameters):
            return PerSeries(jnp.broadcast_to(filled, (copies, *array.shape)))
        return PerSeries(filled[0]) if across_series and role.wrapped else filled[0]

    return parameters, fill


def _flag_shared_entries(parameters: list[Parameter]) -> list[Parameter]:
    """Flag several entries that have `shared=True`, as only a name can make them one parameter."""
    flags = [parameter.free.shared and parameter.free.name is None for parameter in parameters]
    if sum(flags) <= 1:
        return parameters
    return [
        parameter._replace(wrongly_shared=flag)
        for parameter, flag in zip(parameters, flags, strict=True)
    ]


def _guess_entry(
    guess: Guess, shape: Shape, index: Shape, off_diagonal: bool, scale: DataScale
) -> tuple[Array, Array]:
    """Return one entry of the guess for a whole array, whose `shape` starts with the series.

    The guess for a covariance is that of its diagonal. An entry off the diagonal starts at 0.
    """
    start, unit = (jnp.reshape(x, shape) for x in guess(scale))
    if off_diagonal:
        row, column = index
        return 0 * start[:, 0], jnp.sqrt(unit[:, row] * unit[:, column])
    entry = (slice(None), *index[: len(shape) - 1])
    return start[entry], unit[entry]


def _mask(shape: Shape, index: Shape, *, symmetric: bool) -> np.ndarray:
    """Return a mask of one entry, and of its mirror image too if the array is symmetric."""
    mask = np.zeros(shape, bool)
    mask[index] = True
    if symmetric:
        mask[index[::-1]] = True
    return mask


def _insert(array: PartlyFree, masks: Sequence[np.ndarray], values: Sequence[Array]) -> Array:
    """Return the array with each value under its mask, and a first axis for the values' series."""
    filled = jnp.asarray(array.values)[None]
    for mask, value in zip(masks, values, strict=True):
        by_series = jnp.reshape(value, (-1,) + (1,) * mask.ndim)
        filled = jnp.where(mask[None], by_series, filled)
    return filled
