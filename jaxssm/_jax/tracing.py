"""Tell whether JAX is tracing the caller, and step outside the trace."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax

from .features import has_interface, is_enabled


def outside_tracing() -> AbstractContextManager[object]:
    """Return a context in which JAX computes at once, even under a transformation."""
    if has_interface("jax.core:eval_context"):
        return jax.core.eval_context()
    return jax.ensure_compile_time_eval()


@functools.cache
def _eager_test() -> Callable[[], bool]:
    """Return a function that compares JAX's current trace with that of a plain call."""
    from jax.extend.core import get_opaque_trace_state

    with outside_tracing():
        eager_state = get_opaque_trace_state()
    return lambda: get_opaque_trace_state() == eager_state


def is_eager() -> bool:
    """Return whether it is certain that no transformation is tracing the caller.

    False is always a safe answer, since what can be traced can also be run.
    """
    return is_enabled("eager") and _eager_test()()
