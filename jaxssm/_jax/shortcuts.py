"""Take a quicker way to the same numbers, where nothing else is asked of them.

A shortcut decides at run time what work to skip. That decision holds for the values, but not for
their derivatives, and it saves nothing under `vmap` or on an accelerator. Those get the plain way.
"""

from collections.abc import Callable

import jax
from jaxtyping import Array

from .control import is_sharded
from .kernel import Output, Traced, on_cpu, trace


def shortcut(plain: Callable[[], Output], quick: Callable[[], Output]) -> Output:
    """`plain()`, for which a CPU may compute `quick()`. That needs no derivative."""
    if is_sharded() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return plain()
    (loop, inputs, tree), (other, more, _) = trace(plain), trace(quick)
    outputs = _shortcut_p.bind(*inputs, *more, loop=loop, quick=other, first=len(inputs))
    return jax.tree.unflatten(tree, outputs)


def _run_quick(*inputs: Array, loop: Traced, quick: Traced, first: int) -> list[Array]:
    return quick(*inputs[first:])


_shortcut_p = on_cpu("jaxssm_shortcut", _run_quick)
