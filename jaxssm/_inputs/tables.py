"""Data frames of pandas and polars, and the columns in them that hold time."""

import importlib.util
import re
from collections.abc import Hashable
from typing import TypeVar

import numpy as np

from .._base.extras import Frame, Index, is_from, require
from .._base.notices import warn
from .arrays import index_of, is_frame
from .time.clock import is_dated, pandas
from .time.matching import Stamps, same_labels
from .time.numbers import are_years, names_only_time
from .time.spellings import spell

Given = TypeVar("Given")

# What pandas calls a column that has no heading.
_UNNAMED = re.compile(r"Unnamed: \d+")


def as_pandas(column: Frame) -> Frame:
    """A column as a pandas series, with its time zone or its order of levels."""
    if not is_from(column, "polars", "Series"):
        return column
    pd, dtype = require("pandas", "Reading a polars column of dates or factors"), column.dtype
    values = pd.Series(column.to_numpy(), name=column.name)
    if zone := getattr(dtype, "time_zone", None):
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(dtype.categories.to_list()))
    return values


def as_pandas_frame(frame: Frame) -> Frame:
    """A frame as a pandas frame. Unlike polars' own conversion, this needs no pyarrow."""
    if is_from(frame, "pandas", "DataFrame"):
        return frame
    return pandas().DataFrame({name: as_pandas(frame[name]) for name in frame.columns})


def as_index(column: Frame) -> Index:
    """A column as a pandas index."""
    values = as_pandas(column)
    if hasattr(values.dtype, "pyarrow_dtype") and values.dtype.kind in "Mm":
        return pandas().Index(values.tolist(), name=values.name)
    return pandas().Index(values)


def without(frame: Frame, names: list[Hashable]) -> Frame:
    """A frame without some columns."""
    return frame.drop(columns=names) if index_of(frame) is not None else frame.drop(names)


def _is_numeric(column: Frame) -> bool:
    dtype = column.dtype
    return bool(dtype.kind in "iufb" if hasattr(dtype, "kind") else dtype.is_numeric())


def _reads_as_time(labels: Index) -> bool:
    """Whether labels are dates, or years that are named as time."""
    readings = spell(labels).readings
    if not readings or not readings[0].notna().any():
        return False
    if is_dated(readings[0]):
        return True
    return names_only_time(labels.name) and are_years(np.asarray(readings[0].dropna()))


def _has_pandas() -> bool:
    try:
        return importlib.util.find_spec("pandas") is not None
    except ValueError:
        return False


def date_columns(frame: Frame) -> dict[Hashable, Index]:
    """The columns that are not numbers, but dates in some spelling."""
    found = {}
    for name in frame.columns if len(set(frame.columns)) == len(frame.columns) else ():
        column = frame[name]
        if _is_numeric(column) or str(column.dtype) in ("Boolean", "Null"):
            continue
        if getattr(column.dtype, "is_temporal", bool)():
            found[name] = as_index(column)
        elif _has_pandas():
            labels = as_index(column)
            # A look at the first rows spares parsing a long column of other text.
            if _reads_as_time(labels.dropna()[:30]) and _reads_as_time(labels):
                found[name] = labels
    return found


def _whole(dates: dict[Hashable, Index]) -> dict[tuple[Hashable, ...], Index]:
    """Columns of dates, with one of days and one of times of day taken together."""
    if len(dates) == 2 and _reads_as_time(
        both := pandas().MultiIndex.from_arrays(list(dates.values()))
    ):
        return {tuple(dates): both}
    return {(name,): labels for name, labels in dates.items()}


def _mostly_distinct(labels: Index) -> bool:
    known = labels.dropna()
    return bool(len(known.unique()) > 0.8 * len(known))


def coded_columns(frame: Frame) -> dict[tuple[Hashable, ...], Index]:
    """Numbers or parts of a date that both their names and their values show to be time."""
    named = [name for name in frame.columns if names_only_time(name)]
    if not named or not _has_pandas():
        return {}
    order = ("year", "quarter", "month", "day")
    parts = [name for word in order for name in named if str(name).strip().lower() == word]
    if len(parts) > 1:
        labels = pandas().MultiIndex.from_arrays([as_index(frame[name]) for name in parts])
        if labels.dropna().is_unique and _reads_as_time(labels):
            return {tuple(parts): labels}
    candidates = {name: as_index(frame[name]) for name in named if _is_numeric(frame[name])}
    return {(n,): x for n, x in candidates.items() if x.dropna().is_unique and _reads_as_time(x)}


def stamps_of(value: object) -> Stamps:
    """What labels the rows of an input. A column that mostly repeats dates says something else."""
    if not is_frame(value) or len(set(value.columns)) < len(value.columns):
        return Stamps(index_of(value))
    columns = [x for x in _whole(date_columns(value)).values() if _mostly_distinct(x)]
    return Stamps(index_of(value), (*columns, *coded_columns(value).values()))


def indexed(value: Given) -> Given | Frame:
    """A frame with one column of dates as a pandas frame that it indexes. Others stay."""
    if not is_frame(value) or len(found := date_columns(value)) != 1 or len(value.columns) < 2:
        return value
    rest = as_pandas_frame(without(value, list(found)))
    return rest if is_dated(index_of(value)) else rest.set_axis(*found.values())


def split_time(frame: Frame, name: str) -> tuple[Frame, Index | None]:
    """A frame of observations without its column of time, and that column if it has one."""
    if len(frame.columns) < 2 or len(set(frame.columns)) < len(frame.columns):
        return frame, None
    if index_of(frame) is not None:
        spare = [c for c in frame.columns if _UNNAMED.fullmatch(str(c)) and frame[c].isna().all()]
        frame = without(frame, spare) if 0 < len(spare) < len(frame.columns) else frame
    index, dates = index_of(frame), date_columns(frame)
    if len(found := _whole(dates)) > 1:
        raise ValueError(
            f"{name} has several columns of dates: {', '.join(map(repr, dates))}. Keep one."
        )
    if is_dated(index):
        copies = [c for c, labels in dates.items() if same_labels(labels, index)]
        return without(frame, copies) if copies else frame, None
    if not found and (index is None or not _reads_as_time(index)):
        found = coded_columns(frame)
        if len(found) != 1 or len(*found) == len(frame.columns):
            _warn_of_counters(frame, name)
            return frame, None
    for columns, labels in found.items():
        return without(frame, list(columns)), labels
    return frame, None


def _warn_of_counters(frame: Frame, name: str) -> None:
    for column in frame.columns:
        if _is_numeric(frame[column]) and _seems_time(frame[column]):
            warn(
                f"Column {column!r} of {name} looks like time or row numbers, but is modelled as "
                f"a series. If it is time, make it dates or use set_index({column!r}), and if "
                "it is not needed, drop it. If it is a series, pass the values alone."
            )
            return


def _seems_time(column: Frame) -> bool:
    values = np.asarray(column.to_numpy())
    if values.dtype.kind not in "iuf":
        return False
    values = values[np.isfinite(values)].astype(float)
    gaps = np.diff(values)
    if len(values) < 4 or not gaps.any() or gaps.min() < 0 < gaps.max():
        return False
    if names_only_time(column.name):
        return True
    if not gaps.all() or _UNNAMED.fullmatch(str(column.name)):
        return bool(gaps.all())
    # Without such a name: years or days that mostly step by one, or numbers that spell dates.
    steady = np.mean(abs(gaps) == 1) > 0.8 and values.min() >= 1600
    coded = values.min() >= 1600 and _has_pandas() and _reads_as_time(as_index(column))
    return bool(steady or coded)
