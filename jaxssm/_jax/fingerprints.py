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
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np

from .settings import describe_settings

_PACKAGE = Path(__file__).parents[1]
# The packages whose classes and functions a kept program may name.
_TRUSTED_PACKAGES = ("jaxssm", "builtins", "copyreg")
# The lines of /proc/cpuinfo that say which instructions a CPU has, on x86 and on ARM.
_CPU_DESCRIPTION = r"^(?:model|flags|Features|CPU (?:implementer|part)).*"


class _Source(NamedTuple):
    """A digest of the package's source files, and the times at which they were last changed."""

    digest: bytes
    modified: list[int]


def _read_source() -> _Source | None:
    """Return the state of the source on disk, or None if it cannot be read."""
    digest = hashlib.sha256()
    modified = []
    try:
        for folder, subfolders, names in os.walk(_PACKAGE):
            subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
            for name in sorted(names):
                if name.endswith(".py"):
                    with open(os.path.join(folder, name), "rb", buffering=0) as file:
                        digest.update(file.read())
                        modified.append(os.fstat(file.fileno()).st_mtime_ns)
    except OSError:
        return None
    return _Source(digest=digest.digest(), modified=modified) if modified else None


# The code that runs is the code that was imported, whatever becomes of the files afterwards.
_IMPORTED_SOURCE = _read_source()


def is_source_unchanged() -> bool:
    """Return whether the source files are as they were at import.

    If they are not, a module that was imported later may be of another version than the rest, and
    a program that is compiled from the mixture must not be kept.
    """
    return _read_source() == _IMPORTED_SOURCE


def _processor() -> str:
    """Return the CPU's model and features, or the machine's name where they cannot be read."""
    with contextlib.suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        lines = re.findall(_CPU_DESCRIPTION, first_core, re.MULTILINE)
        if lines:
            return "\n".join(lines)
    return f"{platform.node()} {platform.processor()}"


@functools.cache
def installation() -> str:
    """Return a description of the libraries and the machine. It starts JAX's CPU backend."""
    client = jax.devices("cpu")[0].client
    versions = [package.__version__ for package in (jax, jaxlib, eqx, np)]
    machine = (sys.version, platform.system(), platform.machine(), _processor())
    backend = (client.platform_version, client.device_count(), os.environ.get("XLA_FLAGS"))
    return repr((versions, machine, backend))


class _TrustedPickler(pickle.Pickler):
    """Refuses the user's classes and functions, whose code could change under the same name."""

    def reducer_override(self, value: object) -> Any:
        has_name = isinstance(value, type) or inspect.isroutine(value)
        module = getattr(value if has_name else type(value), "__module__", None)
        if str(module).partition(".")[0] not in _TRUSTED_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def fingerprint(*parts: object) -> str | None:
    """Return the name of the program that these parts define, in this installation and settings.

    Return None if the parts hold the user's code, or if the package's source cannot be read.
    """
    if _IMPORTED_SOURCE is None:
        return None
    file = io.BytesIO()
    pickler = _TrustedPickler(file)
    # Without the memo, equal values give equal bytes whichever of them are one object.
    pickler.fast = True
    try:
        pickler.dump((_IMPORTED_SOURCE.digest, installation(), describe_settings(), parts))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(file.getvalue()).hexdigest()
