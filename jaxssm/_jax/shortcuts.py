"""Run a quick computation on a CPU, and an equivalent plain one everywhere else.

A shortcut decides at run time what work to skip. That decision holds for the values, but not for
their derivatives, and it saves nothing under `vmap` or on an accelerator. Those get the plain way.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array

from .primitives import Primitive, Traced, can_bind, cpu_primitive, trace

Output = TypeVar("Output")


def shortcut(plain: Callable[[], Output], quick: Callable[[], Output]) -> Output:
    """Return `plain()`, for which a CPU may compute `quick()`. `quick` needs no derivative."""
    if not can_bind("shortcuts"):
        return plain()
    traced_plain, plain_inputs, structure = trace(plain)
    traced_quick, quick_inputs, _ = trace(quick)
    outputs = _shortcut_primitive().bind(
        *plain_inputs,
        *quick_inputs,
        plain=traced_plain,
        quick=traced_quick,
        plain_count=len(plain_inputs),
    )
    return jax.tree.unflatten(structure, outputs)


def _run_quick(*inputs: Array, quick: Traced, plain_count: int, **_: object) -> list[Array]:
    return quick(*inputs[plain_count:])


@functools.cache
def _shortcut_primitive() -> Primitive:
    return cpu_primitive("jaxssm_shortcut", _run_quick)
