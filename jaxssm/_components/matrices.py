"""Matrices given by the user: their checks, their sizes and their block."""

from collections.abc import Container, Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._inputs.arrays import index_of
from .._inputs.checks import check, check_finite
from .._inputs.matrices import AXES, COVARIANCES, PRIOR_AXES, timed
from .._inputs.tables import indexed
from .._jax.trees import Tensor, concrete
from .._unknowns.free import PartlyFree, PerSeries, Value, is_unknown, to_parameter, to_variance
from .._unknowns.part import Part
from .._unknowns.roles import given_shape
from .component import Block, Component, Stationary

_MEANING = {"p": "series", "m": "states", "k": "disturbances"}


class HasMatrices(Protocol):
    """A part with the fields Z, T, Q, R and c, and perhaps those of the observations."""

    def __getattribute__(self, name: str, /) -> Any: ...


def read_matrices(part: HasMatrices, fields: str) -> None:
    """Convert and check the matrices of a part that is being constructed."""
    indexes = {}
    part._remember_order(*(getattr(part, field) for field in fields if field in "ZHd"))
    for field in fields:
        given = indexed(getattr(part, field))
        if given is None and field in "ZT":
            raise ValueError(f"{type(part).__name__} needs the matrix {field}.")
        if given is None and field != "Q":
            continue
        value = (to_variance if field in COVARIANCES else to_parameter)(given, field)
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


def _claims(field: str, value: object) -> list[tuple[str, int]]:
    """The size that `value` gives to each of its axes."""
    if isinstance(value, PerSeries):
        shape = value.values.shape[1:]
    elif value is None or isinstance(value, Stationary):
        return []
    else:
        shape = given_shape(value)
    axes = (AXES | PRIOR_AXES)[field]
    if not shape:
        known = concrete(value)
        zero = field in COVARIANCES and (known is None or known == 0)
        if is_unknown(value) or zero or len(axes) == 1 or field == "P1":
            return []
        shape = (1, 1)
    if len(shape) < len(axes):
        shape = {"Z": (1, *shape), "R": (*shape, 1), "T": (1, *shape)}.get(field, shape * 2)
    return list(zip(axes, shape[-len(axes) :], strict=True))


def sizes(part: HasMatrices, width: int | None = None) -> dict[str, int]:
    """p, m and k, after checking that the matrices agree on them."""
    found: dict[str, tuple[int, str]] = {}
    priors = () if isinstance(part, Component) else ("a1", "P1")
    for field in ("T", "Z", "R", "Q", "H", "c", "d", *priors):
        value = getattr(part, field, None)
        for axis, size in _claims(field, value):
            axis = "m" if axis == "k" and part.R is None else axis
            expected, source = found.setdefault(axis, (size, field))
            if size != expected:
                axes = ", ".join((AXES | PRIOR_AXES)[field])
                hint = " R is the identity when left out." if field == "Q" else ""
                raise ValueError(
                    f"{field} has shape {given_shape(value)}, which means {size} "
                    f"{_MEANING[axis]}, but {source} has {expected}. {field} must be ({axes})"
                    f"{f', or (n, {axes}) to vary in time' * (field in AXES)}.{hint}"
                )
    result = {axis: size for axis, (size, _) in found.items()}
    result.setdefault("m", 1)
    return {"p": width or 1, "k": result["m"] if part.R is None else 1} | result


def sparsity(T: Value) -> bytes | None:
    """The pattern of a known T that is large and sparse enough to be applied by structure."""
    values = concrete(T.values if isinstance(T, PartlyFree) else T)
    if values is None or values.ndim < 2 or values.shape[-1] < 5:
        return None
    values = values.reshape(-1, *values.shape[-2:])
    plain = np.all(values == values[:1], axis=0) & np.isin(values[0], (-1, 0, 1))
    pattern = np.where(plain & ~getattr(T, "mask", np.False_), values[0] + 0.0, np.nan)
    return pattern.astype(float).tobytes() if np.count_nonzero(pattern) <= 3 * len(plain) else None


def matrix_block(part: HasMatrices) -> Block:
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


class HoldsMatrices(Part):
    """A part whose inputs are system matrices. `_pattern` is what `sparsity` found of T."""

    _pattern: bytes | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def _inputs(self) -> Container[str]:
        return AXES

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        return value.ndim > len(AXES[field])

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        return timed(field, value)


def to_names(names: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """A checked `state_names`."""
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))
