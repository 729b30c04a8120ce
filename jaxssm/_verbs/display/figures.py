"""Draw a grid of subplots as a matplotlib figure.

Results describe their plots as a `Drawing` of plain arrays, and only `draw` imports matplotlib.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._base.extras import Figure, Index, MatplotlibAxes, require
from ..._jax.trees import Tensor
from .marks import Mark

# A figure shows no more series than this.
_MOST_SERIES = 8
# These sizes are in inches.
_LEAST_WIDTH = 9
_LEAST_HEIGHT = 3.8
_COLUMN_WIDTH = 3.1


class Subplot(NamedTuple):
    """The content of one set of axes.

    Attributes:
        marks: What is drawn, in order.
        whole: Whether x counts something, so that its ticks are integers.
        from_zero: Whether the y axis starts at 0.
    """

    marks: Sequence[Mark]
    xlabel: str = ""
    ylabel: str = ""
    title: str = ""
    whole: bool = False
    from_zero: bool = False


class Drawing(NamedTuple):
    """The content of a figure.

    Attributes:
        rows: The subplots, row by row. The rows may differ in length.
        height: The height of a row, in inches.
        sharex: Whether all subplots have the same x axis.
        legend: Whether the legend of the first subplot stands above that subplot or above the
            whole figure. With None there is no legend.
    """

    rows: Sequence[Sequence[Subplot]]
    height: float = 2.3
    sharex: bool = True
    legend: Literal["subplot", "figure"] | None = None


def draw(drawing: Drawing) -> Figure:
    """Return the matplotlib figure for a drawing."""
    pyplot = require("matplotlib.pyplot", "plot()")
    rows = drawing.rows or [[]]
    columns = max(1, *map(len, rows))
    width = max(_LEAST_WIDTH, _COLUMN_WIDTH * columns)
    height = max(_LEAST_HEIGHT, drawing.height * len(rows))
    figure, axes = pyplot.subplots(
        len(rows),
        columns,
        figsize=(width, height),
        sharex=drawing.sharex,
        squeeze=False,
        layout="constrained",
    )
    for row_of_axes, subplots in zip(axes, rows, strict=True):
        for ax, subplot in itertools.zip_longest(row_of_axes, subplots):
            if subplot is None:
                ax.set_visible(False)
            else:
                _draw_subplot(ax, subplot)
    first = axes[0, 0]
    if drawing.legend == "subplot":
        first.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small"
        )
    elif drawing.legend == "figure":
        handles, labels = first.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper right", ncols=2, frameon=False)
    if "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close_when_displayed, figure)
    return figure


def _close_when_displayed(figure: Figure, **_: object) -> dict[str, object]:
    """Close a figure that a notebook is about to display, or pyplot would show it a second time.

    The empty result leaves the rendering to the notebook's usual formatters.
    """
    require("matplotlib.pyplot", "plot()").close(figure)
    return {}


def _draw_subplot(ax: MatplotlibAxes, subplot: Subplot) -> None:
    for mark in subplot.marks:
        mark.draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
    # The labels hold users' names, in which a dollar sign does not start a formula.
    ax.set_xlabel(subplot.xlabel, parse_math=False)
    ax.set_ylabel(subplot.ylabel, parse_math=False)
    ax.set_title(subplot.title, loc="left", parse_math=False)
    if subplot.from_zero:
        ax.set_ylim(0, None)
    if subplot.whole:
        ax.locator_params(axis="x", integer=True)
    dates = require("matplotlib.dates", "plot()")
    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def axis_values(index: Index | range) -> np.ndarray:
    """Convert time labels to dates or numbers that matplotlib can place, or else to positions."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if not isinstance(index, range) and getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    values = np.asarray(index)
    are_dates_or_numbers = values.dtype.kind in "Mif"
    return values if are_dates_or_numbers else np.arange(len(values))


def by_series(*arrays: Tensor) -> list[tuple[np.ndarray, ...]]:
    """Return a tuple for each series that a figure shows, with its column of every array.

    Infinite values become NaN, which is drawn as a gap.
    """
    columns_by_array = []
    for array in map(np.asarray, arrays):
        matrix = np.where(np.isfinite(array), array, np.nan).reshape(len(array), -1)
        columns_by_array.append(matrix.T)
    return list(zip(*columns_by_array, strict=True))[:_MOST_SERIES]
