"""What a result needs besides its numbers to become a frame or a figure."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from .._base.extras import Index
from .._base.labels import StaticRecord
from .._inputs.data_labels import DataLabels
from .._model.assembly import Layout
from .._model.binding import BoundModel
from .._model.naming import ModelLabels, name_states


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchLabels(StaticRecord):
    """The labels of the series of a batch.

    Attributes:
        ids: What each series is called.
        headings: The names of the id and time columns of a long frame.
        indexes: For each series, the labels of its rows in the result.
    """

    ids: tuple[Hashable, ...]
    headings: tuple[str, str]
    indexes: tuple[Index | range, ...]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultLabels(StaticRecord):
    """The labels of a result.

    Attributes:
        data: Those of y.
        model: The names of the components, states and disturbances.
        batch: Those of each series, if the result has a leading batch axis.
        horizon: The times of the rows of a forecast, which follow those of y.
        columns: For moments, the name of each column.
        level: The coverage of the intervals that a frame shows, if the result cannot tell.
        target: What a prediction is of, such as "observation".
        cumulative: Whether a prediction is of a running total.
        skewed: Whether the median of a prediction is worth showing beside its mean.
        partial: Whether a prediction is built from only some of the states.
        counts: For each family of a prediction, whether its observations are counts.
        log_counts: For each family, whether they are counts with a log link.
    """

    data: DataLabels = dataclasses.field(default_factory=DataLabels)
    model: ModelLabels = dataclasses.field(default_factory=ModelLabels)
    batch: BatchLabels | None = None
    horizon: Index | range | None = None
    columns: tuple[str, ...] = ()
    level: np.ndarray | None = None
    target: str = ""
    cumulative: bool = False
    skewed: bool = False
    partial: bool = False
    counts: tuple[bool, ...] = (False,)
    log_counts: tuple[bool, ...] = (False,)

    @property
    def series_names(self) -> tuple[str, ...]:
        """The name of each series."""
        return self.data.series_names


def labels_of(bound: BoundModel, layout: Layout) -> ResultLabels:
    """Collect the labels of a model and of its data."""
    return ResultLabels(data=bound.labels, model=name_states(bound.source, layout, bound.labels))
