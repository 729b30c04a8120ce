"""Read the series of a batch, and the inputs that `each=` gives to each of them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from .._base.extras import Frame, Index
from .._base.labels import choose
from .._base.notices import warn
from .._inputs.arrays import collect, index_of, is_frame, to_numbers
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Convertible, Lazy, Numbers, Series
from .._inputs.not_numeric import read_all
from .._inputs.series import Data, take_rows, wanted_times, was_reordered
from .._inputs.time.clock import is_dated
from .._inputs.time.detection import describe_calendar
from .._inputs.time.matching import WantedTimes, locate
from .._jax.trees import Tensor, is_traced
from .._model.alignment import row_labels
from .._model.leaves import Leaf, inputs, leaf_title, varies, with_time_axis
from .._model.models import AnyModel
from .._model.parameters.table import ParameterTable
from .._model.patches import Patch
from .._model.reader import Reader
from .._model.rows import SeriesOfBatch
from .long import read_long
from .stacking import stack_padded, stack_patches
from .timelines import read_many

# Many series: an array, a list or mapping of series, or a long frame.
Many: TypeAlias = Numbers | Mapping[Any, Series]
# Inputs with one entry a series, by name; a long frame of them; or the names of its columns.
Each: TypeAlias = Mapping[str, Many] | Convertible | Lazy | str | Sequence[str] | None


class Batch(NamedTuple):
    """Many series, padded at their ends with NaN to one length.

    Attributes:
        values: The data, of shape (series, n) or (series, n, p).
        lengths: The length of each series before padding.
        labels: The labels of each series, or a single entry that holds for all.
        ids: The name of each series, if they have names.
        columns: The headings of the id and time columns in long frames for this batch.
    """

    values: np.ndarray
    lengths: np.ndarray
    labels: tuple[DataLabels, ...]
    ids: tuple[Hashable, ...] | None
    columns: tuple[str, str]

    def labels_of(self, i: int) -> DataLabels:
        """Return the labels of the i-th series."""
        return self.labels[0] if len(self.labels) == 1 else self.labels[i]

    def id_of(self, i: int) -> Hashable:
        """Return the id of the i-th series, or its position if the series have no names."""
        return self.ids[i] if self.ids else i

    def rows(self, rows: slice) -> "Batch":
        """Return a batch of some of the series. Those without names get their positions as ids."""
        ids = self.ids or tuple(range(len(self.values)))
        return self._replace(
            values=self.values[rows],
            lengths=self.lengths[rows],
            labels=self.labels if len(self.labels) == 1 else self.labels[rows],
            ids=ids[rows],
        )


def read_batch(
    ys: Many, each: Each, id: str, time: str, value: str | Sequence[str]
) -> tuple[Batch, Each]:
    """Return the batch, and `each`, with its values if it only names columns of a long frame."""
    if is_traced(ys):
        raise TypeError("fit_many cannot be traced. Under jit or vmap, use jax.vmap of fit.")
    ys = collect(ys)
    each = collect(each)
    if is_frame(ys):
        return _batch_from_frame(ys, each, id, time, value)
    if not isinstance(value, str) or value != "value":
        warn("value= has no effect, because ys is not a long frame. Select the columns in ys.")
    if isinstance(ys, Mapping | list | tuple):
        return _batch_from_series(ys, (id, time), timed=False), each
    return _batch_from_array(ys, (id, time)), each


def _batch_from_frame(
    frame: Frame, each: Each, id: str, time: str, value: str | Sequence[str]
) -> tuple[Batch, Each]:
    """Read a long frame, and any of its columns that `each` names."""
    headings = list(frame.columns)
    _check_one_column("id", id, headings)
    _check_one_column("time", time, headings)
    index = index_of(frame)
    for name in (id, time):
        if index is not None and name in index.names and name not in headings:
            raise ValueError(f"A long frame needs {name!r} as a column. Use reset_index().")
    if id not in headings and time not in headings:
        raise ValueError(
            f"A frame must be long, with the columns id={id!r} and time={time!r}. For one "
            "series a column, pass {name: ys[name] for name in ys.columns}."
        )
    long = read_long(frame, id, time)
    for name in [value] if isinstance(value, str) else value:
        choose("value= column of the long frame", name, headings)
    if each is not None and not isinstance(each, Mapping) and not is_frame(each):
        names = [each] if isinstance(each, str) else cast(Sequence[str], each)
        for name in names:
            choose("column in each=", name, headings)
        each = {name: list(long.split(name).values()) for name in names}
    series = long.split(value if isinstance(value, str) else list(value))
    batch = _batch_from_series(series, (id, time), timed=True)
    all_labels = tuple(
        labels.replace(sorted=True) if name in long.reordered else labels
        for name, labels in zip(series, batch.labels, strict=True)
    )
    return batch._replace(labels=all_labels), each


def _check_one_column(argument: str, heading: object, headings: list[Hashable]) -> None:
    """Raise if `id=` or `time=` names several columns."""
    if not isinstance(heading, Hashable) or (
        isinstance(heading, tuple) and heading not in headings
    ):
        raise TypeError(
            f"{argument}= must name one column, but is {heading!r}. Combine several into one first."
        )


def _batch_from_series(
    ys: Mapping[Any, Series] | Sequence[Any], columns: tuple[str, str], *, timed: bool
) -> Batch:
    """Read a mapping or a list of series, which may differ in length and in their indexes."""
    ids = tuple(ys) if isinstance(ys, Mapping) else None
    series = read_many(ys if isinstance(ys, Mapping) else dict(enumerate(ys)), timed=timed)
    _check_same_columns(series, ids or range(len(series)))
    lengths = np.array([len(data.values) for data in series], np.int32)
    arrays = [np.asarray(data.values) for data in series]
    return Batch(
        values=stack_padded(arrays, max(lengths.max(), 1), np.nan),
        lengths=lengths,
        labels=tuple(data.labels for data in series),
        ids=ids,
        columns=columns,
    )


def _check_same_columns(series: Sequence[Data], ids: Sequence[Hashable]) -> None:
    """Raise unless there is a series, and all have the columns of the first."""
    if not series:
        raise ValueError("ys must hold at least one series.")
    first = _describe_columns(series[0])
    for name, data in zip(ids, series, strict=True):
        if _describe_columns(data) != first:
            raise ValueError(
                f"All series of ys need the same columns, but series {ids[0]!r} has {first}, and "
                f"series {name!r} has {_describe_columns(data)}."
            )


def _describe_columns(data: Data) -> str:
    if data.values.ndim == 1:
        return "the shape (n,)"
    if data.labels.series is None:
        return f"the shape (n, {data.labels.width})"
    return f"the columns {data.labels.series}"


def _batch_from_array(ys: Numbers, columns: tuple[str, str]) -> Batch:
    """Read an array whose first axis runs over the series."""
    values = np.asarray(to_numbers(ys, "ys"))
    if values.ndim not in (2, 3) or not values.size:
        raise ValueError(
            f"ys must be (B, n) or (B, n, p) and not empty, but has shape {values.shape}."
        )
    single = values.ndim == 2
    labels = DataLabels(width=1 if single else values.shape[2], single=single)
    lengths = np.full(len(values), values.shape[1], np.int32)
    return Batch(values=values, lengths=lengths, labels=(labels,), ids=None, columns=columns)


def warn_of_steps(batch: Batch, pooled: Sequence[str]) -> None:
    """Warn if parameters are pooled over series whose time steps differ."""
    example_by_step: dict[str, Hashable] = {}
    for i, labels in enumerate(batch.labels):
        if labels.calendar is not None and labels.index is not None and len(labels.index) > 1:
            example_by_step.setdefault(describe_calendar(labels.calendar), batch.id_of(i))
    if len(example_by_step) > 1:
        steps = "; ".join(f"{step} in series {name!r}" for step, name in example_by_step.items())
        warn(
            f"{', '.join(pooled)} is pooled over series with different time steps ({steps}), "
            "though a parameter holds for one step. Put them on one calendar with asfreq(), or "
            "fit each step in a batch of its own."
        )


def warn_of_sharing(table: ParameterTable, pooled: Sequence[str]) -> None:
    """Warn of `shared=True` in a model of one series, where `pooled=` is likely to be meant."""
    names = [
        parameter.name
        for parameter in table.parameters
        if getattr(parameter.unknown, "shared", False)
        and parameter.unshared_shape is None
        and parameter.name not in pooled
    ]
    if names:
        warn(
            "shared=True joins the columns of one y, and has no effect across a batch. For one "
            f"value in all series, pass pooled={names}."
        )


def split_each(each: Each, batch: Batch) -> list[dict[str, Numbers]] | None:
    """Turn `each` into one mapping from names to values for every series."""
    if each is None:
        return None
    each = collect(each)
    if is_frame(each):
        long = read_long(each, *batch.columns)
        each = {name: long.split(name) for name in each.columns if name not in batch.columns}
    if not isinstance(each, Mapping):
        raise TypeError("each must map names to one set of values a series.")
    by_name = {name: _in_batch_order(values, name, batch) for name, values in each.items()}
    count = len(batch.values)
    return [{name: collect(values[i]) for name, values in by_name.items()} for i in range(count)]


def _in_batch_order(values: Any, name: str, batch: Batch) -> Sequence[Numbers] | np.ndarray:
    """Return one entry of `each` with an item for every series, matched by id if it has ids."""
    count = len(batch.values)
    is_indexed_by_id = batch.ids and index_of(values) is not None and values.ndim == 1
    if isinstance(values, Mapping) or is_indexed_by_id:
        ids = batch.ids or range(count)
        for key in ids:
            if key not in values:
                raise ValueError(f"each[{name!r}] has nothing for the series {key!r}.")
        return [values[key] for key in ids]
    if not isinstance(values, list | tuple):
        values = np.asarray(values)
    is_scalar = isinstance(values, np.ndarray) and values.ndim == 0
    if is_scalar or len(values) != count:
        raise ValueError(f"each[{name!r}] must have one entry for each of the {count} series.")
    return values


def read_each(model: AnyModel, batch: Batch, each: Each, p: int) -> dict[int, Patch] | None:
    """Return stacked patches for the inputs that differ between the series, or None if none does.

    Those are the inputs in `each`, and any input of the model that is matched to each series by
    its index.
    """
    names = batch.labels[0].series
    n = batch.values.shape[1]
    given_by_series = split_each(each, batch)
    reader = Reader(model, p, names, "each", complete=False)
    shared_inputs = []
    if all(labels.index is not None for labels in batch.labels):
        shared_inputs = [leaf for leaf in inputs(model, p, names) if varies(leaf)]
    if given_by_series is None and not shared_inputs:
        return None

    def read_series(i: int) -> dict[int, Patch]:
        length = int(batch.lengths[i])
        labels = batch.labels_of(i)
        given = given_by_series[i] if given_by_series else {}
        given = {name: _by_position(value, labels, length, n) for name, value in given.items()}
        series = SeriesOfBatch(id=batch.id_of(i), from_each=given)
        patches = reader.read(given, length, wanted_times(labels), series)
        for leaf in shared_inputs:
            patch = patches.get(leaf.position)
            if patch is not None and patch.given is None:
                continue
            values = _align_shared_input(leaf, batch, i)
            if values is None:
                continue
            if patch is not None and patch.given is not None:
                values = np.where(patch.given, patch.values, values)
            patches[leaf.position] = Patch(values=values)
        return patches

    return stack_patches(read_all(read_series, range(len(batch.values))), n) or None


def _by_position(value: Numbers, labels: DataLabels, length: int, n: int) -> Numbers:
    """Move unlabelled values as the rows of their series moved, if there is one for each row.

    The series has `length` time points, and the longest of the batch has n.
    """
    if index_of(value) is not None or is_frame(value) or np.ndim(cast(Tensor, value)) == 0:
        return value
    rows = labels.rows
    given_length = length if rows is None or labels.given is None else len(labels.given)
    # A rectangular array may run past the end of a shorter series.
    if isinstance(value, np.ndarray) and len(value) == n and n != given_length:
        end = given_length if was_reordered(labels) else length
        value = value[:end]
    if rows is None or len(cast(Tensor, value)) != given_length:
        return value
    array = np.asarray(value)
    # Either dtype can hold NaN, for the rows that fill gaps.
    dtype = float if array.dtype.kind in "biuf" else object
    return take_rows(array.astype(dtype), rows)


def _align_shared_input(leaf: Leaf, batch: Batch, i: int) -> Tensor | None:
    """Return an input of the model on the i-th series' rows, or None if position matches them."""
    labels = batch.labels_of(i)
    stamps = row_labels(leaf)
    index = labels.index
    values = with_time_axis(leaf, np.asarray(leaf.value))
    if stamps.index is not None or (stamps.columns and is_dated(index)):
        title = f"{leaf_title(leaf)} for series {batch.id_of(i)!r}"
        rows = locate(stamps, len(values), cast(WantedTimes, wanted_times(labels)), title)
        return values if rows is None else take_rows(values, rows)
    first_index = cast(Index, batch.labels[0].index)
    if index is not None and is_dated(index) and len(index) and index[0] != first_index[0]:
        raise ValueError(
            f"{leaf_title(leaf)} has no index, but the series {batch.id_of(0)!r} and "
            f"{batch.id_of(i)!r} start on different dates. Give it a date index, "
            "or give each series its own with each=."
        )
    if labels.rows is not None and was_reordered(labels):
        raise ValueError(
            f"{leaf_title(leaf)} has no index, but the rows of series {batch.id_of(i)!r} are not "
            "in the order of time. Give it a date index, or give each series its own with "
            "each=."
        )
    return None
