"""Primitives that stand for a traced computation, which a CPU may compute in another way.

Such a primitive has the computation as its parameter `plain`. Autodiff, `vmap` and every other
platform replace the primitive by that computation, so the other way needs no rules of its own.

JAX's interfaces for this are unstable. They are imported only where they are used, after
`can_bind` has found them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from .control import is_sharded
from .features import is_enabled
from .trees import Tensor

# The classes of these names in `jax.extend.core`.
Jaxpr: TypeAlias = Any
Primitive: TypeAlias = Any

# If it is set, a function that is given each primitive's forward-mode derivative to run. It is a
# user context, and so is part of the keys under which JAX keeps the derivatives that it has traced.
jvp_runner = jax.make_user_context(None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Traced:
    """A traced computation with its constants. Each None among them stands for an argument."""

    jaxpr: Jaxpr
    constants: Sequence[Tensor | None]

    def __call__(self, *inputs: Array) -> list[Array]:
        """Evaluate the computation. Inputs beyond those that it needs are ignored."""
        remaining = iter(inputs)
        constants = [next(remaining) if x is None else x for x in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, constants)


def can_bind(feature: str) -> bool:
    """Return whether a feature's primitive may be used here.

    It has no rule for `shard_map`, and with `jit` disabled nothing is compiled.
    """
    is_jit_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return is_enabled(feature) and not is_sharded() and not is_jit_disabled


def trace(function: Callable[[], object]) -> tuple[Traced, list[Array], jax.tree_util.PyTreeDef]:
    """Trace a function of no arguments, as a function of the JAX arrays that it closes over.

    Return the computation, those arrays, and the structure of the result.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = [_as_constant(x) for x in closed.consts]
    inputs = [x for x, constant in zip(closed.consts, constants, strict=True) if constant is None]
    return Traced(jaxpr=closed.jaxpr, constants=constants), inputs, jax.tree.structure(shapes)


def _as_constant(x: Tensor) -> Tensor | None:
    """Return a NumPy array or an empty one as a constant, and None for what must be an argument."""
    if not isinstance(x, jax.Array):
        return x
    return None if x.size else np.zeros(x.shape, x.dtype)


def cpu_primitive(name: str, on_cpu: Callable[..., list[Array]]) -> Primitive:
    """Return a primitive that stands for its parameter `plain`, and that a CPU runs by `on_cpu`."""
    from jax.extend import core
    from jax.interpreters import ad, batching, mlir

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_run_plain)
    primitive.def_abstract_eval(_result_types)
    ad.primitive_jvps[primitive] = _jvp_rule
    batching.primitive_batchers[primitive] = _batching_rule
    mlir.register_lowering(primitive, mlir.lower_fun(_run_plain))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu), platform="cpu")
    return primitive


def _run_plain(*inputs: Array, plain: Traced, **_: object) -> list[Array]:
    return plain(*inputs)


def _result_types(*_: object, plain: Traced, **__: object) -> list[object]:
    return [variable.aval for variable in plain.jaxpr.outvars]


def _jvp_rule(
    primals: Sequence[Array], tangents: Sequence[object], *, plain: Traced, **_: object
) -> tuple[list[Array], list[Array]]:
    """Differentiate the plain computation with respect to the inputs that have tangents."""
    from jax.interpreters import ad

    perturbed = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_perturbed(*values: Array) -> list[Array]:
        replaced = dict(zip(perturbed, values, strict=True))
        return plain(*(replaced.get(i, x) for i, x in enumerate(primals)))

    def derivative() -> tuple[list[Array], list[Array]]:
        values = [primals[i] for i in perturbed]
        directions = [tangents[i] for i in perturbed]
        return jax.jvp(of_perturbed, values, directions)

    run = jvp_runner.value
    return derivative() if run is None else run(derivative)


def _batching_rule(
    inputs: Sequence[Array], axes: Sequence[int | None], *, plain: Traced, **_: object
) -> tuple[list[Array], list[int]]:
    outputs = jax.vmap(plain, tuple(axes))(*inputs)
    return outputs, [0] * len(outputs)
