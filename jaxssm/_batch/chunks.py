"""Map a function over a batch that stays on the host, one chunk of fixed size at a time.

On a CPU, a chunk is a sequential loop and threads take chunks as they become free. On an
accelerator a chunk is vectorised. With a mesh, each chunk is split over its devices.
"""

import contextlib
import dataclasses
import math
import os
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._inputs.arrays import to_count
from .._jax.control import map_rows
from .._jax.memory import capacity
from .._jax.programs import run_specialised
from .._jax.settings import with_callers_settings
from .._jax.trees import Tree
from .._jax.waiting import is_watched

_AXIS = "series"
_CHUNK_ON_A_CPU = 16
_LARGEST_VECTORISED_CHUNK = 512
# A vectorised chunk may take this share of a device's memory.
_MEMORY_SHARE = 0.5
# Threads may run ahead of the chunk that is awaited by this many chunks each.
_CHUNKS_AHEAD = 64
# A progress bar that nobody asked for appears after this long.
_BAR_DELAY_SECONDS = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """How a batch is run.

    Attributes:
        chunk_size: The number of series in a chunk, over all devices.
        vectorised: Whether a chunk is one `vmap`, as on an accelerator, and not a loop.
        mesh: The devices that share each chunk, along one axis.
        progress: Whether to show a bar. By default it is shown on a terminal.
    """

    chunk_size: int
    vectorised: bool
    mesh: Mesh | None
    progress: bool | None


def is_accelerator(mesh: Mesh | None) -> bool:
    """Return whether this mesh, or without one the default device, is a GPU or a TPU."""
    device = jax.devices()[0] if mesh is None else mesh.devices.flat[0]
    return device.platform != "cpu"


def make_schedule(
    total: int,
    bytes_per_series: Callable[[], int],
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Schedule:
    """Check the user's choices for a batch of `total` series, and make those that are left open.

    On an accelerator each device takes a power of two, so that few programs are compiled. Only
    there is `bytes_per_series` called.
    """
    mesh = _flat_mesh(mesh)
    devices = 1 if mesh is None else mesh.size
    vectorised = is_accelerator(mesh)
    if chunk_size is not None:
        # The last chunk is filled up, so one far larger than the batch would only waste work.
        most = max(total, _LARGEST_VECTORISED_CHUNK)
        per_device = min(to_count(chunk_size, "chunk_size", 1), most)
    elif vectorised:
        needed = 2 ** math.ceil(math.log2(math.ceil(total / devices)))
        affordable = _MEMORY_SHARE * capacity() / bytes_per_series()
        room = max(min(affordable, _LARGEST_VECTORISED_CHUNK), 1)
        per_device = min(needed, 2 ** math.floor(math.log2(room)))
    else:
        per_device = _CHUNK_ON_A_CPU
    return Schedule(
        chunk_size=per_device * devices, vectorised=vectorised, mesh=mesh, progress=progress
    )


def in_chunks(
    function: Callable[..., Tree],
    shared: tuple[PyTree, ...],
    per_series: tuple[PyTree, ...],
    schedule: Schedule,
) -> Generator[tuple[slice, Tree], None, None]:
    """Call `function(*shared, *per_series)` for each series, and yield the results by chunks.

    The arrays of `per_series` have a leading axis over the series. Each chunk gives its rows of the
    batch and its results as NumPy arrays, in order. The last chunk is filled up with copies of its
    last series, so that all have one shape.
    """
    total = len(jax.tree.leaves(per_series)[0])
    size = schedule.chunk_size
    mesh = schedule.mesh
    shared = _place(shared, mesh, PartitionSpec())

    @with_callers_settings
    def run(start: int) -> tuple[slice, Tree]:
        rows = np.minimum(np.arange(start, start + size), total - 1)
        with jax.set_mesh(mesh):
            on_host = jax.tree.map(lambda x: x[rows], per_series)
            chunk = _place(on_host, mesh, PartitionSpec(_AXIS))
            results = run_specialised(run_chunk, function, shared, chunk, schedule.vectorised, mesh)
        count = min(size, total - start)
        return slice(start, start + count), jax.tree.map(lambda x: np.array(x)[:count], results)

    workers = 1 if mesh is not None or schedule.vectorised else _count_cores()
    with _progress(total, schedule.progress) as update:
        for rows, results in _in_order(run, range(0, total, size), workers):
            update(rows.stop - rows.start)
            yield rows, results


def map_series(
    function: Callable[..., Tree],
    shared: tuple[PyTree, ...],
    per_series: tuple[PyTree, ...],
    schedule: Schedule,
) -> Tree:
    """Collect the results of `in_chunks` for a whole batch."""
    total = len(jax.tree.leaves(per_series)[0])
    whole = None
    for rows, part in in_chunks(function, shared, per_series, schedule):
        whole = store(whole, rows, part, total)
    return cast(Tree, whole)


def run_chunk(
    function: Callable[..., Tree],
    shared: tuple[PyTree, ...],
    chunk: tuple[PyTree, ...],
    vectorised: bool,
    mesh: Mesh | None,
) -> Tree:
    """Map `function` over the series of one chunk, within a compiled program."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_one_device(arrays: PyTree, chunk: PyTree) -> Tree:
        def of_series(arguments: tuple[PyTree, ...]) -> Tree:
            return function(*eqx.combine(arrays, rest), *arguments)

        results = jax.vmap(of_series)(chunk) if vectorised else map_rows(of_series, chunk)
        return results if mesh is None else jax.lax.all_gather(results, _AXIS, tiled=True)

    if mesh is None:
        return on_one_device(arrays, chunk)
    whole = PartitionSpec()
    split = PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(arrays, chunk)


def _flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """Check the user's mesh, and return one that has the same devices along a single axis."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return Mesh(mesh.devices.reshape(-1), (_AXIS,))


def _place(tree: Tree, mesh: Mesh | None, spec: PartitionSpec) -> Tree:
    """Put host arrays on a mesh. Every process must hold the whole of each array."""
    if mesh is None:
        return tree

    def place(x: Array) -> Array:
        if not eqx.is_array(x):
            return x
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            bits = place(jax.random.key_data(x))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(x))
        # Passing through NumPy would make a weak type strong, and so change the precision.
        if getattr(x, "weak_type", False):
            return x
        host = np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(place, tree)


