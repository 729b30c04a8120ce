"""Show how the statuses and the estimates of a batch are distributed over its series."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from .._base.status import Status
from .._verbs.display.figures import Drawing, Subplot
from .._verbs.display.marks import Histogram
from .._verbs.display.summaries import TextTable, format_number

_MOST_HISTOGRAMS = 12
_HISTOGRAMS_PER_ROW = 3


def status_table(statuses: np.ndarray) -> TextTable:
    """Count the series that have each status, the most common first."""
    counts = Counter(Status(int(status)).name for status in statuses)
    rows = [(name, str(count)) for name, count in counts.most_common()]
    return TextTable(("status", "series"), rows)


def quartile_table(estimates: Mapping[str, np.ndarray]) -> TextTable:
    """Tabulate the quartiles of each estimated number that has any values."""
    rows = [
        (name, *map(format_number, np.quantile(values, [0.25, 0.5, 0.75])))
        for name, values in estimates.items()
        if len(values)
    ]
    return TextTable(("parameter", "25%", "median", "75%"), rows)


def histograms(estimates: Mapping[str, np.ndarray]) -> Drawing:
    """Return a grid with a histogram for each of the first few estimated numbers."""
    subplots = [
        Subplot(marks=[Histogram(values)], xlabel=name, ylabel="series")
        for name, values in list(estimates.items())[:_MOST_HISTOGRAMS]
    ]
    starts = range(0, len(subplots), _HISTOGRAMS_PER_ROW)
    return Drawing(rows=[subplots[i : i + _HISTOGRAMS_PER_ROW] for i in starts], sharex=False)
