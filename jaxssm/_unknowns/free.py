"""Placeholders for the parameters that a fit estimates, and the conversion of arguments."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypeGuard, cast, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check, check_finite, check_variance
from .._inputs.kinds import Numbers
from .._jax.trees import Tensor, concrete, numpy_unless_traced
from .affine import Scalable


@final
class Free(Scalable):
    """A placeholder for a parameter that `fit` estimates.

    The argument that it is passed as decides its constraint: `Trend(variance=Free())` is
    non-negative, and `Cycle(10, damping=Free())` lies between 0 and 1.

    It can be scaled and shifted by numbers, as in `1 - 0.5 * Free(name="g")`. Its start, bounds
    and estimate then refer to g, and the constraint applies to the whole expression.

    Args:
        start: The value at which the search begins. By default, it is chosen from the data.
        name: The parameter's name in `Fit.params`. Unknowns with the same name are one parameter.
        lower: A lower bound, which the estimate may reach.
        upper: An upper bound, which the estimate may reach.
        shared: Whether to estimate one value for all series, instead of one for each. In a
            matrix that serves several series, this means one value for all its rows.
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
        self.name = _to_name(name)
        self.shared = to_flag(shared, "Free's shared")
        self.affine = None
        self.start = None if start is None else to_leaf(start, "Free's start")
        self.lower = _to_bound(lower, "Free's lower", unbounded=-np.inf)
        self.upper = _to_bound(upper, "Free's upper", unbounded=np.inf)

        check_finite(self.start, "Free's start")
        low = concrete(self.lower)
        high = concrete(self.upper)
        if high is not None:
            check(self.lower, "Free's lower", lambda x: x < high, f"below upper ({high:g})")
            check(self.start, "Free's start", lambda x: x <= high, f"at most upper ({high:g})")
        if low is not None:
            check(self.start, "Free's start", lambda x: x >= low, f"at least lower ({low:g})")

    def __repr__(self) -> str:
        numbers = {"start": self.start, "lower": self.lower, "upper": self.upper}
        arguments = [f"{key}={value}" for key, value in numbers.items() if value is not None]
        if self.name:
            arguments.append(f"name={self.name!r}")
        if self.shared:
            arguments.append("shared=True")
        text = f"Free({', '.join(arguments)})"
        return text if self.affine is None else self.affine.describe(text)


@final
class FreeCovariance(Scalable):
    """A placeholder for a full covariance matrix that `fit` estimates.

    The estimate may be singular. The placeholder can be multiplied by a positive number.

    Args:
        rank: The largest rank that the estimate may have. By default, it may have full rank.
        start: The matrix at which the search begins. By default, it is chosen from the data.
        name: The parameter's name in `Fit.params`. Unknowns with the same name are one parameter.
    """

    rank: int | None = eqx.field(static=True)
    start: Tensor | None
    name: str | None = eqx.field(static=True)

    def __init__(
        self, rank: int | None = None, *, start: Numbers | None = None, name: str | None = None
    ) -> None:
        self.rank = None if rank is None else to_count(rank, "FreeCovariance's rank", 1)
        self.start = None if start is None else to_leaf(start, "FreeCovariance's start")
        self.name = _to_name(name)
        self.affine = None
        check_variance(self.start, "FreeCovariance's start")

    def __repr__(self) -> str:
        options = {"rank": self.rank, "name": self.name}
        arguments = [f"{key}={value!r}" for key, value in options.items() if value is not None]
        text = f"FreeCovariance({', '.join(arguments)})"
        return text if self.affine is None else self.affine.describe(text)


def _to_name(name: str | None) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"An unknown's name must be a string, but is {name!r}.")
    return name


def _to_bound(value: Numbers | None, name: str, unbounded: float) -> Tensor | None:
    """Return a finite scalar bound, or None if `value` is None or the infinity `unbounded`."""
    if value is None:
        return None
    bound = to_leaf(value, name)
    if bound.ndim > 0:
        raise ValueError(f"{name} must be one number. Give each entry its own Free.")
    if concrete(bound) == unbounded:
        return None
    check_finite(bound, name)
    return bound


class PartlyFree(eqx.Module):
    """An array in which some entries are unknown, made from a list such as `[0.5, Free()]`.

    Attributes:
        values: The known entries, with 0 in place of each unknown.
        unknowns: The unknown entries.
        places: The index of each unknown in the array.
    """

    values: Tensor
    unknowns: tuple[Free, ...]
    places: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.values.shape

    @property
    def mask(self) -> np.ndarray:
        """A boolean array that is true at the unknown entries."""
        mask = np.zeros(self.shape, bool)
        mask[tuple(np.transpose(self.places))] = True
        return mask


