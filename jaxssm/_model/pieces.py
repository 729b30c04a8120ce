"""Assemble the blocks of a model's components into one system.

A component gives a `Block` for one series. `assemble_piece` makes a `Piece` of it, with a set of
states for each of its series or one set for all. `combine_pieces` joins the pieces of all
components.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal_matrix, first_reach, sandwich, symmetric
from .._base.system import Structure, System
from .._components.component import Block, Component, for_series
from .._components.matrices import matrix_block
from .._inputs.matrices import matrix_over_time
from .._jax.trees import Tensor
from .._unknowns.free import PerSeries
from .blocks import as_array, block_diagonal, join, join_stacked, module_for
from .disturbances import assemble_disturbances
from .initial_state import StateEquation, assemble_initial_state
from .leaves import Stateful
from .separable import FEWEST_MEMBERS, is_separable, member_of

# The names of one set of states. A name that starts with a dot is appended to the component's
# name, and an integer stands for the name of that column of regressors.
StateNames: TypeAlias = tuple[str | int, ...]


class Piece(NamedTuple):
    """The part of a system that belongs to one component.

    The arrays from Z to `pattern` have a leading time axis, which for a1, P1 and `pattern` has
    length 1. They are NumPy arrays where they depend on no parameter.

    Attributes:
        variances: The diagonal of Q if Q is known to be diagonal, and otherwise None.
        pattern: T where it is constant and known before tracing, and NaN elsewhere.
        diffuse: Which states start diffuse.
        profiled: Which diffuse states are maximised out of the likelihood, not integrated out.
        disturbed: Which states a disturbance may reach.
        independent: Whether R Q R' is known to be diagonal.
        names: The names of the states of each set.
    """

    Z: Tensor
    T: Tensor
    R: Tensor
    Q: Tensor
    c: Tensor
    a1: Tensor
    P1: Tensor
    variances: Tensor | None
    pattern: np.ndarray
    diffuse: tuple[bool, ...]
    profiled: tuple[bool, ...]
    disturbed: np.ndarray
    independent: bool
    names: tuple[StateNames, ...]


_FIELDS_WITH_TIME_AXIS = ("Z", "T", "R", "Q", "c", "a1", "P1", "variances", "pattern")


class _BlockMatrices(NamedTuple):
    """The matrices of one block, with their defaults filled in and with time axes."""

    Z: Tensor
    T: Tensor
    R: Tensor
    c: Tensor
    pattern: np.ndarray


def assemble_piece(component: Stateful, series: Sequence[int], y: Float[Array, "n p"]) -> Piece:
    """Return the piece of a component that loads on these columns of y."""
    n, p = y.shape
    width = len(series)
    if (
        isinstance(component, Component)
        and width >= FEWEST_MEMBERS
        and is_separable(component, width)
    ):
        piece = _expand_by_vmap(component, width, n, y.dtype)
    else:
        piece = _expand_by_loop(component, width, n, y.dtype)
    return piece._replace(Z=_for_all_series(piece.Z, series, p))


def combine_pieces(pieces: Sequence[Piece], H: Array, d: Array) -> System:
    """Return the system whose states are those of all the pieces, in their order."""

    def gather(field: str) -> list[PyTree]:
        return [getattr(piece, field) for piece in pieces]

    T, R, Q, P1 = (jnp.asarray(block_diagonal(gather(field))) for field in ("T", "R", "Q", "P1"))
    structure = Structure(
        diffuse=sum(gather("diffuse"), ()),
        pattern=block_diagonal(gather("pattern")).tobytes(),
        disturbed=tuple(np.flatnonzero(np.concatenate(gather("disturbed"))).tolist()),
        independent=all(gather("independent")),
        independent_eta=all(piece.variances is not None for piece in pieces),
        profiled=tuple(np.flatnonzero(sum(gather("profiled"), ())).tolist()),
    )
    # W is R Q R'.
    if structure.independent:
        W = diagonal_matrix(jnp.sum(R**2 * join(gather("variances"), 1)[:, None], axis=2))
    else:
        W = symmetric(sandwich(R, Q))
    Z, c, a1 = (jnp.asarray(join(gather(field), -1)) for field in ("Z", "c", "a1"))
    reach = jnp.asarray(join([first_reach(piece.Z, piece.T) for piece in pieces], 1))
    return System(
        Z=Z, T=T, R=R, Q=Q, W=W, H=H, c=c, d=d, a1=a1[0], P1=P1[0], reach=reach, structure=structure
    )


def _for_all_series(Z: Tensor, series: Sequence[int], p: int) -> Tensor:
    """Return a component's Z with a row for each of the p series, and 0 where it does not load.

    The given Z has a row for each of `series`, or one row for all of them.
    """
    count = Z.shape[1]
    # Row `count` is a row of zeros, which is appended below.
    rows = np.full(p, count)
    rows[list(series)] = np.arange(len(series)) % count
    if np.array_equal(rows, np.arange(count)):
        return Z
    return module_for([Z]).pad(Z, ((0, 0), (0, 1), (0, 0)))[:, rows]


def _expand_by_loop(component: Stateful, width: int, n: int, dtype: np.dtype) -> Piece:
    """Return the piece of a component on `width` series, joining their blocks in Python.

    Its Z has a row for each of those series, or one row for all of them.
    """
    title = type(component).__name__
    sets = component._state_set_count(width)
    parts: Sequence[Stateful]
    if isinstance(component, Component) and _differs_by_series(component):
        by_series = [for_series(component, i, width) for i in range(width)]
        parts = by_series
        blocks = [part.block() for part in by_series]
    else:
        block = component.block() if isinstance(component, Component) else matrix_block(component)
        parts = [component] * sets
        blocks = [block] * sets
    matrices = [_read_block(block, title, dtype) for block in blocks]

    loadings = [x.Z for x in matrices]
    Z = block_diagonal(loadings) if sets > 1 else join(loadings, 1)
    if Z.shape[1] not in (1, width):
        raise ValueError(
            f"{title}'s Z has {Z.shape[1]} rows, but it loads on {width} series. Give it one row "
            "a series, or pass a y with that many columns."
        )

    # Series that share one set of states differ only in Z, and take all else from the first.
    parts = parts[:sets]
    blocks = blocks[:sets]
    matrices = matrices[:sets]
    sizes = [x.T.shape[1] for x in matrices]
    R = block_diagonal([x.R for x in matrices])
    disturbance_counts = [x.R.shape[2] for x in matrices]
    disturbances = assemble_disturbances(component, blocks, disturbance_counts, n, dtype)
    names = tuple(_state_names(block, m, title) for block, m in zip(blocks, sizes, strict=True))
    equation = StateEquation(
        T=block_diagonal([x.T for x in matrices]),
        R=R,
        Q=symmetric(jnp.asarray(disturbances.Q)),
        c=join([x.c for x in matrices], 1),
        pattern=np.asarray(block_diagonal([x.pattern for x in matrices])),
    )
    initial = assemble_initial_state(parts, blocks, sizes, equation, dtype)
    reaches = _may_be_nonzero(R)
    each_reaches_one_state = bool(np.all(reaches.sum(axis=0) <= 1))
    return Piece(
        Z=Z,
        T=equation.T,
        R=equation.R,
        Q=equation.Q,
        c=equation.c,
        a1=initial.a1[None],
        P1=initial.P1[None],
        variances=disturbances.variances,
        pattern=equation.pattern,
        diffuse=tuple(initial.diffuse.tolist()),
        profiled=tuple(initial.profiled.tolist()),
        disturbed=reaches.sum(axis=1) > 0,
        independent=disturbances.variances is not None and each_reaches_one_state,
        names=names,
    )


def _expand_by_vmap(component: Component, width: int, n: int, dtype: np.dtype) -> Piece:
    """Return what `_expand_by_loop` would for a separable component, tracing only one series."""
    # Only JAX arrays can pass through `vmap`. The other fields are the same for every series, so
    # they are read from the piece that it traces.
    traced_pieces = []

    def jax_arrays_of(i: Array) -> dict[str, Array]:
        piece = _expand_by_loop(member_of(component, i, width), 1, n, dtype)
        traced_pieces.append(piece)
        return {field: x for field, x in piece._asdict().items() if isinstance(x, jax.Array)}

    mapped = jax.vmap(jax_arrays_of)(jnp.arange(width))
    single = traced_pieces[0]
    sets = component._state_set_count(width)
    joined: dict[str, PyTree] = {}
    for field in _FIELDS_WITH_TIME_AXIS:
        value = getattr(single, field)
        if value is None:
            continue
        stacked = mapped[field] if field in mapped else np.stack([value] * width)
        if field == "Z" and sets == 1:
            # Each series has one row of loadings on the common states.
            joined[field] = stacked[:, :, 0].swapaxes(0, 1)
        else:
            joined[field] = join_stacked(stacked[:sets])
    return single._replace(
        **joined,
        diffuse=single.diffuse * sets,
        profiled=single.profiled * sets,
        disturbed=np.tile(single.disturbed, sets),
        names=single.names * sets,
    )


def _differs_by_series(component: Component) -> bool:
    """Return whether any field of a component is a `PerSeries`."""
    nodes = jax.tree.leaves(component, is_leaf=lambda x: isinstance(x, PerSeries))
    return any(isinstance(node, PerSeries) for node in nodes)


def _read_block(block: Block, title: str, dtype: np.dtype) -> _BlockMatrices:
    """Return the matrices of a block in full form, and raise if their sizes disagree."""
    Z = matrix_over_time("Z", as_array(block.Z, dtype))
    T = matrix_over_time("T", as_array(block.T, dtype))
    m = T.shape[2]
    R = matrix_over_time("R", as_array(np.eye(m) if block.R is None else block.R, dtype))
    c = matrix_over_time("c", as_array(0 if block.c is None else block.c, dtype))
    if (T.shape[1], Z.shape[2], R.shape[1]) != (m, m, m) or c.shape[1] not in (1, m):
        shapes = {"Z": Z.shape[1:], "T": T.shape[1:], "R": R.shape[1:], "c": c.shape[1:]}
        raise ValueError(f"The matrices of {title} disagree on the number of states: {shapes}.")
    if block.pattern is not None:
        pattern = block.pattern
    elif isinstance(T, np.ndarray) and len(T) == 1:
        pattern = T[0]
    else:
        pattern = np.full((m, m), np.nan)
    c = module_for([c]).broadcast_to(c, (len(c), m))
    return _BlockMatrices(Z=Z, T=T, R=R, c=c, pattern=np.asarray(pattern, float)[None])


def _may_be_nonzero(matrix: Tensor) -> np.ndarray:
    """Return which entries may be other than 0 at some time. In a JAX array, all may."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.any(matrix != 0, axis=0))
    return np.ones(matrix.shape[1:], bool)


def _state_names(block: Block, m: int, title: str) -> StateNames:
    """Return the names of a block's m states. By default they are numbered."""
    if block.state_names is None:
        return tuple(f".{i + 1}" for i in range(m)) if m > 1 else (".",)
    if len(block.state_names) != m:
        raise ValueError(f"{title} has {m} states, but {len(block.state_names)} state_names.")
    return tuple(block.state_names)
