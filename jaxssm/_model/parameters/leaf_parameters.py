"""Find the parameters that one unknown stands for, and how their values make up its value.

`Free` and `FreeCovariance` give one parameter, and an array with `Free` entries gives one for each.
The `Role` of the field that holds the unknown decides their shapes and constraints.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._families.family import Family
from ..._inputs.arrays import to_leaf
from ..._jax.trees import Tensor, is_traced, replace
from ..._unknowns.affine import Affine
from ..._unknowns.free import Free, FreeCovariance, Limit, PartlyFree, PerSeries, tighter
from ..._unknowns.part import Part
from ..._unknowns.roles import RANGES, DataScale, Guess, Kind, Role
from ..leaves import Leaf, Owner, full_name
from .entries import entry_parameters
from .parameter import (
    JOINTLY_CONSTRAINED,
    Fill,
    Parameter,
    average_guess,
    has_series_axis,
    nan_unless_stable,
    over_series,
)

# The largest damping, or AR or MA coefficient, that a scaled or shifted unknown may give.
_NEARLY_ONE = 1 - 1e-7


def parameters_at(leaf: Leaf) -> tuple[list[Parameter], Fill]:
    """Return the parameters of an unknown, and the function that makes its value from theirs."""
    owner = leaf.owner
    unknown = leaf.value
    role = owner.part._role(leaf.field, leaf.entry, unknown, leaf.width)
    name = full_name(leaf, role)
    guess = functools.partial(_guess_for_role, owner, role)
    if isinstance(unknown, FreeCovariance):
        parameters, fill = _covariance_parameter(name, role, unknown, guess)
    elif isinstance(unknown, PartlyFree):
        parameters, fill = entry_parameters(name, role, unknown, guess)
    else:
        parameters, fill = _free_parameter(name, role, unknown, guess)

    affine_maps = [parameter.unknown.affine for parameter in parameters]
    if any(affine_maps):
        fill = functools.partial(_fill_after_affine, fill, affine_maps)
        parameters = [_before_affine(parameter) for parameter in parameters]
    inert = _is_inert(owner.part, role.kind)
    parameters = [
        parameter._replace(part=owner.name, start_counts=role.start_counts, inert=inert)
        for parameter in parameters
    ]
    return parameters, fill


def _guess_for_role(owner: Owner, role: Role, scale: DataScale) -> tuple[Array, Array]:
    """Return a role's start and typical size for each copy, given the scale of all of y."""
    if owner.series != tuple(range(len(scale.spread))):
        scale = scale.of(owner.series)
    if scale.estimates_by_part:
        scale = scale._replace(initial_estimates=scale.estimates_by_part.get(owner.name))
    shape = (role.copies, *role.shape)
    start, unit = (jnp.broadcast_to(x, shape).astype(scale.spread.dtype) for x in role.guess(scale))
    # A fault in the data can spoil a guess. The model must stay valid, or it would get the blame.
    is_usable = jnp.isfinite(start) & (unit > 0) & (unit < jnp.inf)
    return jnp.where(is_usable, start, 0), jnp.where(is_usable, unit, 1)


def _is_inert(part: Part, kind: Kind) -> bool:
    """Return whether a parameter is sure not to change how diffuse states reach the signal."""
    if kind in ("variance", "positive", "ma") or isinstance(part, Family):
        return True
    # These act only on stationary states, unless `diffuse=` overrides how those start.
    return kind in ("ar", "damping", "var") and getattr(part, "diffuse", True) is None


def _free_parameter(
    name: str, role: Role, unknown: Free, guess: Guess
) -> tuple[list[Parameter], Fill]:
    """Return the one parameter of a `Free` that is a whole field, and its fill."""
    parameter = Parameter(name=name, kind=role.kind, shape=role.shape, unknown=unknown, guess=guess)
    parameter = over_series(parameter, role.copies)
    if unknown.shared and role.spans == "rows":
        return _shared_by_rows(parameter)
    if unknown.shared and role.spans == "nothing":
        parameter = parameter._replace(wrongly_shared=True)
    is_bounded = any(x is not None for x in (unknown.lower, unknown.upper, unknown.affine))
    if role.kind in JOINTLY_CONSTRAINED and is_bounded and role.shape != (1,):
        parameter = parameter._replace(kind="real")
    may_wrap = role.wrapped and has_series_axis(unknown, role.copies)

    def fill(value: Array) -> Array | PerSeries:
        # The value may have fewer axes than the parameter, if it was given or tied that way.
        by_series = value.ndim > len(role.shape)
        if role.shape and value.shape != parameter.shape:
            value = jnp.broadcast_to(value, parameter.shape if by_series else role.shape)
        if parameter.kind != role.kind:
            value = nan_unless_stable(value, role.kind)
        return PerSeries(value) if may_wrap and by_series else value

    return [parameter], fill


