"""Compile a verb as one program, with the options that keep a new user's wait short."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])

# On JAX 0.10 these halve the time to compile for a CPU, and cost no time at run.
_LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_LEAN = _LEAN if jax.__version_info__[:2] == (0, 10) else {}
_UNOPTIMISED = {**_LEAN, "xla_backend_optimization_level": 0}

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()

_one_off = contextvars.ContextVar("one_off", default=False)


def program(function: Function) -> Function:
    """`eqx.filter_jit`. Inside a transformation, the outer program's options apply."""
    jit: Any = eqx.filter_jit
    nested = jit(function)
    lean = jit(function, compiler_options=_LEAN) if _LEAN else nested
    unoptimised = jit(function, compiler_options=_UNOPTIMISED)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if get_opaque_trace_state() != _EAGER or jax.default_backend() != "cpu":
            return nested(*arguments)
        return (unoptimised if _one_off.get() else lean)(*arguments)

    return cast(Function, call)


@contextlib.contextmanager
def one_off(small: bool) -> Iterator[None]:
    """If the work is `small`, compile it in half the time, to run ten times slower."""
    token = _one_off.set(small)
    try:
        yield
    finally:
        _one_off.reset(token)
