"""Collect what a forecast needs, besides its own numbers and y, to be judged against the data."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._families.family import Family
from .._inference.drawn import transformed_interval
from .._inference.posterior import Window
from .._inference.requests import Band, Request
from .._inputs.series import as_columns
from .._jax.signatures import is_array
from .._jax.trees import Tensor, numpy_unless_traced
from .._model.assembly import AssembledModel
from .filter import FilterResult


class ForecastContext(NamedTuple):
    """What puts a forecast and the data on one scale. A field that does not apply is None.

    A *rate* is a value on the scale of y, for an exposure or a number of trials of 1.

    Attributes:
        past_exposure: The exposure or the trials at each row of y, and at further rows.
        exposure: The same over the horizon.
        central_rate: For a forecast of a signal that has a link, the rate at its mean.
        extreme_rate: The largest absolute rate at an end of that signal's intervals.
        earlier_rates: The data of the result of `filter` that y continues, as rates.
        unestimated: Marks the series that have too few observations for their own parameters.
    """

    past_exposure: Float[Tensor, "*batch n p"] | None = None
    exposure: Float[Tensor, "*batch window p"] | None = None
    central_rate: Float[Tensor, "*batch window p"] | None = None
    extreme_rate: Float[Tensor, "*batch window p"] | None = None
    earlier_rates: Float[Tensor, "*batch earlier p"] | None = None
    unestimated: Bool[Tensor, "*batch p"] | None = None


def context_from_families(
    assembled: AssembledModel, window: Window, request: Request, band: Band
) -> ForecastContext:
    """Fill in the fields that need the families. This runs within the forecast's own program."""
    families = assembled.data_families
    if assembled.gaussian and not families.transformed:
        return ForecastContext()
    over_horizon = families.rows(window.start, window.size)
    context = ForecastContext(
        past_exposure=_exposures(families.families, assembled.y),
        exposure=_exposures(over_horizon.families, band.mean),
    )
    if request.target != "signal":
        return context
    if request.cumulative or not (families.defines("rate") or families.defines("mean")):
        # Nothing on the scale of y corresponds to this signal.
        zeros = jnp.zeros_like(band.mean)
        return context._replace(central_rate=zeros, extreme_rate=zeros)
    lower, upper = transformed_interval(over_horizon, "rate", (band.lower, band.upper))
    by_level = jnp.maximum(abs(lower), abs(upper)).reshape(*band.mean.shape, -1)
    return context._replace(
        central_rate=over_horizon.at("rate", band.mean), extreme_rate=by_level.max(axis=-1)
    )


def rates_before(start: FilterResult) -> Float[Tensor, "earlier p"]:
    """Return the data that a result of `filter` holds, as rates."""
    link = start.mean._link
    xp = numpy_unless_traced(start._y, link)
    y = as_columns(xp.asarray(start._y))
    exposure = None if link is None else _exposures(link.families, y)
    if exposure is None:
        return y
    return y / xp.where(exposure > 0, exposure, np.nan)


def _exposures(
    families: Sequence[Family], like: Float[Tensor, "n p"]
) -> Float[Tensor, "n p"] | None:
    """Return the exposure or the trials in each cell, or None if no family has either."""
    given = [getattr(family, "exposure", getattr(family, "trials", None)) for family in families]
    if not any(map(is_array, given)):
        return None
    xp = numpy_unless_traced(given, like)
    n, p = like.shape
    columns = []
    for exposure in given:
        values = xp.asarray(exposure if is_array(exposure) else 1, like.dtype)
        columns.append(xp.broadcast_to(values, (n, p // len(families))))
    return xp.concatenate(columns, axis=1)