def _count_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def _progress(total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each number of finished series, which shows the progress.

    If `show` is None, the progress appears only on a terminal or in a notebook.
    """
    is_shown = is_watched() if show is None else show and sys.stderr is not None
    if not is_shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        yield _text_counter(total)
        return
    with tqdm(total=total, unit="series", delay=0 if show else _BAR_DELAY_SECONDS) as bar:
        yield bar.update


def _text_counter(total: int) -> Callable[[int], None]:
    """Return a stand-in for tqdm's bar, which rewrites one line of text."""
    done = 0

    def update(finished: int) -> None:
        nonlocal done
        done += finished
        print(f"\r{done}/{total} series", end="\n" if done == total else "", file=sys.stderr)

    return update


def _in_order(run: Callable[[int], Tree], starts: range, workers: int) -> Iterator[Tree]:
    """Yield `run(start)` for each start in order, while threads work on the later ones."""
    # The first chunk runs alone, so that the program is compiled once.
    yield run(starts[0])
    if workers == 1:
        yield from map(run, starts[1:])
        return
    pool = futures.ThreadPoolExecutor(workers)
    pending: deque[futures.Future[Tree]] = deque()
    try:
        for start in starts[1:]:
            pending.append(pool.submit(run, start))
            if len(pending) > _CHUNKS_AHEAD * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def store(whole: Tree | None, rows: slice, part: Tree, total: int) -> Tree:
    """Write a chunk's results into those of the whole batch, and return the latter.

    Pass None for `whole` with the first chunk. Rows that are not yet written hold NaN or 0.
    """

    def blank(x: np.ndarray) -> np.ndarray:
        return np.full((total, *x.shape[1:]), np.nan if x.dtype.kind == "f" else 0, x.dtype)

    def write(target: np.ndarray, values: np.ndarray) -> None:
        target[rows] = values

    if whole is None:
        whole = jax.tree.map(blank, part)
    jax.tree.map(write, whole, part)
    return whole
