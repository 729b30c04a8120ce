"""The programs that this process holds in memory, of both routes, and the bounds on them.

A compiled program takes hundreds of memory maps. Linux allows a process 65,530 by default, and XLA
aborts when they run out. How many a program takes depends on its size and on the version of JAX,
so the maps are counted after each compilation. The programs that were used longest ago are dropped
first.
"""

import dataclasses
import gc
import itertools
import math
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TypeVar, cast

# This bounds the memory where maps are plentiful, and the programs that are only ever traced.
MOST_PROGRAMS = 512
# The rest of the allowed maps is left for the next compilation, and for the user's own programs.
SHARE_OF_MAPS = 0.6
# So many compilations are always kept. Otherwise, in a process whose maps are taken by something
# else, a loop over a few programs would compile each of them every time.
FEWEST_COMPILATIONS = 8
# Collecting garbage and counting maps take time, so programs are dropped in batches.
_SHARE_DROPPED_AT_ONCE = 0.25


@dataclasses.dataclass(eq=False, kw_only=True)
class Program:
    """One function for one signature, whether it is compiled yet or not.

    Attributes:
        lock: Held while the program is traced or compiled, so that only one thread does it.
        last_used: Orders the programs by their last use.
        compilations: How many executables it holds. Under an eager `vmap` or `grad`, JAX compiles
            one for each batch size and each derivative.
    """

    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    last_used: int = 0
    compilations: int = 0


SomeProgram = TypeVar("SomeProgram", bound=Program)

_programs: dict[Hashable, Program] = {}
# Guards changes to `_programs`. It is never held while a program compiles or runs.
_lock = threading.RLock()
_uses = itertools.count()


def find_or_add(key: Hashable, create: Callable[[], SomeProgram]) -> SomeProgram:
    """Return the program with this key. `create` makes a missing one, and must not compile it."""
    program = _programs.get(key)
    if program is None:
        with _lock:
            program = _programs.setdefault(key, create())
            program.last_used = next(_uses)
            if len(_programs) > MOST_PROGRAMS:
                _drop_oldest(len(_programs) - MOST_PROGRAMS)
    program.last_used = next(_uses)
    return cast(SomeProgram, program)


def record_compilation(program: Program) -> None:
    """Note that a program has gained an executable, and drop programs if maps are running out."""
    program.compilations += 1
    while _is_short_of_maps():
        with _lock:
            if sum(x.compilations for x in _programs.values()) <= FEWEST_COMPILATIONS:
                return
            _drop_oldest(math.ceil(_SHARE_DROPPED_AT_ONCE * len(_programs)))
        # JAX's objects refer to each other in cycles, which keep the maps until a collection.
        gc.collect()


def drop_all() -> None:
    """Drop every program. One that is running or compiling lasts until it has finished."""
    with _lock:
        _programs.clear()


def _drop_oldest(count: int) -> None:
    by_age = sorted(_programs.items(), key=lambda item: item[1].last_used)
    for key, _ in by_age[:count]:
        _programs.pop(key, None)


def count_maps() -> int:
    """Return the number of memory maps that this process holds. Raise `OSError` if not on Linux."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _is_short_of_maps() -> bool:
    try:
        return count_maps() > SHARE_OF_MAPS * int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return False
