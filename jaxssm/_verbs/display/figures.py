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
# Labels hold users' names, in which no character is markup for matplotlib or for TeX.
_PLAIN_TEXT = {"parse_math": False, "usetex": False}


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
    if drawing.legend is not None:
        _draw_legend(figure, axes[0, 0], drawing.legend)
    if "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close_when_displayed, figure)
    return figure


def _draw_legend(figure: Figure, ax: MatplotlibAxes, place: Literal["subplot", "figure"]) -> None:
    """Draw the legend of one subplot, with each label exactly as it was written."""
    # matplotlib leaves out a label that starts with an underscore, which the name of a layer may.
    # So the layers are collected here, and the texts are set after the legend has been made.
    handles = [line for line in ax.lines if not line.get_label().startswith("_")]
    handles += [layer for layer in ax.containers if np.any(layer.datavalues)]
    blanks = [" "] * len(handles)
    if place == "subplot":
        legend = ax.legend(
            handles,
            blanks,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=4,
            frameon=False,
            fontsize="small",
        )
    else:
        legend = figure.legend(handles, blanks, loc="outside upper right", ncols=2, frameon=False)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **_PLAIN_TEXT)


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
    ax.set_xlabel(subplot.xlabel, **_PLAIN_TEXT)
    ax.set_ylabel(subplot.ylabel, **_PLAIN_TEXT)
    ax.set_title(subplot.title, loc="left", **_PLAIN_TEXT)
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
