"""List the estimates one number at a time, as tables and frames show them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from .._inputs.kinds import Names
from .._jax.trees import Shape
from .._model.parameterization import ParameterInfo
from .curvature import Uncertainty


class EstimateRow(NamedTuple):
    """One estimated number. `flag` says why it has no ordinary standard error."""

    name: str
    estimate: float
    std_error: float
    flag: str


def distinct_entries(parameter: ParameterInfo, series: Names) -> Iterator[tuple[str, Shape]]:
    """Yield the name and index of each entry, and of a covariance only its lower triangle.

    An axis that runs over the series takes their names.
    """
    name = parameter.name
    shape = parameter.shape
    series_axes = 0
    if series and shape[:1] == (len(series),):
        if name.endswith(("variance", ".cov", "shape", "dispersion")):
            series_axes = 2
        elif name.endswith("loadings"):
            series_axes = 1
    for index in np.ndindex(shape):
        if parameter.kind == "covariance" and index[0] < index[1]:
            continue
        labels = [
            series[i] if series and axis < series_axes and i < len(series) else str(i)
            for axis, i in enumerate(index)
        ]
        yield (f"{name}[{','.join(labels)}]" if index else name), index


def positions_of_entries(parameters: Sequence[ParameterInfo]) -> Int[np.ndarray, " rows"]:
    """Return where the distinct entries stand among all entries of the flattened parameters."""
    positions = []
    start = 0
    for parameter in parameters:
        own = start + np.arange(math.prod(parameter.shape)).reshape(parameter.shape)
        positions += [own[index] for _, index in distinct_entries(parameter, None)]
        start += own.size
    return np.array(positions, np.int32)


def flags_of(names: Sequence[str], uncertainty: Uncertainty) -> dict[str, str]:
    """Say why each parameter that lacks an ordinary standard error does so."""
    flags = {}
    for reason in ("unidentified", "boundary"):
        for name, mask in zip(names, getattr(uncertainty, reason), strict=True):
            if np.any(mask):
                flags[name] = reason
    return flags


def estimate_rows(
    parameters: Sequence[ParameterInfo],
    series: Names,
    values: Sequence[Array],
    uncertainty: Uncertainty,
) -> list[EstimateRow]:
    """List the estimates of one fit."""
    values, uncertainty = jax.device_get((values, uncertainty))
    rows = []
    for i, parameter in enumerate(parameters):
        for name, index in distinct_entries(parameter, series):
            flag = ""
            if uncertainty.boundary[i][index]:
                flag = "boundary"
            elif uncertainty.unidentified[i][index]:
                flag = "unidentified"
            error = float(uncertainty.errors[i][index])
            rows.append(EstimateRow(name, float(values[i][index]), error, flag))
    return rows
