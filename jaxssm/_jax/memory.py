"""Refuse a request that cannot fit in memory, before anything is compiled."""

import functools
import math
import os
from pathlib import Path

import jax
import numpy as np


@functools.cache
def capacity() -> float:
    """The bytes of memory on the default device, or infinity if they cannot be found."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return math.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def reserve(numbers: int, dtype: np.dtype, what: str, remedy: str) -> None:
    """Raise `MemoryError` if so many numbers cannot be held at once."""
    needed = numbers * dtype.itemsize
    if needed > capacity():
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and the device has "
            f"{capacity() / 2**30:,.1f} GiB. {remedy}"
        )
