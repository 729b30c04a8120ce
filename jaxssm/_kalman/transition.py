"""Apply T by its structure.

The transition matrices of components are shifts, sums, rotations and identities. `_plan`
finds those in T's pattern and cuts the rows into bands, each a short sum of slices, so that
T P T' costs O(m^2) instead of O(m^3).
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import dot, matvec, product
from .._base.system import System

_MOST_TERMS = 2
# With more bands than this, one band of all T's diagonals may compile sooner.
_MOST_BANDS = 16

Count = TypeVar("Count", int, np.ndarray)


class _Term(NamedTuple):
    """Which rows of X the i-th row of a band takes.

    shift: row start + i. fixed: row start. swap: the other row of the pair that holds
    start + i. dense: all rows from start to stop. wrap: row start + i, counted round the end.
    """

    kind: Literal["shift", "fixed", "swap", "dense", "wrap"]
    start: int
    stop: int = 0

    def column(self, i: Count) -> Count:
        if self.kind == "wrap":
            return (self.start + i) % self.stop
        return self.start + {"shift": i, "fixed": 0 * i, "swap": i ^ 1}[self.kind]


class _Band(NamedTuple):
    start: int
    size: int
    terms: tuple[_Term, ...]


def _candidates(used: list[set[int]], row: int) -> Iterator[_Band]:
    """Every band that starts at `row`, each as long as it can be."""

    def length(matches: Callable[[int], bool]) -> int:
        return sum(1 for _ in itertools.takewhile(matches, range(len(used) - row)))

    def sparse(*terms: _Term) -> _Band:
        size = length(lambda i: used[row + i] == {term.column(i) for term in terms})
        if len(terms) == 2 and terms[0].kind != terms[1].kind:
            size = min(size, length(lambda i: terms[0].column(i) != terms[1].column(i)))
        return _Band(row, size, terms)

    columns = sorted(used[row])
    if len(columns) > _MOST_TERMS:
        size = length(lambda i: used[row + i] == used[row])
        yield _Band(row, size, (_Term("dense", columns[0], columns[-1] + 1),))
        return
    kinds: Any
    for kinds in itertools.product(("shift", "fixed"), repeat=len(columns)):
        yield sparse(*map(_Term, kinds, columns))
    paired = length(
        lambda i: (
            used[row + i] <= {row + i, row + (i ^ 1)}
            and any(row + (j ^ 1) in used[row + j] for j in (i, i ^ 1) if row + j < len(used))
        )
    )
    if paired >= 4:
        yield _Band(row, paired - paired % 2, (_Term("shift", row), _Term("swap", row)))


@functools.lru_cache(maxsize=256)
def _plan(pattern: bytes, m: int, transposed: bool) -> tuple[_Band, ...]:
    matrix = np.frombuffer(pattern).reshape(m, m)
    used = [set(np.flatnonzero(row).tolist()) for row in (matrix.T if transposed else matrix)]
    bands, row = [], 0
    while row < m:
        bands.append(max(_candidates(used, row), key=lambda band: band.size))
        row += bands[-1].size
    offsets = sorted({(j - i) % m for i, row in enumerate(used) for j in row})
    if len(bands) > max(_MOST_BANDS, len(offsets)):
        return (_Band(0, m, tuple(_Term("wrap", offset, m) for offset in offsets)),)
    return tuple(bands)


class Transition(eqx.Module):
    """T or its transpose. The weights have a time axis until `scan_time` removes it."""

    bands: tuple[_Band, ...] = eqx.field(static=True)
    weights: list[list[Array | None]]

    def __init__(self, system: System, *, transposed: bool = False) -> None:
        m = system.a1.shape[0]
        known = np.frombuffer(system.structure.pattern).reshape(1, m, m)
        T = system.T
        if transposed:
            known, T = known.swapaxes(1, 2), T.mT

        def weight(band: _Band, term: _Term) -> Array | None:
            index: tuple[Any, ...]
            if term.kind == "dense":
                index = np.s_[:, band.start : band.start + band.size, term.start : term.stop]
            else:
                i = np.arange(band.size)
                index = np.s_[:, band.start + i, term.column(i)]
                if np.all(known[index] == 1):
                    return None
            if np.isnan(known[index]).any():
                return T[index]
            return jnp.asarray(known[index], T.dtype)

        self.bands = _plan(system.structure.pattern, m, transposed)
        self.weights = [[weight(band, term) for term in band.terms] for band in self.bands]

    def left(self, X: Float[Array, "m j"]) -> Float[Array, "m j"]:
        """T X."""
        return self._apply(X, 0)

    def right(self, X: Float[Array, "j m"]) -> Float[Array, "j m"]:
        """X T'."""
        return self._apply(X, 1)

    def _apply(self, X: Array, axis: int) -> Array:
        pieces = []
        for band, weights in zip(self.bands, self.weights, strict=True):
            shape = (band.size, X.shape[1]) if axis == 0 else (X.shape[0], band.size)
            terms = [
                _apply_term(term, weight, X, band.size, axis)
                for term, weight in zip(band.terms, weights, strict=True)
            ]
            total = functools.reduce(operator.add, terms) if terms else jnp.zeros((), X.dtype)
            pieces.append(jnp.broadcast_to(total, shape))
        return jnp.concatenate(pieces, axis)


def _apply_term(term: _Term, weight: Array | None, X: Array, size: int, axis: int) -> Array:
    stop = {"dense": term.stop, "fixed": term.start + 1}.get(term.kind, term.start + size)
    if term.kind == "wrap" and term.start:
        X = jnp.concatenate([X, lax.slice_in_dim(X, 0, term.start, axis=axis)], axis)
    part = lax.slice_in_dim(X, term.start, stop, axis=axis)
    if term.kind == "swap":
        pairs = part.reshape(*part.shape[:axis], size // 2, 2, *part.shape[axis + 1 :])
        part = lax.rev(pairs, (axis + 1,)).reshape(part.shape)
    if weight is None:
        return part
    if term.kind != "dense":
        return jnp.expand_dims(weight, 1 - axis) * part
    if size == 1:
        return dot(weight[0], part)[None] if axis == 0 else matvec(part, weight[0])[:, None]
    return product(weight, part) if axis == 0 else product(part, weight.T)
