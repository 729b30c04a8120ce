"""Read observations, and remember their labels."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Index
from .._base.notices import UnreadableError, show, warn
from .._jax.trees import SomeTensor, Tensor, is_traced
from .arrays import index_of, is_frame, to_numbers
from .data_labels import DataLabels
from .kinds import Series
from .tables import split_time
from .time.clock import is_dated
from .time.continuing import arrange_after, following
from .time.matching import Wanted
from .time.timeline import Timeline, arrange


class Data(NamedTuple):
    """Observations that have been read, on an even time grid."""

    values: Tensor
    labels: DataLabels


# From the labels of some rows, which of those are blank, and whether to be strict.
Arranger: TypeAlias = Callable[[Index, np.ndarray, bool], Timeline]


def read_data(y: Series | Data, name: str = "y", *, empty: bool = False) -> Data:
    """An array (n,) or (n, p) on an even time grid, and its labels."""
    if isinstance(y, Data):
        return y
    data, doubts = read_with(arrange, y, name, empty=empty)
    for doubt in doubts:
        warn(doubt)
    if not empty and (is_frame(y) or hasattr(y, "name")):
        warn_if_blank(data, name)
    return data


def read_after(y: Series, earlier: DataLabels, *, empty: bool) -> Data:
    """`read_data`, for rows that follow others on their calendar."""
    past, calendar = earlier.index, earlier.calendar

    def after(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        if past is None or only_counts(given) or (calendar is None and not is_dated(past)):
            return arrange(given, blank, strict)
        return arrange_after(past, calendar, given, blank)

    data, doubts = read_with(after, y, "y", empty=empty)
    for doubt in doubts:
        warn(doubt)
    return data


def only_counts(index: Index | None) -> bool:
    """Whether new rows say nothing of their time. Integers from 0 only count them."""
    return index is None or not len(index) or (index.dtype.kind in "iu" and index[0] == 0)


def read_with(arranger: Arranger, y: Series, name: str, *, empty: bool) -> tuple[Data, list[str]]:
    """`read_data` with another way to find the timeline, and the doubts that it would tell."""
    given, column = index_of(y), None
    if is_frame(y):
        y, column = split_time(y, name)
    series = tuple(map(str, y.columns)) if is_frame(y) else None
    if not is_frame(y) and (title := getattr(y, "name", None)) not in (None, ""):
        series = (str(title),)
    values = to_numbers(y, name)
    if values.ndim not in (1, 2) or 0 in values.shape[empty:]:
        raise ValueError(
            f"{name} must have shape (n,) or (n, p) and not be empty, but has {values.shape}. "
            + (
                "For a file, check sep= and skiprows= of pandas.read_csv."
                if is_frame(y)
                else "For many independent series use fit_many or jax.vmap."
            )
        )
    labels, stamps = (
        DataLabels(width=as_columns(values).shape[1], single=values.ndim == 1, series=series),
        given if column is None else column,
    )
    if stamps is None:
        return Data(values, labels), []
    subject = f"The index of {name}"
    if column is not None:
        subject += f" (its column {' and '.join(map(repr, column.names))})"
    # Text and numbers in an index may be mere names for the rows, so they are never refused.
    strict = _typed_as_time(stamps)
    strict |= column is not None and column.dtype.kind not in "iuf" and column.nlevels == 1
    try:
        line = arranger(stamps, np.isnan(as_columns(np.asarray(values))).all(axis=1), strict)
    except UnreadableError as error:
        raise ValueError(f"{subject} {error}") from None
    given = stamps if given is None else given
    if line.rows is not None:
        values = take(values, line.rows)
    elif given.dtype == line.index.dtype and given.equals(line.index):
        given = None
    labels = labels.replace(index=line.index, calendar=line.calendar, rows=line.rows, given=given)
    return Data(values, labels), [f"{subject} {doubt}" for doubt in line.doubts]


def _typed_as_time(index: Index) -> bool:
    return is_dated(index) or index.inferred_type in ("date", "datetime", "period")


def warn_if_blank(data: Data, name: str = "y") -> None:
    """Warn of a series that has rows, but no values."""
    if is_traced(data.values) or not len(data.values):
        return
    blank, names = np.isnan(as_columns(np.asarray(data.values))).all(axis=0), data.labels.series
    if blank.any():
        column = int(np.argmax(blank))
        which = f" in the series {names[column]!r}" if names else f" in column {column}"
        warn(
            f"{name} has no observations{which * bool(names or len(blank) > 1)}: every value is "
            "missing. Check that it is the right column, and that it was read as numbers."
        )


def take(values: Tensor, rows: np.ndarray, fill: float = np.nan) -> Tensor:
    """Some rows of an array, with `fill` for row -1."""
    absent = (rows < 0).reshape(-1, *(1,) * (values.ndim - 1))
    if is_traced(values):
        return jnp.where(absent, fill, values[rows])
    return np.where(absent, fill, np.asarray(values)[rows]).astype(values.dtype)


def place(labels: DataLabels, row: int, column: int | None = None) -> str:
    """A cell of y, for a message."""
    index, names = labels.index, labels.series
    text = f"row {row}" + ("" if index is None or index[row] == row else f" ({show(index[row])})")
    if column is None:
        return text
    return f"{text} of series {repr(names[column]) if names else column}"


def times(labels: DataLabels, rows: int) -> Index | range:
    """The index of the data, continued if there are more rows. Without one, positions."""
    index, offset = labels.index, labels.offset
    if index is None:
        return range(offset, offset + rows)
    if rows <= len(index):
        return index[:rows]
    later = following(index, labels.calendar, len(index), rows - len(index))
    return range(rows) if isinstance(later, range) else index.append(later)


def horizon(labels: DataLabels, n: int, steps: int) -> Index | range:
    """The labels of the time points after n rows of data."""
    known = labels.index if n or labels.past is None else labels.past
    return following(known, labels.calendar, n + labels.offset, steps)


def wanted(labels: DataLabels, later: Index | range | None = None) -> Wanted | None:
    """The time points of the data, or `later` ones on their calendar. None without labels."""
    if later is not None:
        # Whoever labels y with text or a table's row numbers may label the future in any way.
        own = labels.index if labels.given is None else labels.given
        lenient = False
        if own is not None and not _typed_as_time(own):
            lenient = is_dated(later) or own.dtype.kind not in "iu"
        return None if isinstance(later, range) else Wanted(later, labels.calendar, lenient=lenient)
    if labels.index is None:
        return None
    return Wanted(labels.index, labels.calendar, labels.given, labels.rows)


def reordered(labels: DataLabels) -> bool:
    """Whether the rows of y were given in another order than that of time."""
    rows = labels.rows
    return bool(labels.sorted or (rows is not None and np.any(np.diff(rows[rows >= 0]) < 0)))


def as_columns(y: SomeTensor) -> SomeTensor:
    """y with a series axis."""
    return cast(SomeTensor, y[:, None]) if y.ndim == 1 else y
