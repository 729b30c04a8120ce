"""Refuse a request that cannot fit in memory, before anything is compiled."""

import functools
import math
import os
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
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf
    try:
        return min(physical, int(_CGROUP_LIMIT.read_text()))
    except (OSError, ValueError):  # There is no such file, or it says "max".
        return physical


def reserve(numbers: int, dtype: np.dtype, what: str, remedy: str) -> None:
    """Raise `MemoryError` if the device cannot hold so many numbers at once."""
    needed = numbers * dtype.itemsize
    if needed > capacity():
        raise MemoryError(
            f"{what} needs about {needed / _BYTES_PER_GIB:,.1f} GiB of memory, and the device has "
            f"{capacity() / _BYTES_PER_GIB:,.1f} GiB. {remedy}"
        )
