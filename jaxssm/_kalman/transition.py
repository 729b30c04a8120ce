"""Multiply by the transition matrix T, using its structure.

The transition matrices of components are shifts, sums, rotations and identities. `_plan`
finds those in T's pattern and cuts the rows into bands, each a short sum of slices, so that
T P T' costs O(m^2) instead of O(m^3).
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import dot, matvec, product
from .._base.system import System

# A row of T with more nonzero entries than this is multiplied as a dense row.
_MOST_TERMS = 2
# Rotations share a band only if they fill at least this many rows.
_FEWEST_PAIRED = 4
# With more bands than this, one band of all T's diagonals may compile sooner.
_MOST_BANDS = 16

Count = TypeVar("Count", int, np.ndarray)
_Kind: TypeAlias = Literal["shift", "fixed", "swap", "dense", "wrap"]


class _Term(NamedTuple):
    """One term of a band of T X. Its kind says which rows of X go into the band's i-th row.

    - shift: row start + i.
    - fixed: row start.
    - swap: the other row of the pair that holds start + i.
    - dense: all rows from start to stop.
    - wrap: row (start + i) modulo stop.
    """

    kind: _Kind
    start: int
    stop: int = 0

    def column(self, i: Count) -> Count:
        """Return the column of T that the band's i-th row uses. A dense term has no single one."""
        if self.kind == "wrap":
            return (self.start + i) % self.stop
        offsets = {"shift": i, "fixed": 0 * i, "swap": i ^ 1}
        return self.start + offsets[self.kind]


class _RowBand(NamedTuple):
    """Consecutive rows of T X that are a weighted sum of the same terms."""

    start: int
    size: int
    terms: tuple[_Term, ...]


def _candidates(nonzero: list[set[int]], row: int) -> Iterator[_RowBand]:
    """Yield every band that starts at `row`, each as long as it can be.

    `nonzero` has, for each row of T, the columns in which it may be other than 0.
    """

    def length(matches: Callable[[int], bool]) -> int:
        return sum(1 for _ in itertools.takewhile(matches, range(len(nonzero) - row)))

    def sparse_band(terms: tuple[_Term, ...]) -> _RowBand:
        size = length(lambda i: nonzero[row + i] == {term.column(i) for term in terms})
        if len(terms) == 2 and terms[0].kind != terms[1].kind:
            # Where a shift meets a fixed column, both terms would count the same entry.
            size = min(size, length(lambda i: terms[0].column(i) != terms[1].column(i)))
        return _RowBand(start=row, size=size, terms=terms)

    def is_paired(i: int) -> bool:
        """Return whether the i-th row lies in a 2 x 2 block that is not diagonal."""
        within_block = nonzero[row + i] <= {row + i, row + (i ^ 1)}
        pair = [j for j in (i, i ^ 1) if row + j < len(nonzero)]
        return within_block and any(row + (j ^ 1) in nonzero[row + j] for j in pair)

    columns = sorted(nonzero[row])
    if len(columns) > _MOST_TERMS:
        size = length(lambda i: nonzero[row + i] == nonzero[row])
        dense = _Term("dense", start=columns[0], stop=columns[-1] + 1)
        yield _RowBand(start=row, size=size, terms=(dense,))
        return
    choices = [(_Term("shift", start=j), _Term("fixed", start=j)) for j in columns]
    for terms in itertools.product(*choices):
        yield sparse_band(terms)
    paired = length(is_paired)
    if paired >= _FEWEST_PAIRED:
        rotation = _Term("shift", start=row), _Term("swap", start=row)
        yield _RowBand(start=row, size=paired - paired % 2, terms=rotation)


@functools.lru_cache(maxsize=256)
def _plan(pattern: bytes, m: int, transposed: bool) -> tuple[_RowBand, ...]:
    """Cut the rows of T, or of its transpose, into bands, always taking the longest next."""
    matrix = np.frombuffer(pattern).reshape(m, m)
    if transposed:
        matrix = matrix.T
    nonzero = [set(np.flatnonzero(row).tolist()) for row in matrix]
    bands = []
    row = 0
    while row < m:
        longest = max(_candidates(nonzero, row), key=lambda band: band.size)
        bands.append(longest)
        row += longest.size
    offsets = sorted({(j - i) % m for i, columns in enumerate(nonzero) for j in columns})
    if len(bands) > max(_MOST_BANDS, len(offsets)):
        diagonals = tuple(_Term("wrap", start=offset, stop=m) for offset in offsets)
        return (_RowBand(start=0, size=m, terms=diagonals),)
    return tuple(bands)


class Transition(eqx.Module):
    """T or its transpose, as bands of rows.

    Attributes:
        bands: The plan, which depends only on T's pattern.
        weights: The entries of T for each term of each band, or None where they are all 1. They
            have a time axis until `scan_time` removes it.
    """

    bands: tuple[_RowBand, ...] = eqx.field(static=True)
    weights: list[list[Array | None]]

    def __init__(self, system: System, *, transposed: bool = False) -> None:
        m = system.a1.shape[0]
        known = np.frombuffer(system.structure.pattern).reshape(1, m, m)
        T = system.T
        if transposed:
            known = known.swapaxes(1, 2)
            T = T.mT

        def weight(band: _RowBand, term: _Term) -> Array | None:
            index: tuple[slice | np.ndarray, ...]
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
        """Return T X."""
        return self._apply(X, axis=0)

    def right(self, X: Float[Array, "j m"]) -> Float[Array, "j m"]:
        """Return X T'."""
        return self._apply(X, axis=1)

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
    """Return one term of a band of `size` rows of T X if `axis` is 0, or of X T' if it is 1."""
    if term.kind == "dense":
        stop = term.stop
    elif term.kind == "fixed":
        stop = term.start + 1
    else:
        stop = term.start + size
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
