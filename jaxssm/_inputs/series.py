"""Read observations onto an even time grid, and answer questions about their labels."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Index
from .._base.notices import UnreadableError, format_label, warn
from .._jax.trees import SomeTensor, Tensor, is_traced
from .arrays import collect, default_float, index_of, is_frame, to_numbers
from .data_labels import DataLabels
from .kinds import Names, Series
from .tables import split_time
from .time.clock import is_dated
from .time.continuing import arrange_after, labels_after
from .time.matching import WantedTimes
from .time.timeline import Timeline, arrange

_IF_CATEGORIES = "Leave that column out, or if it names stacked series, use fit_many with id=."


class Data(NamedTuple):
    """Observations that have been read, on an even time grid."""

    values: Tensor
    labels: DataLabels


# Finds a timeline from the labels of some rows, which of those are blank, and whether to be strict.
Arranger: TypeAlias = Callable[[Index, np.ndarray, bool], Timeline]


def read_data(y: Series | Data, name: str = "y", *, empty: bool = False) -> Data:
    """Read observations as an array (n,) or (n, p) on an even time grid, with their labels.

    `name` is what messages call them. With `empty`, they may have no rows or no values.
    """
    if isinstance(y, Data):
        return y
    y = collect(y)
    data, warnings = read_with(arrange, y, name, empty=empty)
    for warning in warnings:
        warn(warning)
    if not empty and (is_frame(y) or hasattr(y, "name")):
        warn_if_blank(data, name)
    return data


def read_after(y: Series, earlier: DataLabels, *, empty: bool) -> Data:
    """Read observations that follow `earlier` ones, on the calendar of those."""
    past = earlier.index
    calendar = earlier.calendar

    def arrange_new_rows(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        if past is None or only_counts(given) or (calendar is None and not is_dated(past)):
            return arrange(given, blank, strict)
        return arrange_after(past, calendar, given, blank)

    y = _without_rows_like(collect(y), earlier)
    data, warnings = read_with(arrange_new_rows, y, "y", empty=empty)
    for warning in warnings:
        warn(warning)
    return data


def _without_rows_like(y: Series, earlier: DataLabels) -> Series:
    """Give a y that has no rows the columns of `earlier` data. Return any other y unchanged.

    Without rows, nothing else shows which column is time, or how many series a list stands for.
    """
    if is_frame(y) and not len(y):
        by_name = {str(heading): heading for heading in y.columns}
        if earlier.series and set(earlier.series) <= set(by_name):
            return y[[by_name[name] for name in earlier.series]]
    elif earlier.width > 1 and isinstance(y, list | tuple) and not y:
        return np.zeros((0, earlier.width), default_float())
    elif earlier.width > 1 and isinstance(y, np.ndarray) and y.shape == (0,):
        return y.reshape(0, earlier.width)
    return y


def only_counts(index: Index | None) -> bool:
    """Return whether labels say nothing of time: there are none, or they are integers from 0."""
    return index is None or not len(index) or (index.dtype.kind in "iu" and index[0] == 0)


def read_with(arranger: Arranger, y: Series, name: str, *, empty: bool) -> tuple[Data, list[str]]:
    """Read observations on the timeline that `arranger` finds, and return its warnings unissued."""
    y = collect(y)
    index = index_of(y)
    time_column = None
    if is_frame(y):
        y, time_column = split_time(y, name)
    values = _read_values(y, name, empty=empty)
    labels = DataLabels(
        width=as_columns(values).shape[1], single=values.ndim == 1, series=_series_names(y)
    )
    stamps = index if time_column is None else time_column
    if stamps is None:
        return Data(values, labels), []

    subject = f"The index of {name}"
    # Text and numbers in an index may be mere names for the rows, so they are never refused.
    strict = _has_time_dtype(stamps)
    if time_column is not None:
        subject += f" (its column {' and '.join(map(repr, time_column.names))})"
        strict = strict or (time_column.dtype.kind not in "iuf" and time_column.nlevels == 1)
    blank = np.isnan(as_columns(np.asarray(values))).all(axis=1)
    try:
        timeline = arranger(stamps, blank, strict)
    except UnreadableError as error:
        raise ValueError(f"{subject} {error}") from None

    given = stamps if index is None else index
    if timeline.rows is None:
        unchanged = given.dtype == timeline.index.dtype and given.equals(timeline.index)
    else:
        unchanged = False
        values = take_rows(values, timeline.rows)
    labels = labels.replace(
        index=timeline.index,
        calendar=timeline.calendar,
        rows=timeline.rows,
        given=None if unchanged else given,
    )
    return Data(values, labels), [f"{subject} {warning}" for warning in timeline.warnings]


def _read_values(y: Series, name: str, *, empty: bool) -> Tensor:
    """Convert observations to an array (n,) or (n, p). Only with `empty` may n be 0."""
    has_several_columns = is_frame(y) and len(y.columns) > 1
    values = to_numbers(y, name, _IF_CATEGORIES if has_several_columns else "")
    required_axes = values.shape[1:] if empty else values.shape
    if values.ndim in (1, 2) and 0 not in required_axes:
        return values
    remedy = " For many independent series use fit_many or jax.vmap." if values.ndim > 2 else ""
    raise ValueError(
        f"{name} must have shape (n,) or (n, p) and not be empty, but has {values.shape}.{remedy}"
    )


def _series_names(y: Series) -> Names:
    """Return the names of a frame's columns, or the name of a single column that has one."""
    if is_frame(y):
        return tuple(map(str, y.columns))
    name = getattr(y, "name", None)
    return None if name in (None, "") else (str(name),)


