"""Estimates by name, and one number at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names
from .._jax.trees import Tensor
from .uncertainty import Uncertainty


class EstimateRow(NamedTuple):
    """One estimated number. `flag` says why it has no ordinary standard error."""

    name: str
    estimate: float
    std_error: float
    flag: str


def places(name: str, value: np.ndarray, series: Names) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and index of each distinct entry. Axes over series take their names."""
    square = value.ndim == 2 and np.array_equal(value, value.T, equal_nan=True)
    by_series = 2 * name.endswith(("variance", ".cov", "shape", "dispersion"))
    by_series = by_series or name.endswith("loadings")
    for place in np.ndindex(value.shape):
        if not (square and place[0] < place[1]):
            parts = [
                series[i] if axis < by_series and series and len(series) == len(value) else i
                for axis, i in enumerate(place)
            ]
            yield (f"{name}[{','.join(map(str, parts))}]" if place else name), place


def named(names: Names, values: PyTree) -> PyTree:
    """Values by name, or as they are if they are the argument of a `build` function."""
    return values if names is None else dict(zip(names, values, strict=True))


def flat_names(names: Names, values: PyTree) -> list[tuple[str, Tensor]]:
    """Each array of parameters with a name, whichever way they are held."""
    if names is not None:
        return list(zip(names, values, strict=True))
    paths = jax.tree.flatten_with_path(values)[0]
    return [(jax.tree_util.keystr(p, simple=True, separator=".") or "params", x) for p, x in paths]


def flags_of(names: Names, found: Uncertainty) -> dict[str, str]:
    """Why each parameter that lacks an ordinary standard error does so."""
    flags: dict[str, str] = {}
    for reason, masks in (("unidentified", found.unidentified), ("boundary", found.boundary)):
        flags |= {name: reason for name, mask in flat_names(names, masks) if np.any(mask)}
    return flags


def entries(
    names: Names, labels: DataLabels, values: PyTree, found: Uncertainty
) -> list[EstimateRow]:
    """The estimates of a fit."""
    listed, columns = [], [flat_names(names, x) for x in (values, *found[:3])]
    for row in zip(*columns, strict=True):
        value, error, boundary, lost = (np.asarray(x) for _, x in row)
        for label, i in places(row[0][0], value, labels.series):
            flag = "boundary" if boundary[i] else "unidentified" if lost[i] else ""
            listed.append(EstimateRow(label, float(value[i]), float(error[i]), flag))
    return listed
