"""Join matrices that have time axes. They stay NumPy for as long as they are constant."""

from collections.abc import Sequence
from types import ModuleType
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._jax.trees import Tensor
from .._unknowns.free import Value


def module_for(arrays: Sequence[Tensor]) -> ModuleType:
    """NumPy if all the arrays are."""
    return np if all(isinstance(x, np.ndarray) for x in arrays) else jnp


def join(arrays: Sequence[Tensor], axis: int) -> Tensor:
    """Concatenate arrays whose first axes are 1 or n."""
    xp, n = module_for(arrays), max(len(x) for x in arrays)
    return xp.concatenate([xp.broadcast_to(x, (n, *x.shape[1:])) for x in arrays], axis)


def block_diagonal(arrays: Sequence[Tensor]) -> Array:
    """Put matrices, with first axes 1 or n, along a diagonal."""
    ends = np.cumsum([x.shape[2] for x in arrays])
    rows = [
        module_for([x]).pad(x, ((0, 0), (0, 0), (end - x.shape[2], ends[-1] - end)))
        for x, end in zip(arrays, ends, strict=True)
    ]
    return cast(Array, join(rows, 1))


def along_diagonal(stacked: Tensor) -> Tensor:
    """Join vectors, or put matrices along a diagonal. Their axes are (member, time, ...)."""
    count, n, *shape = stacked.shape
    joined = stacked.swapaxes(0, 1)
    if len(shape) == 2:
        on = np.eye(count, dtype=bool)[None, :, None, :, None]
        joined = module_for([stacked]).where(on, joined[:, :, :, None], 0)
    return joined.reshape(n, *(count * size for size in shape))


def as_array(value: Value, dtype: DTypeLike) -> Tensor:
    """A NumPy array, unless the value holds JAX arrays."""
    traced = any(isinstance(x, jax.Array) for x in jax.tree.leaves(value))
    return (jnp if traced else np).asarray(value, dtype)
