"""Turn a user's function into a pytree whose leaves are the traced arrays that it closes over."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .features import has_interface
from .primitives import Jaxpr
from .tracing import is_eager
from .trees import Tensor, Tree, is_traced


class _TracedFunction(eqx.Module):
    """A function of one pytree, as a jaxpr and the arrays that it closes over.

    Attributes:
        dtypes: The dtypes of the argument's leaves.
        rebuild: Makes the function's result from the jaxpr's outputs.
    """

    constants: list[Tensor]
    jaxpr: Jaxpr = eqx.field(static=True)
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)
    rebuild: Callable[[list[Array]], PyTree] = eqx.field(static=True)

    def __call__(self, argument: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(argument), self.dtypes, strict=True)
        inputs = [jnp.asarray(x, dtype) for x, dtype in pairs]
        return self.rebuild(jax.core.eval_jaxpr(self.jaxpr, self.constants, *inputs))


def as_pytree(
    function: Callable[[PyTree], Tree], example: Callable[[], PyTree]
) -> Callable[[PyTree], Tree]:
    """Return `function` as a pytree, whose leaves are any traced arrays that it closes over.

    It can then leave `jit` and `vmap` as part of a result, and those arrays have derivatives.
    `example` makes an argument for it, and is called only under a transformation.
    """
    if isinstance(function, eqx.Module):
        return function
    if not is_eager() and has_interface("jax.core:eval_jaxpr"):
        traced = _trace(function, example())
        if is_traced(traced.constants):
            return traced
    return jax.tree_util.Partial(function)


def _trace(function: Callable[[PyTree], PyTree], argument: PyTree) -> _TracedFunction:
    """Trace a function. The leaves of its result that are not traced stay as they are."""
    untraced_results = []

    def outputs(argument: PyTree) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(argument))
        untraced = [None if is_traced(x) else x for x in leaves]
        untraced_results.append((untraced, structure))
        return list(filter(is_traced, leaves))

    closed = jax.make_jaxpr(outputs)(argument)
    untraced, structure = untraced_results[0]

    def rebuild(arrays: list[Array]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if x is None else x for x in untraced]
        return jax.tree.unflatten(structure, leaves)

    dtypes = tuple(x.dtype for x in closed.in_avals)
    return _TracedFunction(
        constants=closed.consts, jaxpr=closed.jaxpr, dtypes=dtypes, rebuild=rebuild
    )
