"""Placeholders for the parameters that a fit estimates."""

from collections.abc import Sequence
from typing import TypeAlias, TypeGuard, cast, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check, check_finite, check_variance
from .._inputs.kinds import Numbers
from .._jax.trees import Tensor, concrete, namespace
from .affine import Scalable


@final
class Free(Scalable):
    """A parameter to estimate. Where it stands decides its constraint.

    It can be scaled and shifted by numbers, as in `1 - 0.5 * Free(name="g")`. Its arguments and
    its estimate then belong to the parameter, and the constraint to the whole expression.

    Args:
        start: Where the search begins. By default this comes from the data.
        name: Its name in `Fit.params`. Unknowns with the same name are one parameter.
        lower: A bound that the estimate may reach.
        upper: Likewise.
        shared: Estimate one value for all series, instead of one each. In a matrix that serves
            several series, that is one value for all its rows.
    """

    start: Tensor | None
    name: str | None = eqx.field(static=True)
    lower: Tensor | None
    upper: Tensor | None
    shared: bool = eqx.field(static=True)

    def __init__(
        self,
        start: Numbers | None = None,
        name: str | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        shared: bool = False,
    ) -> None:
        self.name, self.shared, self.affine = _name(name), bool(shared), None
        self.start = None if start is None else to_leaf(start, "Free's start")
        self.lower, self.upper = _bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)
        check_finite(self.start, "Free's start")
        low, high = concrete(self.lower), concrete(self.upper)
        if high is not None:
            check(self.lower, "Free's lower", lambda x: x < high, f"below upper ({high:g})")
            check(self.start, "Free's start", lambda x: x <= high, f"at most upper ({high:g})")
        if low is not None:
            check(self.start, "Free's start", lambda x: x >= low, f"at least lower ({low:g})")

    def __repr__(self) -> str:
        given = {"start": self.start, "lower": self.lower, "upper": self.upper}
        parts = [f"{key}={value}" for key, value in given.items() if value is not None]
        parts += [f"name={self.name!r}"] * bool(self.name) + ["shared=True"] * self.shared
        text = f"Free({', '.join(parts)})"
        return text if self.affine is None else self.affine.around(text)


@final
class FreeCovariance(Scalable):
    """A full covariance matrix to estimate. The estimate may be singular.

    It can be multiplied by a positive number.

    Args:
        rank: The largest rank it may have.
        start: Where the search begins. By default this comes from the data.
        name: Its name in `Fit.params`. Unknowns with the same name are one parameter.
    """

    rank: int | None = eqx.field(static=True)
    start: Tensor | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self, rank: int | None = None, *, start: Numbers | None = None, name: str | None = None
    ) -> None:
        self.rank = None if rank is None else to_count(rank, "FreeCovariance's rank", 1)
        self.start = None if start is None else to_leaf(start, "FreeCovariance's start")
        self.name, self.affine = _name(name), None
        check_variance(self.start, "FreeCovariance's start")

    def __repr__(self) -> str:
        given = {"rank": self.rank, "name": self.name}
        parts = [f"{key}={value!r}" for key, value in given.items() if value is not None]
        text = f"FreeCovariance({', '.join(parts)})"
        return text if self.affine is None else self.affine.around(text)


def _name(name: str | None) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"An unknown's name must be a string, but is {name!r}.")
    return name


def _bound(value: Numbers | None, which: str, absent: float) -> Tensor | None:
    if value is None:
        return None
    bound = to_leaf(value, f"Free's {which}")
    if bound.ndim:
        raise ValueError(f"Free's {which} must be one number. Give each entry its own Free.")
    if concrete(bound) == absent:
        return None
    check_finite(bound, f"Free's {which}")
    return bound


class PartlyFree(eqx.Module):
    """An array with unknowns at some places, where `values` is 0."""

    values: Tensor
    unknowns: tuple[Free, ...]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.values.shape

    @property
    def mask(self) -> np.ndarray:
        """Where the unknowns are."""
        mask = np.zeros(self.shape, bool)
        mask[tuple(np.transpose(self.places))] = True
        return mask


class PerSeries(eqx.Module):
    """One value for each series of a component: a tuple, or an array's first axis."""

    values: PyTree


Unknown: TypeAlias = Free | FreeCovariance | PartlyFree

# A parameter: numbers, an unknown, or a list that mixes them. None leaves it to its default.
Value: TypeAlias = Numbers | Unknown | PerSeries | Sequence["Value"] | None

# A bound of a parameter, if it has one.
Limit: TypeAlias = Tensor | float | None

# A parameter as a part holds it, once it has been read.
StoredValue: TypeAlias = Tensor | Unknown | PerSeries


def is_unknown(value: object) -> TypeGuard[Unknown]:
    """Whether `value` is to be estimated, wholly or in part."""
    return type(value) in (Free, FreeCovariance, PartlyFree)


def may_matter(value: object) -> bool:
    """Whether `value` is to be estimated, or is known and not 0 throughout."""
    known = concrete(value)
    return is_unknown(value) or (known is not None and bool(known.any()))


def to_parameter(value: Value, name: str) -> StoredValue:
    """An array or an unknown."""
    if is_unknown(value) or isinstance(value, PerSeries):
        return value
    if value is Free or value is FreeCovariance:
        raise TypeError(f"{name} is the class {value.__name__}. Write {value.__name__}().")
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return to_leaf(cast(Numbers, value), name)
    cells = jax.tree.flatten_with_path(value, is_leaf=is_unknown)[0]
    found = {tuple(key.idx for key in path): x for path, x in cells if is_unknown(x)}
    if not found:
        return to_leaf(value, name)
    if not all(isinstance(x, Free) for x in found.values()):
        raise TypeError(f"{name} can hold Free() entries, but FreeCovariance() must be all of it.")
    zeroed = jax.tree.map(lambda x: 0.0 if is_unknown(x) else x, value, is_leaf=is_unknown)
    return PartlyFree(
        to_leaf(zeroed, name), cast(tuple[Free, ...], tuple(found.values())), tuple(found)
    )


def to_variance(value: Value, name: str) -> StoredValue:
    """A variance, several, or a covariance matrix. One that is left out is estimated."""
    variance = Free() if value is None else to_parameter(value, name)
    if isinstance(variance, PartlyFree):
        if len(variance.shape) == 2 and not np.array_equal(variance.mask, variance.mask.T):
            raise ValueError(f"{name} must be symmetric: put Free() on both sides of its diagonal.")
        check_finite(variance.values, name)
        if variance.values.ndim == 1:
            check_variance(variance.values, name)
    else:
        check_variance(variance, name)
    return variance


def tighter(a: Limit, b: Limit, pick: str) -> Limit:
    """The maximum or minimum of two bounds, either of which may be None."""
    if a is None or b is None:
        return b if a is None else a
    return getattr(namespace(a, b), pick)(a, b)
