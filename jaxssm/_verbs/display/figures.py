"""Draw a grid of panels as a matplotlib figure."""

import functools
import itertools
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._base.extras import Figure, Index, MatplotlibAxes, require
from ..._jax.trees import Tensor
from .marks import Mark

MOST_SERIES = 8


class Subplot(NamedTuple):
    """One set of axes.

    Attributes:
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
    """Rows of panels. The legend is that of the first, and stands above it or above all."""

    rows: Sequence[Sequence[Subplot]]
    height: float = 2.3
    sharex: bool = True
    legend: Literal["panel", "figure"] | None = None


def draw(drawing: Drawing) -> Figure:
    """The figure."""
    pyplot, rows = require("matplotlib.pyplot", "plot()"), drawing.rows or [[]]
    columns = max(1, *map(len, rows))
    size = (9 if columns == 1 else max(9, 3.1 * columns), max(3.8, drawing.height * len(rows)))
    figure, axes = pyplot.subplots(
        len(rows), columns, figsize=size, sharex=drawing.sharex, squeeze=False, layout="constrained"
    )
    for row, panels in zip(axes, rows, strict=True):
        for ax, panel in itertools.zip_longest(row, panels):
            if panel is None:
                ax.set_visible(False)
            else:
                _fill(ax, panel)
    first = axes[0, 0]
    if drawing.legend == "panel":
        first.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small"
        )
    elif drawing.legend == "figure":
        entries = first.get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper right", ncols=2, frameon=False)
    if "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = functools.partial(_shown_by_notebook, figure)
    return figure


def _shown_by_notebook(figure: Figure, **_: object) -> dict[str, object]:
    """A notebook is about to display the figure, so pyplot must not do so again after the cell."""
    require("matplotlib.pyplot", "plot()").close(figure)
    return {}


def _fill(ax: MatplotlibAxes, panel: Subplot) -> None:
    for mark in panel.marks:
        mark.draw(ax)
    ax.spines[["top", "right"]].set_visible(False)
    # These hold users' names, in which a dollar sign is no mathematics.
    ax.set_xlabel(panel.xlabel, parse_math=False)
    ax.set_ylabel(panel.ylabel, parse_math=False)
    ax.set_title(panel.title, loc="left", parse_math=False)
    if panel.from_zero:
        ax.set_ylim(0, None)
    if panel.whole:
        ax.locator_params(axis="x", integer=True)
    dates = require("matplotlib.dates", "plot()")
    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def on_axis(index: Index | range) -> np.ndarray:
    """Time labels that matplotlib can place."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if not isinstance(index, range) and getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    values = np.asarray(index)
    return values if values.dtype.kind in "Mif" else np.arange(len(values))


def by_series(*arrays: Tensor) -> list[tuple[np.ndarray, ...]]:
    """For each column, up to `MOST_SERIES`, that column of every array. Infinities are gaps."""
    matrices = [
        np.where(np.isfinite(x), x, np.nan).reshape(len(x), -1) for x in map(np.asarray, arrays)
    ]
    return list(zip(*(x.T for x in matrices), strict=True))[:MOST_SERIES]
