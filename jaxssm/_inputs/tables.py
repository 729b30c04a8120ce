"""Convert polars frames to pandas, and find the columns of a frame that hold time."""

import importlib.util
import re
from collections.abc import Hashable
from typing import TypeAlias, TypeVar

import numpy as np

from .._base.extras import Frame, Index, is_from, require
from .._base.notices import warn
from .arrays import collect, has_repeated_columns, index_of, is_frame
from .time.clock import is_dated, pandas
from .time.matching import Stamps, same_labels
from .time.numbers import FIRST_YEAR, are_whole, are_years, names_only_time
from .time.spellings import interpret

Given = TypeVar("Given")
# Time labels, keyed by the names of the one or more columns that spell them.
TimeColumns: TypeAlias = dict[tuple[Hashable, ...], Index]

# What pandas calls a column that has no heading.
_UNNAMED = re.compile(r"Unnamed: \d+")
# The names of columns that spell a date together, in the order in which they are joined.
_DATE_PARTS = ("year", "quarter", "month", "day")
# A look at so many rows spares parsing a long column of other text.
_PREVIEW_ROWS = 30
# The share of rows or gaps that counts as most of them.
_MOST = 0.8


def as_pandas(column: Frame) -> Frame:
    """Convert a polars column to a pandas series, keeping its time zone or its order of levels."""
    if not is_from(column, "polars", "Series"):
        return column
    pd = require("pandas", "Reading a polars column of dates or factors")
    values = pd.Series(column.to_numpy(), name=column.name)
    if zone := getattr(column.dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(column.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(column.dtype.categories.to_list()))
    return values


def as_pandas_frame(frame: Frame) -> Frame:
    """Convert a polars frame to pandas. Unlike polars' own conversion, this needs no pyarrow."""
    if is_from(frame, "pandas", "DataFrame"):
        return frame
    return pandas().DataFrame({name: as_pandas(frame[name]) for name in frame.columns})


def as_index(column: Frame) -> Index:
    """Convert a pandas or polars column to a pandas index."""
    values = as_pandas(column)
    if hasattr(values.dtype, "pyarrow_dtype") and values.dtype.kind in "Mm":
        return pandas().Index(values.tolist(), name=values.name)
    return pandas().Index(values)


def date_columns(frame: Frame) -> dict[Hashable, Index]:
    """Find the columns that are not numbers, but dates in some spelling."""
    if has_repeated_columns(frame):
        return {}
    dates = {}
    for name in frame.columns:
        column = frame[name]
        if _is_numeric(column) or str(column.dtype) in ("Boolean", "Null"):
            continue
        if is_from(column, "polars", "Series") and column.dtype.is_temporal():
            dates[name] = as_index(column)
        elif _has_pandas():
            labels = as_index(column)
            if _reads_as_time(labels.dropna()[:_PREVIEW_ROWS]) and _reads_as_time(labels):
                dates[name] = labels
    return dates


def coded_time_columns(frame: Frame) -> TimeColumns:
    """Find numbers or parts of a date that both their names and their values show to be time."""
    named = [name for name in frame.columns if names_only_time(name)]
    if not named or not _has_pandas():
        return {}
    parts = [name for part in _DATE_PARTS for name in named if str(name).strip().lower() == part]
    if len(parts) > 1:
        labels = pandas().MultiIndex.from_arrays([as_index(frame[name]) for name in parts])
        if _are_distinct_times(labels):
            return {tuple(parts): labels}
    numeric = {name: as_index(frame[name]) for name in named if _is_numeric(frame[name])}
    return {(name,): labels for name, labels in numeric.items() if _are_distinct_times(labels)}


def stamps_of(value: object) -> Stamps:
    """Find the labels of an input's rows. A column that mostly repeats its dates is not one."""
    if not is_frame(value) or has_repeated_columns(value):
        return Stamps(index=index_of(value))
    dates = _join_day_and_time(date_columns(value))
    columns = [labels for labels in dates.values() if _mostly_distinct(labels)]
    columns.extend(coded_time_columns(value).values())
    return Stamps(index=index_of(value), columns=tuple(columns))


def with_date_index(value: Given) -> Given | Frame:
    """Turn a frame's one column of dates into its pandas index. Return anything else unchanged.

    If the frame has a dated index already, the column is only dropped.
    """
    value = collect(value)
    if not is_frame(value):
        return value
    dates = date_columns(value)
    if len(dates) != 1 or len(value.columns) < 2:
        return value
    [(name, labels)] = dates.items()
    rest = as_pandas_frame(_drop_columns(value, [name]))
    return rest if is_dated(index_of(value)) else rest.set_axis(labels)


def split_time(frame: Frame, name: str) -> tuple[Frame, Index | None]:
    """Split a frame of observations into its series and its column of time, if it has one."""
    if len(frame.columns) < 2 or has_repeated_columns(frame):
        return frame, None
    series, labels = _find_time(frame, name)
    _warn_of_counters(series, name, has_time=labels is not None)
    return series, None if labels is index_of(frame) else labels


def _find_time(frame: Frame, name: str) -> tuple[Frame, Index | None]:
    """Return the series of a frame, and its time: a column, its own index, or None."""
    index = index_of(frame)
    if index is not None:
        frame = _drop_unnamed_blanks(frame)
    dates = date_columns(frame)
    candidates = _join_day_and_time(dates)
    if len(candidates) > 1:
        raise ValueError(
            f"{name} has several columns of dates: {', '.join(map(repr, dates))}. Keep one."
        )
    if is_dated(index):
        copies = [column for column, labels in dates.items() if same_labels(labels, index)]
        return (_drop_columns(frame, copies) if copies else frame), index
    if not candidates:
        if index is not None and _reads_as_time(index):
            return frame, index
        candidates = coded_time_columns(frame)
        takes_every_column = any(len(columns) == len(frame.columns) for columns in candidates)
        if len(candidates) != 1 or takes_every_column:
            return frame, None
    [(columns, labels)] = candidates.items()
    return _drop_columns(frame, list(columns)), labels


def _drop_columns(frame: Frame, names: list[Hashable]) -> Frame:
    return frame.drop(columns=names) if is_from(frame, "pandas", "DataFrame") else frame.drop(names)


def _drop_unnamed_blanks(frame: Frame) -> Frame:
    """Drop the empty columns that pandas makes of trailing commas, unless nothing else is left."""
    blanks = [
        name for name in frame.columns if _UNNAMED.fullmatch(str(name)) and frame[name].isna().all()
    ]
    return _drop_columns(frame, blanks) if 0 < len(blanks) < len(frame.columns) else frame


def _is_numeric(column: Frame) -> bool:
    dtype = column.dtype
    return bool(dtype.kind in "iufb" if hasattr(dtype, "kind") else dtype.is_numeric())


def _has_pandas() -> bool:
    """Return whether pandas is installed, without importing it."""
    try:
        return importlib.util.find_spec("pandas") is not None
    except ValueError:
        return False


def _reads_as_time(labels: Index) -> bool:
    """Return whether labels are dates, or years that are named as time."""
    if is_dated(labels) and not len(labels):
        return True
    readings = interpret(labels).readings
    if not readings or not readings[0].notna().any():
        return False
    if is_dated(readings[0]):
        return True
    return names_only_time(labels.name) and are_years(np.asarray(readings[0].dropna()))


def _are_distinct_times(labels: Index) -> bool:
    return bool(labels.dropna().is_unique) and _reads_as_time(labels)


def _mostly_distinct(labels: Index) -> bool:
    known = labels.dropna()
    return len(known.unique()) > _MOST * len(known)


def _join_day_and_time(dates: dict[Hashable, Index]) -> TimeColumns:
    """Take a column of days and one of times of day together, and any other columns singly."""
    if len(dates) == 2:
        joined = pandas().MultiIndex.from_arrays(list(dates.values()))
        if _reads_as_time(joined):
            return {tuple(dates): joined}
    return {(name,): labels for name, labels in dates.items()}


def _warn_of_counters(frame: Frame, name: str, *, has_time: bool) -> None:
    """Warn of the first column that would be modelled although it seems to count the rows.

    If the frame `has_time` already, only a column with a name such as "year" is suspected.
    """
    for heading in frame.columns:
        if has_time and not names_only_time(heading):
            continue
        column = frame[heading]
        if not _is_numeric(column):
            continue
        values = _finite_values(column)
        if _seems_a_counter(column, values):
            remedy = "Drop it." if has_time else _remedy_for_counter(heading, values)
            warn(
                f"Column {heading!r} of {name} looks like time or row numbers, but is modelled as "
                f"a series. {remedy} If it is a series, pass the values alone."
            )
            return


def _finite_values(column: Frame) -> np.ndarray:
    """Return the finite values of a column of integers or floats, and none of any other column."""
    values = np.asarray(column.to_numpy())
    return values[np.isfinite(values)].astype(float) if values.dtype.kind in "iuf" else np.zeros(0)


def _remedy_for_counter(heading: Hashable, values: np.ndarray) -> str:
    """Say what to do with a column that seems to be time, in a frame that has no other."""
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() == 1:
        return (
            f"If it is time, make it dates or use set_index({heading!r}), and if it is not "
            "needed, drop it."
        )
    return (
        f"It repeats {distinct[np.argmax(counts > 1)]:.15g}, so it cannot label the rows. If they "
        f"belong to several series, use fit_many with time={heading!r}, and otherwise drop it."
    )


def _seems_a_counter(column: Frame, values: np.ndarray) -> bool:
    """Return whether a numeric column, with these finite values, looks like time or row numbers."""
    gaps = np.diff(values)
    moves = gaps[gaps != 0]
    is_named_time = names_only_time(column.name)
    if is_named_time and len(values) > 1 and are_whole(values) and are_years(values):
        return True
    if len(values) < 4 or not len(moves):
        return False
    runs_one_way = moves.min() > 0 or moves.max() < 0
    # A count may start again, as the years of stacked series and the months of a year do.
    steps_by_one = max(np.mean(moves == 1), np.mean(moves == -1)) > _MOST
    if is_named_time:
        return runs_one_way or steps_by_one or (values.min() >= FIRST_YEAR and _spells_time(column))
    is_distinct = runs_one_way and bool(gaps.all())
    if is_distinct and _UNNAMED.fullmatch(str(column.name)):
        return True
    # Without such a name: years or days that mostly step by one, or numbers that spell dates.
    if values.min() < FIRST_YEAR:
        return False
    if steps_by_one and len(moves) > 2 and (is_distinct or are_years(values)):
        return True
    return is_distinct and _spells_time(column)


def _spells_time(column: Frame) -> bool:
    return _has_pandas() and _reads_as_time(as_index(column))
