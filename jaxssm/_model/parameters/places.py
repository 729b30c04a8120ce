"""The parameters that one unknown stands for, and how they make up its value."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._families.family import Family
from ..._inputs.arrays import to_leaf
from ..._jax.trees import Shape, Tensor, is_traced, replace
from ..._unknowns.affine import Affine
from ..._unknowns.free import Free, FreeCovariance, Limit, PartlyFree, PerSeries, tighter
from ..._unknowns.partials import to_partial
from ..._unknowns.roles import RANGES, DataScale, Guess, Kind, Role, StartCounts
from ..leaves import Leaf, full_name

# Makes the value of an unknown from those of its parameters.
Fill: TypeAlias = Callable[..., Array | PerSeries]

# The kinds that constrain several numbers together, which bounds or fixed entries would break.
_JOINT = ("ar", "ma", "var", "loadings")
# The largest damping or root that a scaled unknown may give.
_NEARLY_ONE = 1 - 1e-7


class Parameter(NamedTuple):
    """One named array to estimate. `guess` gives a start and a size that broadcast to it.

    For a covariance they are those of its diagonal.

    Attributes:
        part: The name of the part that it belongs to.
        unshared: Its shape with a value for each row, if it is shared by the rows of a matrix.
        idle: Whether it is shared where that has no meaning.
        inert: Whether it surely leaves alone how diffuse states reach the signal.
        twin: The unknown that mirrors it above the diagonal of a covariance.
        unused: A message for each of its arguments that a fit cannot follow.
    """

    name: str
    kind: Kind
    shape: tuple[int, ...]
    unknown: Free | FreeCovariance
    guess: Guess
    part: str = ""
    start_counts: StartCounts = StartCounts()
    unshared: Shape | None = None
    idle: bool = False
    inert: bool = False
    twin: Free | None = None
    unused: tuple[str, ...] = ()

    @property
    def free(self) -> Free:
        """The unknown, of any parameter but a covariance."""
        return cast(Free, self.unknown)

    @property
    def is_tied(self) -> bool:
        """Whether it may be other than the value of one place."""
        return bool(self.free.name or self.free.shared or self.free.affine)

    @property
    def rank(self) -> int:
        """The largest rank of a covariance."""
        return cast(FreeCovariance, self.unknown).rank or self.shape[0]


def parameters_at(leaf: Leaf) -> tuple[list[Parameter], Fill]:
    """The parameters of an unknown, and what makes its value of theirs."""
    role = leaf.owner.part._role(leaf.field, leaf.entry, leaf.value, leaf.width)
    found, fill = _parameters(leaf, role)
    if any(each.unknown.affine for each in found):
        fill = functools.partial(_through, fill, [each.unknown.affine for each in found])
        found = list(map(_behind, found))
    inert = role.kind in ("variance", "positive", "ma") or isinstance(leaf.owner.part, Family)
    inert |= (
        role.kind in ("ar", "damping", "var") and getattr(leaf.owner.part, "diffuse", True) is None
    )
    part = leaf.owner.name
    return [
        each._replace(part=part, start_counts=role.start_counts, inert=inert) for each in found
    ], fill


def _through(fill: Fill, maps: Sequence[Affine | None], *values: Tensor) -> Array | PerSeries:
    return fill(*(x if f is None else f(x) for f, x in zip(maps, values, strict=True)))


def _behind(place: Parameter) -> Parameter:
    """The parameter that is scaled or shifted into a place, bounded so that it suits that."""
    unknown, affine = place.unknown, place.unknown.affine
    if affine is None:
        return place

    def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
        start, unit = place.guess(scale)
        return affine.parameter_for(jnp.asarray(start)), unit / jnp.abs(affine.scale)

    found = place._replace(guess=guess)
    if (
        affine.rising
        and affine.shift is None
        and place.kind in ("variance", "covariance", "positive")
    ):
        return found
    if not isinstance(unknown, Free):
        raise ValueError(f"{place.name} is {unknown}. A covariance only takes a positive factor.")
    lowest, highest = (
        (-_NEARLY_ONE, 1) if place.kind in ("ar", "ma") else RANGES.get(place.kind, (None, None))
    )
    limits: list[Limit] = [
        None if x is None else to_leaf(affine.parameter_for(x), place.name)
        for x in (lowest, highest and _NEARLY_ONE)
    ]
    lower, upper = limits if affine.rising else limits[::-1]
    lower, upper = (
        tighter(unknown.lower, lower, "maximum"),
        tighter(unknown.upper, upper, "minimum"),
    )
    if not is_traced((lower, upper)) and lower is not None and upper is not None and lower >= upper:
        raise ValueError(f"No value of {unknown} suits {place.name}. Change its bounds.")
    return found._replace(kind="real", unknown=replace(unknown, lower=lower, upper=upper))


def _parameters(leaf: Leaf, role: Role) -> tuple[list[Parameter], Fill]:
    owner, unknown, name = leaf.owner, leaf.value, full_name(leaf, role)

    def guess(scale: DataScale) -> tuple[Array, Array]:
        if owner.series != tuple(range(len(scale.spread))):
            scale = scale.of(owner.series)
        if scale.estimates_by_part:
            scale = scale._replace(initial_estimates=scale.estimates_by_part.get(owner.name))
        shape = (role.copies, *role.shape)
        start, unit = (
            jnp.broadcast_to(x, shape).astype(scale.spread.dtype) for x in role.guess(scale)
        )
        return start, unit

    if isinstance(unknown, FreeCovariance):
        return _covariance(name, role, unknown, guess)
    if isinstance(unknown, PartlyFree):
        return _entries(name, role, unknown, guess)
    parameter, own = _copies(Parameter(name, role.kind, role.shape, unknown, guess), role.copies)
    if unknown.shared and role.spans == "rows":
        return _shared_by_rows(parameter)
    parameter = parameter._replace(idle=unknown.shared and role.spans == "nothing")
    bounded = any(x is not None for x in (unknown.lower, unknown.upper, unknown.affine))
    if role.kind in _JOINT and bounded and role.shape != (1,):
        parameter = parameter._replace(kind="real")

    def fill(value: Array) -> Array | PerSeries:
        each = value.ndim > len(role.shape)
        if role.shape and value.shape != parameter.shape:
            value = jnp.broadcast_to(value, parameter.shape if each else role.shape)
        value = _guarded(value, role.kind) if parameter.kind != role.kind else value
        return PerSeries(value) if own and each and role.wrapped else value

    return [parameter], fill


def _copies(parameter: Parameter, copies: int) -> tuple[Parameter, bool]:
    """Give a parameter an axis over series, or pool its guesses if it needs none."""
    if copies > 1 and not parameter.free.shared:
        return parameter._replace(shape=(copies, *parameter.shape)), True
    guess = parameter.guess
    return parameter._replace(guess=lambda s: _pool(*guess(s))), False


def _shared_by_rows(each: Parameter) -> tuple[list[Parameter], Fill]:
    shared = each._replace(
        shape=each.shape[1:], guess=lambda s: _pool(*each.guess(s)), unshared=each.shape
    )
    return [shared], lambda value: jnp.broadcast_to(value, each.shape)


def _pool(start: ArrayLike, unit: ArrayLike) -> tuple[Array, Array]:
    return jnp.mean(start, axis=0), jnp.mean(unit, axis=0)


def _covariance(
    name: str, role: Role, unknown: FreeCovariance, guess: Guess
) -> tuple[list[Parameter], Fill]:
    if role.kind != "variance":
        raise ValueError(f"{name} is not a variance, so it cannot be FreeCovariance(). Use Free().")
    across_series = not role.shape and not role.wrapped
    size = role.copies if across_series else (role.shape or (1,))[0]
    if (unknown.rank or size) > size:
        raise ValueError(f"{name} is {size} x {size}, so its rank cannot be {unknown.rank}.")

    def diagonal(scale: DataScale) -> tuple[Array, Array]:
        start, unit = guess(scale) if across_series else _pool(*guess(scale))
        return jnp.reshape(start, size), jnp.reshape(unit, size)

    return [Parameter(name, "covariance", (size, size), unknown, diagonal)], lambda value: value


def _entries(
    name: str, role: Role, partly: PartlyFree, guess: Guess
) -> tuple[list[Parameter], Fill]:
    """One parameter for each unknown entry, and one for each symmetric pair of a covariance."""
    square = role.kind == "variance" and len(partly.shape) == 2
    across_series = not role.shape and (not role.wrapped or partly.shape == (role.copies,))
    expected = (role.copies,) if across_series else role.shape or (1,) * len(partly.shape)
    if partly.shape != (expected[:1] * 2 if square else expected):
        raise ValueError(f"{name} has shape {partly.shape}, but needs {expected}.")
    copies = 1 if across_series else role.copies
    parameters, masks = [], []
    for place, unknown in zip(partly.places, partly.unknowns, strict=True):
        if square and place[0] < place[1]:
            continue
        cross = square and place[0] != place[1]
        kind = "real" if cross or role.kind in _JOINT else role.kind
        own = functools.partial(_entry_guess, guess, (copies, *expected), place, cross)
        label = f"{name}[{','.join(map(str, place))}]"
        twin = partly.unknowns[partly.places.index(place[::-1])] if cross else None
        parameters.append(_copies(Parameter(label, kind, (), unknown, own, twin=twin), copies)[0])
        masks.append(_mask(partly.shape, place, square))
    unnamed = [each.free.shared and each.free.name is None for each in parameters]
    if sum(unnamed) > 1 and (across_series or role.spans):
        parameters = [each._replace(idle=x) for each, x in zip(parameters, unnamed, strict=True)]

    def fill(*values: Array) -> Array | PerSeries:
        result = _guarded(_inserted(partly, masks, values), role.kind)
        if any(parameter.shape for parameter in parameters):
            return PerSeries(jnp.broadcast_to(result, (copies, *partly.shape)))
        return PerSeries(result[0]) if across_series and role.wrapped else result[0]

    return parameters, fill


def _entry_guess(
    guess: Guess, shape: Shape, place: Shape, cross: bool, scale: DataScale
) -> tuple[Array, Array]:
    """One entry of the guess for a whole array. A covariance across two entries starts at 0."""
    start, unit = (jnp.reshape(x, shape) for x in guess(scale))
    if cross:
        return 0 * start[:, 0], jnp.sqrt(unit[:, place[0]] * unit[:, place[1]])
    index = (slice(None), *place[: len(shape) - 1])
    return start[index], unit[index]


def _mask(shape: Shape, place: Shape, mirrored: bool) -> np.ndarray:
    mask = np.zeros(shape, bool)
    mask[place] = mask[place[::-1] if mirrored else place] = True
    return mask


def _inserted(partly: PartlyFree, masks: Sequence[np.ndarray], values: Sequence[Array]) -> Array:
    """The array with each value under its mask, and a first axis for the values' series."""
    result = jnp.asarray(partly.values)[None]
    for mask, value in zip(masks, values, strict=True):
        result = jnp.where(mask[None], jnp.reshape(value, (-1,) + (1,) * mask.ndim), result)
    return result


def _guarded(value: Array, kind: Kind) -> Array:
    """NaN for coefficients that are not stationary or invertible, so a search backs off."""
    if kind not in ("ar", "ma"):
        return value
    inside = abs(to_partial(value if kind == "ar" else -value)) < 1
    return jnp.where(jnp.all(inside, axis=-1, keepdims=True), value, jnp.nan)
