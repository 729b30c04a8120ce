"""Assemble the blocks of components, over all their series, into one system."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal_matrix, first_reach, matmul, sandwich, symmetric
from .._base.system import Structure, System
from .._components.component import Block, Component, Flags, Stationary, for_series
from .._components.matrices import matrix_block
from .._inputs.matrices import timed
from .._jax.trees import Tensor
from .._unknowns.free import PerSeries
from .blocks import along_diagonal, as_array, block_diagonal, join, module_for
from .disturbances import disturbances
from .leaves import Stateful
from .separable import FEWEST_MEMBERS, is_separable, member_of
from .stationary import stationary_covariance

# The names of one set of states. One that starts with a dot follows the component's name, and
# an integer is a column of regressors.
StateNames: TypeAlias = tuple[str | int, ...]


class Piece(NamedTuple):
    """Some states of a system. Matrices have a time axis, and stay NumPy while constant.

    Attributes:
        variances: The diagonal of Q, if that is all of it.
        names: For each set of states, their names.
    """

    Z: Tensor
    T: Tensor
    R: Tensor
    Q: Tensor
    c: Tensor
    a1: Tensor | None
    P1: Tensor | None
    variances: Tensor | None
    pattern: np.ndarray
    diffuse: tuple[bool, ...]
    profiled: tuple[bool, ...]
    disturbed: np.ndarray
    independent: bool
    names: tuple[StateNames, ...]


def _matrices(block: Block, title: str, dtype: np.dtype) -> tuple[Tensor, ...]:
    """Z, T, R, c and the pattern of T."""
    Z, T = (timed(field, as_array(getattr(block, field), dtype)) for field in "ZT")
    m = T.shape[2]
    R = timed("R", as_array(np.eye(m) if block.R is None else block.R, dtype))
    c = timed("c", as_array(0 if block.c is None else block.c, dtype))
    if (T.shape[1], Z.shape[2], R.shape[1]) != (m,) * 3 or c.shape[1] not in (1, m):
        shapes = {name: x.shape[1:] for name, x in zip("ZTRc", (Z, T, R, c), strict=True)}
        raise ValueError(f"The matrices of {title} disagree on the number of states: {shapes}.")
    pattern = block.pattern
    if pattern is None:
        pattern = T[0] if isinstance(T, np.ndarray) and len(T) == 1 else np.full((m, m), np.nan)
    return Z, T, R, module_for([c]).broadcast_to(c, (len(c), m)), np.asarray(pattern, float)[None]


def _over_states(
    values: Sequence[PyTree], ms: list[int], what: str, dtype: DTypeLike, square: bool
) -> Tensor:
    """A vector or matrix for all states, from a number, one for a set, or one for all."""
    total, parts = sum(ms), []
    for value, m in zip(values, ms, strict=True):
        value = as_array(value, dtype)
        size = total if value.shape[:1] == (total,) else m
        if value.shape != (size,) * value.ndim or value.ndim > 1 + square:
            raise ValueError(
                f"{what} has shape {value.shape}, but there are {m} states"
                f"{f' a series, {total} in all' * (total > m)}. Give a number or match that size."
            )
        if value.ndim < 2:
            value = module_for([value]).broadcast_to(value, (size,))
        parts.append(timed("Q", value) if square else value[None])
        if size == total:
            break
    return (block_diagonal(parts) if square else join(parts, 1))[0]


def _start(parts: Sequence[Stateful], blocks: list[Block], piece: Piece, dtype: np.dtype) -> Piece:
    """Add the distribution of the first state."""
    first, ms = parts[0], [len(names) for names in piece.names]
    title, prior = type(first).__name__, first._prior()

    def per_state(values: Sequence[Flags], what: str) -> np.ndarray:
        return np.asarray(_over_states(values, ms, f"{title}'s {what}", bool, False))

    steady = per_state(
        [b.stationary or isinstance(prior, Stationary) for b in blocks], "stationary"
    )
    if prior is not None and not isinstance(prior, Stationary):
        steady = np.zeros_like(steady)
    diffuse = ~steady & (prior is None)
    if first.diffuse is not None:
        diffuse = per_state([first.diffuse] * len(ms), "diffuse")
    steady = steady & ~diffuse
    means = [0 if part.a1 is None else part.a1 for part in parts]
    a1 = _over_states(means, ms, f"{title}'s a1", dtype, False)
    P1: Tensor = np.zeros((sum(ms),) * 2, dtype)
    if steady.any():
        E = np.eye(sum(ms), dtype=dtype)[steady]
        T, P1 = sandwich(E, piece.T[0]), sandwich(matmul(E, piece.R[0]), piece.Q[0])
        if piece.pattern[0][np.ix_(steady, steady)].any():
            P1 = stationary_covariance(T, P1)
        if first.a1 is None and blocks[0].c is not None:
            mean = jnp.linalg.solve(np.eye(len(E), dtype=dtype) - T, matmul(E, piece.c[0]))
            a1 = matmul(E.T, mean)
        P1 = sandwich(E.T, P1)
    elif prior is not None and not isinstance(prior, Stationary):
        P1 = _over_states([part._prior() for part in parts], ms, f"{title}'s P1", dtype, True)
        P1 = jnp.where(diffuse[:, None] | diffuse[None, :], 0, symmetric(jnp.asarray(P1)))
    profiled = diffuse & first._profiled(len(diffuse))
    return piece._replace(
        a1=a1[None], P1=P1[None], diffuse=tuple(diffuse.tolist()), profiled=tuple(profiled.tolist())
    )


def expand(component: Stateful, series: Sequence[int], y: Float[Array, "n p"]) -> Piece:
    """The states of one component, which loads on these series of y."""
    width, (n, p) = len(series), y.shape
    if (
        isinstance(component, Component)
        and width >= FEWEST_MEMBERS
        and is_separable(component, width)
    ):
        piece = _all_at_once(component, width, n, y.dtype)
    else:
        piece = _one_by_one(component, width, n, y.dtype)
    Z, count = piece.Z, piece.Z.shape[1]
    rows = np.full(p, count)
    rows[list(series)] = np.arange(width) % count
    if not np.array_equal(rows, np.arange(count)):
        Z = module_for([Z]).pad(Z, ((0, 0), (0, 1), (0, 0)))[:, rows]
    return piece._replace(Z=Z)


def _all_at_once(component: Component, width: int, n: int, dtype: np.dtype) -> Piece:
    """`_one_by_one` for a separable component, by `vmap`."""
    fields, pieces = Piece._fields[: Piece._fields.index("pattern")], []

    def traced(i: Array) -> list[PyTree]:
        pieces.append(piece := _one_by_one(member_of(component, i, width), 1, n, dtype))
        return [x if isinstance(x, jax.Array) else None for x in piece[: len(fields)]]

    found, sets = jax.vmap(traced)(jnp.arange(width)), component._copies(width)
    one, arrays = pieces[0], dict[str, PyTree]()
    for field, each, known in zip((*fields, "pattern"), (*found, None), one, strict=False):
        stacked: PyTree = np.stack([known] * width) if isinstance(known, np.ndarray) else each
        if field == "Z" and sets == 1:
            arrays[field] = stacked[:, :, 0].swapaxes(0, 1)
        else:
            arrays[field] = None if stacked is None else along_diagonal(stacked[:sets])
    return one._replace(
        **arrays,
        diffuse=one.diffuse * sets,
        profiled=one.profiled * sets,
        disturbed=np.tile(one.disturbed, sets),
        names=one.names * sets,
    )


def _one_by_one(component: Stateful, width: int, n: int, dtype: np.dtype) -> Piece:
    """The states of a component. Z has a row for each of its own series, or one for all."""
    title, sets = type(component).__name__, component._copies(width)
    nodes = jax.tree.leaves(component, is_leaf=lambda x: isinstance(x, PerSeries))
    parts: Sequence[Stateful]
    if isinstance(component, Component) and any(isinstance(node, PerSeries) for node in nodes):
        parts = own = [for_series(component, i, width) for i in range(width)]
        blocks = [part.block() for part in own]
    else:
        block = component.block() if isinstance(component, Component) else matrix_block(component)
        parts, blocks = [component] * sets, [block] * sets
    Zs, *others = zip(*(_matrices(block, title, dtype) for block in blocks), strict=True)
    Z = block_diagonal(Zs) if sets > 1 else join(Zs, 1)
    if Z.shape[1] not in (1, width):
        raise ValueError(
            f"{title}'s Z has {Z.shape[1]} rows, but it loads on {width} series. Give it one row "
            "a series, or pass a y with that many columns."
        )
    parts, blocks = parts[:sets], blocks[:sets]
    Ts, Rs, cs, patterns = (x[:sets] for x in others)
    R = block_diagonal(Rs)
    Q, variances = disturbances(component, blocks, [x.shape[2] for x in Rs], n, dtype)
    reached = np.asarray(
        np.any(R != 0, axis=0) if isinstance(R, np.ndarray) else np.ones(R.shape[1:], bool)
    )
    names = tuple(_names(b, T.shape[1], title) for b, T in zip(blocks, Ts, strict=True))
    piece = Piece(
        *(Z, block_diagonal(Ts), R, symmetric(jnp.asarray(Q)), join(cs, 1), None, None, variances),
        pattern=np.asarray(block_diagonal(patterns)),
        diffuse=(),
        profiled=(),
        disturbed=reached.sum(axis=1) > 0,
        independent=variances is not None and bool(np.all(reached.sum(axis=0) <= 1)),
        names=names,
    )
    return _start(parts, blocks, piece, dtype)


def _names(block: Block, m: int, title: str) -> StateNames:
    if block.state_names is None:
        return tuple(f".{i + 1}" for i in range(m)) if m > 1 else (".",)
    if len(block.state_names) != m:
        raise ValueError(f"{title} has {m} states, but {len(block.state_names)} state_names.")
    return tuple(block.state_names)


def combine(pieces: Sequence[Piece], H: Array, d: Array) -> System:
    """The system whose states are those of all the pieces."""

    def gather(field: str) -> list[PyTree]:
        return [getattr(piece, field) for piece in pieces]

    T, R, Q, P1 = (jnp.asarray(block_diagonal(gather(f))) for f in ("T", "R", "Q", "P1"))
    structure = Structure(
        diffuse=sum(gather("diffuse"), ()),
        pattern=block_diagonal(gather("pattern")).tobytes(),
        disturbed=tuple(np.flatnonzero(np.concatenate(gather("disturbed"))).tolist()),
        independent=all(gather("independent")),
        independent_eta=all(v is not None for v in gather("variances")),
        profiled=tuple(np.flatnonzero(sum(gather("profiled"), ())).tolist()),
    )
    if structure.independent:
        W = diagonal_matrix(jnp.sum(R**2 * join(gather("variances"), 1)[:, None], axis=2))
    else:
        W = symmetric(sandwich(R, Q))
    Z, c, a1 = (jnp.asarray(join(gather(field), -1)) for field in ("Z", "c", "a1"))
    reach = jnp.asarray(join([first_reach(piece.Z, piece.T) for piece in pieces], 1))
    return System(Z, T, R, Q, W, H, c, d, a1[0], P1[0], reach, structure)
