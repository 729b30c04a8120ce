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
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._jax.control import map_rows
from .._jax.memory import capacity
from .._jax.programs import jit
from .._jax.trees import Tree

_AXIS = "series"
_ON_A_CPU, _MOST_VECTORISED = 16, 512


# A function of what all series share, and of what belongs to one.
PerItem: TypeAlias = Callable[[PyTree, PyTree], PyTree]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a batch is run.

    Attributes:
        size: The number of series in a chunk on each device, if the user chose it.
        footprint: Finds roughly how many bytes the work on one series takes.
    """

    size: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = None
    footprint: Callable[[], int] = lambda: 1

    @property
    def vectorised(self) -> bool:
        """Whether the devices are accelerators."""
        device = jax.devices()[0] if self.mesh is None else self.mesh.devices.flat[0]
        return device.platform != "cpu"

    def chunk(self, total: int) -> int:
        """The number of series in a chunk of this batch, over all devices.

        On an accelerator it is a power of two for each, so that few programs are compiled.
        """
        devices = 1 if self.mesh is None else self.mesh.size
        if self.size or not self.vectorised:
            return (self.size or _ON_A_CPU) * devices
        needed = 2 ** math.ceil(math.log2(-(-total // devices)))
        room = max(min(capacity() / 2 / self.footprint(), _MOST_VECTORISED), 1)
        return min(needed, 2 ** math.floor(math.log2(room))) * devices


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The devices of a mesh along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return None if mesh is None else Mesh(mesh.devices.reshape(-1), (_AXIS,))


@jit
def run_chunk(
    function: PerItem, shared: PyTree, chunk: PyTree, vectorised: bool, mesh: Mesh | None
) -> PyTree:
    """`function(shared, item)` for each item of a chunk."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(arrays: PyTree, chunk: PyTree) -> PyTree:
        def one(item: PyTree) -> PyTree:
            return function(eqx.combine(arrays, rest), item)

        results = jax.vmap(one)(chunk) if vectorised else map_rows(one, chunk)
        return results if mesh is None else jax.lax.all_gather(results, _AXIS, tiled=True)

    if mesh is None:
        return local(arrays, chunk)
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(arrays, chunk)


def _place(tree: Tree, mesh: Mesh | None, spec: PartitionSpec) -> Tree:
    """Host arrays, which every process holds whole, on a mesh."""
    if mesh is None:
        return tree

    def place(x: Array) -> Array:
        if not eqx.is_array(x):
            return x
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        if getattr(x, "weak_type", False):
            return x
        host = np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))
        return jax.make_array_from_callback(host.shape, NamedSharding(mesh, spec), host.__getitem__)

    return jax.tree.map(place, tree)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _progress(total: int, show: bool | None) -> Iterator[Callable[[int], object]]:
    """A bar on a terminal, after the first two seconds."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        done = [0]

        def count(more: int) -> None:
            done[0] += more
            print(f"\r{done[0]}/{total} series", end="\n" * (done[0] == total), file=sys.stderr)

        yield count
        return
    with tqdm(total=total, unit="series", delay=0 if show else 2) as bar:
        yield bar.update


def in_chunks(
    function: PerItem, shared: PyTree, batch: PyTree, schedule: Schedule
) -> Generator[tuple[slice, PyTree], None, None]:
    """Each chunk's rows and its results as NumPy arrays, in order.

    The last chunk is filled up with copies of its last item, so all have one shape.
    """
    total, mesh = len(jax.tree.leaves(batch)[0]), schedule.mesh
    size, shared = schedule.chunk(total), _place(shared, mesh, PartitionSpec())
    # These settings are local to a thread, so the workers must be told of them.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(start: int) -> tuple[slice, PyTree]:
        rows = np.minimum(np.arange(start, start + size), total - 1)
        with jax.enable_x64(x64), jax.default_device(device), jax.set_mesh(mesh):
            chunk = _place(jax.tree.map(lambda x: x[rows], batch), mesh, PartitionSpec(_AXIS))
            results = run_chunk(function, shared, chunk, schedule.vectorised, mesh)
        count = min(size, total - start)
        return slice(start, start + count), jax.tree.map(lambda x: np.array(x)[:count], results)

    workers = 1 if mesh is not None or schedule.vectorised else _cores()
    with _progress(total, schedule.progress) as update:
        for rows, results in _in_order(run, range(0, total, size), workers):
            update(rows.stop - rows.start)
            yield rows, results


def _in_order(run: Callable[[int], Tree], starts: range, workers: int) -> Iterator[Tree]:
    # The first chunk runs alone, so that the program is compiled once.
    yield run(starts[0])
    if workers == 1:
        yield from map(run, starts[1:])
        return
    pool, waiting = futures.ThreadPoolExecutor(workers), deque[futures.Future]()
    try:
        for start in starts[1:]:
            waiting.append(pool.submit(run, start))
            if len(waiting) > 64 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def store(whole: Tree | None, rows: slice, part: Tree, total: int) -> Tree:
    """Write a chunk's results among all. Rows not yet written are NaN or 0."""
    if whole is None:

        def blank(x: np.ndarray) -> np.ndarray:
            return np.full((total, *x.shape[1:]), np.nan if x.dtype.kind == "f" else 0, x.dtype)

        whole = jax.tree.map(blank, part)
    jax.tree.map(lambda every, some: every.__setitem__(rows, some), whole, part)
    return whole


def gather(function: PerItem, shared: PyTree, batch: PyTree, schedule: Schedule) -> PyTree:
    """The results for a whole batch."""
    whole, total = None, len(jax.tree.leaves(batch)[0])
    for rows, part in in_chunks(function, shared, batch, schedule):
        whole = store(whole, rows, part, total)
    return whole
