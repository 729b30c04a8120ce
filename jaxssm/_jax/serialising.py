"""Turn a compiled program into a file of the cache, and back.

JAX's errors here have no common class, and none is worth more than a compilation. So a program
that cannot be written is not kept, and a file that cannot be read is deleted.
"""

import contextlib
import pickle
from pathlib import Path
from typing import NamedTuple

import jax

from . import cache
from .fingerprints import is_source_unchanged
from .signatures import Skeleton


class Stored(NamedTuple):
    """A program that has been read from the cache, and is not loaded yet.

    Attributes:
        code: The executable, as JAX serialises it.
        trees: The structures of the executable's arguments and results, which JAX needs to load it.
        result: The skeleton of the function's result.
        shapes: The types of the arrays in that result.
    """

    code: bytes
    trees: list[jax.tree_util.PyTreeDef]
    result: Skeleton
    shapes: list[jax.ShapeDtypeStruct]


def write(
    directory: Path,
    name: str,
    compiled: jax.stages.Compiled,
    result: Skeleton,
    shapes: list[jax.ShapeDtypeStruct],
) -> None:
    """Keep a program in the cache, if it can be serialised and the source has not changed."""
    from jax.experimental.serialize_executable import serialize

    if not is_source_unchanged():
        return
    with contextlib.suppress(Exception):
        code, *trees = serialize(compiled)
        # JAX prepares LAPACK while it lowers a call to it, which a loaded program would skip.
        if b"lapack_" in code:
            return
        # The structure of the result cannot be pickled, but a pytree that has it can.
        empty_result = jax.tree.unflatten(result.structure, result.leaves)
        types = [(x.shape, x.dtype) for x in shapes]
        cache.write(directory, name, pickle.dumps((code, trees, empty_result, types)))


def read(name: str) -> Stored | None:
    """Return the program that the cache has under this name, if it has one."""
    content = cache.read(name)
    if content is None:
        return None
    try:
        code, trees, empty_result, types = pickle.loads(content)
        leaves, structure = jax.tree.flatten(empty_result)
        shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
    except Exception:
        cache.delete(name)
        return None
    return Stored(code=code, trees=trees, result=Skeleton(tuple(leaves), structure), shapes=shapes)


def load(stored: Stored) -> jax.stages.Compiled:
    """Return the executable of a stored program, on the first device."""
    from jax.experimental.serialize_executable import deserialize_and_load

    in_tree, out_tree = stored.trees
    devices = jax.local_devices()[:1]
    return deserialize_and_load(stored.code, in_tree, out_tree, execution_devices=devices)