def _has_time_dtype(index: Index) -> bool:
    """Return whether labels are time by their type, rather than text or numbers that spell it."""
    return is_dated(index) or index.inferred_type in ("date", "datetime", "period")


def warn_if_blank(data: Data, name: str = "y") -> None:
    """Warn of a series that has rows, but no values."""
    if is_traced(data.values) or not len(data.values):
        return
    blank = np.isnan(as_columns(np.asarray(data.values))).all(axis=0)
    if not blank.any():
        return
    column = int(np.argmax(blank))
    if data.labels.series:
        where = f" in the series {data.labels.series[column]!r}"
    elif len(blank) > 1:
        where = f" in column {column}"
    else:
        where = ""
    warn(
        f"{name} has no observations{where}: every value is missing. Check that it is the right "
        "column, and that it was read as numbers."
    )


def take_rows(values: Tensor, rows: np.ndarray, fill: float = np.nan) -> Tensor:
    """Select rows of an array, with `fill` for row -1."""
    absent = np.expand_dims(rows < 0, axis=tuple(range(1, values.ndim)))
    if is_traced(values):
        return jnp.where(absent, fill, values[rows])
    return np.where(absent, fill, np.asarray(values)[rows]).astype(values.dtype)


def describe_cell(labels: DataLabels, row: int, column: int | None = None) -> str:
    """Describe a row or a cell of y for a message, as in "row 3 (2015-04-01) of series 'a'"."""
    text = f"row {row}"
    if labels.index is not None and labels.index[row] != row:
        text += f" ({format_label(labels.index[row])})"
    if column is not None:
        series = repr(labels.series[column]) if labels.series else column
        text += f" of series {series}"
    return text


def time_labels(labels: DataLabels, rows: int) -> Index | range:
    """Return the labels of the first `rows` time points, continuing the index if it is shorter.

    Positions stand in where there is no index, or none that can be continued.
    """
    index = labels.index
    if index is None:
        return range(labels.offset, labels.offset + rows)
    if rows <= len(index):
        return index[:rows]
    later = labels_after(index, labels.calendar, len(index), rows - len(index))
    return range(rows) if isinstance(later, range) else index.append(later)


def horizon_labels(labels: DataLabels, n: int, steps: int) -> Index | range:
    """Return the labels of the `steps` time points after `n` rows of data."""
    known = labels.past if n == 0 and labels.past is not None else labels.index
    return labels_after(known, labels.calendar, n + labels.offset, steps)


def wanted_times(labels: DataLabels, later: Index | range | None = None) -> WantedTimes | None:
    """Return the time points that inputs are matched to, or None if they have no labels.

    They are those of the data, or else `later` ones on the same calendar.
    """
    if later is None:
        if labels.index is None:
            return None
        return WantedTimes(
            index=labels.index, calendar=labels.calendar, given=labels.given, rows=labels.rows
        )
    if isinstance(later, range):
        return None
    # Whoever labels y with text or a table's row numbers may label the future in any way.
    given = labels.index if labels.given is None else labels.given
    lenient = False
    if given is not None and not _has_time_dtype(given):
        lenient = is_dated(later) or given.dtype.kind not in "iu"
    return WantedTimes(index=later, calendar=labels.calendar, lenient=lenient)


def was_reordered(labels: DataLabels) -> bool:
    """Return whether the rows of y were given in another order than that of time."""
    if labels.sorted:
        return True
    rows = labels.rows
    return rows is not None and bool(np.any(np.diff(rows[rows >= 0]) < 0))


def as_columns(y: SomeTensor) -> SomeTensor:
    """Give y a series axis if it has none."""
    return cast(SomeTensor, y[:, None]) if y.ndim == 1 else y
