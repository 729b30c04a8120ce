"""Where each parameter starts, and the map that suits its kind and its bounds."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..._jax.trees import Shape
from ..._unknowns.free import Limit, tighter
from ..._unknowns.roles import RANGES
from .maps import (
    ArMap,
    CovarianceMap,
    LoadingsMap,
    MaMap,
    Map,
    OneBoundMap,
    PositiveMap,
    RealMap,
    TwoBoundsMap,
    VarMap,
    short_of_one,
)
from .parameter import Parameter

# For each parameter, its default start and its typical size.
Guesses: TypeAlias = list[tuple[ArrayLike, ArrayLike]]

# The maps of the kinds that keep their own constraint when the user gives no bound.
_MAP_OF_KIND: dict[str, Callable[[Shape, Array], Map]] = {
    "ar": ArMap,
    "ma": MaMap,
    "var": VarMap,
    "loadings": LoadingsMap,
    "positive": PositiveMap,
}


def map_and_start(parameter: Parameter, guess: tuple[ArrayLike, ArrayLike]) -> tuple[Map, Array]:
    """Return a parameter's map and its start, which is the user's or else the guessed one."""
    shape = parameter.shape
    if parameter.kind == "covariance":
        start, unit = (jnp.broadcast_to(x, shape[:1]) for x in guess)
        return CovarianceMap(shape, unit, parameter.rank), _given_start(parameter, start)

    start, unit = (jnp.broadcast_to(x, shape) for x in guess)
    lower, upper = _reachable_bounds(parameter, unit)
    start = _given_start(parameter, _moved_inside(start, unit, lower, upper))
    has_given_bound = parameter.free.lower is not None or parameter.free.upper is not None
    if parameter.kind in _MAP_OF_KIND and not has_given_bound:
        return _MAP_OF_KIND[parameter.kind](shape, unit), start
    if lower is not None and upper is not None:
        return TwoBoundsMap(shape, unit, lower, upper), start
    if lower is not None:
        return OneBoundMap(shape, unit, lower, side=1), start
    if upper is not None:
        return OneBoundMap(shape, unit, upper, side=-1), start
    return RealMap(shape, unit, centre=start), start


def _reachable_bounds(parameter: Parameter, like: Array) -> tuple[Limit, Limit]:
    """Join the user's bounds with those of the kind. A root or damping stops just short of 1."""
    lower, upper = RANGES.get(parameter.kind, (None, None))
    if parameter.kind in ("ar", "ma"):
        lower = -short_of_one(like)
    if parameter.kind in ("ar", "ma") or upper is not None:
        upper = short_of_one(like)
    return _within_given_bounds(parameter, lower, upper)


def natural_bounds(parameter: Parameter) -> tuple[Limit, Limit]:
    """Return the least and the greatest value that each entry of a parameter can have."""
    if parameter.kind == "covariance":
        return np.where(np.eye(parameter.shape[0], dtype=bool), 0.0, -np.inf), None
    if parameter.kind in ("ar", "ma"):
        # With all roots on the unit circle, the coefficients are at most those of (1 + B)^order.
        order = parameter.shape[-1] if parameter.shape else 1
        largest = np.array([math.comb(order, lag + 1) for lag in range(order)], float).squeeze()
        return _within_given_bounds(parameter, -largest, largest)
    return _within_given_bounds(parameter, *RANGES.get(parameter.kind, (None, None)))


def _within_given_bounds(parameter: Parameter, lower: Limit, upper: Limit) -> tuple[Limit, Limit]:
    free = parameter.free
    return tighter(lower, free.lower, "maximum"), tighter(upper, free.upper, "minimum")


def _moved_inside(start: Array, unit: Array, lower: Limit, upper: Limit) -> Array:
    """Move a guessed start within the bounds, by one typical size or to their middle."""
    step = unit
    if lower is not None and upper is not None:
        step = jnp.minimum(unit, (upper - lower) / 2)
    if lower is not None:
        start = jnp.where(start <= lower, lower + step, start)
    if upper is not None:
        start = jnp.where(start >= upper, upper - step, start)
    return start


def _given_start(parameter: Parameter, guessed: Array) -> Array:
    """Return the start that the unknown was given, or else the guessed one."""
    given = parameter.unknown.start
    if given is None:
        return guessed
    if given.shape not in (parameter.shape, guessed.shape, guessed.shape[1:], ()):
        raise ValueError(
            f"The start of {parameter.name} has shape {given.shape}, but the parameter has "
            f"{parameter.shape}."
        )
    start = jnp.asarray(given, guessed.dtype)
    if parameter.kind == "covariance" and start.ndim == 2:
        return start
    return jnp.broadcast_to(start, guessed.shape)


def start_variants(
    parameters: Sequence[Parameter], guessed: Sequence[bool]
) -> Int[np.ndarray, "candidates parameters"]:
    """Tabulate which of its starts each parameter takes in each candidate.

    The first candidate has the default everywhere. In the others, one part at a time leaves it.
    """
    varied = [
        parameter.part if is_guessed and parameter.start_counts.variants > 1 else None
        for parameter, is_guessed in zip(parameters, guessed, strict=True)
    ]
    counts = {
        part: parameter.start_counts.variants
        for parameter, part in zip(parameters, varied, strict=True)
        if part is not None
    }
    rows = [[0] * len(parameters)]
    for part, count in counts.items():
        rows += [[variant if own == part else 0 for own in varied] for variant in range(1, count)]
    return np.array(rows, np.int32)


def default_searches(parameters: Sequence[Parameter]) -> int:
    """Return how many of the best candidates deserve a search."""
    counts = {
        parameter.part: parameter.start_counts.searches
        for parameter in parameters
        if parameter.start_counts.variants > 1
    }
    return 1 + sum(count - 1 for count in counts.values())
