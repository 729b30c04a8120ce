"""Matrices given by the user: their shapes, their unknowns, and the `Custom` component."""

from collections.abc import Container
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.linalg import diagonal, diagonal_matrix, first_reach, matmul, safe_divide
from .component import Block, Component, Stationary, given_shape
from .part import Part
from .unknowns import (
    PartlyFree,
    PerSeries,
    Role,
    Scale,
    is_unknown,
    to_parameter,
    to_variance,
)
from .values import Value, check, check_finite, concrete, index_of

# The axes of each matrix when it is constant.
AXES = {"Z": "pm", "T": "mm", "R": "mk", "Q": "kk", "H": "pp", "c": "m", "d": "p"}
_PRIOR_AXES = {"a1": "m", "P1": "mm"}
_COVARIANCES = ("Q", "H", "P1")
_MEANING = {"p": "series", "m": "states", "k": "disturbances"}


def timed(field: str, value: Any) -> Any:
    """A matrix with a leading time axis, from any of its short forms."""
    rank = len(AXES[field])
    if not hasattr(value, "reshape"):
        value = jnp.asarray(value)
    if value.ndim == 1 and field in _COVARIANCES:
        value = np.diag(value) if isinstance(value, np.ndarray) else diagonal_matrix(value)
    elif value.ndim == 1 and field == "R":
        value = value[:, None]
    return value.reshape((1,) * (rank + 1 - value.ndim) + value.shape)


def read_matrices(part: Any, fields: str) -> None:
    """Convert and check the matrices of a part that is being constructed."""
    indexes = {}
    part._remember_order(*(getattr(part, field) for field in fields if field in "ZHd"))
    for field in fields:
        given = getattr(part, field)
        if given is None and field in "ZT":
            raise ValueError(f"{type(part).__name__} needs the matrix {field}.")
        if given is None and field != "Q":
            continue
        value = (to_variance if field in _COVARIANCES else to_parameter)(given, field)
        if field in "Zd":
            check(value, field, lambda x: ~np.isinf(x), "finite (or NaN where y is missing)")
        else:
            check_finite(value, field)
        rank = len(given_shape(value))
        if rank > len(AXES[field]) + (not is_unknown(value)):
            axes = ", ".join(AXES[field])
            raise ValueError(
                f"{field} has shape {given_shape(value)}, but must be ({axes}), or (n, {axes}) "
                "if it varies in time and holds no Free()."
            )
        if rank > len(AXES[field]) and index_of(given) is not None:
            indexes[field] = index_of(given)
        part._set(**{field: value})
    part._set(_labels=part._labels.updated(**indexes))
    sizes(part)


def _claims(field: str, value: Any) -> list[tuple[str, int]]:
    """The size that `value` gives to each of its axes."""
    if isinstance(value, PerSeries):
        shape = value.values.shape[1:]
    elif value is None or isinstance(value, Stationary):
        return []
    else:
        shape = given_shape(value)
    axes = (AXES | _PRIOR_AXES)[field]
    if not shape:
        known = concrete(value)
        zero = field in _COVARIANCES and (known is None or known == 0)
        if is_unknown(value) or zero or len(axes) == 1 or field == "P1":
            return []
        shape = (1, 1)
    if len(shape) < len(axes):
        shape = {"Z": (1, *shape), "R": (*shape, 1), "T": (1, *shape)}.get(field, shape * 2)
    return list(zip(axes, shape[-len(axes) :], strict=True))


def sizes(part: Any, width: int | None = None) -> dict[str, int]:
    """p, m and k, after checking that the matrices agree on them."""
    found: dict[str, tuple[int, str]] = {}
    priors = () if isinstance(part, Component) else ("a1", "P1")
    for field in ("T", "Z", "R", "Q", "H", "c", "d", *priors):
        value = getattr(part, field, None)
        for axis, size in _claims(field, value):
            axis = "m" if axis == "k" and part.R is None else axis
            expected, source = found.setdefault(axis, (size, field))
            if size != expected:
                axes = ", ".join((AXES | _PRIOR_AXES)[field])
                hint = " R is the identity when left out." if field == "Q" else ""
                raise ValueError(
                    f"{field} has shape {given_shape(value)}, which means {size} "
                    f"{_MEANING[axis]}, but {source} has {expected}. {field} must be ({axes})"
                    f"{f', or (n, {axes}) to vary in time' * (field in AXES)}.{hint}"
                )
    result = {axis: size for axis, (size, _) in found.items()}
    result.setdefault("m", 1)
    return {"p": width or 1, "k": result["m"] if part.R is None else 1} | result


def sparsity(T: Any) -> bytes | None:
    """The pattern of a known T that is large and sparse enough to be applied by structure."""
    values = concrete(T.values if isinstance(T, PartlyFree) else T)
    if values is None or values.ndim < 2 or values.shape[-1] < 5:
        return None
    values = values.reshape(-1, *values.shape[-2:])
    plain = np.all(values == values[:1], axis=0) & np.isin(values[0], (-1, 0, 1))
    pattern = np.where(plain & ~getattr(T, "mask", np.False_), values[0] + 0.0, np.nan)
    return pattern.astype(float).tobytes() if np.count_nonzero(pattern) <= 3 * len(plain) else None


