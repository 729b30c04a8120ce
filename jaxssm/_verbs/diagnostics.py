"""The result of `diagnose`."""

import dataclasses
import importlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._base.extras import Figure, Frame
from .._base.notices import show
from .display.figures import Drawing, Subplot, by_series, draw
from .display.frames import records
from .display.marks import Bars, Curve, Diagonal, Rule
from .display.summaries import Summary, TextTable, probability
from .result import time_name, timeline
from .result_labels import ResultLabels

_MOST_EVENTS = 5
_TESTS = {
    "serial_correlation": "serial correlation (Ljung-Box)",
    "normality": "normality (Jarque-Bera)",
    "heteroscedasticity": "heteroscedasticity",
}


class Test(NamedTuple):
    """A statistic and its p-value: numbers for one series, or arrays with one a series."""

    statistic: float | np.ndarray
    pvalue: float | np.ndarray


class Event(NamedTuple):
    """A large auxiliary residual: when, in which series or disturbance, and its t statistic."""

    time: Hashable
    name: str
    statistic: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model against its data. A test with too few residuals is NaN.

    Attributes:
        residuals: The standardised one-step residuals that were tested, like y.
        lags: How many autocorrelations the first test used.
        serial_correlation: Ljung and Box's test, from the pairs that are both observed.
        normality: Jarque and Bera's test.
        heteroscedasticity: The mean square of the last third of the residuals over that of the
            first, with a two-sided p-value.
        outliers: The observations with large auxiliary residuals, largest first.
        breaks: Likewise for the disturbances, each dated by the first time point it moves.
            Of a run of neighbours, only the largest is listed, and a break is not listed again
            under the fixed states of its series.
    """

    residuals: np.ndarray
    lags: int
    serial_correlation: Test
    normality: Test
    heteroscedasticity: Test
    outliers: tuple[Event, ...]
    breaks: tuple[Event, ...]
    _labels: ResultLabels

    def to_frame(self) -> Frame:
        """The tests as a pandas data frame."""
        rows = [
            (test, *row)
            for test in _TESTS
            for row in zip(
                self._labels.series_names, *map(np.atleast_1d, getattr(self, test)), strict=True
            )
        ]
        return records(rows, ["test", "series", "statistic", "pvalue"], 2)

    def plot(self) -> Figure:
        """The residuals, their normal quantiles, and their auto- and cross-correlations."""
        series = [errors for (errors,) in by_series(self.residuals)[:4]]
        columns = [self._panels(series, j) for j in range(len(series))]
        return draw(Drawing(list(zip(*columns, strict=True)), height=2, sharex=False))

    def _panels(self, series: list[np.ndarray], j: int) -> list[Subplot]:
        labels, errors, names = self._labels, series[j], self._labels.series_names
        ordered = np.sort(errors[np.isfinite(errors)])
        normal = importlib.import_module("scipy.special").ndtri(
            (np.arange(len(ordered)) + 0.5) / len(ordered)
        )
        over_time = Curve(timeline(labels, len(errors)), errors, "series")
        panels = [
            Subplot([over_time, Rule(0)], time_name(labels), "residual", names[j]),
            Subplot(
                [Curve(normal, ordered, "points"), Diagonal()],
                "normal quantile",
                "residual quantile",
            ),
        ]
        lags = max(self.lags, min(24, len(errors) // 4))
        for i, other in enumerate(series):
            r, pairs = correlations(errors, other, lags)
            shown = np.arange(i == j, lags + 1)
            bars = Bars(shown, r[shown], 1.96 / np.sqrt(max(pairs[0], 1)))
            what = "autocorrelation" if len(series) == 1 else f"correlation with\nlagged {names[i]}"
            panels.append(Subplot([bars], "lag" * (i == len(series) - 1), what, whole=True))
        return [panel._replace(ylabel="") for panel in panels] if j else panels

    def _summary(self) -> Summary:
        """The tests, and the largest outliers and breaks."""
        names = self._labels.series_names
        tests: list[tuple[str, ...]] = []
        for field, title in _TESTS.items():
            statistics, pvalues = map(np.atleast_1d, getattr(self, field))
            for name, statistic, p in zip(names, statistics, pvalues, strict=True):
                label = title if len(names) == 1 else f"{title}: {name}"
                tests.append(
                    (label, "-" if np.isnan(statistic) else f"{statistic:.3f}", probability(p))
                )
        events: list[tuple[str, ...]] = [
            (f"{kind} in {event.name}", show(event.time), f"{event.statistic:.2f}")
            for kind, listed in (("outlier", self.outliers), ("break", self.breaks))
            for event in listed[:_MOST_EVENTS]
        ]
        tables = [
            TextTable(("residual test", "statistic", "p-value"), tests),
            TextTable(("possible", "time", "t"), events),
        ]
        return Summary("", tables, [f"The Ljung-Box test uses {self.lags} lag(s)."])

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def correlations(a: np.ndarray, b: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of a[t] with b[t - k] for k = 0 to `lags`, and the number of pairs."""

    def centred(x: np.ndarray) -> np.ndarray:
        seen = np.isfinite(x)
        x = np.where(seen, x - x[seen].sum() / max(seen.sum(), 1), 0)
        return x / (np.sqrt(np.sum(x**2)) or np.nan)

    def lagged(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.array([np.sum(x[k:] * z[: max(len(z) - k, 0)]) for k in range(lags + 1)])

    return lagged(centred(a), centred(b)), lagged(np.isfinite(a), np.isfinite(b))
