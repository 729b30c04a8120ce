"""Long frames, and the timelines of many series."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np

from .._base.extras import Frame, Index
from .._base.labels import choose
from .._base.notices import show, warn
from .._inputs.kinds import Series
from .._inputs.series import Data, read_with
from .._inputs.tables import as_index, as_pandas_frame
from .._inputs.time.clock import is_dated, pandas
from .._inputs.time.inference import name_of
from .._inputs.time.spellings import read_time
from .._inputs.time.timeline import Timeline, arrange, arrange_on

# A series with no more rows than this says too little about its own calendar.
_FEW_ROWS = 3


class Long(NamedTuple):
    """A long frame, indexed by time and sorted by series and time.

    Attributes:
        spans: The rows of each series.
        moved: The series whose rows came in another order.
    """

    frame: Frame
    spans: dict[Hashable, slice]
    moved: frozenset[Hashable]

    def split(self, columns: Hashable | list[str]) -> dict[Hashable, Frame]:
        """One column or several, for each series."""
        chosen = self.frame[columns]
        return {name: chosen.iloc[span] for name, span in self.spans.items()}


def read_long(frame: Frame, id: str, time: str) -> Long:
    """Sort a long frame. Its times are read together, so one series settles them for all."""
    for role, name in (("id", id), ("time", time)):
        choose(f"{role}= column of the long frame", name, list(frame.columns))
    frame = as_pandas_frame(frame)
    others = frame.drop(columns=[id, time]).isna().all(axis=1)
    filled = np.flatnonzero(~(frame[time].isna() & others))
    frame = frame.iloc[filled]
    if frame[id].isna().any():
        raise ValueError(f"Column {id!r} is missing in row {filled[np.argmax(frame[id].isna())]}.")
    times, doubt = read_time(as_index(frame[time]))
    if times is None and frame[time].dtype.name == "category":
        times = as_index(frame[time])
    elif times is None or times.hasnans:
        row = 0 if times is None else np.argmax(times.isna())
        raise ValueError(
            f"Column {time!r} has {frame[time].iloc[row]!r} in row {filled[row]}, which is no date "
            "or number. Correct or drop that row, or convert the text with pandas.to_datetime."
        )
    if doubt:
        warn(f"Column {time!r} {doubt}")
    codes, ids = pandas().factorize(frame[id])
    ranks = pandas().factorize(times, sort=True)[0]
    order = np.lexsort((ranks, codes))
    same = np.diff(codes[order]) == 0
    for row in order[1:][same & (np.diff(ranks[order]) == 0)][:1]:
        raise ValueError(
            f"Series {ids.tolist()[codes[row]]!r} repeats the time {show(times[row])}. Combine or "
            "drop those rows."
        )
    ends = np.cumsum(np.bincount(codes)).tolist()
    spans = dict(zip(ids.tolist(), map(slice, [0, *ends], ends), strict=False))
    moved = frozenset(ids[np.unique(codes[order][1:][same & (np.diff(order) < 0)])].tolist())
    return Long(frame.iloc[order].set_axis(times[order].rename(time)), spans, moved)


def read_many(ys: Mapping[Hashable, Series], *, timed: bool) -> list[Data]:
    """Read each series, working out equal timelines once, and with one warning for all.

    With `timed`, they are the groups of a long frame, whose numbers are known to count time.
    """
    known: dict[Hashable, Timeline] = {}

    def remembered(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        key = _fingerprint(given, blank)
        if key not in known:
            known[key] = arrange(given, blank, strict, timed)
        return known[key]

    read = [read_with(remembered, y, f"series {i!r}", empty=True) for i, y in ys.items()]
    if doubts := [own[0] for _, own in read if own]:
        more = f" There are doubts about the index of {len(doubts) - 1} more series."
        warn(doubts[0] + more * (len(doubts) > 1))
    found = [data for data, _ in read]
    calendars = {d.labels.calendar for d in found if len(d.values) > 2 * _FEW_ROWS}
    if not timed or len({name_of(x) for x in calendars if x is not None}) != 1:
        return found
    usual = max(found, key=lambda data: len(data.values)).labels.calendar
    if usual is None:
        return found

    def on_usual(given: Index, blank: np.ndarray, strict: bool) -> Timeline:
        return arrange_on(usual, given) or remembered(given, blank, strict)

    return [
        read_with(on_usual, y, "", empty=True)[0] if len(y) <= _FEW_ROWS else data
        for y, data in zip(cast(Iterable[Frame], ys.values()), found, strict=True)
    ]


def _fingerprint(index: Index, blank: np.ndarray) -> Hashable:
    """A key that is equal for rows with the same timeline."""
    head = type(index), str(index.dtype), tuple(index.names), getattr(index, "freq", None)
    if is_dated(index):
        return *head, index.asi8.tobytes(), blank.tobytes() if index.hasnans else None
    if index.dtype.kind in "iu" and isinstance(index.dtype, np.dtype):
        return *head, index.to_numpy().tobytes()
    return *head, tuple(index.tolist()), blank.tobytes()
