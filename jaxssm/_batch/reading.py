"""Read many series, and the inputs that belong to each."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Index
from .._base.labels import choose
from .._base.notices import warn
from .._inputs.arrays import index_of, is_frame, to_numbers
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Convertible, Numbers, Series
from .._inputs.series import reordered, take, wanted
from .._inputs.time.clock import is_dated
from .._inputs.time.inference import name_of
from .._inputs.time.matching import Wanted, locate
from .._jax.trees import Tensor, is_traced
from .._model.alignment import own_stamps
from .._model.leaves import Leaf, inputs, title, varies
from .._model.models import AnyModel
from .._model.parameters.plans import ParameterTable
from .._model.patches import Patch
from .._model.reader import Reader
from .long import read_long, read_many

# Many series: an array, a list or mapping of series, or a long frame.
Many: TypeAlias = Numbers | Mapping[Any, Series]
# Inputs with one entry a series, by name; a long frame of them; or the names of its columns.
Each: TypeAlias = Mapping[str, Many] | Convertible | str | Sequence[str] | None


class Batch(NamedTuple):
    """Series padded at their ends to one length.

    Attributes:
        labels: Those of each series, or of all alike if there is only one entry.
        ids: What the series are called, if anything.
        columns: The names of the id and time columns of the long frames that go with it.
    """

    values: np.ndarray
    lengths: np.ndarray
    labels: tuple[DataLabels, ...]
    ids: tuple[Hashable, ...] | None
    columns: tuple[str, str]

    def labels_of(self, i: int) -> DataLabels:
        """The labels of one series."""
        return self.labels[i % len(self.labels)]

    def rows(self, rows: slice) -> "Batch":
        """Some of the series."""
        labels = self.labels if len(self.labels) == 1 else self.labels[rows]
        ids = (self.ids or tuple(range(len(self.values))))[rows]
        return Batch(self.values[rows], self.lengths[rows], labels, ids, self.columns)


def read_batch(
    ys: Many, each: Each, id: str, time: str, value: str | Sequence[str]
) -> tuple[Batch, Each]:
    """The batch, and `each` with any columns of a long frame that it names put in."""
    if is_traced(ys):
        raise TypeError("fit_many cannot be traced. Under jit or vmap, use jax.vmap of fit.")
    long = None
    if is_frame(ys):
        if not {id, time} & set(ys.columns):
            raise ValueError(
                f"A frame must be long, with the columns id={id!r} and time={time!r}. For one "
                "series a column, pass {name: ys[name] for name in ys.columns}."
            )
        long = read_long(ys, id, time)
        for name in [value] if isinstance(value, str) else value:
            choose("value= column of the long frame", name, list(ys.columns))
        if each is not None and not isinstance(each, Mapping) and not is_frame(each):
            each = [each] if isinstance(each, str) else cast(Sequence[str], each)
            for name in each:
                choose("column in each=", name, list(ys.columns))
            each = {name: list(long.split(name).values()) for name in each}
        ys = long.split(value if isinstance(value, str) else list(value))
    elif not isinstance(value, str) or value != "value":
        warn("value= has no effect, because ys is not a long frame. Select the columns in ys.")
    if not isinstance(ys, Mapping | list | tuple):
        values = np.asarray(to_numbers(ys, "ys"))
        if values.ndim not in (2, 3) or not values.size:
            raise ValueError(
                f"ys must be (B, n) or (B, n, p) and not empty, but has shape {values.shape}."
            )
        width = 1 if values.ndim == 2 else values.shape[2]
        labels_of_all = DataLabels(width=width, single=values.ndim == 2)
        lengths = np.full(len(values), values.shape[1], np.int32)
        return Batch(values, lengths, (labels_of_all,), None, (id, time)), each
    ids = tuple(ys) if isinstance(ys, Mapping) else None
    read = read_many({i: ys[i] for i in ids or range(len(ys))}, timed=long is not None)
    if (
        len({(d.values.shape[1:], None if d.values.ndim == 1 else d.labels.series) for d in read})
        != 1
    ):
        raise ValueError("ys must hold at least one series, and all with the same columns.")
    lengths = np.array([len(d.values) for d in read], np.int32)
    values = _padded([np.asarray(d.values) for d in read], max(lengths.max(), 1), np.nan)
    labels = tuple(d.labels for d in read)
    if long is not None and long.moved:
        pairs = zip(long.spans, labels, strict=True)
        labels = tuple(x.replace(sorted=True) if i in long.moved else x for i, x in pairs)
    return Batch(values, lengths, labels, ids, (id, time)), each


def warn_of_steps(batch: Batch, pooled: Sequence[str]) -> None:
    """Warn if parameters are pooled over series whose time steps differ."""
    examples: dict[str, Hashable] = {}
    for i, labels in enumerate(batch.labels):
        if labels.calendar is not None and labels.index is not None and len(labels.index) > 1:
            examples.setdefault(name_of(labels.calendar), batch.ids[i] if batch.ids else i)
    if len(examples) > 1:
        steps = "; ".join(f"{name} in series {i!r}" for name, i in examples.items())
        warn(
            f"{', '.join(pooled)} is pooled over series with different time steps ({steps}), "
            "though a parameter holds for one step. Put them on one calendar with asfreq(), or "
            "fit each step in a batch of its own."
        )


def warn_of_sharing(found: ParameterTable, pooled: Sequence[str]) -> None:
    """Warn of `shared=True` in a model of one series, where `pooled=` is likely to be meant."""
    names = [
        each.name
        for each in found.parameters
        if getattr(each.unknown, "shared", False) and each.unshared is None
    ]
    if names := [name for name in names if name not in pooled]:
        warn(
            "shared=True joins the columns of one y, and has no effect across a batch. For one "
            f"value in all series, pass pooled={names}."
        )


def _padded(arrays: Sequence[np.ndarray], n: int, fill: float) -> np.ndarray:
    """Arrays stacked, each continued to n rows with `fill`, or its last row if that is 0."""
    shape = np.broadcast_shapes(*(x.shape[1:] for x in arrays))
    result = np.full((len(arrays), n, *shape), fill, np.result_type(*{x.dtype for x in arrays}))
    for row, array in zip(result, arrays, strict=True):
        row[: len(array)] = array
        if fill == 0 and len(array):
            row[len(array) :] = array[-1]
    return result


def per_series(each: Each, batch: Batch, argument: str) -> list[dict[str, Numbers]] | None:
    """`each`, as one mapping for every series."""
    if each is None:
        return None
    if is_frame(each):
        long = read_long(each, *batch.columns)
        each = {name: long.split(name) for name in each.columns if name not in batch.columns}
    if not isinstance(each, Mapping):
        raise TypeError(f"{argument} must map names to one set of values a series.")
    count, columns = len(batch.values), {}
    values: PyTree
    for name, values in each.items():
        if isinstance(values, Mapping) or (
            batch.ids and index_of(values) is not None and values.ndim == 1
        ):
            for i in batch.ids or range(count):
                if i not in values:
                    raise ValueError(f"{argument}[{name!r}] has nothing for the series {i!r}.")
            values = [values[i] for i in batch.ids or range(count)]
        values = values if isinstance(values, list | tuple) else np.asarray(values)
        if not getattr(values, "ndim", 1) or len(values) != count:
            raise ValueError(
                f"{argument}[{name!r}] must have one entry for each of the {count} series."
            )
        columns[name] = values
    return [{name: values[i] for name, values in columns.items()} for i in range(count)]


def stack_patches(patches: Sequence[Mapping[int, Patch]], n: int) -> dict[int, Patch]:
    """The patches of all series, with a leading batch axis."""
    return {
        position: Patch(
            _padded([np.asarray(own[position].values) for own in patches], n, 0),
            None
            if first.given is None
            else np.broadcast_to(first.given, (len(patches), len(first.given))),
        )
        for position, first in patches[0].items()
    }


def read_each(model: AnyModel, batch: Batch, each: Each, p: int) -> dict[int, Patch] | None:
    """Each series' own inputs. A shared input with an index is lined up with each series."""
    names, n = batch.labels[0].series, batch.values.shape[1]
    given, reader = per_series(each, batch, "each"), Reader(model, p, names, "each", complete=False)
    indexed = all(labels.index is not None for labels in batch.labels)
    shared = [leaf for leaf in inputs(model, p, names) if varies(leaf)]
    if given is None and not (indexed and shared):
        return None
    patches = []
    for i, length in enumerate(batch.lengths):
        labels, own = batch.labels_of(i), given[i] if given else {}
        own = {name: _by_position(value, labels, int(length), n) for name, value in own.items()}
        found = reader.read(own, int(length), wanted(labels))
        for leaf in shared if indexed else ():
            patch = found.get(leaf.position)
            if patch is not None and patch.given is None:
                continue
            values = _lined_up(leaf, labels, batch)
            if values is not None:
                found[leaf.position] = Patch(
                    values
                    if patch is None or patch.given is None
                    else np.where(patch.given, patch.values, values)
                )
        patches.append(found)
    return stack_patches(patches, n) or None