def matrix_block(part: Any) -> Block:
    """The block of a part that holds its matrices."""
    m, k = (sizes(part)[axis] for axis in "mk")
    variance: Value
    if part.Q.ndim == 0 and k > 1:
        variance, Q = jnp.where(part.Q == 0, part.Q, jnp.nan), None
    elif part.Q.ndim == 1:
        variance, Q = tuple(part.Q), None
    else:
        variance, Q = 1.0, part.Q
    pattern = part._pattern or sparsity(part.T)
    return Block(
        Z=part.Z,
        T=part.T,
        R=part.R,
        variance=variance,
        Q=Q,
        c=part.c,
        state_names=part.state_names,
        pattern=None if pattern is None else np.frombuffer(pattern).reshape(m, m),
    )


def _stand_in(part: Any, field: str, shape: tuple[int, int], unknown: float) -> Any:
    """A matrix with a time axis, and the number `unknown` in place of each unknown."""
    value = getattr(part, field)
    if value is None:
        return jnp.eye(*shape)[None]
    if isinstance(value, PartlyFree):
        value = jnp.where(value.mask, unknown, value.values)
    elif is_unknown(value):
        value = jnp.full(shape, unknown)
    value = jnp.nan_to_num(timed(field, value))
    return jnp.broadcast_to(value, (len(value), *shape))


def _state_units(part: Any, spread: Any, size: dict[str, int]) -> tuple[Any, Any]:
    """The typical change in each state and in each disturbance."""
    p, m, k = len(spread), size["m"], size["k"]
    R = jnp.max(abs(_stand_in(part, "R", (m, k), 1)), axis=0)
    fixed = matmul(R**2, jnp.max(diagonal(_stand_in(part, "Q", (k, k), 0)), axis=0))
    precision = safe_divide(1, fixed, 1)
    # A path to the data through known entries says more than one through unknowns of T.
    for unknown in (1, 0):
        reach = first_reach(_stand_in(part, "Z", (p, m), 0), _stand_in(part, "T", (m, m), unknown))
        seen = jnp.max(reach**2 / spread[:, None], axis=0)
        precision = jnp.where(seen > 0, seen, precision)
    return precision**-0.5, safe_divide(1, matmul(precision, R**2), 1) ** 0.5


def matrix_role(part: Any, field: str, unknown: Any, width: int, copies: int) -> Role:
    """What an unknown means in one of a part's matrices."""
    size = sizes(part, width // copies)
    axes = (AXES | _PRIOR_AXES)[field]
    axes = axes[:1] if field in _COVARIANCES else axes
    full = tuple(size[axis] for axis in axes)
    shape = given_shape(unknown) if field not in _COVARIANCES else ()
    shape = shape or (full if max(full) > 1 else ())

    def one(spread: Any, centre: Any) -> tuple[Any, Any]:
        units = {"p": jnp.sqrt(spread)}
        if axes != "p":
            units["m"], units["k"] = _state_units(part, spread, size)
        unit = units[axes[0]]
        if field in _COVARIANCES:
            return 0.3 * unit**2, 0.3 * unit**2
        if len(axes) == 1:
            return (centre if field == "d" else 0 * unit), unit
        unit = unit[:, None] / units[axes[1]][None]
        eye = np.eye(full[0], full[1])
        # Loadings that start unequal keep the factors from being interchangeable.
        start = 0.5 * eye if field == "T" else 0.3 + 0.4 * eye
        return start * unit, unit

    def guess(scale: Scale) -> tuple[Any, Any]:
        groups = (x.reshape(copies, size["p"], -1).mean(-1) for x in (scale.spread, scale.centre))
        pairs = [one(*group) for group in zip(*groups, strict=True)]
        start, unit = (jnp.stack(x).reshape(copies, *shape) for x in zip(*pairs, strict=True))
        return start, unit

    return Role(field, "variance" if field in _COVARIANCES else "real", guess, shape, copies)


class HoldsMatrices(Part):
    """A part whose inputs are system matrices. `_pattern` is what `sparsity` found of T."""

    _pattern: bytes | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def _inputs(self) -> Container[str]:
        return AXES

    def _varies(self, field: str, value: Any, width: int) -> bool:
        return value.ndim > len(AXES[field])

    def _timed(self, field: str, value: Any, width: int) -> Any:
        return timed(field, value)


class Custom(HoldsMatrices, Component):
    """Any block of states, by its matrices, which are as in `StateSpace` and can hold `Free()`.

    A Z with one row is repeated for each series, unless `common=True`. Otherwise it needs one
    row for each series that the component loads on.

    Attributes:
        Z: The loadings.
        T: The transition matrix.
        Q: The covariance of the disturbances. Its diagonal is estimated if left out.
        R: How the disturbances enter. By default, the identity.
        c: The state intercept.
        state_names: One name for each state.
    """

    Z: Value
    T: Value
    Q: Value = None
    R: Value = None
    c: Value = None
    state_names: Any = eqx.field(static=True, default=None, converter=lambda x: to_names(x))

    def __post_init__(self) -> None:
        read_matrices(self, "ZTQRc")

    def block(self) -> Block:
        """The matrices."""
        return matrix_block(self)

    def _copies(self, width: int) -> int:
        return 1 if self.common or sizes(self)["p"] > 1 else width

    def _role(self, field: str, member: int | None, unknown: Any, width: int) -> Role:
        return matrix_role(self, field, unknown, width, self._copies(width))


def to_names(names: Any) -> tuple[str, ...] | None:
    """A checked `state_names`."""
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))
