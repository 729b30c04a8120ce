"""Read many series, and the inputs that belong to each."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import PyTree

from .._base.extras import Frame, Index, is_from, require
from .._base.labels import Labels, choose
from .._base.trees import Tensor, is_traced
from .._binding.alignment import own_index
from .._binding.patches import Patch
from .._binding.reader import Reader
from .._inputs.arrays import index_of, is_frame, to_numbers
from .._inputs.calendar import is_dated, locate
from .._inputs.kinds import Convertible, Numbers, Series
from .._inputs.series import read_data, take
from .._model.models import AnyModel
from .._structure.leaves import Leaf, inputs, title, varies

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
    labels: tuple[Labels, ...]
    ids: tuple[Hashable, ...] | None
    columns: tuple[str, str]

    def labels_of(self, i: int) -> Labels:
        """The labels of one series."""
        return self.labels[i % len(self.labels)]

    def rows(self, rows: slice) -> "Batch":
        """Some of the series."""
        labels = self.labels if len(self.labels) == 1 else self.labels[rows]
        ids = (self.ids or tuple(range(len(self.values))))[rows]
        return Batch(self.values[rows], self.lengths[rows], labels, ids, self.columns)


def split_long(frame: Frame, id: str, time: str) -> dict[Hashable, Frame]:
    """The rows of each series of a long frame, indexed and sorted by time."""
    if is_from(frame, "polars", "DataFrame"):
        pandas = require("pandas", "A long frame")
        frame = pandas.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
    for role, name in (("id", id), ("time", time)):
        choose(f"{role}= column of the long frame", name, list(frame.columns))
    if frame[id].isna().any():
        raise ValueError(f"Column {id!r} is missing in row {np.argmax(frame[id].isna())}.")
    if frame[time].dtype.kind == "O" and frame[time].map(type).eq(str).any():
        raise ValueError(f"Column {time!r} holds text. Convert it with pandas.to_datetime.")
    groups = dict(list(frame.set_index(time).groupby(id, sort=False, observed=True)))
    for name, rows in groups.items():
        if not rows.index.is_unique:
            raise ValueError(
                f"Series {name!r} repeats the time {rows.index[rows.index.duplicated()][0]}."
            )
    return {name: rows.sort_index() for name, rows in groups.items()}


def read_batch(
    ys: Many, each: Each, id: str, time: str, value: str | Sequence[str]
) -> tuple[Batch, Each]:
    """The batch, and `each` with any columns of a long frame that it names put in."""
    if is_traced(ys):
        raise TypeError("fit_many cannot be traced. Under jit or vmap, use jax.vmap of fit.")
    if is_frame(ys):
        if not {id, time} & set(ys.columns):
            raise ValueError(
                f"A frame must be long, with the columns id={id!r} and time={time!r}. For one "
                "series a column, pass {name: ys[name] for name in ys.columns}."
            )
        groups = split_long(ys, id, time)
        for name in [value] if isinstance(value, str) else value:
            choose("value= column of the long frame", name, list(ys.columns))
        if each is not None and not isinstance(each, Mapping):
            each = [each] if isinstance(each, str) else cast(Sequence[str], each)
            for name in each:
                choose("column in each=", name, list(ys.columns))
            each = {name: [rows[name] for rows in groups.values()] for name in each}
        ys = {
            name: rows[value if isinstance(value, str) else list(value)]
            for name, rows in groups.items()
        }
    if not isinstance(ys, Mapping | list | tuple):
        values = np.asarray(to_numbers(ys, "ys"))
        if values.ndim not in (2, 3) or not values.size:
            raise ValueError(
                f"ys must be (B, n) or (B, n, p) and not empty, but has shape {values.shape}."
            )
        lengths = np.full(len(values), values.shape[1], np.int32)
        return Batch(values, lengths, (Labels(single=values.ndim == 2),), None, (id, time)), each
    ids = tuple(ys) if isinstance(ys, Mapping) else None
    read = [read_data(ys[i], f"Series {i!r}", empty=True) for i in ids or range(len(ys))]
    if (
        len(
            {(d.values.shape[1:], None if d.values.ndim == 1 else d.labels["series"]) for d in read}
        )
        != 1
    ):
        raise ValueError("ys must hold at least one series, and all with the same columns.")
    lengths = np.array([len(d.values) for d in read], np.int32)
    values = _padded([np.asarray(d.values) for d in read], max(lengths.max(), 1), np.nan)
    return Batch(values, lengths, tuple(d.labels for d in read), ids, (id, time)), each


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
        groups = split_long(each, *batch.columns)
        each = {
            name: {i: rows[name] for i, rows in groups.items()}
            for name in each.columns
            if name not in batch.columns
        }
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


def stack(patches: Sequence[Mapping[int, Patch]], n: int) -> dict[int, Patch]:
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
    names, n = batch.labels[0]["series"], batch.values.shape[1]
    given, reader = per_series(each, batch, "each"), Reader(model, p, names, "each", complete=False)
    indexed = all(labels["index"] is not None for labels in batch.labels)
    shared = [leaf for leaf in inputs(model, p, names) if varies(leaf)]
    if given is None and not (indexed and shared):
        return None
    patches = []
    for i, length in enumerate(batch.lengths):
        index, own = batch.labels_of(i)["index"], given[i] if given else {}
        # A rectangular array may run past the end of a shorter series.
        own = {
            k: v[:length] if isinstance(v, np.ndarray) and v.shape[:1] == (n,) else v
            for k, v in own.items()
        }
        found = reader.read(own, int(length), index)
        for leaf in shared if indexed else ():
            patch = found.get(leaf.position)
            if patch is not None and patch.given is None:
                continue
            values = _lined_up(leaf, index, batch)
            if values is not None:
                found[leaf.position] = Patch(
                    values
                    if patch is None or patch.given is None
                    else np.where(patch.given, patch.values, values)
                )
        patches.append(found)
    return stack(patches, n) or None


def _lined_up(leaf: Leaf, index: Index, batch: Batch) -> Tensor | None:
    """A shared input on one series' rows, or None if position alone matches them."""
    if (own := own_index(leaf)) is None:
        first = batch.labels[0]["index"]
        if is_dated(index) and len(index) and index[0] != first[0]:
            raise ValueError(
                f"{title(leaf)} has no index, but the series start on different dates. Give it a "
                "date index, or give each series its own with each=."
            )
        return None
    values = leaf.owner.part._timed(leaf.field, np.asarray(leaf.value), leaf.width)
    rows = locate(own, index, title(leaf))
    return values if rows is None else take(values, rows)
