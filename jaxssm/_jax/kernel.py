"""Compile a loop as one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body separately, which for small
matrices costs several times the arithmetic. JAX 0.10 can be told, by undocumented
metadata, to compile a whole call as one kernel; later versions do so unaided. Everything
that depends on that metadata is in this file.

The kernel compiler rejects some operations, so `fused` checks the traced loop against a
list of those it accepts. It is a primitive so that `vmap`, autodiff and other platforms,
which would change the loop after that check, all get the plain loop.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .features import has_interface
from .primitives import Jaxpr, Primitive, Traced, can_bind, cpu_primitive, jvp_runner, trace
from .trees import Shape

Output = TypeVar("Output")

_ACCEPTED_NAMES = """
    abs add add_any and broadcast_in_dim concatenate cond convert_element_type copy div
    dynamic_slice dynamic_update_slice eq ge gt integer_pow iota jit le log lt max min mul ne neg
    not or pad reshape rev rsqrt scan select_n sign slice split sqrt square squeeze stack
    stop_gradient sub transpose while
"""
_ACCEPTED_OPERATIONS = frozenset(_ACCEPTED_NAMES.split())
# XLA hands a larger reduction to a library, which a kernel cannot call.
_LARGEST_REDUCTION = 4095


def fused(loop: Callable[[], Output]) -> Output:
    """Return `loop()`, computed by one kernel where that is possible."""
    if not can_bind("kernel"):
        return loop()
    traced, inputs, structure = trace(loop)
    if _is_accepted(traced.jaxpr):
        outputs = _fused_primitive().bind(*inputs, plain=traced)
    else:
        outputs = traced(*inputs)
    return jax.tree.unflatten(structure, outputs)


def fused_both_ways(loop: Callable[..., Output]) -> Callable[..., Output]:
    """Return `loop` as a kernel whose reverse-mode derivative is a kernel too.

    The result has no forward-mode derivative of its own.
    """

    @jax.custom_vjp
    def run(*inputs: Array) -> Output:
        return fused(lambda: loop(*inputs))

    def forward(*inputs: Array) -> tuple[Output, Callable[[Output], tuple[Array, ...]]]:
        return fused(lambda: jax.vjp(loop, *inputs))

    def backward(
        pullback: Callable[[Output], tuple[Array, ...]], cotangent: Output
    ) -> tuple[Array, ...]:
        return fused(lambda: pullback(cotangent))

    run.defvjp(forward, backward)
    return run


def fused_jvp(function: Callable[[Array], Output], x: Array, direction: Array) -> Output:
    """Return the derivative of `function` at x along a direction, with its loops as kernels too.

    A kernel cannot be transposed, so the result must not be differentiated in reverse mode with
    respect to the direction.
    """
    if not has_interface("jax.core:eval_jaxpr"):
        return jax.jvp(function, (x,), (direction,))[1]
    # The function is traced first, so that any reverse mode inside it gets the plain rule. This is
    # needed without kernels too: inside `shard_map`, JAX mistypes a `jvp` directly over a `grad`.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    evaluate = functools.partial(jax.core.eval_jaxpr, closed.jaxpr, closed.consts)
    with jvp_runner(fused):
        _, tangents = jax.jvp(evaluate, (x,), (direction,))
    return jax.tree.unflatten(jax.tree.structure(shapes), tangents)


def _is_accepted(jaxpr: Jaxpr) -> bool:
    """Return whether the kernel compiler accepts every operation, in inner jaxprs too."""
    from jax.extend.core import jaxprs_in_params

    for equation in jaxpr.eqns:
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
        if not _is_accepted_operation(equation.primitive.name, shapes):
            return False
        if not all(map(_is_accepted, jaxprs_in_params(equation.params))):
            return False
    return True


def _is_accepted_operation(name: str, shapes: list[Shape]) -> bool:
    """Return whether the kernel compiler accepts an operation on inputs of these shapes."""
    if name.startswith("reduce_"):
        return math.prod(shapes[0]) <= _LARGEST_REDUCTION
    if name != "dot_general":
        return name in _ACCEPTED_OPERATIONS
    vector, other = sorted(shapes, key=len)
    if len(vector) != 1 or len(other) > 2:
        return False
    # A product of two vectors, or with a single row, becomes a reduction.
    is_reduction = len(other) == 1 or min(other) <= 1
    return not is_reduction or math.prod(other) <= _LARGEST_REDUCTION


def _run_as_kernel(*inputs: Array, plain: Traced) -> list[Array]:
    """Call the loop with the metadata that makes XLA compile it as one kernel."""
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts the process if simplification leaves a kernel with an unused argument. So no
    # argument is empty, none can be seen to be constant, and all are passed through.
    def run(*inputs: Array) -> tuple[list[Array], list[Array]]:
        return plain(*inputs), [jnp.copy(x) for x in inputs]

    results = jax.jit(run)(*jax.lax.optimization_barrier(inputs))
    outputs, _ = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return outputs


@functools.cache
def _fused_primitive() -> Primitive:
    return cpu_primitive("jaxssm_fused", _run_as_kernel)
