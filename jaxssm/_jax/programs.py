"""Compile a function for its exact shapes and structure: the specialised route."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .control import in_any_mode
from .meshes import explicit_mesh, with_automatic_axes
from .trees import Tree
from .waiting import explain, is_watched, waiting

Function = TypeVar("Function", bound=Callable[..., Any])

# On JAX 0.10 these halve the time to compile for a CPU, and cost no time at run.
_QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
LEAN: dict[str, Any] = _QUICKER if jax.__version_info__[:2] == (0, 10) else {}
# A program of a size class runs as fast with these as fully optimised, and compiles sooner.
LIGHT = {**LEAN, "xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
UNOPTIMISED = {**LEAN, "xla_backend_optimization_level": 0}

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no transformation is tracing the caller."""
    return get_opaque_trace_state() == _EAGER


def jit(function: Function) -> Function:
    """Make every call of `function` go through `run_specialised`."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        return run_specialised(function, *arguments)

    return cast(Function, call)


def run_specialised(
    function: Callable[..., Tree], *arguments: PyTree, optimise: bool = True
) -> Tree:
    """Call `function` as one program, compiled for the structure and shapes of its arguments.

    Arrays are traced, and everything else is static. Without `optimise` the program compiles in
    about half the time, and runs about ten times slower. Inside a transformation, the options of
    the outer program apply.
    """
    eager = is_eager()
    if (mesh := explicit_mesh(arguments, eager)) is not None:
        call = functools.partial(run_specialised, function, optimise=optimise)
        return with_automatic_axes(call, arguments, mesh)
    if not eager:
        return _jitted(function, None)(*arguments)
    with waiting(""):
        result = _jitted(function, optimise if jax.default_backend() == "cpu" else None)(*arguments)
        return jax.block_until_ready(result) if is_watched() else result


@functools.cache
def _jitted(function: Callable[..., Tree], optimise: bool | None) -> Callable[..., Tree]:
    def traced(*arguments: PyTree) -> PyTree:
        explain("compiling for this model and size")
        return in_any_mode(function)(*arguments)

    traced.__name__ = traced.__qualname__ = function.__name__
    options = None if optimise is None else LEAN if optimise else UNOPTIMISED
    filter_jit: Any = eqx.filter_jit
    return filter_jit(traced, compiler_options=options or None)
