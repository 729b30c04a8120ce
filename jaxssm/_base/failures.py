"""Keep a failure from looking like a number."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.trees import Tree


def nan_on_failure(tree: Tree, status: Array) -> Tree:
    """Fill every floating-point array with NaN, unless the status is OK."""

    def masked(x: object) -> object:
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jnp.floating):
            return jnp.where(status == 0, x, jnp.nan)
        return x

    return jax.tree.map(masked, tree)
