"""Scans over time and over the series of one time point.

Inside the engine every input has a leading time axis, of length 1 when it is constant.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .control import Carry, Step, cond, scan, while_loop
from .kernel import fused
from .trees import Tree


def _skipping(step: Step[Carry], steps: Array) -> Step[Carry]:
    """A step of (time, inputs) that from `steps` on does nothing, and gives zeros."""

    def guarded(carry: Carry, inputs: tuple[Array, PyTree]) -> tuple[Carry, PyTree]:
        # `jit` lets the shapes and the branch share one trace.
        real = jax.jit(step)
        _, shapes = jax.eval_shape(real, carry, inputs[1])
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cond(inputs[0] < steps, real, lambda carry, _: (carry, nothing), carry, inputs[1])

    return guarded


def scan_some(
    step: Step[Carry],
    carry: Carry,
    inputs: PyTree,
    n: int,
    steps: Array | None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan` over n time points, of which those from `steps` on are padding."""
    if steps is None:
        return scan(step, carry, inputs, length=n, reverse=reverse)
    return scan(
        _skipping(step, steps), carry, (jnp.arange(n, dtype=steps.dtype), inputs), reverse=reverse
    )


def map_times(function: Callable[[Array], Tree], n: int, steps: Array | None) -> Tree:
    """`function` of each time point that is not padding."""
    return scan_some(lambda _, t: (None, function(t)), None, jnp.arange(n), n, steps)[1]


def at_time(inputs: Tree, t: Array) -> Tree:
    """The inputs of one time point."""

    def row(x: Array) -> Array:
        if len(x) == 1:
            return x[0]
        return lax.dynamic_index_in_dim(x, t, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(row, inputs)


def scan_time(
    step: Step[Carry],
    carry: Carry,
    inputs: PyTree,
    n: int,
    steps: Array | None = None,
    *,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`scan_some` as one kernel, without repeating the inputs that are constant."""
    leaves, tree = jax.tree.flatten(inputs)
    constant = [x[0] if x.shape[0] == 1 else None for x in leaves]
    varying = [None if x.shape[0] == 1 else x for x in leaves]

    def body(carry: Carry, now: list[Array | None]) -> tuple[Carry, PyTree]:
        merged = [c if x is None else x for c, x in zip(constant, now, strict=True)]
        return step(carry, jax.tree.unflatten(tree, merged))

    return fused(lambda: scan_some(body, carry, varying, n, steps, reverse))


def scan_series(
    step: Step[Carry], carry: Carry, inputs: PyTree, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan` over the series, with no loop at all for a single one."""
    if jax.tree.leaves(inputs)[0].shape[0] > 1:
        return scan(step, carry, inputs, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda x: x[0], inputs))
    return carry, jax.tree.map(lambda x: x[None], output)


def repeat(
    going: Callable[[Carry], ArrayLike], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, or a loop on the host if the carry is NumPy."""
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(carry)):
        return while_loop(going, step, carry)
    with np.errstate(all="ignore"):
        while going(carry):
            carry = step(carry)
    return carry
