"""Choose between the general programs of a size class and a specialised one.

The choice rests on counts and estimates, never on the clock or the cache, so a script gives the
same digits on every run.
"""

import contextlib
import contextvars
import math
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from typing import Literal, TypeAlias

import jax
from jaxtyping import PyTree

from .._jax.executables import outline, unload
from .._jax.programs import is_eager
from .._jax.trees import is_traced

Route: TypeAlias = Literal["general", "specialised"]

# What compiling a specialised program costs, in the seconds of the estimates.
_WORTH_COMPILING = 4.0
_MOST_ACCOUNTS = 1024

_forced: contextvars.ContextVar[Route | None] = contextvars.ContextVar("route", default=None)
_spent: OrderedDict[Hashable, float] = OrderedDict()
_lock = threading.Lock()


@contextlib.contextmanager
def route(chosen: Route | None) -> Iterator[None]:
    """Take one route wherever it is possible, to test or to measure it."""
    token = _forced.set(chosen)
    try:
        yield
    finally:
        _forced.reset(token)


def is_plain(leaves: Sequence[object]) -> bool:
    """Whether the call is eager, on one CPU, and in none of JAX's debugging modes."""
    modes = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device"
    if not is_eager() or any(getattr(jax.config, mode) for mode in modes):
        return False
    if jax.default_backend() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    first = {jax.local_devices()[0]}
    return not is_traced(leaves) and all(
        x.devices() == first for x in leaves if isinstance(x, jax.Array)
    )


class Account:
    """What one piece of work has cost on the general route, over all its repetitions.

    Args:
        work: All that its specialised program would depend on.
        repeats: After so many calls it is taken to be repeated, however cheap each is.
    """

    def __init__(self, work: PyTree, repeats: int) -> None:
        leaves, tree = jax.tree.flatten(work)
        self._least, self._key = _WORTH_COMPILING / repeats, None
        if _forced.get() != "specialised" and is_eager():
            with contextlib.suppress(TypeError):  # A leaf that cannot be hashed.
                key = tree, outline(leaves)
                repaid = _spent.get(key, 0) >= _WORTH_COMPILING and _forced.get() is None
                self._key = key if not repaid and is_plain(leaves) else None

    @property
    def open(self) -> bool:
        """Whether the general route may still serve."""
        return self._key is not None

    def suits(self, seconds: float) -> bool:
        """Whether even one such call should take the general route."""
        return seconds < (math.inf if _forced.get() == "general" else _WORTH_COMPILING)

    def affords(self, seconds: float) -> bool:
        """Book one more call, and say whether it should still take the general route."""
        if _forced.get() == "general":
            return math.isfinite(seconds)
        with _lock:
            before = _spent.pop(self._key, 0)
            _spent[self._key] = before + max(seconds, self._least)
            if len(_spent) > _MOST_ACCOUNTS:
                _spent.popitem(last=False)
        return before + seconds < _WORTH_COMPILING


def forget() -> None:
    """Start afresh, as in a new process, apart from the cache on disk."""
    with _lock:
        _spent.clear()
    unload()
    jax.clear_caches()
