"""Keep count of the time that repeated calls lose for want of a specialised program.

This is the rent-or-buy rule: compile once the time lost would have paid for compiling. The times
are estimates and never come from the clock, so a script gives the same digits on every run.
"""

import threading
from collections import OrderedDict

import jax
from jaxtyping import PyTree

from .._jax.executables import unload
from .._jax.signatures import outline

# Roughly what it takes to compile a specialised program.
COMPILE_SECONDS = 4.0
# Someone who tries a model this many times by hand is not made to wait for the compiler again.
_FREE_CALLS = 32
_MOST_REMEMBERED = 1024

# The keys are hashes, so that no function or array of the user's is kept alive. A collision only
# makes a program be compiled sooner.
_lost_seconds: OrderedDict[int, float] = OrderedDict()
_lock = threading.Lock()


def signature_of(arguments: PyTree) -> int | None:
    """Hash all that a specialised program depends on, or return None if that cannot be hashed."""
    leaves, tree = jax.tree.flatten(arguments)
    try:
        return hash((tree, outline(leaves)))
    except TypeError:
        return None


def has_paid(signature: int) -> bool:
    """Return whether the calls so far have lost as much time as compiling takes."""
    return _lost_seconds.get(signature, 0) >= COMPILE_SECONDS


def record_call(signature: int, lost_seconds: float) -> None:
    """Add the time that one more call loses."""
    charge = min(max(lost_seconds, 0), COMPILE_SECONDS / _FREE_CALLS)
    with _lock:
        _lost_seconds[signature] = _lost_seconds.pop(signature, 0) + charge
        if len(_lost_seconds) > _MOST_REMEMBERED:
            _lost_seconds.popitem(last=False)


def forget() -> None:
    """Start afresh, as a new process would. Only the cache on disk stays."""
    with _lock:
        _lost_seconds.clear()
    unload()
    jax.clear_caches()
