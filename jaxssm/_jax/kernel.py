"""Compile a loop as one CPU kernel.

XLA's CPU runtime dispatches each operation of a loop body separately, which for small
matrices costs several times the arithmetic. JAX 0.10 can be told, by undocumented
metadata, to compile a whole call as one kernel; later versions do so unaided. Everything
that depends on that metadata is in this file.

The kernel compiler rejects some operations, so `fused` checks the traced loop against a
list of those it accepts. It is a primitive so that `vmap`, autodiff and other platforms,
which would change the loop after that check, all get the plain loop.
"""

import contextvars
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .control import is_sharded
from .features import is_enabled
from .trees import Tensor

Output = TypeVar("Output")

_NAMES = """abs add add_any and broadcast_in_dim concatenate cond convert_element_type copy div
    dynamic_slice dynamic_update_slice eq ge gt integer_pow iota jit le log lt max min mul ne neg
    not or pad reshape rev rsqrt scan select_n sign slice split sqrt square squeeze stack
    stop_gradient sub transpose while"""
_ACCEPTED = frozenset(_NAMES.split())
# From this size on XLA hands a reduction to a library, which a kernel cannot call.
_LARGEST_REDUCTION = 4095

_forward_only = contextvars.ContextVar("forward_only", default=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Traced:
    """A traced computation with its constants. Each None among them is an argument."""

    jaxpr: core.Jaxpr
    constants: Sequence[Tensor | None]

    def __call__(self, *inputs: Array) -> list[Array]:
        rest = iter(inputs)
        return jax.core.eval_jaxpr(
            self.jaxpr, [next(rest) if x is None else x for x in self.constants]
        )


def trace(function: Callable[[], object]) -> tuple[Traced, list[Array], jax.tree_util.PyTreeDef]:
    """A function as one of the arrays that it closes over, those arrays, and its result's tree."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = [_constant(x) for x in closed.consts]
    inputs = [x for x, known in zip(closed.consts, constants, strict=True) if known is None]
    return Traced(closed.jaxpr, constants), inputs, jax.tree.structure(shapes)


def fused(loop: Callable[[], Output]) -> Output:
    """Return `loop()`, computed by one kernel where that is possible."""
    if not is_enabled("kernel") or is_sharded() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return loop()
    traced, inputs, tree = trace(loop)
    outputs = _fused_p.bind(*inputs, loop=traced) if _is_accepted(traced.jaxpr) else traced(*inputs)
    return jax.tree.unflatten(tree, outputs)


def fused_both_ways(loop: Callable[..., Output]) -> Callable[..., Output]:
    """A loop whose reverse-mode derivative is a kernel too. It has no forward mode of its own."""

    @jax.custom_vjp
    def run(*inputs: Array) -> Output:
        return fused(lambda: loop(*inputs))

    run.defvjp(
        lambda *inputs: fused(lambda: jax.vjp(loop, *inputs)),
        lambda pull, cotangent: fused(lambda: pull(cotangent)),
    )
    return run


def fused_jvp(function: Callable[[Array], Output], x: Array, direction: Array) -> Output:
    """The derivative along a direction, with its loops as kernels too. It cannot be transposed."""
    # Reverse mode inside the function must be over before the loops' rule changes.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    token = _forward_only.set(True)
    try:
        _, tangents = jax.jvp(core.jaxpr_as_fun(closed), (x,), (direction,))
    finally:
        _forward_only.reset(token)
    return jax.tree.unflatten(jax.tree.structure(shapes), tangents)


def _constant(x: Tensor) -> Tensor | None:
    if isinstance(x, jax.Array):
        return None if x.size else np.zeros(x.shape, x.dtype)
    return x


def _is_accepted(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        shapes = [getattr(v.aval, "shape", ()) for v in equation.invars]
        if name == "dot_general":
            # A product of two vectors, or with a single row, becomes a reduction.
            vector, other = sorted(shapes, key=len)
            large = math.prod(other) > _LARGEST_REDUCTION
            accepted = len(vector) == 1 and len(other) <= 2
            accepted &= not large or (len(other) == 2 and min(other) > 1)
        elif name.startswith("reduce_"):
            accepted = math.prod(shapes[0]) <= _LARGEST_REDUCTION
        else:
            accepted = name in _ACCEPTED
        if not accepted or not all(map(_is_accepted, core.jaxprs_in_params(equation.params))):
            return False
    return True


def _run(*inputs: Array, loop: Traced, **_: object) -> list[Array]:
    return loop(*inputs)


def _run_as_kernel(*inputs: Array, loop: Traced) -> list[Array]:
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts the process if simplification leaves a kernel with an unused argument. So no
    # argument is empty, none can be seen to be constant, and all are passed through.
    def run(*inputs: Array) -> tuple[list[Array], list[Array]]:
        return loop(*inputs), [jnp.copy(x) for x in inputs]

    outputs = jax.jit(run)(*jax.lax.optimization_barrier(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")[0]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, loop: Traced, **_: object
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*values: Array) -> list[Array]:
        replaced = dict(zip(moving, values, strict=True))
        return loop(*(replaced.get(i, x) for i, x in enumerate(primals)))

    def both() -> tuple[list[Array], list[Array]]:
        return jax.jvp(run, [primals[i] for i in moving], [tangents[i] for i in moving])

    return fused(both) if _forward_only.get() else both()


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], *, loop: Traced, **_: object
) -> tuple[list[Array], list[int]]:
    outputs = jax.vmap(loop, tuple(axes))(*inputs)
    return outputs, [0] * len(outputs)


def on_cpu(name: str, run: Callable[..., list[Array]]) -> core.Primitive:
    """A primitive that stands for its parameter `loop`, and that a CPU computes by `run`."""
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(lambda *_, loop, **__: [v.aval for v in loop.jaxpr.outvars])
    ad.primitive_jvps[primitive] = _jvp
    batching.primitive_batchers[primitive] = _batch
    mlir.register_lowering(primitive, mlir.lower_fun(_run))
    mlir.register_lowering(primitive, mlir.lower_fun(run), platform="cpu")
    return primitive


_fused_p = on_cpu("jaxssm_fused", _run_as_kernel)
