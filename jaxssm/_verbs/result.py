"""Define the base class of all results, and finish a result once its program has run."""

from collections.abc import Sequence
from typing import Self, TypeVar

import equinox as eqx
import numpy as np

from .._base.axes import annotations_of
from .._base.extras import Figure, Frame, Index
from .._base.notices import warn
from .._base.status import check_status
from .._inputs.checks import read_level
from .._inputs.kinds import Level
from .._inputs.series import time_labels
from .._jax.trees import Tensor, concrete, replace
from .display.figures import Drawing, Subplot, axis_values, by_series, draw
from .display.frames import Fields, data_frame, long_frame
from .display.marks import BLUE, ORANGE, Mark, Observed, Ribbon, percent
from .result_labels import ResultLabels

# An effective sample size below this share of the draws gets a warning.
_LOW_SHARE_OF_DRAWS = 0.1


class Result(eqx.Module):
    """A pytree of arrays, with the labels that make it a data frame or a figure.

    A subclass gives its columns in `_fields`, and its subplots in `_drawing`.
    """

    _labels: ResultLabels = eqx.field(static=True, default=ResultLabels(), kw_only=True, repr=False)

    def to_frame(self) -> Frame:
        """Return the result as a pandas data frame, with the index and names of the data."""
        labels = self._labels
        if labels.batch is not None:
            batch = labels.batch
            return long_frame(self._fields(2), batch.ids, batch.indexes, batch.headings)
        if np.ndim(getattr(self, "status", 0)):
            raise ValueError(
                "This result is a batch. Take one with jax.tree.map(lambda x: x[i], result)."
            )
        fields = self._fields(1)
        first_column = next(iter(fields.values()))
        return data_frame(fields, self._times(len(first_column)))

    def plot(self, *, level: Level | None = None) -> Figure:
        """Draw the result as a matplotlib figure.

        Args:
            level: The coverage of the bands around moments, or a list of them. By default 0.95.
                A prediction or a backtest is drawn with the intervals that it holds.
        """
        if self._labels.batch is not None:
            raise ValueError(
                "This result is a batch. Plot one series from fits[i], or use to_frame()."
            )
        asked = read_level(0.95 if level is None else level)
        drawn = self._level_drawn(asked)
        no_effect = f"plot(level=) has no effect on a {type(self).__name__}"
        if level is not None and drawn is None:
            warn(f"{no_effect}, which has no bands.")
        elif level is not None and drawn is not None and percent(drawn) != percent(asked):
            warn(
                f"{no_effect}, which holds {percent(drawn)} intervals. Give level= to the verb "
                "that made it."
            )
        return draw(self._drawing(asked if drawn is None else drawn))

    def _level_drawn(self, asked: Tensor) -> Tensor | None:
        """Return the level of the intervals in the plot, or None if the plot has none."""
        return asked

    def _fields(self, rank: int) -> Fields:
        """Return the columns of the frame. Each has `rank` axes, of which the last is time."""
        raise NotImplementedError

    def _drawing(self, level: Tensor) -> Drawing:
        """Return the content of the plot."""
        raise NotImplementedError

    def _times(self, rows: int) -> Index | range:
        """Return the labels of the rows, which are those of the data unless this is a forecast."""
        horizon = self._labels.horizon
        return time_labels(self._labels.data, rows) if horizon is None else horizon

    def _bands(
        self,
        names: Sequence[str],
        y: Tensor | None,
        bands: Sequence[Sequence[np.ndarray]],
        label: str,
        level: Tensor,
    ) -> Drawing:
        """Return a drawing with one subplot for each band, over the data if y is given.

        A band is a mean, followed by the ends of its intervals.
        """
        labels = self._labels
        color = BLUE if labels.horizon is None else ORANGE
        rows = []
        for j, band in enumerate(bands):
            marks: list[Mark] = []
            if y is not None:
                (observed,) = by_series(y)[j]
                marks.append(Observed(timeline(labels, len(y)), observed))
            x = axis_values(self._times(len(band[0])))
            marks.append(Ribbon(x, band, label, level, color))
            xlabel = time_name(labels) if j == len(bands) - 1 else ""
            rows.append([Subplot(marks=marks, xlabel=xlabel, ylabel=names[j])])
        return Drawing(rows=rows, legend="subplot")

    def _labelled(self, labels: ResultLabels) -> Self:
        """Give labels to this result and to those inside it.

        The columns of an inner result are the series, unless its annotation renames that axis.
        """
        names_by_axis = {
            "p": labels.series_names,
            "m": labels.model.states,
            "k": labels.model.disturbances,
        }
        inner_results = {}
        for field, annotation in annotations_of(type(self)).items():
            value = getattr(self, field)
            if isinstance(value, Result):
                (renamed,) = getattr(annotation, "__metadata__", [{}])
                columns = names_by_axis[renamed.get("p", "p")]
                inner_results[field] = value._labelled(labels.replace(columns=columns))
        return replace(self, _labels=labels, **inner_results)


SomeResult = TypeVar("SomeResult", bound=Result)


def timeline(labels: ResultLabels, rows: int) -> np.ndarray:
    """Return the positions on a time axis of the first `rows` rows of the data."""
    return axis_values(time_labels(labels.data, rows))


def time_name(labels: ResultLabels) -> str:
    """Return the title of a time axis."""
    return str(getattr(labels.data.index, "name", None) or "time")


def warn_of_weights(ess: Tensor | None, draws: int) -> None:
    """Warn if a few importance weights dominate. A traced `ess` cannot be checked."""
    known = concrete(ess)
    if known is not None and draws and np.any(known < _LOW_SHARE_OF_DRAWS * draws):
        warn(
            f"The effective sample size is only {np.nanmin(known):.1f} of {draws} draws, so a few "
            "importance weights dominate and the result is unreliable. Give the model "
            "approximation='ep', which proposes better draws and is accurate with draws=0, or use "
            "many more draws.",
            RuntimeWarning,
        )


def finish(result: SomeResult, labels: ResultLabels, throw: bool, draws: int = 0) -> SomeResult:
    """Give a result its labels and a readable status, raising a bad one if asked to."""
    status = check_status(vars(result)["status"], throw)
    warn_of_weights(getattr(result, "ess", None), draws)
    return replace(result, status=status)._labelled(labels)