def _by_position(value: Numbers, labels: DataLabels, length: int, n: int) -> Numbers:
    """One series' values without labels, on its time points if they have one for each given row."""
    rows = labels.rows
    if index_of(value) is not None or is_frame(value) or not np.ndim(cast(Tensor, value)):
        return value
    given = length if rows is None or labels.given is None else len(labels.given)
    # A rectangular array may run past the end of a shorter series.
    if isinstance(value, np.ndarray) and len(value) == n and n != given:
        value = value[: given if reordered(labels) else length]
    if rows is None or len(cast(Tensor, value)) != given:
        return value
    array = np.asarray(value)
    return take(array.astype(float if array.dtype.kind in "biuf" else object), rows)


def _lined_up(leaf: Leaf, labels: DataLabels, batch: Batch) -> Tensor | None:
    """A shared input on one series' rows, or None if position alone matches them."""
    own, index = own_stamps(leaf), labels.index
    values = leaf.owner.part._timed(leaf.field, np.asarray(leaf.value), leaf.width)
    if own.index is not None or (own.columns and is_dated(index)):
        rows = locate(own, len(values), cast(Wanted, wanted(labels)), title(leaf))
        return values if rows is None else take(values, rows)
    first = cast(Index, batch.labels[0].index)
    if index is not None and is_dated(index) and len(index) and index[0] != first[0]:
        raise ValueError(
            f"{title(leaf)} has no index, but the series start on different dates. Give it a "
            "date index, or give each series its own with each=."
        )
    if labels.rows is not None and reordered(labels):
        raise ValueError(
            f"{title(leaf)} has no index, but the rows of a series are not in the order of time. "
            "Give it a date index, or give each series its own with each=."
        )
    return None
