"""Helpers for arrays and pytrees, whether they are concrete or traced.

Much of the package runs both on the host and under tracing, and so must choose between NumPy and
`jax.numpy`. The two ways to choose differ only for a JAX array that is not traced:

| the input is | `numpy_unless_traced` | `array_module`, `stack` |
|---|---|---|
| a NumPy array or a number | NumPy | NumPy |
| a concrete JAX array | NumPy | `jax.numpy` |
| a tracer | `jax.numpy` | `jax.numpy` |

Use `numpy_unless_traced` for inputs and for results, where each eager `jax.numpy` operation
would compile a program. Use `array_module` where the result must be of the same kind as the input.
"""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

# An array on the host or on a device.
Tensor: TypeAlias = Array | np.ndarray

Shape: TypeAlias = tuple[int, ...]

# A random key, or None for work that needs none.
Key: TypeAlias = PRNGKeyArray | None

Tree = TypeVar("Tree")
SomeTensor = TypeVar("SomeTensor", bound=Tensor)
Module = TypeVar("Module", bound="DataclassInstance")


def is_traced(tree: PyTree) -> bool:
    """Return whether anything in `tree` is being traced by a JAX transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """Return an array as a NumPy array, or None if it is traced or is not an array."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return None
    return np.asarray(value)


def stop_gradient(tree: Tree) -> Tree:
    """Apply `lax.stop_gradient` to the traced leaves, and leave the others as they are."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def replace(module: Module, **fields: object) -> Module:
    """Return a copy with some fields changed, static ones too, without running a constructor."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        value = fields[field.name] if field.name in fields else getattr(module, field.name)
        object.__setattr__(copy, field.name, value)
    return copy


class Restorable(eqx.Module):
    """A module whose pickles open in later releases: a field that they lack gets its default."""

    def __setstate__(self, state: dict[str, object]) -> None:
        for field in dataclasses.fields(self):
            if field.default is not dataclasses.MISSING:
                object.__setattr__(self, field.name, field.default)
        for name, value in state.items():
            object.__setattr__(self, name, value)


def numpy_unless_traced(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if anything in the trees is traced, and otherwise NumPy."""
    return jnp if is_traced(trees) else np


def array_module(x: ArrayLike) -> ModuleType:
    """Return `jax.numpy` for a JAX array, traced or not, and NumPy for anything else."""
    return jnp if isinstance(x, jax.Array) else np


def stack(arrays: Sequence[Tensor], axis: int = 0) -> Array:
    """Stack arrays along a new axis, with `jax.numpy` if any is a JAX array and else with NumPy.

    `jnp.stack` itself fails if `vmap` runs over a sharded axis of only some of the arrays.
    """
    xp = jnp if any(isinstance(x, jax.Array) for x in arrays) else np
    return xp.concatenate([xp.expand_dims(x, axis) for x in arrays], axis)


def extend_rows(value: Tensor, n: int, fill: float | None = None) -> Array:
    """Return an array extended to n rows by `fill`, or else by its last row, or else by 0."""
    xp = numpy_unless_traced(value)
    value = xp.asarray(value)
    repeats_last_row = fill is None and len(value) > 0
    new_row = value[-1:] if repeats_last_row else xp.asarray(fill or 0, value.dtype)
    new_rows = xp.broadcast_to(new_row, (n - len(value), *value.shape[1:]))
    return xp.concatenate([value, new_rows])


def rows_of(x: Array, start: Array | np.integer | int, size: int) -> Array:
    """Return `size` rows from `start` on.

    If `start` is an array, the rows may run past the end of x, and then its last row is repeated.
    """
    if isinstance(start, int):
        return x[start : start + size]
    return x.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip")


def with_trailing_axes(x: SomeTensor, rank: int) -> SomeTensor:
    """Append axes of length 1 to x, so that it broadcasts along the first axes of this rank."""
    return cast(SomeTensor, x.reshape(x.shape + (1,) * (rank - x.ndim)))
