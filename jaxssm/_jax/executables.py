"""Programs that a later process loads from the cache, without tracing or compiling them."""

import contextlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import Array, PyTree

from . import cache
from .control import in_any_mode
from .fingerprints import fingerprint, settings
from .programs import LIGHT, UNOPTIMISED
from .trees import Tree
from .waiting import waiting

# Each loaded program holds memory maps, of which a process has a limited number.
_MOST_LOADED = 128


class _Slot:
    """Stands for an array in the result of a program."""


class _Executable(NamedTuple):
    """A compiled function of a list of arrays, and the tree that its results go into."""

    compiled: jax.stages.Compiled
    leaves: list[object]
    tree: jax.tree_util.PyTreeDef


_loaded: OrderedDict[Hashable, _Executable] = OrderedDict()
_lock = threading.RLock()


def is_array(x: object) -> bool:
    """Whether a leaf is an argument of a program, and not a part of it."""
    return isinstance(x, jax.Array | np.ndarray | np.generic)


def outline(leaves: Sequence[PyTree]) -> tuple[object, ...]:
    """What a program knows of these leaves: the types of arrays, and all of anything else."""
    return tuple(
        (x.shape, x.dtype, getattr(x, "weak_type", False)) if is_array(x) else (type(x), x)
        for x in leaves
    )


def run_cached(function: Callable[..., Tree], *arguments: PyTree, optimise: bool = False) -> Tree:
    """`function(*arguments)` on the CPU, with NumPy arrays in the result.

    With `optimise` the program takes longer to compile, and runs faster.
    """
    leaves, tree = jax.tree.flatten(arguments)
    signature = function, optimise, tree, outline(leaves), settings()
    with _lock:
        found = _loaded.pop(signature, None) or _obtain(function, optimise, leaves, tree)
        _loaded[signature] = found
        if len(_loaded) > _MOST_LOADED:
            _loaded.popitem(last=False)
    results = map(np.asarray, found.compiled(list(filter(is_array, leaves))))
    return jax.tree.unflatten(
        found.tree, [next(results) if x is _Slot else x for x in found.leaves]
    )


def unload() -> None:
    """Forget the programs in memory."""
    with _lock:
        _loaded.clear()


def _obtain(
    function: Callable[..., PyTree],
    optimise: bool,
    leaves: list[PyTree],
    tree: jax.tree_util.PyTreeDef,
) -> _Executable:
    options = LIGHT if optimise else UNOPTIMISED
    name = fingerprint(
        function,
        options,
        jax.tree.unflatten(tree, list(map(repr, outline(leaves)))),
        [x for x in leaves if not is_array(x)],
    )
    if name and (content := cache.read(name)):
        # A file that is whole may still not load, and the loader's errors have no common class.
        with contextlib.suppress(Exception):
            return _load(content)
    lasting = (
        "later runs will not wait for it" if name and cache.folder() else "once in this process"
    )
    with waiting(f"compiling ({lasting})"):
        found = _compile(function, options, leaves, tree)
    if name and cache.folder():
        with contextlib.suppress(Exception):
            cache.write(name, _dump(found))
    return found


def _compile(
    function: Callable[..., PyTree],
    options: dict[str, Any],
    leaves: list[PyTree],
    tree: jax.tree_util.PyTreeDef,
) -> _Executable:
    shapes = []

    @in_any_mode
    def flat(arrays: list[Array]) -> list[Array]:
        rest = iter(arrays)
        result = function(
            *jax.tree.unflatten(tree, [next(rest) if is_array(x) else x for x in leaves])
        )
        results, structure = jax.tree.flatten(result)
        shapes.append(([_Slot if is_array(x) else x for x in results], structure))
        return list(filter(is_array, results))

    flat.__name__ = function.__name__
    lowered = jax.jit(flat).lower(list(filter(is_array, leaves)))
    return _Executable(lowered.compile(options), *shapes[0])


def _dump(found: _Executable) -> bytes:
    code, *trees = serialize_executable.serialize(found.compiled)
    # JAX prepares LAPACK while it lowers a call to it, which a loaded program would skip.
    if b"lapack_" in code:
        raise NotImplementedError
    return pickle.dumps((code, trees, jax.tree.unflatten(found.tree, found.leaves)))


def _load(content: bytes) -> _Executable:
    code, (inputs, outputs), result = pickle.loads(content)
    compiled = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:1]
    )
    return _Executable(compiled, *jax.tree.flatten(result))
