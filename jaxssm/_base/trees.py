"""Arrays and pytrees, whether they are known or traced."""

import dataclasses
from types import ModuleType
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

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


Module = TypeVar("Module", bound=eqx.Module)


def replace(module: Module, **fields: object) -> Module:
    """A copy with some fields changed, static ones too, and no constructor run."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        value = fields[field.name] if field.name in fields else getattr(module, field.name)
        object.__setattr__(copy, field.name, value)
    return copy


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy while it can do the work, which compiles nothing, and `jax.numpy` under tracing."""
    return jnp if is_traced(trees) else np


def extended(value: Tensor, n: int) -> Array:
    """An array continued to n rows by its last one."""
    last = value[-1:] if len(value) else jnp.zeros((1, *value.shape[1:]), value.dtype)
    return jnp.concatenate([value, jnp.broadcast_to(last, (n - len(value), *value.shape[1:]))])
