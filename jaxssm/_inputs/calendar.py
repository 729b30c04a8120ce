"""Time indexes: fill their gaps, continue them, and line other rows up with them."""

from types import ModuleType

import numpy as np

from .._base.extras import Foreign, Index, require

_MOST_GAPS_A_ROW = 100


def is_dated(index: Index | None) -> bool:
    """Whether an index holds dates, periods or durations."""
    return index is not None and (index.dtype.kind in "Mm" or type(index).__name__ == "PeriodIndex")


def as_dates(index: Index) -> Index:
    """The index, as a `DatetimeIndex` if it holds Python dates."""
    if index is not None and index.inferred_type in ("date", "datetime"):
        return require("pandas", "A date index").DatetimeIndex(index)
    return index


def regular(index: Index, name: str) -> Index:
    """The evenly spaced index that holds every entry of this one, with its frequency.

    An index of anything but dates or increasing integers is only labels, and stays as it is.
    """
    pandas = require("pandas", "A pandas index")
    if getattr(index, "freq", None) is not None and not isinstance(index, pandas.PeriodIndex):
        if index.is_monotonic_increasing:
            return index
    elif not is_dated(index) and not (
        index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique
    ):
        return index
    if index.hasnans:
        raise ValueError(f"{name} has no date in row {np.argmax(index.isna())}. Drop that row.")
    backwards = np.flatnonzero(np.asarray(index[1:] <= index[:-1]))
    if len(backwards):
        date = index[backwards[0] + 1]
        if date in index[: backwards[0] + 1]:
            raise ValueError(f"{name} repeats the date {show(date)}. Combine or drop those rows.")
        raise ValueError(f"{name} is not sorted: {show(date)} is out of order. Use sort_index().")
    if len(index) < 2 or isinstance(index, pandas.RangeIndex):
        return index
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[0], index[-1], freq=index.freq, name=index.name)
    if not is_dated(index):
        step = _commonest(np.diff(index))
        full = pandas.RangeIndex(index[0], index[-1] + 1, step, name=index.name)
        fits = len(full) <= _MOST_GAPS_A_ROW * len(index) and not np.any(np.diff(index) % step)
        return full if fits else index
    kind = pandas.DatetimeIndex if index.dtype.kind == "M" else pandas.TimedeltaIndex
    offset = kind(index, freq="infer").freq or _step(index, pandas)
    make = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
    full = make(index[0], periods=2, freq=offset)
    if (index[-1] - index[0]) / (full[1] - full[0]) <= _MOST_GAPS_A_ROW * len(index):
        full = make(index[0], index[-1], freq=offset, name=index.name).as_unit(index.unit)
    stray = index[~index.isin(full)]
    if len(stray):
        raise ValueError(
            f"{name} has uneven dates: {show(stray[0])} is off the step of most others. Give "
            "the index a frequency with asfreq() or resample()."
        )
    return full


def _commonest(values: np.ndarray | Index) -> int:
    distinct, counts = np.unique(np.asarray(values), return_counts=True)
    return distinct[np.argmax(counts)]


def _step(index: Index, pandas: ModuleType) -> Foreign:
    """The step between most dates of an index that has no frequency of its own."""
    offsets = pandas.offsets
    if index.dtype.kind == "m":
        return pandas.Timedelta(_commonest(np.diff(index.to_numpy())))
    local = index.tz_localize(None)
    step = pandas.Timedelta(_commonest(np.diff(local.to_numpy())))
    if step >= pandas.Timedelta(days=28):
        months = int(max(_commonest(np.diff(local.year * 12 + local.month)), 1))
        for offset in (
            offsets.MonthBegin,
            offsets.MonthEnd,
            offsets.BMonthBegin,
            offsets.BMonthEnd,
        ):
            if np.mean([offset().is_on_offset(date) for date in local]) > 0.9:
                return offset(months)
        if np.mean(local.day == _commonest(local.day)) > 0.5:
            return pandas.DateOffset(months=months)
    skips_weekends = local.day_of_week.max() < 5 and np.any(np.diff(local.day_of_week) < 0)
    if step == pandas.Timedelta(days=1) and skips_weekends:
        return offsets.BDay()
    return offsets.Day(step.days) if step == pandas.Timedelta(days=step.days) else step


def has_step(index: Index | None) -> bool:
    """Whether an index can be continued."""
    return getattr(index, "freq", None) is not None or type(index).__name__ == "RangeIndex"


def following(index: Index | None, n: int, steps: int) -> Index | range:
    """The `steps` entries after a regular index of n entries; positions if it has no step."""
    if index is None:
        return range(n, n + steps)
    pandas = require("pandas", "A pandas index")
    if isinstance(index, pandas.RangeIndex) or (index.dtype.kind in "iu" and n == 1):
        step = getattr(index, "step", 1)
        start = index[-1] + step if n else index.start
        return pandas.RangeIndex(start, start + steps * step, step, name=index.name)
    if getattr(index, "freq", None) is None or not n:
        return range(n, n + steps)
    make = {"M": pandas.date_range, "m": pandas.timedelta_range}.get(
        index.dtype.kind, pandas.period_range
    )
    return make(index[-1], periods=steps + 1, freq=index.freq, name=index.name)[1:]


def locate(own: Index, wanted: Index, name: str) -> np.ndarray | None:
    """The row of `own` for each entry of `wanted`, or -1. None if they are the same."""
    own = as_dates(own)
    if own.equals(wanted):
        return None
    if not own.is_unique:
        raise ValueError(f"The index of {name} repeats {show(own[own.duplicated()][0])}.")
    rows = own.get_indexer(wanted) if is_dated(own) == is_dated(wanted) else np.array([-1])
    if len(wanted) and np.all(rows < 0):
        raise ValueError(
            f"The index of {name} (from {show(own[0])}) does not line up with the time points it "
            f"is needed for (from {show(wanted[0])}). Give it that index, or pass a plain array "
            "to match by position."
        )
    return rows


def show(label: object) -> str:
    """A time label, without a time of day that is midnight."""
    return str(label).removesuffix(" 00:00:00")
