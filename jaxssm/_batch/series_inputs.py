"""Give each series of a fitted batch its own inputs, within its data and over a horizon."""

import itertools

import numpy as np

from .._base.extras import Index
from .._base.labels import Labels
from .._base.notices import warn
from .._inputs.arrays import to_leaf
from .._inputs.kinds import Table
from .._inputs.not_numeric import read_all
from .._inputs.series import horizon_labels, wanted_times
from .._jax.trees import Tensor, replace
from .._model.alignment import without_indexes
from .._model.leaves import (
    Leaf,
    design_of,
    inputs,
    owners,
    substitute,
    varies,
    with_parts,
    with_time_axis,
)
from .._model.models import AnyModel
from .._model.patches import Patch
from .._model.reader import Reader
from .._model.rows import SeriesOfBatch
from .._unknowns.part import Part
from .reading import Batch, Each, split_each
from .stacking import stack_patches


def model_of_series(
    model: AnyModel, batch: Batch, own: dict[int, Patch] | None, i: int, length: int
) -> AnyModel:
    """Return the model with the inputs of the i-th series, cut to that series' length."""
    names = batch.labels[0].series
    p = 1 if batch.values.ndim == 2 else batch.values.shape[2]
    patches = own or {}
    changed = {}
    patched_regressors: set[str] = set()
    for leaf in inputs(model, p, names):
        patch = patches.get(leaf.position)
        if patch is None and not varies(leaf):
            continue
        value = with_time_axis(leaf, np.asarray(leaf.value))[:length]
        if patch is not None:
            rows = patch.values[i, :length]
            given = None if patch.given is None else patch.given[i]
            value = rows if given is None else np.where(given, rows, value)
            if leaf.field == "x":
                patched_regressors |= _regressor_names(leaf, given)
        changed[leaf.position] = to_leaf(value, leaf.field)
    model = without_indexes(substitute(model, changed), p, names)
    parts = [_mark_varying(owner.part, patched_regressors) for owner in owners(model, p, names)]
    return with_parts(model, parts)


def _regressor_names(leaf: Leaf, mask: Tensor | None) -> set[str]:
    """Return the names of the columns of a design matrix that a mask selects. None selects all."""
    names = design_of(leaf).names
    return set(names if mask is None else itertools.compress(names, mask))


def _mark_varying(part: Part, names: set[str]) -> Part:
    """Return the part with these regressors marked as varying, so a forecast needs them."""
    if not part._labels["columns"]:
        return part
    designs = tuple(
        design._replace(constant=tuple(name for name in design.constant if name not in names))
        for design in part._labels["columns"]
    )
    return replace(part, _labels=Labels(columns=designs))


def read_horizons(
    template: AnyModel, batch: Batch, p: int, steps: int, future: Table | None, each: Each
) -> tuple[tuple[Index | range, ...], dict[int, Patch] | None]:
    """Return the time points of each series' horizon, and the stacked patches of its inputs there.

    `future` gives values for all series, and `each` gives every series its own.
    """
    count = len(batch.values)
    reader = Reader(template, p, batch.labels[0].series, "future", complete=True)
    given_by_series = split_each(each, batch) or [{}] * count
    horizons = tuple(
        horizon_labels(batch.labels_of(i), int(batch.lengths[i]), steps) for i in range(count)
    )
    shared = reader.by_name(future)
    in_both = [name for name in given_by_series[0] if name in shared and name in reader.known_keys]
    if in_both:
        warn(f"future has no effect on {', '.join(in_both)}, which each= also gives. Drop one.")

    def read_series(i: int) -> dict[int, Patch]:
        given = given_by_series[i]
        time_points = wanted_times(batch.labels_of(i), horizons[i])
        series = SeriesOfBatch(id=batch.id_of(i), from_each=given)
        return reader.read({**shared, **given}, steps, time_points, series)

    return horizons, stack_patches(read_all(read_series, range(count)), steps)
