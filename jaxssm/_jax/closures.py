"""A user's function as a pytree, with the traced arrays that it closes over as its leaves."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .programs import is_eager
from .trees import Tensor, Tree, is_traced


class _Closed(eqx.Module):
    """A traced function. `rebuild` puts its outputs among the leaves that were not traced."""

    constants: list[Tensor]
    jaxpr: core.Jaxpr = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)
    rebuild: Callable[[list[Array]], PyTree] = eqx.field(static=True)

    def __call__(self, argument: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(argument), self.dtypes, strict=True)
        inputs = [jnp.asarray(x, dtype) for x, dtype in pairs]
        return self.rebuild(jax.core.eval_jaxpr(self.jaxpr, self.constants, *inputs))


def as_pytree(
    function: Callable[[PyTree], Tree], example: Callable[[], PyTree]
) -> Callable[[PyTree], Tree]:
    """A function that can leave `jit` and `vmap` in a result, and whose closure has derivatives."""
    if isinstance(function, eqx.Module):
        return function
    rest = []

    def outputs(argument: PyTree) -> list[Array]:
        leaves, tree = jax.tree.flatten(function(argument))
        rest.append(([None if is_traced(x) else x for x in leaves], tree))
        return list(filter(is_traced, leaves))

    def rebuild(arrays: list[Array]) -> PyTree:
        (leaves, tree), each = rest[0], iter(arrays)
        return jax.tree.unflatten(tree, [next(each) if x is None else x for x in leaves])

    if not is_eager() and is_traced((closed := jax.make_jaxpr(outputs)(example())).consts):
        return _Closed(
            closed.consts, closed.jaxpr, tuple(x.dtype for x in closed.in_avals), rebuild
        )
    return jax.tree_util.Partial(function)
