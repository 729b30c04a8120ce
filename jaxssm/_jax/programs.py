"""Compile a function for its exact shapes and structure: the specialised route."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .control import in_any_mode
from .meshes import explicit_mesh, with_automatic_axes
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

_one_off = contextvars.ContextVar("one_off", default=False)


def is_eager() -> bool:
    """Whether no transformation is tracing the caller."""
    return get_opaque_trace_state() == _EAGER


def jit(function: Function) -> Function:
    """`eqx.filter_jit`. Inside a transformation, the outer program's options apply."""

    def traced(*arguments: PyTree) -> PyTree:
        explain("compiling for this model and size")
        return in_any_mode(function)(*arguments)

    traced.__name__ = traced.__qualname__ = function.__name__
    jit: Any = eqx.filter_jit
    nested = jit(traced)
    lean = jit(traced, compiler_options=LEAN) if LEAN else nested
    unoptimised = jit(traced, compiler_options=UNOPTIMISED)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if (mesh := explicit_mesh(arguments, eager := is_eager())) is not None:
            return with_automatic_axes(call, arguments, mesh)
        if not eager:
            return nested(*arguments)
        chosen = unoptimised if _one_off.get() else lean
        with waiting(""):
            result = (chosen if jax.default_backend() == "cpu" else nested)(*arguments)
            return jax.block_until_ready(result) if is_watched() else result

    return cast(Function, call)


@contextlib.contextmanager
def one_off(small: bool) -> Iterator[None]:
    """If the work is `small`, compile it in half the time, to run ten times slower."""
    token = _one_off.set(small)
    try:
        yield
    finally:
        _one_off.reset(token)
