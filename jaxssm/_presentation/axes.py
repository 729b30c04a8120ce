"""The pieces that all figures are drawn with."""

from typing import Any

import numpy as np

from .._base.extras import require
from .._base.labels import Labels
from .times import times

INK, BLUE, ORANGE = "0.25", "#1f6fb2", "#d9730d"
MOST_SERIES = 8


def grid(
    rows: int, columns: int = 1, *, height: float = 2.3, sharex: Any = True
) -> tuple[Any, Any]:
    """A figure, and its axes as a matrix."""
    pyplot = require("matplotlib.pyplot", "plot()")
    size = (9 if columns == 1 else max(9, 3.1 * columns), max(3.8, height * rows))
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def positions(index: Any) -> np.ndarray:
    """Time labels that matplotlib can place."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    values = np.asarray(index)
    return values if values.dtype.kind in "Mif" else np.arange(len(values))


def timeline(labels: Labels, rows: int) -> np.ndarray:
    """`positions` of the first rows of the data."""
    return positions(times(labels, rows))


def label_time(ax: Any, labels: Labels) -> None:
    """Name the time axis, and keep its dates short."""
    ax.set_xlabel(getattr(labels["index"], "name", None) or "time")
    dates = require("matplotlib.dates", "plot()")
    if isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def by_series(*arrays: Any) -> list[Any]:
    """For each column, up to `MOST_SERIES`, that column of every array. Infinities are gaps."""
    matrices = [
        np.where(np.isfinite(x), x, np.nan).reshape(len(x), -1) for x in map(np.asarray, arrays)
    ]
    return list(zip(*(x.T for x in matrices), strict=True))[:MOST_SERIES]


def draw_data(ax: Any, x: np.ndarray, y: np.ndarray) -> None:
    """The observations."""
    ax.plot(x, y, ".-", color=INK, markersize=3, linewidth=0.4, alpha=0.7, label="data")


def draw_band(
    ax: Any, x: np.ndarray, band: Any, label: str, level: float, color: str = BLUE
) -> None:
    """A mean, and its interval if it has one."""
    mean, *ends = band
    ax.plot(
        x,
        mean,
        color=color,
        linewidth=1.5,
        marker="o" * (len(x) == 1),
        label=f"{label}, {level:.0%} band" if ends else label,
    )
    if ends:
        ax.fill_between(x, *ends, color=color, alpha=0.2, linewidth=0)


def legend(ax: Any) -> None:
    """A legend above the axes, where it hides nothing."""
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small")
