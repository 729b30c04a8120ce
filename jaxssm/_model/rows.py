"""Put values that are given by name on the time points that they are for."""

from collections.abc import Collection
from typing import NamedTuple, cast

import numpy as np

from .._base.extras import Frame
from .._base.notices import show
from .._inputs.arrays import index_of
from .._inputs.kinds import Numbers
from .._inputs.tables import as_pandas, stamps_of
from .._inputs.time.clock import is_dated, pandas
from .._inputs.time.matching import Stamps, Wanted, locate, warn_of_order


class Column(NamedTuple):
    """A column of a frame that has its dates in another."""

    values: Frame
    stamps: Stamps


def columns_of(frame: Frame, known: Collection[str]) -> dict[str, Frame | Column]:
    """Some columns of a frame, which keep its dates."""
    stamps = stamps_of(frame)
    chosen = {str(name): frame[name] for name in frame.columns if str(name) in known}
    return {name: Column(x, stamps) if stamps.columns else x for name, x in chosen.items()}


def on_rows(
    value: Numbers | Column, name: str, rows: int, wanted: Wanted | None, *, complete: bool
) -> Numbers:
    """A labelled value on the wanted time points, and anything else as it is."""
    column, stamps = value if isinstance(value, Column) else (value, Stamps(index_of(value)))
    own = stamps.index
    if wanted is None and complete:
        warn_of_order(stamps, None, name)
    if wanted is None or (own is None and not stamps.columns):
        return column
    # A frame that was built for the occasion has row numbers, which say nothing.
    counter = isinstance(own, pandas().RangeIndex) and own.start == 0 and len(own) == rows
    if counter and (complete or not is_dated(wanted.index)):
        stamps = stamps._replace(index=None)
    table = as_pandas(cast(Frame, column))
    found = locate(stamps, len(table), wanted, name)
    if found is not None and complete and np.any(found < 0):
        raise ValueError(f"{name} has no value for {show(wanted.index[np.argmax(found < 0)])}.")
    if found is None and not stamps.columns:
        return column
    table = table.reset_index(drop=True)
    if found is not None:
        table = table.reindex(found)
    return table.set_axis(wanted.index) if len(table) == len(wanted.index) else table.to_numpy()