class PerSeries(eqx.Module):
    """A parameter that has its own value for each series of a component.

    Attributes:
        values: A tuple with an entry for each series, or an array with a row for each.
    """

    values: PyTree


Unknown: TypeAlias = Free | FreeCovariance | PartlyFree

# A parameter as it may be passed: numbers, an unknown, or a list that mixes them. None asks for
# the default.
Value: TypeAlias = Numbers | Unknown | PerSeries | Sequence["Value"] | None

# A parameter as a part stores it, after `to_parameter`.
StoredValue: TypeAlias = Tensor | Unknown | PerSeries

# A bound of a parameter, or None if it has no bound on that side.
Limit: TypeAlias = Tensor | float | None


def is_unknown(value: object) -> TypeGuard[Unknown]:
    """Return whether `value` is to be estimated, wholly or in part."""
    return type(value) in (Free, FreeCovariance, PartlyFree)


def is_unknown_or_nonzero(value: object) -> bool:
    """Return whether `value` is to be estimated, or is a concrete array that is not all 0."""
    known = concrete(value)
    return is_unknown(value) or (known is not None and bool(known.any()))


def known_entries(value: StoredValue, placeholder: float = 0.0) -> StoredValue:
    """Return a partly unknown array with `placeholder` for each unknown, so it can be checked.

    Any other value is returned as it is.
    """
    known = concrete(value.values) if isinstance(value, PartlyFree) else None
    return value if known is None else np.where(cast(PartlyFree, value).mask, placeholder, known)


def to_flag(value: object, name: str) -> bool:
    """Convert a switch to a Python bool. Text is refused, because "False" would count as true."""
    is_scalar = isinstance(value, int | float) or getattr(value, "shape", None) == ()
    if value is not None and (isinstance(value, str) or not is_scalar):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def to_parameter(value: Value, name: str) -> StoredValue:
    """Convert an argument to an array or an unknown. Error messages call it `name`."""
    if is_unknown(value) or isinstance(value, PerSeries):
        return value
    if value is Free or value is FreeCovariance:
        raise TypeError(f"{name} is the class {value.__name__}. Write {value.__name__}().")
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    return to_leaf(cast(Numbers, value), name)


def _from_list(nested: PyTree, name: str) -> Tensor | PartlyFree:
    """Convert a nested list to an array, or to a `PartlyFree` if it holds unknowns."""
    entries, _ = jax.tree.flatten_with_path(nested, is_leaf=is_unknown)
    unknowns = {path: x for path, x in entries if is_unknown(x)}
    if not unknowns:
        return to_leaf(nested, name)
    if not all(isinstance(key, jax.tree_util.SequenceKey) for path in unknowns for key in path):
        raise TypeError(f"{name} can hold only numbers, Free() and lists of those.")
    if not all(isinstance(x, Free) for x in unknowns.values()):
        raise TypeError(f"{name} can hold Free() entries, but FreeCovariance() must be all of it.")
    zeroed = jax.tree.map(lambda x: 0.0 if is_unknown(x) else x, nested, is_leaf=is_unknown)
    return PartlyFree(
        values=to_leaf(zeroed, name),
        unknowns=cast(tuple[Free, ...], tuple(unknowns.values())),
        places=tuple(tuple(key.idx for key in path) for path in unknowns),
    )


def to_variance(value: Value, name: str) -> StoredValue:
    """Convert and check a variance, a vector of them or a covariance. None becomes `Free()`."""
    variance = Free() if value is None else to_parameter(value, name)
    if isinstance(variance, PartlyFree):
        if len(variance.shape) == 2 and not np.array_equal(variance.mask, variance.mask.T):
            raise ValueError(f"{name} must be symmetric: put Free() on both sides of its diagonal.")
        check_finite(variance.values, name)
        # A matrix with zeros in place of its unknowns need not be positive semidefinite.
        if variance.values.ndim == 1:
            check_variance(variance.values, name)
    else:
        check_variance(variance, name)
    return variance


def tighter(a: Limit, b: Limit, pick: Literal["maximum", "minimum"]) -> Limit:
    """Return the maximum of two lower bounds, or the minimum of two upper bounds."""
    if a is None:
        return b
    if b is None:
        return a
    xp = numpy_unless_traced(a, b)
    return xp.maximum(a, b) if pick == "maximum" else xp.minimum(a, b)
