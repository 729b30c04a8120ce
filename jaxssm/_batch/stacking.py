"""Stack arrays of different lengths, one for each series of a batch, along a leading axis."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._model.patches import Patch


def stack_padded(arrays: Sequence[np.ndarray], n: int, fill: float | None = None) -> np.ndarray:
    """Stack arrays, continuing each to n rows with `fill`, or by default with its last row."""
    row_shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
    dtype = np.result_type(*{array.dtype for array in arrays})
    stacked = np.full((len(arrays), n, *row_shape), 0 if fill is None else fill, dtype)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[: len(array)] = array
        if fill is None and len(array):
            padded[len(array) :] = array[-1]
    return stacked


def stack_patches(patches: Sequence[Mapping[int, Patch]], n: int) -> dict[int, Patch]:
    """Stack the patches of all series over n rows. All must patch the same inputs and columns."""
    stacked = {}
    for position, first in patches[0].items():
        arrays = [np.asarray(of_series[position].values) for of_series in patches]
        given = first.given
        if given is not None:
            given = np.broadcast_to(given, (len(patches), len(given)))
        stacked[position] = Patch(values=stack_padded(arrays, n), given=given)
    return stacked
