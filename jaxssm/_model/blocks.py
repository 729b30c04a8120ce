"""Join arrays that have a leading time axis, of length n or, if they are constant, 1.

NumPy arrays give a NumPy result. A matrix that depends on no parameter thus stays known under
`jit`, where assembly can read its pattern of zeros.
"""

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
    """Return `numpy` if all the arrays are NumPy arrays, and otherwise `jax.numpy`."""
    return np if all(isinstance(x, np.ndarray) for x in arrays) else jnp


def as_array(value: Value, dtype: DTypeLike) -> Tensor:
    """Convert numbers to a NumPy array, or to a JAX array if any of them is one."""
    has_jax_arrays = any(isinstance(x, jax.Array) for x in jax.tree.leaves(value))
    xp = jnp if has_jax_arrays else np
    return xp.asarray(value, dtype)


def join(arrays: Sequence[Tensor], axis: int) -> Tensor:
    """Concatenate arrays along `axis`, after broadcasting their time axes to one length."""
    xp = module_for(arrays)
    n = max(len(x) for x in arrays)
    return xp.concatenate([xp.broadcast_to(x, (n, *x.shape[1:])) for x in arrays], axis)


def block_diagonal(arrays: Sequence[Tensor]) -> Array:
    """Return the block-diagonal matrix of these matrices at each time point."""
    total = sum(x.shape[2] for x in arrays)
    rows = []
    before = 0
    for x in arrays:
        after = total - before - x.shape[2]
        rows.append(module_for([x]).pad(x, ((0, 0), (0, 0), (before, after))))
        before += x.shape[2]
    return cast(Array, join(rows, 1))


def join_stacked(stacked: Tensor) -> Tensor:
    """Concatenate a stack of vectors, or make a stack of matrices block-diagonal.

    The axes of the stack are (block, time, ...). The number of operations does not grow with the
    number of blocks, as that of `join` and `block_diagonal` does.
    """
    count, n, *block_shape = stacked.shape
    joined = stacked.swapaxes(0, 1)
    if len(block_shape) == 2:
        # The axes become (time, block, row, block, column).
        on_diagonal = np.eye(count, dtype=bool)[None, :, None, :, None]
        joined = module_for([stacked]).where(on_diagonal, joined[:, :, :, None], 0)
    return joined.reshape(n, *(count * size for size in block_shape))
