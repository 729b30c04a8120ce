"""Scans over time and over the series of one time point.

Inside the engine every input has a leading time axis, of length 1 when it is constant.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jaxtyping import Array, PyTree

from .kernel import fused

Carry = TypeVar("Carry")
Step = Callable[[Carry, PyTree], tuple[Carry, PyTree]]


def scan_time(
    step: Step[Carry], carry: Carry, inputs: PyTree, n: int, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan` over n time points, without repeating the inputs that are constant."""
    leaves, tree = jax.tree.flatten(inputs)
    constant = [x[0] if x.shape[0] == 1 else None for x in leaves]
    varying = [None if x.shape[0] == 1 else x for x in leaves]

    def body(carry: Carry, now: list[Array | None]) -> tuple[Carry, PyTree]:
        merged = [c if x is None else x for c, x in zip(constant, now, strict=True)]
        return step(carry, jax.tree.unflatten(tree, merged))

    return fused(lambda: lax.scan(body, carry, varying, length=n, reverse=reverse))


def scan_series(
    step: Step[Carry], carry: Carry, inputs: PyTree, *, reverse: bool = False
) -> tuple[Carry, PyTree]:
    """`lax.scan` over the series, with no loop at all for a single one."""
    if jax.tree.leaves(inputs)[0].shape[0] > 1:
        return lax.scan(step, carry, inputs, reverse=reverse)
    carry, output = step(carry, jax.tree.map(lambda x: x[0], inputs))
    return carry, jax.tree.map(lambda x: x[None], output)
