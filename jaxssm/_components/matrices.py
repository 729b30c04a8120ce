"""Convert, check and measure the system matrices that users give to `Custom` and `StateSpace`.

The letters p, m and k stand for the numbers of series, states and disturbances.
"""

from collections.abc import Container, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import index_of
from .._inputs.checks import check, check_finite
from .._inputs.matrices import AXES, COVARIANCES, PRIOR_AXES, matrix_over_time
from .._inputs.tables import with_date_index
from .._jax.trees import Tensor, concrete
from .._unknowns.free import (
    PartlyFree,
    PerSeries,
    StoredValue,
    Value,
    is_unknown,
    known_entries,
    to_parameter,
    to_variance,
)
from .._unknowns.part import Part
from .._unknowns.roles import given_shape
from .component import Block, Component, Stationary

# The axes of every constant matrix, including those of the first state's distribution.
ALL_AXES = AXES | PRIOR_AXES

_AXIS_MEANINGS = {"p": "series", "m": "states", "k": "disturbances"}

# The filter exploits the sparsity of a T that has at least this many states, and on average at
# most this many entries in a row that may be other than 0.
_FEWEST_SPARSE_STATES = 5
_MOST_ENTRIES_PER_ROW = 3


class HasMatrices(Protocol):
    """A part with the fields Z, T, Q, R and c, and perhaps H and d.

    The fields are looked up by name, so type checkers are told to accept any attribute.
    """

    def __getattribute__(self, name: str, /) -> Any: ...


class HoldsMatrices(Part):
    """The base of parts whose inputs are system matrices.

    Attributes:
        _pattern: The result of `sparsity_pattern` for T, recorded while T was still concrete.
    """

    _pattern: bytes | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def _input_fields(self) -> Container[str]:
        return AXES

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim > len(AXES[field])

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        return matrix_over_time(field, value)


def read_matrices(part: HasMatrices, fields: str) -> None:
    """Convert and check, in place, the matrices of a part that is being constructed.

    `fields` has a letter for each matrix. The pandas index of any that varies in time is recorded.
    """
    over_series = [getattr(part, field) for field in fields if "p" in AXES[field]]
    part._record_series_labels(*over_series)
    indexes = {}
    for field in fields:
        given = with_date_index(getattr(part, field))
        if given is None and field in ("Z", "T"):
            raise ValueError(f"{type(part).__name__} needs the matrix {field}.")
        # A Q that is left out is estimated. Any other matrix stays None.
        if given is None and field != "Q":
            continue
        value = _to_matrix(given, field)
        varies = len(given_shape(value)) > len(AXES[field])
        if varies and index_of(given) is not None:
            indexes[field] = index_of(given)
        part._set(**{field: value})
    part._set(_labels=part._labels.updated(**indexes))
    # This raises if the matrices disagree on a size.
    matrix_sizes(part)


def _to_matrix(given: Value, field: str) -> StoredValue:
    """Convert one matrix, and check its values and its number of axes."""
    value = to_variance(given, field) if field in COVARIANCES else to_parameter(given, field)
    if field in ("Z", "d"):
        check(
            known_entries(value),
            field,
            lambda x: ~np.isinf(x),
            "finite (or NaN where y is missing)",
        )
    else:
        check_finite(known_entries(value), field)
    constant_rank = len(AXES[field])
    highest_rank = constant_rank if is_unknown(value) else constant_rank + 1
    if len(given_shape(value)) > highest_rank:
        axes = ", ".join(AXES[field])
        raise ValueError(
            f"{field} has shape {given_shape(value)}, but must be ({axes}), or (n, {axes}) "
            "if it varies in time and holds no Free()."
        )
    return value


def to_names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """Convert `state_names` to a tuple of strings."""
    if names is None:
        return None
    if not np.iterable(names):
        raise TypeError(f"state_names must be a list with a name for each state, but is {names!r}.")
    return (names,) if isinstance(names, str) else tuple(map(str, names))


