"""Coordinates for a model whose Box-Cox power is estimated.

The scale of the transformed data follows the power, by the geometric mean of y. Variances and
loadings are searched relative to that scale, so the search is the same in any units.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.linalg import safe_divide
from ..._families.gaussian import Gaussian
from ..._jax.trees import Tensor, with_trailing_axes
from ..._unknowns.free import PartlyFree, is_unknown
from ..forms import Form
from ..leaves import Leaf, leaves, owners
from .data_scale import measure_signal
from .parameter import Parameter
from .starts import map_and_start
from .table import ParameterTable, Placement

# For each parameter that is a power, its position and its value.
Powers: TypeAlias = dict[int, Array]


class PowerReference(NamedTuple):
    """What the coordinates of such a model take from the data.

    Attributes:
        starts: The powers at which the typical sizes were measured.
        mean_log: The logarithm of each series' geometric mean.
        untransformable: The series with a value at or below 0, which only the power 1 can take.
    """

    starts: Powers
    mean_log: Float[Array, " p"]
    untransformable: Bool[Array, " p"]


def _unknown_powers(model: Form, table: ParameterTable, p: int) -> list[tuple[Leaf, Placement]]:
    """Return each leaf that holds an unknown power, with the parameters that fill it."""
    placements = {placement.position: placement for placement in table.placements}
    return [
        (leaf, placements[leaf.position])
        for leaf in leaves(model, p)
        if isinstance(leaf.owner.part, Gaussian)
        and leaf.field == "boxcox"
        and is_unknown(leaf.value)
    ]


def series_by_power(model: Form, table: ParameterTable, p: int) -> dict[int, list[int]]:
    """Return, for each parameter that is a power, the series that it transforms."""
    by_power: dict[int, list[int]] = {}
    for leaf, placement in _unknown_powers(model, table, p):
        groups = [list(leaf.owner.series)]
        if isinstance(leaf.value, PartlyFree):
            groups = [[leaf.owner.series[place[-1]]] for place in leaf.value.places]
        for i, series in zip(placement.parameters, groups, strict=True):
            by_power.setdefault(i, []).extend(series)
    return by_power


def measure_powers(
    model: Form, table: ParameterTable, y: Float[Array, "n p"], init: Sequence[Tensor | None]
) -> PowerReference | None:
    """Take the reference from the data, or return None if no power is estimated."""
    by_power = series_by_power(model, table, y.shape[1])
    if not by_power:
        return None
    seen = ~jnp.isnan(y)
    untransformable = jnp.any(y <= 0, axis=0)
    starts = {}
    for i, series in by_power.items():
        parameter = table.parameters[i]
        _, start = map_and_start(parameter, parameter.guess(measure_signal(y, seen)))
        given = init[i]
        if given is not None:
            start = jnp.broadcast_to(given, start.shape).astype(start.dtype)
        starts[i] = _possible_power(parameter, start, untransformable[np.array(series)])
    logs = jnp.sum(jnp.log(jnp.where(y > 0, y, 1)), axis=0)
    mean_log = safe_divide(logs, jnp.sum(seen, axis=0).astype(y.dtype))
    return PowerReference(starts=starts, mean_log=mean_log, untransformable=untransformable)


def _possible_power(parameter: Parameter, power: Array, untransformable: Array) -> Array:
    """Hold the power at 1 for the series that no other can take."""
    affine = parameter.unknown.affine
    one = 1.0 if affine is None else affine.parameter_for(1.0)
    if power.shape != untransformable.shape:
        # The series share this power.
        untransformable = untransformable.any()
    return jnp.where(untransformable, one, power)


def _log_growth(
    model: Form, table: ParameterTable, reference: PowerReference, powers: Powers
) -> Float[Array, " p"]:
    """Return the log of the factor by which each transformed series has grown since the start."""
    change = jnp.zeros_like(reference.mean_log)
    for leaf, placement in _unknown_powers(model, table, len(change)):
        current = placement.fill(*(powers[i] for i in placement.parameters))
        at_start = placement.fill(*(reference.starts[i] for i in placement.parameters))
        difference = jnp.reshape(cast(Array, current) - cast(Array, at_start), -1)
        change = change.at[np.array(leaf.owner.series)].set(difference.astype(change.dtype))
    return change * reference.mean_log


def _follows_powers(parameter: Parameter) -> bool:
    """Return whether a parameter is a variance or a loading that has no bounds."""
    bounds = [getattr(parameter.unknown, side, None) for side in ("lower", "upper")]
    has_bound = any(bound is not None for bound in bounds)
    return parameter.kind in ("variance", "covariance", "loadings") and not has_bound


def _rescaled(parameter: Parameter, value: Array, log_growth: Float[Array, " series"]) -> Array:
    """Scale a variance or a loading with the series of its part."""
    has_row_per_series = value.shape[:1] == log_growth.shape
    factor = jnp.exp(log_growth if has_row_per_series else jnp.mean(log_growth))
    scaled = value * with_trailing_axes(factor, value.ndim)
    if parameter.kind == "loadings":
        return scaled
    # The second factor is applied by itself, since the square can overflow where the result fits.
    if parameter.kind == "covariance" and has_row_per_series:
        return scaled * factor[None]
    return scaled * with_trailing_axes(factor, value.ndim)


def following_powers(
    values: Sequence[Array],
    model: Form,
    table: ParameterTable,
    reference: PowerReference,
    pooled: Sequence[bool],
) -> list[Array]:
    """Rescale the variances and loadings for the powers that are among `values`.

    A parameter that is pooled or has bounds stays as it is, since those are in its own units.
    """
    p = len(reference.mean_log)
    powers = {}
    for i, series in series_by_power(model, table, p).items():
        untransformable = reference.untransformable[np.array(series)]
        powers[i] = _possible_power(table.parameters[i], values[i], untransformable)
    log_growth = _log_growth(model, table, reference, powers)
    series_of = {owner.name: np.array(owner.series) for owner in owners(model, p)}

    def following(i: int) -> Array:
        if i in powers:
            return powers[i]
        parameter = table.parameters[i]
        if pooled[i] or not _follows_powers(parameter):
            return values[i]
        return _rescaled(parameter, values[i], log_growth[series_of[parameter.part]])

    return [following(i) for i in range(len(values))]
