"""Parameters, one named number at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._fitting.fits import Fits
from .._fitting.result import Fit, flat_names


class Entry(NamedTuple):
    """One estimated number. `flag` says why it has no ordinary standard error."""

    name: str
    estimate: float
    std_error: float
    flag: str


def places(name: str, value: np.ndarray, series: Any) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The name and index of each distinct entry. Variances over series take their names."""
    square = value.ndim == 2 and np.array_equal(value, value.T, equal_nan=True)
    by_series = series and name.endswith(("variance", ".cov", "shape", "dispersion"))
    for place in np.ndindex(value.shape):
        if not (square and place[0] < place[1]):
            parts = [series[i] if by_series and len(series) == len(value) else i for i in place]
            yield (f"{name}[{','.join(map(str, parts))}]" if place else name), place


def entries(fit: Fit) -> list[Entry]:
    """The estimates of a fit."""
    names, found = fit._labels["parameters"], []
    columns = [flat_names(names, x) for x in (fit._optimum.values, *fit._uncertainty())]
    for row in zip(*columns, strict=True):
        value, error, boundary, lost = (np.asarray(x) for _, x in row)
        for label, i in places(row[0][0], value, fit._labels["series"]):
            flag = "boundary" if boundary[i] else "unidentified" if lost[i] else ""
            found.append(Entry(label, float(value[i]), float(error[i]), flag))
    return found


def columns(fits: Fits) -> dict[str, np.ndarray]:
    """Each estimated number of a batch, over its series."""
    series, typical = fits._batch.labels[0]["series"], np.argmax(fits.converged)
    return {
        label: np.moveaxis(values, 0, -1)[place]
        for name, values in flat_names(fits._names, fits._optimum.values)
        for label, place in places(name, values[typical], series)
    }
