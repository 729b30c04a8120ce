"""Put one value that was given by name, as in `future=`, on the rows and series that it is for."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._base.extras import Frame
from .._base.notices import format_label
from .._inputs.arrays import index_of, is_frame, to_numbers
from .._inputs.kinds import Names, Numbers
from .._inputs.tables import as_pandas, stamps_of
from .._inputs.time.clock import is_dated, pandas
from .._inputs.time.matching import Stamps, WantedTimes, locate, warn_of_order
from .._jax.trees import Shape, Tensor, is_traced


class DatedColumn(NamedTuple):
    """A column of a frame whose dates are in other columns, together with those dates."""

    values: Frame
    stamps: Stamps


def select_columns(frame: Frame, names: Collection[str]) -> dict[str, Frame | DatedColumn]:
    """Return those columns of a frame that have one of these names, each with the frame's dates."""
    stamps = stamps_of(frame)
    columns = {str(name): frame[name] for name in frame.columns if str(name) in names}
    if not stamps.columns:
        return columns
    return {name: DatedColumn(values=column, stamps=stamps) for name, column in columns.items()}


class SeriesOfBatch(NamedTuple):
    """The series of a batch for which values are read.

    Attributes:
        id: Its id, or its position.
        from_each: The names of the values that `each=` gives it.
    """

    id: Hashable
    from_each: Collection[str]


class ValueReader(NamedTuple):
    """Reads the values of one mapping onto a set of rows, and words the errors about them.

    Attributes:
        argument: The name of the mapping in the user's call, such as "future".
        complete: Whether every row needs a value.
        rows: The number of rows.
        time_points: The labels of those rows, if they have any.
        series_names: The names of y's columns, if it has any.
        series: In a batch, the series that the values are for.
    """

    argument: str
    complete: bool
    rows: int
    time_points: WantedTimes | None
    series_names: Names
    series: SeriesOfBatch | None = None

    def title(self, name: str) -> str:
        """Return what messages call a value, such as "future['law']"."""
        if self.series is None:
            return f"{self.argument}[{name!r}]"
        argument = "each" if name in self.series.from_each else self.argument
        return f"{argument}[{name!r}] for series {self.series.id!r}"

    def describe_row(self, row: int) -> str:
        """Return what messages call a row, such as "row 2 (2015-03-01)"."""
        if self.time_points is None or row >= len(self.time_points.index):
            return f"row {row}"
        return f"row {row} ({format_label(self.time_points.index[row])})"

    def on_rows(self, value: Numbers | DatedColumn, name: str) -> Numbers:
        """Match a value that has labels to the time points. Return any other value as it is."""
        title = self.title(name)
        time_points = self.time_points
        column: Numbers
        if isinstance(value, DatedColumn):
            column, stamps = value
        else:
            column = value
            stamps = Stamps(index=index_of(value))
        if time_points is None:
            if self.complete:
                warn_of_order(stamps, None, title)
            return column
        index = stamps.index
        if index is None and not stamps.columns:
            return column

        # A frame that was built for the occasion has row numbers, which say nothing about time.
        only_counts_rows = (
            isinstance(index, pandas().RangeIndex) and index.start == 0 and len(index) == self.rows
        )
        if only_counts_rows and (self.complete or not is_dated(time_points.index)):
            stamps = stamps._replace(index=None)
        table = as_pandas(cast(Frame, column))
        source_rows = locate(stamps, len(table), time_points, title)
        if source_rows is None and not stamps.columns:
            return column

        table = table.reset_index(drop=True)
        if source_rows is not None:
            if self.complete and np.any(source_rows < 0):
                first_missing = time_points.index[np.argmax(source_rows < 0)]
                raise ValueError(f"{title} has no value for {format_label(first_missing)}.")
            table = table.reindex(source_rows)
        if len(table) != len(time_points.index):
            return table.to_numpy()
        return table.set_axis(time_points.index)

    def numbers(self, value: Numbers, name: str) -> Tensor:
        """Return a value as an array on the rows. Refuse infinity, and NaN too if `complete`."""
        title = self.title(name)
        array = to_numbers(self.on_rows(value, name), title)
        if is_traced(array):
            return array
        array = np.asarray(array)
        refused = ~np.isfinite(array) if self.complete else np.isinf(array)
        if not refused.any():
            return array
        position = tuple(np.argwhere(refused)[0].tolist())
        if len(position) > 1:
            where = f" at {list(position)}"
        elif position and len(array) == self.rows:
            where = f" in {self.describe_row(position[0])}"
        else:
            where = ""
        raise ValueError(f"{title} must be finite, but is {array[position]:g}{where}.")

    def in_series_order(self, value: Numbers, series: Sequence[int]) -> Numbers:
        """Select these series, in order, from a value that is labelled with their names."""
        needed = [self.series_names[i] for i in series] if self.series_names else []
        labels = value.columns if is_frame(value) else index_of(value)
        by_name = {} if labels is None else {str(label): label for label in labels}
        if not set(needed) & set(by_name):
            return value
        if not set(needed) <= set(by_name):
            raise ValueError(f"{self.argument} has values for {list(by_name)}, but needs {needed}.")
        selected = cast(Frame, value)[[by_name[name] for name in needed]]
        return selected if is_frame(value) else selected.to_numpy()

    def missing_error(self, names: Sequence[str]) -> ValueError:
        """Return the error for names that the mapping must have, but lacks."""
        example = ", ".join(f"{name!r}: ..." for name in names)
        remedy = f"Pass {self.argument}={{{example}}}"
        if self.series is not None and self.argument != "each":
            remedy += ", or give each series its own with each="
        return ValueError(
            f"{self.argument} lacks values for {', '.join(map(repr, names))}, which the model "
            f"needs at every time point. {remedy}."
        )

    def shape_error(self, name: str, shape: Shape, row_shape: Shape = ()) -> ValueError:
        """Return the error for a value of this `shape`, where each row should have `row_shape`."""
        return ValueError(
            f"{self.title(name)} has shape {shape}, but needs {(self.rows, *row_shape)}: one row "
            f"for each of the {self.rows} steps. A single number is held constant."
        )
