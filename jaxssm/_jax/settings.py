"""Read JAX's settings as they stand in one thread, and carry them to another."""

import contextlib
import functools
import operator
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from .features import switched_off

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# These settings cannot change a program of ours. Every other setting is taken to, so a new one in
# a later JAX costs at worst a compilation, and never gives a stale program.
_IRRELEVANT = re.compile(
    "|".join(
        [
            # Logs, dumps and tracebacks.
            r"log_|logging|dump|explain_|traceback|pprint|source_|captured_constants|debug_leaked",
            # JAX's own cache.
            r"compilation_cache|persistent_cache|cache_key",
            # How the backends start, and how processes find each other.
            r"platform|backend|pjrt|visible_devices|num_cpu_devices|mock_|async_dispatch|timeout",
            r"distributed|cross_host|between_hosts|process_index|proxy|mtls|recoverab|preemption",
            # Guards, which act when a program is called.
            r"_guard",
            # Parts of JAX that jaxssm does not use.
            r"jax2tf|export_|serialization_version|pallas|mosaic|bcoo|ragged_dot|pgle|magma",
        ]
    )
)
_NAMES = tuple(sorted(name for name in jax.config.values if not _IRRELEVANT.search(name)))

# The objects that hold JAX's settings. One that a thread can override is called with a value to
# make a context manager. They are private, and without them the public interfaces serve.
_HOLDERS: Mapping[str, Any] = getattr(jax.config, "_value_holders", {})
_RELEVANT_HOLDERS = [_HOLDERS[name] for name in _NAMES if hasattr(_HOLDERS.get(name), "value")]
_value_of = operator.attrgetter("value")


def settings_key() -> Hashable:
    """Return all that a program depends on among JAX's settings and our switches.

    Every call of a program pays for this, so it reads the holders where it can.
    """
    if len(_RELEVANT_HOLDERS) == len(_NAMES):
        return switched_off.value, tuple(map(_value_of, _RELEVANT_HOLDERS))
    values = jax.config.values
    return switched_off.value, tuple(values[name] for name in _NAMES)


def describe_settings() -> str:
    """Return what `settings_key` holds, as text that is the same in every process."""
    values = jax.config.values
    return repr((sorted(switched_off.value), [(name, values[name]) for name in _NAMES]))


@contextlib.contextmanager
def overridden(values: Mapping[str, object]) -> Iterator[None]:
    """Give JAX's settings these values in this thread, as far as JAX lets a thread have its own."""
    current = jax.config.values
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            if name in current and current[name] != value:
                # A public context manager has its setting's name, as `jax.enable_x64` does.
                override = _HOLDERS.get(name, getattr(jax, name.removeprefix("jax_"), None))
                if callable(override):
                    stack.enter_context(override(value))
        yield


def _current_mesh() -> jax.sharding.Mesh | None:
    """Return the mesh of `jax.set_mesh`, or None if there is none or JAX is tracing."""
    try:
        mesh = jax.sharding.get_mesh()
    except ValueError:
        return None
    return None if mesh.empty else mesh


def with_callers_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return `function`, made to run in any thread under the settings that this thread has now.

    They are JAX's settings, its mesh and our switches. A new thread starts with the global ones,
    and so would miss the caller's compiled programs and compute in another way.
    """
    values = jax.config.values
    switches = switched_off.value
    mesh = _current_mesh()

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        on_mesh = contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh)
        with on_mesh, overridden(values), switched_off(switches):
            return function(*arguments, **options)

    return call