def matrix_sizes(part: HasMatrices, width: int | None = None) -> dict[str, int]:
    """Return the sizes "p", "m" and "k", and raise if the matrices disagree on one.

    A size that no matrix determines is 1, except that p is then `width`, if that is given.
    """
    fields = ["T", "Z", "R", "Q", "H", "c", "d"]
    # A component's a1 and P1 may cover several sets of states, so they are checked elsewhere.
    if not isinstance(part, Component):
        fields += ["a1", "P1"]
    determined: dict[str, int] = {}
    sources: dict[str, str] = {}
    for field in fields:
        value = getattr(part, field, None)
        for axis, size in _axis_sizes(field, value):
            if axis == "k" and part.R is None:
                axis = "m"
            if axis not in determined:
                determined[axis] = size
                sources[axis] = field
            elif size != determined[axis]:
                raise ValueError(
                    f"{field} has shape {given_shape(value)}, which means {size} "
                    f"{_AXIS_MEANINGS[axis]}, but {sources[axis]} has {determined[axis]}. "
                    f"{_shape_advice(field)}"
                )
    m = determined.get("m", 1)
    return {
        "p": determined.get("p", width or 1),
        "m": m,
        "k": m if part.R is None else determined.get("k", 1),
    }


def _axis_sizes(field: str, value: object) -> list[tuple[str, int]]:
    """Return the letter and the size of each axis of a matrix, if its value determines them."""
    if value is None or isinstance(value, Stationary):
        return []
    axes = ALL_AXES[field]
    shape = value.values.shape[1:] if isinstance(value, PerSeries) else given_shape(value)
    if not shape:
        if _scalar_fits_any_size(field, value):
            return []
        shape = (1, 1)
    elif len(shape) < len(axes):
        shape = _vector_as_matrix_shape(field, shape[0])
    # The last axes leave out time.
    return list(zip(axes, shape[-len(axes) :], strict=True))


def _scalar_fits_any_size(field: str, value: object) -> bool:
    """Return whether a number or an unknown without a shape can stand for more than 1 x 1."""
    if is_unknown(value) or len(ALL_AXES[field]) == 1 or field == "P1":
        return True
    # So can a covariance of 0. One that is traced might be 0.
    known = concrete(value)
    return field in COVARIANCES and (known is None or bool(known == 0))


def _vector_as_matrix_shape(field: str, length: int) -> tuple[int, int]:
    """Return the shape of the matrix that a vector stands for: a diagonal, a column or a row."""
    if field in COVARIANCES:
        return length, length
    return (length, 1) if field == "R" else (1, length)


def _shape_advice(field: str) -> str:
    """Return the sentences of an error message that say which shapes a matrix may have."""
    axes = ", ".join(ALL_AXES[field])
    over_time = f", or (n, {axes}) to vary in time" if field in AXES else ""
    hint = " R is the identity when left out." if field == "Q" else ""
    return f"{field} must be ({axes}){over_time}.{hint}"


def sparsity_pattern(T: Value) -> bytes | None:
    """Return the pattern of a concrete T, or None if T is too small or too dense to gain by it.

    The pattern equals T where that is -1, 0 or 1 at all times, and is NaN elsewhere. It is
    returned as bytes, which a static field can hold.
    """
    values = concrete(T.values if isinstance(T, PartlyFree) else T)
    if values is None or values.ndim < 2 or values.shape[-1] < _FEWEST_SPARSE_STATES:
        return None
    values = values.reshape(-1, *values.shape[-2:])
    first = values[0]
    is_fixed = np.all(values == first[None], axis=0) & np.isin(first, (-1, 0, 1))
    if isinstance(T, PartlyFree):
        is_fixed &= ~T.mask
    # Adding 0 turns -0.0 into 0.0, so that equal patterns have equal bytes.
    pattern = np.where(is_fixed, first + 0.0, np.nan)
    if np.count_nonzero(pattern) > _MOST_ENTRIES_PER_ROW * len(pattern):
        return None
    return pattern.astype(float).tobytes()


def matrix_block(part: HasMatrices) -> Block:
    """Return a part's matrices as a `Block`. A diagonal Q becomes independent variances."""
    size = matrix_sizes(part)
    variance: Value
    Q = None
    if part.Q.ndim == 0 and size["k"] > 1:
        # Only 0 can stand for a larger Q. A traced number could not be refused, so it gives NaN.
        variance = jnp.where(part.Q == 0, part.Q, jnp.nan)
    elif part.Q.ndim == 1:
        variance = tuple(part.Q)
    else:
        variance = 1.0
        Q = part.Q
    pattern = part._pattern or sparsity_pattern(part.T)
    return Block(
        Z=part.Z,
        T=part.T,
        R=part.R,
        variance=variance,
        Q=Q,
        c=part.c,
        state_names=part.state_names,
        pattern=None if pattern is None else np.frombuffer(pattern).reshape(size["m"], size["m"]),
    )
