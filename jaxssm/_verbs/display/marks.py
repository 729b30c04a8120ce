"""What can be drawn in a panel. Each mark holds plain arrays."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._base.extras import MatplotlibAxes
from ..._jax.trees import Tensor

INK, BLUE, ORANGE = "0.25", "#1f6fb2", "#d9730d"


def percent(level: Tensor) -> str:
    """One level or several, in words."""
    *others, last = (f"{100 * each:g}%" for each in np.ravel(level).tolist())
    return f"{', '.join(others)} and {last}" if others else last


class Observed(NamedTuple):
    """The data."""

    x: np.ndarray
    y: np.ndarray

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.plot(*self, ".-", color=INK, markersize=3, linewidth=0.4, alpha=0.7, label="data")


class Ribbon(NamedTuple):
    """A mean, followed in `curves` by the two ends of its interval at each level, if any."""

    x: np.ndarray
    curves: Sequence[np.ndarray]
    label: str
    level: Tensor
    color: str = BLUE

    def draw(self, ax: MatplotlibAxes) -> None:
        mean, *ends = self.curves
        label = (
            f"{self.label}, {percent(self.level)} band{'s' * (len(ends) > 2)}"
            if ends
            else self.label
        )
        marker = "o" * (len(self.x) == 1)
        ax.plot(self.x, mean, color=self.color, linewidth=1.5, marker=marker, label=label)
        for lower, upper in zip(ends[::2], ends[1::2], strict=True):
            ax.fill_between(self.x, lower, upper, color=self.color, alpha=0.2, linewidth=0)


_STYLES: dict[str, dict[str, object]] = {
    "paths": {"linewidth": 0.5, "alpha": 0.5},
    "series": {"marker": ".", "markersize": 3, "linewidth": 0.5},
    "points": {"marker": ".", "markersize": 3, "linestyle": ""},
    "line": {"linewidth": 1.5},
    "scores": {"marker": "o"},
}


class Curve(NamedTuple):
    """Values against x, with one curve for each column."""

    x: np.ndarray
    y: np.ndarray
    style: Literal["paths", "series", "points", "line", "scores"]
    color: str = BLUE

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.plot(self.x, self.y, color=self.color, **_STYLES[self.style])


class Rule(NamedTuple):
    """A horizontal line to compare with."""

    height: float
    dashed: bool = False

    def draw(self, ax: MatplotlibAxes) -> None:
        style, width = ("--", 0.8) if self.dashed else ("-", 0.6)
        ax.axhline(self.height, color=INK, linestyle=style, linewidth=width)


class Diagonal:
    """The line on which y equals x."""

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.axline((0, 0), slope=1, color=INK, linewidth=0.6)


class Bars(NamedTuple):
    """Heights around 0, with the range within `limit` shaded."""

    x: np.ndarray
    heights: np.ndarray
    limit: float

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.bar(self.x, self.heights, width=0.5, color=BLUE)
        ax.axhspan(-self.limit, self.limit, color=INK, alpha=0.12, linewidth=0)


class Layers(NamedTuple):
    """Named columns, stacked as bars. Only those that show at all are in the legend."""

    x: np.ndarray
    heights: np.ndarray
    names: Sequence[str]

    def draw(self, ax: MatplotlibAxes) -> None:
        tops = np.cumsum(self.heights, axis=1)
        for height, top, name in zip(self.heights.T, tops.T, self.names, strict=True):
            ax.bar(self.x, height, bottom=top - height, label=name if height.any() else None)


class Histogram(NamedTuple):
    """The distribution of some values."""

    values: np.ndarray

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.hist(self.values, bins=30, color=BLUE)


Mark: TypeAlias = Observed | Ribbon | Curve | Rule | Diagonal | Bars | Layers | Histogram
