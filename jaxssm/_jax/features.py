"""Switches for the features that rest on unstable interfaces of JAX and XLA.

A feature is on if this JAX has its interfaces and nobody has switched it off. Each has a plain
fallback, which gives the same numbers up to rounding:

| feature | what it does | fallback |
|---|---|---|
| `kernel` | compiles a loop as one CPU kernel | `lax.scan` |
| `shortcuts` | skips work at run time, as in the steady state | every step is taken |
| `panels` | sums over the members of a panel under `vmap` | the whole system |
| `compiler_options` | passes XLA options that shorten a compilation | XLA's defaults |
| `cache` | keeps compiled programs on disk | each process compiles its own |
| `eager` | tells a plain call from one under a transformation | every call is a plain `jit` |

The environment variable `JAXSSM_DISABLE`, which is read at import, lists the features to switch
off, separated by commas, or says `all`.
"""

import contextlib
import functools
import os
import pkgutil
from collections.abc import Iterable, Iterator

import jax

_PRIMITIVES = (
    "jax.extend.core:Primitive",
    "jax.interpreters.ad:primitive_jvps",
    "jax.interpreters.batching:primitive_batchers",
)
_CPU_PRIMITIVES = (
    *_PRIMITIVES,
    "jax.core:eval_jaxpr",
    "jax.interpreters.ad:Zero",
    "jax.interpreters.mlir:lower_fun",
    "jax.interpreters.mlir:register_lowering",
)
# The interfaces that each feature needs, as "module:attribute".
_INTERFACES = {
    "kernel": (
        *_CPU_PRIMITIVES,
        "jax.experimental.xla_metadata:set_xla_metadata",
        "jax.extend.core:jaxprs_in_params",
    ),
    "shortcuts": _CPU_PRIMITIVES,
    "panels": (
        *_PRIMITIVES,
        "jax.interpreters.ad:defjvp",
        "jax.interpreters.ad:instantiate_zeros",
        "jax.interpreters.ad:primitive_transposes",
    ),
    # XLA itself is asked about these, by the first compilation: see `options.py`.
    "compiler_options": (),
    "cache": (
        "jax.experimental.serialize_executable:deserialize_and_load",
        "jax.experimental.serialize_executable:serialize",
    ),
    "eager": ("jax.core:eval_context", "jax.extend.core:get_opaque_trace_state"),
}
FEATURES = tuple(_INTERFACES)

IS_JAX_0_10 = jax.__version_info__[:2] == (0, 10)


def _checked(names: Iterable[str], source: str) -> frozenset[str]:
    """Return the features that the names stand for, or raise `ValueError` for an unknown name."""
    chosen = frozenset(names)
    unknown = sorted(chosen - {*FEATURES, "all"})
    if unknown:
        raise ValueError(
            f"{source} names {unknown[0]!r}, which is not a feature of jaxssm. "
            f"Choose from {', '.join(FEATURES)}, or all."
        )
    return frozenset(FEATURES) if "all" in chosen else chosen


def _disabled_by_environment() -> frozenset[str]:
    names = os.environ.get("JAXSSM_DISABLE", "").lower().replace(",", " ").split()
    return _checked(names, "JAXSSM_DISABLE")


# A user context is local to a thread, and is part of the key of each of JAX's own caches. So a
# function that is traced with a feature on is traced again with it off, in a user's `jit` too.
switched_off = jax.make_user_context(_disabled_by_environment())


@functools.cache
def has_interface(name: str) -> bool:
    """Return whether this JAX has an interface, which is named as "module:attribute"."""
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


@functools.cache
def _is_supported(name: str) -> bool:
    # Later versions make kernels unaided, and the operations that one accepts are known for 0.10.
    if name == "kernel" and not IS_JAX_0_10:
        return False
    return all(map(has_interface, _INTERFACES[name]))


def is_enabled(name: str) -> bool:
    """Return whether this JAX supports a feature, and it is not switched off in this thread."""
    return name not in switched_off.value and _is_supported(name)


@contextlib.contextmanager
def disabled(*names: str) -> Iterator[None]:
    """Switch some features, or "all", off in this thread, to test or to measure their fallbacks."""
    with switched_off(switched_off.value | _checked(names, "disabled()")):
        yield
