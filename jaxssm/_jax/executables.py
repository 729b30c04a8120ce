"""Programs that a later process loads from the cache, without tracing or compiling them.

A program is made in two stages. The first finds it on disk, or else traces and lowers it, and so
learns the shapes of its result. The second loads or compiles it. That is XLA's work and needs
little of Python, so `prefetch` leaves it to another thread.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from . import cache, loaded, serialising
from .background import in_background, wait_for_background
from .events import counts
from .fingerprints import fingerprint
from .options import LIGHTLY_OPTIMISED, UNOPTIMISED, if_accepted, record_refusal
from .settings import overridden, settings_key
from .signatures import Skeleton, arrays_among, is_array, on_arrays, outline, skeleton_of
from .trees import Tree
from .waiting import waiting


class _Call(NamedTuple):
    """A function, how it is to be compiled, and its flattened arguments."""

    function: Callable[..., PyTree]
    optimise: bool
    leaves: list[PyTree]
    structure: jax.tree_util.PyTreeDef


@dataclasses.dataclass(eq=False, kw_only=True)
class _CachedProgram(loaded.Program):
    """A program at any stage of its making. It passes to the next only under its lock.

    Attributes:
        name: Its name in the cache, or None if it is not to be kept there.
        result: The skeleton of its result, from the first stage on.
        shapes: The types of the result's arrays.
        source: What the second stage has yet to load or to compile.
        compiled: The executable, after the second stage.
        is_from_disk: Whether the first stage found it in the cache.
    """

    name: str | None = None
    result: Skeleton | None = None
    shapes: list[jax.ShapeDtypeStruct] = dataclasses.field(default_factory=list)
    source: serialising.Stored | jax.stages.Lowered | None = None
    compiled: jax.stages.Compiled | None = None
    is_from_disk: bool = False


def run_cached(function: Callable[..., Tree], *arguments: PyTree, optimise: bool = False) -> Tree:
    """Return `function(*arguments)`, computed on the CPU, with NumPy arrays in the result.

    With `optimise` the program takes longer to compile, and runs faster.
    """
    call, program = _look_up(function, arguments, optimise)
    compiled = program.compiled or _wait_for(program, call)
    try:
        return _execute(program, compiled, call)
    except Exception:
        # A file that loads may still not run, and XLA's errors have no common class.
        if program.compiled is compiled and not program.is_from_disk:
            raise
    with program.lock:
        if program.compiled is compiled:
            _discard_stored(program)
    return _execute(program, _wait_for(program, call), call)


def prefetch(function: Callable[..., Tree], *arguments: PyTree, optimise: bool = False) -> Tree:
    """Start to compile the program of a later `run_cached`, and return the shapes of its result.

    The function is traced here, and XLA compiles it in another thread. The result has a
    `jax.ShapeDtypeStruct` in place of each array, and the arguments may have too. An error in
    tracing is raised here, and an error in compiling is raised by `run_cached`.
    """
    call, program = _look_up(function, arguments, optimise)
    if program.result is None:
        with _compiling(program, call), program.lock:
            if program.result is None:
                _find_or_lower(program, call)
        in_background(_finish_quietly, program, optimise)
    assert program.result is not None
    return program.result.fill(program.shapes)


def unload() -> None:
    """Drop the programs of both routes from memory, once the work in the background is done."""
    wait_for_background()
    loaded.drop_all()


def _look_up(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], optimise: bool
) -> tuple[_Call, _CachedProgram]:
    """Return the flattened call, and its program, which is empty if it is new."""
    leaves, structure = jax.tree.flatten(arguments)
    key = ("cached", function, optimise, structure, outline(leaves), settings_key())
    call = _Call(function=function, optimise=optimise, leaves=leaves, structure=structure)
    return call, loaded.find_or_add(key, _CachedProgram)


def _execute(program: _CachedProgram, compiled: jax.stages.Compiled, call: _Call) -> PyTree:
    assert program.result is not None
    return program.result.fill(map(np.asarray, compiled(arrays_among(call.leaves))))


def _compiling(program: _CachedProgram, call: _Call) -> contextlib.AbstractContextManager[None]:
    """Give the program its name in the cache, and return a wait that says how long it will last."""
    if program.result is None and cache.folder() is not None:
        program.name = _name_of(call)
    lasting = "later runs will not wait for it" if program.name else "once in this process"
    return waiting(f"compiling ({lasting})")


def _name_of(call: _Call) -> str | None:
    # A treedef cannot be pickled, but a pytree of text with the same structure can.
    described = jax.tree.unflatten(call.structure, [repr(x) for x in outline(call.leaves)])
    static_leaves = [x for x in call.leaves if not is_array(x)]
    return fingerprint(call.function, call.optimise, described, static_leaves)


def _wait_for(program: _CachedProgram, call: _Call) -> jax.stages.Compiled:
    """Return the executable. Wait for a thread that is making it, or else make it here."""
    with _compiling(program, call), program.lock:
        while program.compiled is None:
            if program.source is None:
                _find_or_lower(program, call)
            _load_or_compile(program, call.optimise)
        return program.compiled


def _find_or_lower(program: _CachedProgram, call: _Call) -> None:
    """Take the first stage: read the program from the cache, or else trace and lower it."""
    # A program that has a result already is here again because its file failed.
    is_first_attempt = program.result is None
    stored = serialising.read(program.name) if program.name and is_first_attempt else None
    program.is_from_disk = stored is not None
    if stored is not None:
        program.source = stored
        program.shapes = stored.shapes
        program.result = stored.result
        return

    flat_function = on_arrays(call.function, skeleton_of(call.leaves, call.structure))
    skeletons = []

    # The skeleton is taken out of the result, to leave XLA's executable only lists of arrays.
    def arrays_only(arrays: list[jax.Array]) -> list[jax.Array]:
        results, skeleton = flat_function(arrays)
        skeletons.append(skeleton)
        return results

    arrays_only.__name__ = call.function.__name__
    lowered = jax.jit(arrays_only).lower([_as_passed(x) for x in arrays_among(call.leaves)])
    program.source = lowered
    program.shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in lowered.out_info]
    program.result = skeletons[0]


def _as_passed(x: PyTree) -> PyTree:
    """Return an array as it is, and a shape with the dtype that JAX would give such an array."""
    if not isinstance(x, jax.ShapeDtypeStruct):
        return x
    return x.update(dtype=jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True))


def _load_or_compile(program: _CachedProgram, optimise: bool) -> None:
    """Take the second stage. A file that does not load leaves the program to be lowered."""
    source = program.source
    if isinstance(source, serialising.Stored):
        try:
            program.compiled = serialising.load(source)
        except Exception:  # A file that is whole may still not load.
            _discard_stored(program)
            return
    elif source is not None:
        _compile_and_keep(program, source, optimise)
    program.source = None
    loaded.record_compilation(program)


def _compile_and_keep(program: _CachedProgram, lowered: jax.stages.Lowered, optimise: bool) -> None:
    """Compile the program, and write it to the cache if a later process can rely on it."""
    directory = cache.folder()
    if program.name is None or directory is None:
        program.compiled = _compile(lowered, optimise)
        return
    # An executable that JAX has read from its own cache cannot be serialised again: the copy
    # loads, but lacks its code. So JAX is asked not to keep ours, and one that it has is not kept.
    hits_before = counts.cache_hits
    with overridden({"jax_persistent_cache_min_compile_time_secs": math.inf}):
        program.compiled = _compile(lowered, optimise)
    if counts.cache_hits == hits_before:
        assert program.result is not None
        in_background(
            serialising.write,
            directory,
            program.name,
            program.compiled,
            program.result,
            program.shapes,
        )


def _compile(lowered: jax.stages.Lowered, optimise: bool) -> jax.stages.Compiled:
    options = if_accepted(LIGHTLY_OPTIMISED if optimise else UNOPTIMISED)
    try:
        return lowered.compile(options)
    except Exception as error:
        if not record_refusal(error, options):
            raise
    return lowered.compile()


def _discard_stored(program: _CachedProgram) -> None:
    """Forget what was read from the cache, and delete its file."""
    program.source = None
    program.compiled = None
    if program.name is not None:
        cache.delete(program.name)


def _finish_quietly(program: _CachedProgram, optimise: bool) -> None:
    """Take the second stage for `prefetch`. If that fails, `run_cached` repeats it and raises."""
    with program.lock, contextlib.suppress(Exception):
        if program.source is not None:
            _load_or_compile(program, optimise)
