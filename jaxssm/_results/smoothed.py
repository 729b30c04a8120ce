"""The result of `smooth`."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._base.status import Status
from .._base.trees import Tensor
from .._display.figures import Drawing, Panel, by_series
from .._display.frames import Fields
from .._display.marks import Mark, Observed, Ribbon
from .._resolution.naming import states_named
from .loadings import Loadings, Shares, part_of
from .moments import Moments, WithMoments
from .result import time_name, timeline


class SmoothResult(WithMoments):
    """Moments given all the data.

    Attributes:
        state: Of the states.
        signal: Of d + Z alpha.
        mean: Of E[y | signal]. By Laplace's method, it is that function at the mode.
        state_noise: Of eta[t], which moves the state from t to t + 1.
        observation_noise: Of y - E[y | signal].
        ess: The effective sample size, if draws were used.
        status: How the computation ended.
    """

    state: Moments
    signal: Moments
    mean: Moments
    state_noise: Moments
    observation_noise: Moments
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)
    _loadings: Loadings | Shares = eqx.field(repr=False)
    _columns: ClassVar[dict[str, str]] = {"state": "states", "state_noise": "disturbances"}

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._labels["states"]

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The states that the data do not determine, at some or all time points."""
        lost = np.isnan(np.asarray(self.state.mean)).reshape(-1, len(self.state_names)).any(axis=0)
        return tuple(name for name, flag in zip(self.state_names, lost, strict=True) if flag)

    def component(self, name: str | Sequence[str]) -> Moments:
        """The part of the signal that comes from a component or a named state, or from a list."""
        result = part_of(self._loadings, states_named(self._labels, name), self._labels["single"])
        return result._labelled(self._labels.updated(columns=self._labels["series_names"]))

    def _fields(self, rank: int) -> Fields:
        signal, mean = self.signal._fields_as("signal", rank), self.mean._fields_as("mean", rank)
        return self.state._fields(rank) | signal | mean

    def _level_drawn(self, asked: Tensor) -> Tensor | None:
        return self.mean._level_drawn(asked)

    def _drawing(self, level: Tensor) -> Drawing:
        """One row for the data and one for each component, of up to four series."""
        labels, data = self._labels, by_series(self._y)[:4]
        parts = {"data and mean": self.mean} | {x: self.component(x) for x in labels["components"]}
        x, rows = timeline(labels, len(self._y)), []
        for i, (name, part) in enumerate(parts.items()):
            panels = []
            for j, (band, (y,)) in enumerate(zip(part._curves(level), data, strict=False)):
                marks: list[Mark] = [
                    Ribbon(x, band, "smoothed", level),
                    *[Observed(x, y)] * (i == 0),
                ]
                xlabel, title = time_name(labels) * (i == len(parts) - 1), labels["series_names"][j]
                panels.append(Panel(marks, xlabel, name * (j == 0), title * (i == 0)))
            rows.append(panels)
        return Drawing(rows, height=2, legend="figure")
