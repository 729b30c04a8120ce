"""Define the marks that a subplot can show. Each holds plain arrays, and draws itself on axes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..._base.extras import MatplotlibAxes
from ..._jax.trees import Tensor

# The data and the reference lines are dark grey.
INK = "0.25"
BLUE = "#1f6fb2"
ORANGE = "#d9730d"


def percent(level: Tensor) -> str:
    """Write one level or several as percentages, such as "80% and 95%"."""
    *others, last = (f"{100 * coverage:g}%" for coverage in np.ravel(level).tolist())
    return f"{', '.join(others)} and {last}" if others else last


class Observed(NamedTuple):
    """The data, as faint points joined by a line."""

    x: np.ndarray
    y: np.ndarray

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.plot(
            self.x, self.y, ".-", color=INK, markersize=3, linewidth=0.4, alpha=0.7, label="data"
        )


class Ribbon(NamedTuple):
    """A mean, with a shaded band for each of its intervals.

    Attributes:
        curves: The mean, and then the lower and the upper end at each level, if there are any.
        label: What the legend calls the mean.
        level: The coverage of each band.
    """

    x: np.ndarray
    curves: Sequence[np.ndarray]
    label: str
    level: Tensor
    color: str = BLUE

    def draw(self, ax: MatplotlibAxes) -> None:
        mean, *ends = self.curves
        bands = list(zip(ends[::2], ends[1::2], strict=True))
        label = self.label
        if bands:
            noun = "band" if len(bands) == 1 else "bands"
            label = f"{label}, {percent(self.level)} {noun}"
        # A line through a single point would be invisible.
        marker = "o" if len(self.x) == 1 else ""
        ax.plot(self.x, mean, color=self.color, linewidth=1.5, marker=marker, label=label)
        for lower, upper in bands:
            ax.fill_between(self.x, lower, upper, color=self.color, alpha=0.2, linewidth=0)


_CURVE_STYLES: dict[str, dict[str, object]] = {
    "paths": {"linewidth": 0.5, "alpha": 0.5},
    "series": {"marker": ".", "markersize": 3, "linewidth": 0.5},
    "points": {"marker": ".", "markersize": 3, "linestyle": ""},
    "line": {"linewidth": 1.5},
    "scores": {"marker": "o"},
}


class Curve(NamedTuple):
    """Values against x, with one curve for each column of y."""

    x: np.ndarray
    y: np.ndarray
    style: Literal["paths", "series", "points", "line", "scores"]
    color: str = BLUE

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.plot(self.x, self.y, color=self.color, **_CURVE_STYLES[self.style])


class Rule(NamedTuple):
    """A horizontal reference line."""

    height: float
    dashed: bool = False

    def draw(self, ax: MatplotlibAxes) -> None:
        if self.dashed:
            ax.axhline(self.height, color=INK, linestyle="--", linewidth=0.8)
        else:
            ax.axhline(self.height, color=INK, linestyle="-", linewidth=0.6)


class Diagonal:
    """The reference line on which y equals x."""

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.axline((0, 0), slope=1, color=INK, linewidth=0.6)


class Bars(NamedTuple):
    """Bars above and below 0, with the range from `-limit` to `limit` shaded."""

    x: np.ndarray
    heights: np.ndarray
    limit: float

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.bar(self.x, self.heights, width=0.5, color=BLUE)
        ax.axhspan(-self.limit, self.limit, color=INK, alpha=0.12, linewidth=0)


class Layers(NamedTuple):
    """Stacked bars, with a layer for each named column. The legend omits a layer that is all 0."""

    x: np.ndarray
    heights: np.ndarray
    names: Sequence[str]

    def draw(self, ax: MatplotlibAxes) -> None:
        tops = np.cumsum(self.heights, axis=1)
        for height, top, name in zip(self.heights.T, tops.T, self.names, strict=True):
            ax.bar(self.x, height, bottom=top - height, label=name)


class Histogram(NamedTuple):
    """A histogram of some values."""

    values: np.ndarray

    def draw(self, ax: MatplotlibAxes) -> None:
        ax.hist(self.values, bins=30, color=BLUE)


Mark: TypeAlias = Observed | Ribbon | Curve | Rule | Diagonal | Bars | Layers | Histogram
