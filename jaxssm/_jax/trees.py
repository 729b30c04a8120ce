"""Arrays and pytrees, whether they are known or traced."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

# An array on the host or on a device.
Tensor: TypeAlias = Array | np.ndarray

Shape: TypeAlias = tuple[int, ...]

# A random key, for work that needs one.
Key: TypeAlias = PRNGKeyArray | None
Tree = TypeVar("Tree")

SomeTensor = TypeVar("SomeTensor", bound=Tensor)


def is_traced(tree: PyTree) -> bool:
    """Whether anything in `tree` is being traced by a JAX transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The numbers in an array, or None if it is traced or is not an array."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array | np.ndarray):
        return None
    return np.asarray(value)


def stop_gradient(tree: Tree) -> Tree:
    """The same, with no derivatives."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


Module = TypeVar("Module", bound=eqx.Module)


def replace(module: Module, **fields: object) -> Module:
    """A copy with some fields changed, static ones too, and no constructor run."""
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


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy while it can do the work, which compiles nothing, and `jax.numpy` under tracing."""
    return jnp if is_traced(trees) else np


def extended(value: Tensor, n: int, fill: float | None = None) -> Array:
    """An array continued to n rows by `fill`, or else by its last row."""
    xp, shape = namespace(value), (n - len(value), *value.shape[1:])
    value = xp.asarray(value)
    last = value[-1:] if fill is None and len(value) else xp.asarray(fill or 0, value.dtype)
    return xp.concatenate([value, xp.broadcast_to(last, shape)])


def stack(arrays: Sequence[Tensor], axis: int = 0) -> Array:
    """`jnp.stack`, which fails if `vmap` runs over a sharded axis of only some of the arrays."""
    xp = jnp if any(isinstance(x, jax.Array) for x in arrays) else np
    return xp.concatenate([xp.expand_dims(x, axis) for x in arrays], axis)


def rows_of(x: Array, start: Array | np.integer | int, size: int) -> Array:
    """`size` rows from `start`. A start that is traced may run past the end, which repeats."""
    if isinstance(start, int):
        return x[start : start + size]
    return x.at[start + jnp.arange(size, dtype=start.dtype)].get(mode="clip")


def module_of(x: ArrayLike) -> ModuleType:
    """The module that an array belongs to, for code that runs on the host as well as traced."""
    return jnp if isinstance(x, jax.Array) else np


def leading(x: SomeTensor, rank: int) -> SomeTensor:
    """The array with axes of length 1 after its own, to broadcast with one of this rank."""
    return cast(SomeTensor, x.reshape(x.shape + (1,) * (rank - x.ndim)))
