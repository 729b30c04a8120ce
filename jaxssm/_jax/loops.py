"""Scans over time and over the series of one time point.

Inside the Kalman core every input has a leading time axis, of length 1 when it is constant. Of the
n time points, those from `steps` on are padding; `steps` is None if there is no padding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .control import Carry, Step, cond, scan
from .kernel import fused
from .trees import Tree


def _skipping_padding(step: Step[Carry], steps: Array) -> Step[Carry]:
    """Return a step over (time, inputs) that in the padding keeps its carry and outputs zeros."""

    def guarded(carry: Carry, timed_inputs: tuple[Array, PyTree]) -> tuple[Carry, PyTree]:
        t, inputs = timed_inputs
        # `jit` lets the shapes and the branch share one trace.
        real_step = jax.jit(step)
        _, shapes = jax.eval_shape(real_step, carry, inputs)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return cond(t < steps, real_step, lambda carry, _: (carry, zeros), carry, inputs)

    return guarded


def scan_unpadded(
    step: Step[Carry],
    carry: Carry,
    inputs: PyTree,
    n: int,
    steps: Array | None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """Run `lax.scan` over n time points, and skip those that are padding."""
    if steps is None:
        return scan(step, carry, inputs, length=n, reverse=reverse)
    times = jnp.arange(n, dtype=steps.dtype)
    return scan(_skipping_padding(step, steps), carry, (times, inputs), reverse=reverse)


def map_times(function: Callable[[Array], Tree], n: int, steps: Array | None) -> Tree:
    """Return `function(t)` for each of n time points, with zeros in the padding."""
    _, outputs = scan_unpadded(lambda _, t: (None, function(t)), None, jnp.arange(n), n, steps)
    return outputs


def at_time(inputs: Tree, t: Array) -> Tree:
    """Return the inputs of time point t."""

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
    """Run `scan_unpadded` as one kernel, without repeating the inputs that are constant."""
    leaves, structure = jax.tree.flatten(inputs)
    constants = [x[0] if x.shape[0] == 1 else None for x in leaves]
    time_varying = [None if x.shape[0] == 1 else x for x in leaves]

    def body(carry: Carry, rows: list[Array | None]) -> tuple[Carry, PyTree]:
        pairs = zip(constants, rows, strict=True)
        merged = [constant if row is None else row for constant, row in pairs]
        return step(carry, jax.tree.unflatten(structure, merged))

    return fused(lambda: scan_unpadded(body, carry, time_varying, n, steps, reverse))


def scan_series(
    step: Step[Carry], carry: Carry, inputs: PyTree, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """Run `lax.scan` over the series, with no loop at all for a single one."""
    series_count = jax.tree.leaves(inputs)[0].shape[0]
    if series_count > 1:
        return scan(step, carry, inputs, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda x: x[0], inputs))
    return carry, jax.tree.map(lambda x: x[None], output)
