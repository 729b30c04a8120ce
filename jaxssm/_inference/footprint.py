"""Estimate the memory that a call needs, and refuse one that cannot fit before it is traced."""

from typing import Literal, NamedTuple

from .._jax.trees import Key
from .._model.assembly import AssembledModel
from .._model.sizes import ModelSizes, check_states
from .requests import Request

# Covariances of more numbers than this are worth a second pass of the filter to avoid.
_MOST_STORED = 2**22
# Intervals from simulated signals hold about so many arrays of that size at once.
_ARRAYS_PER_SIGNAL = 4


class Storage(NamedTuple):
    """What a call stores, besides the matrices of its model.

    Attributes:
        filter: What it needs of the Kalman filter. For `"likelihood"` and `"gains"` the filter
            stores the same, but an engine may find a likelihood without the filter.
        remedy: What the user can do if the covariances do not fit.
        paths: How many draws of the states, disturbances and observations it stores.
        signals: How many draws of the signal it stores, times the time points of each.
        responses: For how many steps it stores the response to every shock.
    """

    filter: Literal["nothing", "likelihood", "gains", "covariances"] = "gains"
    remedy: str = "Use fewer states or a shorter series."
    paths: int = 0
    signals: int = 0
    responses: int = 0


def prediction_storage(request: Request, key: Key, rows: int) -> Storage:
    """Return what predicting so many time points stores. With a key, it draws their signals."""
    draws = 0 if key is None else request.method.draws or request.simulations
    return Storage(signals=draws * rows)


def check_footprint(verb: str, sizes: ModelSizes, storage: Storage) -> None:
    """Raise `MemoryError`, with the argument to change, if a call cannot fit in memory.

    Each kind of array is judged alone, so that no call which could run is refused.
    """
    n = sizes.n
    p = sizes.p
    m = sizes.m
    check_states(sizes, verb)
    if storage.filter == "covariances":
        sizes.reserve(_count_covariances(n, p, m, sizes.diffuse), verb, storage.remedy)
    if storage.filter != "nothing":
        remedy = "Use fewer states, series or time points. Those of y count, and any steps ahead."
        sizes.reserve(n * p * (m + 3 * (sizes.diffuse + 1)), verb, remedy)
    if storage.paths:
        remedy = (
            "Take fewer draws or a smaller n, or pass keep= to sample to store only what you need "
            "of each draw."
        )
        sizes.reserve(storage.paths * n * (m + sizes.k + 3 * p), verb, remedy)
    if storage.signals:
        remedy = "Its intervals are simulated, so use fewer draws or predict fewer steps."
        sizes.reserve(_ARRAYS_PER_SIGNAL * storage.signals * p, verb, remedy)
    if storage.responses:
        sizes.reserve(storage.responses * sizes.k * (m + p), verb, "Use fewer steps.")


def _count_covariances(n: int, p: int, m: int, diffuse: int) -> int:
    """Count the numbers that are stored if every time point keeps its covariances."""
    return n * (4 * m * (m + diffuse) + 3 * p * p)


def _covariances(assembled: AssembledModel) -> int:
    n, p = assembled.y.shape
    system = assembled.system
    return _count_covariances(n, p, len(system.a1), sum(system.structure.diffuse))


def is_large(assembled: AssembledModel) -> bool:
    """Return whether a covariance for every time point would take much memory."""
    return assembled.system.unpadded is None and _covariances(assembled) > _MOST_STORED


def peak_bytes(assembled: AssembledModel, draws: int) -> int:
    """Estimate the most memory that any verb takes. Only the shapes of the model are used."""
    n, p = assembled.y.shape
    m = len(assembled.system.a1)
    return (_covariances(assembled) + 2 * draws * n * (m + p)) * assembled.y.dtype.itemsize
