"""Refuse a request that cannot fit in memory, before anything is compiled."""

import functools
import math
import os
import sys
from pathlib import Path

import jax
import numpy as np

_BYTES_PER_GIB = 2**30
# The limit of a container, on Linux.
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


@functools.cache
def capacity() -> float:
    """Return the bytes of memory on the default device, or infinity if they cannot be found."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        physical: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf
    physical = min(physical, _process_limit())
    try:
        return min(physical, int(_CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):  # There is no such file, or it says "max".
        return physical


def _process_limit() -> float:
    """Return the bytes that `ulimit` lets this process allocate."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    return min((x for x in limits if x != resource.RLIM_INFINITY), default=math.inf)


def reserve(numbers: int, dtype: np.dtype, what: str, remedy: str) -> None:
    """Raise `MemoryError` if the device cannot hold so many numbers at once."""
    needed = numbers * dtype.itemsize
    if needed > capacity():
        raise MemoryError(
            f"{what} needs about {needed / _BYTES_PER_GIB:,.1f} GiB of memory, and the device has "
            f"{capacity() / _BYTES_PER_GIB:,.1f} GiB. {remedy}"
        )
