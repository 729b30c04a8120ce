"""Assemble Q, the covariance of a component's disturbances, from the variances of its blocks.

A component has one block for each set of states. Here every variance has three axes: (time, 1, 1)
for a number, (time, i, 1) for a vector and (time, i, i) for a covariance, where i runs over the
sets. With one set and `_variance_by_state`, it may run over the disturbances instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal_matrix
from .._components.component import Block
from .._components.variances import as_covariance, has_time_axis, to_standard_shape
from .._inputs.matrices import matrix_over_time
from .._jax.trees import Tensor
from .._unknowns.free import Value
from .blocks import as_array, block_diagonal, join
from .leaves import Stateful


class Disturbances(NamedTuple):
    """The covariance of a component's disturbances, which are ordered set by set.

    Attributes:
        Q: The covariance.
        variances: The diagonal of Q if Q is known to be diagonal, and otherwise None.
    """

    Q: Float[Tensor, "#n k k"]
    variances: Float[Tensor, "#n k"] | None


def assemble_disturbances(
    component: Stateful, blocks: Sequence[Block], counts: Sequence[int], n: int, dtype: np.dtype
) -> Disturbances:
    """Return Q for a component whose i-th block has `counts[i]` disturbances."""
    title = type(component).__name__
    sets = len(blocks)
    given = blocks[0].variance
    if isinstance(given, tuple) and any(len(given) != k for k in counts):
        raise ValueError(f"{title} has {len(given)} variances for {counts[0]} disturbances.")
    by_state = component._variance_by_state and sets == 1 and not isinstance(given, tuple)
    sizes = (sets, counts[0]) if by_state else (sets,)

    def with_three_axes(value: Value) -> Tensor:
        array = jnp.asarray(value, dtype)
        varies = has_time_axis(array.shape, sizes)
        variance = to_standard_shape(array if varies else array[None])
        shapes = [(1, 1), *((size, 1) for size in sizes), *((size, size) for size in sizes)]
        # Only with all three axes can a time axis of length 1 be told from a vector.
        lengths = (n, 1) if array.ndim == 3 else (n,)
        if variance.shape[1:] not in shapes or (varies and len(array) not in lengths):
            raise ValueError(
                f"{title}'s variance has shape {array.shape}, but the component has {sets} set(s) "
                "of states. Give a number, one value a series, or a covariance across them, or "
                "one of those for each time point."
            )
        return variance

    by_block = [[with_three_axes(value) for value in _listed_variances(block)] for block in blocks]
    if by_state:
        (variance,) = by_block[0]
        if _is_matrix(variance):
            return Disturbances(Q=variance, variances=None)
        if variance.shape[1] > 1:
            return _diagonal(variance[..., 0])
    if any(map(_is_matrix, by_block[0])):
        if len(set(counts)) > 1:
            raise ValueError(f"{title} needs equally many states a series to correlate them.")
        return _correlated_sets(blocks[0], by_block[0], sets, counts[0], dtype)
    return _independent_sets(blocks, by_block, counts, dtype)


def _listed_variances(block: Block) -> tuple[Value, ...]:
    """Return a block's variances: one for all its disturbances, or one for each."""
    return block.variance if isinstance(block.variance, tuple) else (block.variance,)


def _is_matrix(variance: Tensor) -> bool:
    return variance.shape[2] > 1


def _diagonal(variances: Float[Tensor, "#n k"]) -> Disturbances:
    return Disturbances(Q=diagonal_matrix(jnp.asarray(variances)), variances=variances)


def _correlated_sets(
    block: Block, variances: Sequence[Tensor], sets: int, k: int, dtype: np.dtype
) -> Disturbances:
    """Return Q where each of a block's k disturbances is correlated across the sets."""
    # The axes of Q are (time, set, disturbance, set, disturbance) until it is reshaped.
    across_sets = join([as_covariance(variance, sets)[:, :, None] for variance in variances], 2)
    Q = across_sets[..., None] * _unscaled_Q(block, k, dtype)[:, None, :, None, :]
    return Disturbances(Q=Q.reshape(-1, sets * k, sets * k), variances=None)


def _independent_sets(
    blocks: Sequence[Block],
    by_block: Sequence[Sequence[Tensor]],
    counts: Sequence[int],
    dtype: np.dtype,
) -> Disturbances:
    """Return the block-diagonal Q of sets whose disturbances are independent of each other's."""
    scales = [_variances_of_set(by_block[i], i, k, dtype) for i, k in enumerate(counts)]
    if blocks[0].Q is None:
        return _diagonal(join(scales, 1))
    Q = block_diagonal(
        [
            scale[:, None] * _unscaled_Q(block, k, dtype)
            for scale, block, k in zip(scales, blocks, counts, strict=True)
        ]
    )
    return Disturbances(Q=Q, variances=Q[:, 0] if Q.shape[1] == 1 else None)


def _variances_of_set(
    variances: Sequence[Tensor], i: int, k: int, dtype: np.dtype
) -> Float[Array, "#n k"]:
    """Return the variance of each of the k disturbances of the i-th set."""
    # The remainder makes a single value serve every set.
    columns = [variance[:, i % variance.shape[1]] for variance in variances]
    joined = join(columns or [np.zeros((1, 0), dtype)], 1)
    return jnp.broadcast_to(joined, (len(joined), k))


def _unscaled_Q(block: Block, k: int, dtype: np.dtype) -> Tensor:
    """Return the covariance within one block, before its variance multiplies it."""
    return matrix_over_time("Q", as_array(np.eye(k) if block.Q is None else block.Q, dtype))