def _shared_by_rows(matrix: Parameter) -> tuple[list[Parameter], Fill]:
    """Return one row of a parameter as the parameter, and a fill that repeats it."""
    row = matrix._replace(
        shape=matrix.shape[1:],
        guess=lambda scale: average_guess(*matrix.guess(scale)),
        unshared_shape=matrix.shape,
    )
    return [row], lambda value: jnp.broadcast_to(value, matrix.shape)


def _covariance_parameter(
    name: str, role: Role, unknown: FreeCovariance, guess: Guess
) -> tuple[list[Parameter], Fill]:
    """Return the one parameter of a `FreeCovariance`, and its fill."""
    if role.kind != "variance":
        raise ValueError(f"{name} is not a variance, so it cannot be FreeCovariance(). Use Free().")
    across_series = not role.shape and not role.wrapped
    size_in_one_copy = role.shape[0] if role.shape else 1
    size = role.copies if across_series else size_in_one_copy
    if (unknown.rank or size) > size:
        raise ValueError(f"{name} is {size} x {size}, so its rank cannot be {unknown.rank}.")

    def guess_diagonal(scale: DataScale) -> tuple[Array, Array]:
        start, unit = guess(scale) if across_series else average_guess(*guess(scale))
        return jnp.reshape(start, size), jnp.reshape(unit, size)

    parameter = Parameter(
        name=name, kind="covariance", shape=(size, size), unknown=unknown, guess=guess_diagonal
    )
    return [parameter], lambda value: value


def _fill_after_affine(
    fill: Fill, affine_maps: Sequence[Affine | None], *values: Tensor
) -> Array | PerSeries:
    """Scale and shift the value of each parameter that has an affine map, and then fill."""
    pairs = zip(affine_maps, values, strict=True)
    return fill(*(value if affine is None else affine(value) for affine, value in pairs))


def _before_affine(parameter: Parameter) -> Parameter:
    """Turn the description of `scale * x + shift` into that of x, which is what is estimated.

    The guess is mapped back, and the range of the parameter's kind becomes bounds on x.
    """
    unknown = parameter.unknown
    affine = unknown.affine
    if affine is None:
        return parameter

    def guess(scale: DataScale) -> tuple[ArrayLike, ArrayLike]:
        start, unit = parameter.guess(scale)
        return affine.parameter_for(jnp.asarray(start)), unit / jnp.abs(affine.scale)

    keeps_sign = affine.rising and affine.shift is None
    if keeps_sign and parameter.kind in ("variance", "covariance", "positive"):
        return parameter._replace(guess=guess)
    if not isinstance(unknown, Free):
        raise ValueError(
            f"{parameter.name} is {unknown}. A covariance only takes a positive factor."
        )
    limits: list[Limit] = [
        None if limit is None else to_leaf(affine.parameter_for(limit), parameter.name)
        for limit in _range_of(parameter.kind)
    ]
    lower, upper = limits if affine.rising else reversed(limits)
    lower = tighter(unknown.lower, lower, "maximum")
    upper = tighter(unknown.upper, upper, "minimum")
    if lower is not None and upper is not None and not is_traced((lower, upper)) and lower >= upper:
        raise ValueError(f"No value of {unknown} suits {parameter.name}. Change its bounds.")
    bounded = replace(unknown, lower=lower, upper=upper)
    return parameter._replace(kind="real", unknown=bounded, guess=guess)


def _range_of(kind: Kind) -> tuple[float | None, float | None]:
    """Return the least and the greatest value of a single number of this kind, or None."""
    if kind in ("ar", "ma"):
        return -_NEARLY_ONE, _NEARLY_ONE
    lowest, highest = RANGES.get(kind, (None, None))
    # Only a damping has an upper limit, and that 1 must not be reached.
    return lowest, None if highest is None else _NEARLY_ONE
