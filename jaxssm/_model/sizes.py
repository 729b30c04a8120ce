"""Count the states of a bound model without assembling it, and refuse a model with too many."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._base.flattening import shapes_of
from .._base.limits import MOST_STATES, check_limit
from .._components.component import BlockSizes, Component, block_sizes
from .._components.matrices import matrix_sizes
from .._jax.memory import reserve
from .._jax.trees import Tensor
from .forms import ByMatrices, Form
from .leaves import Stateful, owners

# About so many m x m matrices are held at once: those of the system, and the filter's covariance.
_SQUARE_MATRICES = 8


class ModelSizes(NamedTuple):
    """The sizes of the system that a Kalman filter runs on.

    Attributes:
        n: The number of time points.
        p: The number of series.
        m: The number of states.
        k: The number of disturbances.
        diffuse: How many of the states start diffuse.
        largest: The part that has the most states, for messages.
        dtype: The precision of the data.
        filters: How many such systems are held at once. A panel has one for each member.
    """

    n: int
    p: int
    m: int
    k: int
    diffuse: int
    largest: Stateful
    dtype: np.dtype
    filters: int = 1

    def reserve(self, numbers: int, verb: str, remedy: str) -> None:
        """Raise `MemoryError` if the device cannot hold so many numbers for each filter."""
        series = self.filters * self.p
        call = f"With n = {self.n} time points, {series} series and {self.m} states, {verb}"
        reserve(self.filters * numbers, self.dtype, call, remedy)


def measure(model: Form, y: Tensor, *, by_member: bool = False) -> ModelSizes:
    """Return the sizes of a bound model without unknowns, or those of each member of a panel.

    All series of a component are taken to have as many states as its first.
    """
    p = 1 if y.ndim == 1 else y.shape[1]
    parts: list[Stateful] = []
    states = []
    disturbances = 0
    diffuse = 0
    for part, _, series in owners(model, p):
        if not isinstance(part, Component | ByMatrices):
            continue
        block = _sizes_of_part(part, len(series))
        sets = 1 if by_member else part._state_set_count(len(series))
        parts.append(part)
        states.append(sets * block.states)
        disturbances += sets * block.disturbances
        diffuse += sets * count_diffuse(part, block)
    return ModelSizes(
        n=len(y),
        p=1 if by_member else p,
        m=sum(states),
        k=disturbances,
        diffuse=diffuse,
        largest=parts[states.index(max(states))],
        dtype=np.dtype(jax.dtypes.canonicalize_dtype(y.dtype)),
        filters=p if by_member else 1,
    )


def check_states(sizes: ModelSizes, verb: str) -> None:
    """Raise `MemoryError` if a system has too many states for its matrices to be assembled."""
    largest = sizes.largest
    remedy = f"Most states come from {type(largest).__name__}, by its {largest._sized_by}."
    if sizes.p > 1:
        remedy += f" They are those of all {sizes.p} series of y: for separate fits, use fit_many."
    check_limit(sizes.m, MOST_STATES, f"The number of states in {verb}", remedy)
    sizes.reserve(_SQUARE_MATRICES * sizes.m**2, verb, remedy)


def count_diffuse(part: Stateful, block: BlockSizes) -> int:
    """Count the diffuse states in one set of a part's states."""
    if isinstance(part.diffuse, tuple):
        # The flags may run over all the sets.
        return sum(part.diffuse[: block.states])
    if part.diffuse is not None:
        return block.states if part.diffuse else 0
    return block.states - block.stationary if part._prior_covariance() is None else 0


def _sizes_of_part(part: Stateful, width: int) -> BlockSizes:
    if isinstance(part, ByMatrices):
        sizes = matrix_sizes(part)
        return BlockSizes(states=sizes["m"], disturbances=sizes["k"])
    if type(part).__module__.startswith("jaxssm."):
        return block_sizes(part, width)
    leaves, tree = jax.tree.flatten(part)
    return _sizes_of_component(tree, shapes_of(leaves), width)


@functools.lru_cache(maxsize=256)
def _sizes_of_component(
    tree: jax.tree_util.PyTreeDef, shapes: tuple[object, ...], width: int
) -> BlockSizes:
    """Return the sizes of a user's component by its structure, so that it is traced only once."""
    zeros = [
        np.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x for x in shapes
    ]
    # The zeros are float32, whatever the precision of the block's constants.
    with jax.numpy_dtype_promotion("standard"):
        return block_sizes(jax.tree.unflatten(tree, zeros), width)
