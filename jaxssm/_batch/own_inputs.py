"""The inputs of each series of a batch: within its data, and over a horizon."""

import numpy as np

from .._base.extras import Index
from .._base.labels import Labels
from .._base.notices import warn
from .._inputs.arrays import to_leaf
from .._inputs.kinds import Table
from .._inputs.series import horizon, wanted
from .._jax.trees import replace
from .._model.alignment import without_indexes
from .._model.leaves import inputs, owners, substitute, varies, with_parts
from .._model.models import AnyModel
from .._model.patches import Patch
from .._model.reader import Reader
from .._unknowns.part import Part
from .pooling import Item
from .reading import Batch, Each, per_series, stack_patches


def own_model(model: AnyModel, batch: Batch, items: Item, i: int, length: int) -> AnyModel:
    """A model with the inputs of one series."""
    names, patches = batch.labels[0].series, items["patches"] or {}
    changed, varying, p = {}, set(), (*batch.values.shape, 1)[2]
    for leaf in inputs(model, p, names):
        patch = patches.get(leaf.position)
        if patch is None and not varies(leaf):
            continue
        value = leaf.owner.part._timed(leaf.field, np.asarray(leaf.value), leaf.width)[:length]
        if patch is not None:
            own = patch.values[i, :length]
            value = own if patch.given is None else np.where(patch.given[i], own, value)
            if leaf.field == "x":
                columns = leaf.owner.part._labels["columns"][leaf.entry or 0].names
                varying |= set(
                    columns if patch.given is None else np.array(columns)[patch.given[i]]
                )
        changed[leaf.position] = to_leaf(value, leaf.field)
    model = without_indexes(substitute(model, changed), p, names)
    return with_parts(model, [_not_constant(o.part, varying) for o in owners(model, p, names)])


def _not_constant(part: Part, names: set[str]) -> Part:
    """A part in which these regressors need values for the future."""
    if not part._labels["columns"]:
        return part
    columns = (
        c._replace(constant=tuple(n for n in c.constant if n not in names))
        for c in part._labels["columns"]
    )
    return replace(part, _labels=Labels(columns=tuple(columns)))


def read_horizons(
    template: AnyModel, batch: Batch, p: int, steps: int, future: Table | None, each: Each
) -> tuple[tuple[Index | range, ...], dict[int, Patch] | None]:
    """The labels of each series' horizon, and its inputs there."""
    reader = Reader(template, p, batch.labels[0].series, "future", complete=True)
    own = per_series(each, batch, "each") or [{}] * len(batch.values)
    labels = [batch.labels_of(i) for i in range(len(batch.values))]
    horizons = tuple(horizon(x, int(n), steps) for x, n in zip(labels, batch.lengths, strict=True))
    shared = reader.by_name(future)
    if both := [name for name in own[0] if name in shared and name in reader.known]:
        warn(f"future has no effect on {', '.join(both)}, which each= also gives. Drop one.")
    patches = [
        reader.read({**shared, **x}, steps, wanted(past, later))
        for x, past, later in zip(own, labels, horizons, strict=True)
    ]
    return horizons, stack_patches(patches, steps)
