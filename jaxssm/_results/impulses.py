"""The results of `impulse_responses` and `variance_decomposition`."""

import numpy as np
from jaxtyping import Array

from .._base.extras import Frame
from .._base.status import Status
from .._base.trees import Tensor
from .._display.figures import Drawing, Panel
from .._display.frames import frame
from .._display.marks import Curve, Layers, Rule
from .result import Result

_MOST_PANELS = 6


class _BySource(Result):
    """Numbers for each step, series and source."""

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _frame(self, values: Array, sources: tuple[str, ...], first: int) -> Frame:
        names, cube = self._labels["series_names"], _cube(values)
        columns = {
            source if values.ndim == 2 else (name, source): cube[:, i, j]
            for i, name in enumerate(names)
            for j, source in enumerate(sources)
        }
        return frame(columns, range(first, first + len(cube))).rename_axis("step")


def _cube(values: Array) -> np.ndarray:
    return np.reshape(np.asarray(values), (len(values), -1, values.shape[-1]))


class ImpulseResponses(_BySource):
    """How one shock moves the model, from the step at which it arrives.

    Attributes:
        signal: (steps + 1, p, k), or (steps + 1, k) for a single series.
        state: (steps + 1, m, k).
        status: How the computation ended.
    """

    signal: Array
    state: Array
    status: Status | Array

    @property
    def shocks(self) -> tuple[str, ...]:
        """The name of each shock."""
        return self._labels["disturbances"]

    def to_frame(self) -> Frame:
        """The signal's responses as a pandas data frame, with a column a series and shock."""
        return self._frame(self.signal, self.shocks, 0)

    def _drawing(self, level: Tensor) -> Drawing:
        """A row for each series and a column for each shock, up to six of each."""
        cube, names = _cube(self.signal)[:, :_MOST_PANELS], self._labels["series_names"]
        steps, last = np.arange(len(cube)), cube.shape[1] - 1

        def panel(i: int, j: int, shock: str) -> Panel:
            marks = Curve(steps, cube[:, i, j], "line"), Rule(0)
            title = f"shock to {shock}" * (i == 0)
            return Panel(marks, "steps" * (i == last), names[i] * (j == 0), title, whole=True)

        shocks = list(enumerate(self.shocks[:_MOST_PANELS]))
        return Drawing([[panel(i, *each) for each in shocks] for i in range(last + 1)], height=2)


class VarianceDecomposition(_BySource):
    """Where the error of a forecast comes from, if the state is known when it is made.

    Attributes:
        shares: (steps, p, k + 1), or (steps, k + 1) for a single series, from one step ahead on.
            They sum to 1 over the shocks and the observation noise, which is last.
        variance: What they are shares of: (steps, p), or (steps,).
        status: How the computation ended.
    """

    shares: Array
    variance: Array
    status: Status | Array

    @property
    def sources(self) -> tuple[str, ...]:
        """The name of each shock, and then `"observation"`."""
        return (*self._labels["disturbances"], "observation")

    def to_frame(self) -> Frame:
        """The shares as a pandas data frame, with a column a series and source."""
        return self._frame(self.shares, self.sources, 1)

    def _drawing(self, level: Tensor) -> Drawing:
        cube, names = _cube(self.shares)[:, :_MOST_PANELS], self._labels["series_names"]
        steps, last = np.arange(1, len(cube) + 1), cube.shape[1] - 1
        panels = [
            Panel(
                [Layers(steps, cube[:, i], self.sources)],
                "steps ahead" * (i == last),
                f"share in {names[i]}",
                whole=True,
            )
            for i in range(last + 1)
        ]
        return Drawing([[panel] for panel in panels], legend="panel")
