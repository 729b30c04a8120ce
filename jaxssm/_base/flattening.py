"""Move between a list of arrays, its shapes, and one vector of all its numbers."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._jax.signatures import is_array
from .._jax.trees import Tensor


def flattened(arrays: Sequence[Tensor]) -> Array:
    """Return all the entries of some arrays as one vector. NumPy in gives NumPy out."""
    xp = jnp if any(isinstance(x, jax.Array) for x in arrays) else np
    return xp.concatenate([xp.ravel(x) for x in arrays]) if arrays else xp.zeros(0, np.float32)


def split_like(vector: Tensor, arrays: Sequence[Tensor]) -> list[Array]:
    """Cut a vector into arrays of the shapes that these have."""
    ends = np.cumsum([x.size for x in arrays], dtype=int)
    pairs = zip(arrays, ends, strict=True)
    return [cast(Array, vector[end - x.size : end].reshape(x.shape)) for x, end in pairs]


def shapes_of(leaves: Sequence[object]) -> tuple[object, ...]:
    """Put the shape of each array in its place, so that the leaves can be the key of a cache."""
    return tuple(jax.ShapeDtypeStruct(x.shape, np.float32) if is_array(x) else x for x in leaves)  # type: ignore[attr-defined]
