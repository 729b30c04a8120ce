"""Assemble the distribution of a component's first state.

Each state starts diffuse, from its stationary distribution, or from a prior that the user gave.
`diffuse=` overrides a prior, and a prior overrides the default of the component's block.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, PyTree

from .._base.linalg import matmul, sandwich, symmetric
from .._components.component import Block, Stationary
from .._components.keywords import Flags
from .._inputs.matrices import matrix_over_time
from .._jax.trees import Tensor
from .blocks import as_array, block_diagonal, join, module_for
from .leaves import Stateful
from .stationary import stationary_covariance


class StateEquation(NamedTuple):
    """The matrices of alpha[t+1] = c + T alpha[t] + R eta[t], each with a leading time axis.

    Attributes:
        pattern: T where it is constant and known before tracing, and NaN elsewhere.
    """

    T: Tensor
    R: Tensor
    Q: Tensor
    c: Tensor
    pattern: np.ndarray


class InitialState(NamedTuple):
    """The distribution of the first state.

    Attributes:
        a1: Its mean.
        P1: Its covariance, which is 0 for diffuse states.
        diffuse: Which states are diffuse.
        profiled: Which diffuse states are maximised out of the likelihood, not integrated out.
    """

    a1: Tensor
    P1: Tensor
    diffuse: Bool[np.ndarray, " m"]
    profiled: Bool[np.ndarray, " m"]


def assemble_initial_state(
    parts: Sequence[Stateful],
    blocks: Sequence[Block],
    sizes: Sequence[int],
    equation: StateEquation,
    dtype: np.dtype,
) -> InitialState:
    """Return the distribution of a component's first state.

    `parts`, `blocks` and `sizes` have an entry for each set of states: the component with the
    values of that set, its block, and its number of states.
    """
    component = parts[0]
    title = type(component).__name__
    prior = component._prior_covariance()
    asks_stationary = isinstance(prior, Stationary)
    has_covariance = prior is not None and not asks_stationary

    def flag_states(flags: Sequence[Flags], field: str) -> np.ndarray:
        return np.asarray(_join_sets(flags, sizes, f"{title}'s {field}", bool, matrix=False))

    stationary = flag_states([b.stationary or asks_stationary for b in blocks], "stationary")
    if has_covariance:
        stationary = np.zeros_like(stationary)
    if component.diffuse is None:
        diffuse = ~stationary & (prior is None)
    else:
        diffuse = flag_states([component.diffuse] * len(sizes), "diffuse")
    stationary = stationary & ~diffuse

    means = [0 if part.a1 is None else part.a1 for part in parts]
    a1 = _join_sets(means, sizes, f"{title}'s a1", dtype, matrix=False)
    m = sum(sizes)
    P1: Tensor = np.zeros((m, m), dtype)
    if stationary.any():
        # The moments are those of the state equation at the first time point.
        select = np.eye(m, dtype=dtype)[stationary]
        T = sandwich(select, equation.T[0])
        W = sandwich(matmul(select, equation.R[0]), equation.Q[0])
        is_white_noise = not equation.pattern[0][np.ix_(stationary, stationary)].any()
        covariance = W if is_white_noise else stationary_covariance(T, W)
        if component.a1 is None and blocks[0].c is not None:
            identity = np.eye(len(select), dtype=dtype)
            mean = jnp.linalg.solve(identity - T, matmul(select, equation.c[0]))
            a1 = matmul(select.T, mean)
        P1 = sandwich(select.T, covariance)
    elif has_covariance:
        priors = [part._prior_covariance() for part in parts]
        P1 = _join_sets(priors, sizes, f"{title}'s P1", dtype, matrix=True)
        P1 = jnp.where(diffuse[:, None] | diffuse[None, :], 0, symmetric(jnp.asarray(P1)))
    return InitialState(
        a1=a1, P1=P1, diffuse=diffuse, profiled=diffuse & component._profiled_states(m)
    )


def _join_sets(
    values: Sequence[PyTree], sizes: Sequence[int], title: str, dtype: DTypeLike, *, matrix: bool
) -> Tensor:
    """Join one value for each set of states into a vector, or a matrix, over all states.

    A value is a number, an array for the states of its set, or an array for those of all sets.
    """
    total = sum(sizes)
    most_axes = 2 if matrix else 1
    arrays = []
    for value, m in zip(values, sizes, strict=True):
        array = as_array(value, dtype)
        size = total if array.shape[:1] == (total,) else m
        if array.shape != (size,) * array.ndim or array.ndim > most_axes:
            in_all = f" a series, {total} in all" if total > m else ""
            raise ValueError(
                f"{title} has shape {array.shape}, but there are {m} states{in_all}. "
                "Give a number or match that size."
            )
        if array.ndim < 2:
            array = module_for([array]).broadcast_to(array, (size,))
        # The joining functions expect a time axis. As for Q, a vector stands for a diagonal.
        arrays.append(matrix_over_time("Q", array) if matrix else array[None])
        if size == total:
            break
    joined = block_diagonal(arrays) if matrix else join(arrays, 1)
    return joined[0]
