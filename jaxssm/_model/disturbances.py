"""The covariance of a component's disturbances, from the variances that its blocks give."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal_matrix
from .._components.component import Block
from .._components.variances import as_covariance, has_time_axis, over_time
from .._inputs.matrices import timed
from .._jax.trees import Tensor
from .._unknowns.free import Value
from .blocks import as_array, block_diagonal, join
from .leaves import Stateful


class Disturbances(NamedTuple):
    """Q, and its diagonal if that is all of it. They are ordered series by series."""

    Q: Float[Tensor, "#n k k"]
    variances: Float[Tensor, "#n k"] | None


def disturbances(
    component: Stateful, blocks: Sequence[Block], ks: Sequence[int], n: int, dtype: np.dtype
) -> Disturbances:
    """Those of a component whose sets of states have so many disturbances each."""
    sets, title, given = len(blocks), type(component).__name__, blocks[0].variance
    listed = isinstance(given, tuple)
    if isinstance(given, tuple) and any(len(given) != k for k in ks):
        raise ValueError(f"{title} has {len(given)} variances for {ks[0]} disturbances.")
    by_state = component._variance_by_state and sets == 1 and not listed
    sizes = (sets, ks[0]) if by_state else (sets,)

    def read(value: Value) -> Tensor:
        array = jnp.asarray(value, dtype)
        varies = has_time_axis(array.shape, sizes)
        whole = over_time(array if varies else array[None])
        forms = [(1, 1), *((size, each) for size in sizes for each in (1, size))]
        if whole.shape[1:] not in forms or (varies and len(array) not in (n, array.ndim == 3)):
            raise ValueError(
                f"{title}'s variance has shape {array.shape}, but the component has {sets} set(s) "
                "of states. Give a number, one value a series, or a covariance across them, or "
                "one of those for each time point."
            )
        return whole

    groups = [
        list(map(read, b.variance if isinstance(b.variance, tuple) else [b.variance]))
        for b in blocks
    ]
    if by_state and (first := groups[0][0]).shape[1] > 1:
        return Disturbances(first, None) if first.shape[2] > 1 else _independent(first[..., 0])
    if any(v.shape[2] > 1 for v in groups[0]):
        if len(set(ks)) > 1:
            raise ValueError(f"{title} needs equally many states a series to correlate them.")
        across = join([as_covariance(v, sets)[:, :, None] for v in groups[0]], 2)
        Q = across[..., None] * _within(blocks[0], ks[0], dtype)[:, None, :, None, :]
        return Disturbances(Q.reshape(-1, sets * ks[0], sets * ks[0]), None)
    each = [
        _of_set(group, i, k, dtype) for i, (group, k) in enumerate(zip(groups, ks, strict=True))
    ]
    if blocks[0].Q is None:
        return _independent(join(each, 1))
    Q = block_diagonal(
        [v[:, None] * _within(b, k, dtype) for v, b, k in zip(each, blocks, ks, strict=True)]
    )
    return Disturbances(Q, Q[:, 0] if Q.shape[1] == 1 else None)


def _independent(variances: Float[Tensor, "#n k"]) -> Disturbances:
    return Disturbances(diagonal_matrix(jnp.asarray(variances)), variances)


def _of_set(group: Sequence[Tensor], i: int, k: int, dtype: np.dtype) -> Float[Array, "#n k"]:
    """The variances of one set of states."""
    own = join([v[:, i % v.shape[1]] for v in group] or [np.zeros((1, 0), dtype)], 1)
    return jnp.broadcast_to(own, (len(own), k))


def _within(block: Block, k: int, dtype: np.dtype) -> Tensor:
    return timed("Q", as_array(np.eye(k) if block.Q is None else block.Q, dtype))
