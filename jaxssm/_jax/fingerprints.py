"""Name a compiled program by all that its code depends on, without tracing it."""

import contextlib
import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import re
import sys
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

# The settings that change what JAX traces or XLA compiles.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_disable_most_optimizations",
)
_OURS = ("jaxssm", "builtins", "copyreg")


def settings() -> tuple[str, ...]:
    """JAX's settings, as they stand in this thread."""
    return tuple(str(getattr(jax.config, name, None)) for name in _SETTINGS)


def _processor() -> str:
    """The CPU's model and features. Where they cannot be read, the machine's name stands in."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        wanted = r"^(?:model|flags|Features|CPU (?:implementer|part)).*"
        if lines := re.findall(wanted, first, re.MULTILINE):
            return "\n".join(lines)
    return f"{platform.node()} {platform.processor()}"


@functools.cache
def installation() -> bytes | None:
    """A digest of the source, the libraries and the machine. None if the source is not there."""
    client = jax.devices("cpu")[0].client
    versions = [package.__version__ for package in (jax, jaxlib, eqx, np)]
    machine = sys.version, platform.system(), platform.machine(), client.platform_version
    flags = os.environ.get("XLA_FLAGS"), client.device_count()
    digest = hashlib.sha256(repr((versions, machine, flags, _processor())).encode())
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        for path in sources:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.digest() if sources else None


class _OwnPickler(pickle.Pickler):
    """Refuses the user's classes and functions, whose code could change under the same name."""

    def reducer_override(self, value: object) -> Any:
        named = value if isinstance(value, type) or inspect.isroutine(value) else type(value)
        if str(getattr(named, "__module__", None)).partition(".")[0] not in _OURS:
            raise pickle.PicklingError
        return NotImplemented


def fingerprint(*parts: object) -> str | None:
    """The name of the program that these parts define, or None if they hold foreign code."""
    if (origin := installation()) is None:
        return None
    pickler = _OwnPickler(file := io.BytesIO())
    # Without the memo, equal values give equal bytes whichever of them are one object.
    pickler.fast = True
    try:
        pickler.dump((origin, settings(), parts))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()
