"""Define the result of `diagnose`, with its table, its data frame and its plot."""

import dataclasses
import importlib
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.extras import Figure, Frame
from .._base.notices import format_label
from .display.figures import Drawing, Subplot, by_series, draw
from .display.frames import frame_of_rows
from .display.marks import Bars, Curve, Diagonal, Rule
from .display.summaries import Summary, TextTable, format_pvalue
from .result import time_name, timeline
from .result_labels import ResultLabels

# The summary lists no more outliers than this, and no more breaks.
_MOST_EVENTS = 5
_MOST_SERIES_PLOTTED = 4
# The plot shows this many lags if the series is long enough, or more if the test used more.
_LAGS_PLOTTED = 24
# The correlations of white noise lie within this many standard errors of 0 95% of the time.
_CRITICAL_VALUE = 1.96
_TEST_TITLES = {
    "serial_correlation": "serial correlation (Ljung-Box)",
    "normality": "normality (Jarque-Bera)",
    "heteroscedasticity": "heteroscedasticity",
}


class Test(NamedTuple):
    """A test statistic and its p-value. With several series, each is an array over them."""

    statistic: float | np.ndarray
    pvalue: float | np.ndarray


class Event(NamedTuple):
    """A large auxiliary residual.

    Attributes:
        time: When it occurs.
        name: The series or the disturbance that it belongs to.
        statistic: Its t statistic.
    """

    time: Hashable
    name: str
    statistic: float


class _TestRow(NamedTuple):
    """The result of one test on one series."""

    test: str
    series: str
    statistic: float
    pvalue: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Checks of a model against its data. A test with too few residuals is NaN.

    Attributes:
        residuals: The standardised one-step residuals that were tested, shaped like y.
        lags: How many autocorrelations the test of serial correlation used.
        serial_correlation: Ljung and Box's test, from the pairs that are both observed.
        normality: Jarque and Bera's test.
        heteroscedasticity: The mean square of the last third of the residuals over that of the
            first, with a two-sided p-value.
        outliers: The observations with large auxiliary residuals, largest first.
        breaks: The disturbances with large auxiliary residuals, largest first. Each is dated by
            the first time point that it moves. Of a run of neighbours, only the largest is
            listed, and a break is not listed again under the fixed states of its series.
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
        """Return the tests as a pandas data frame, with a row for each test and series."""
        return frame_of_rows(list(self._test_rows()), _TestRow._fields, keys=2)

    def plot(self) -> Figure:
        """Plot the residuals, their normal quantiles, and their auto- and cross-correlations.

        Each of the first four series has a column of the figure.
        """
        series = [errors for (errors,) in by_series(self.residuals)[:_MOST_SERIES_PLOTTED]]
        columns = [self._subplots(series, j) for j in range(len(series))]
        rows = list(zip(*columns, strict=True))
        return draw(Drawing(rows=rows, height=2, sharex=False))

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()

    def _test_rows(self) -> Iterator[_TestRow]:
        for field in _TEST_TITLES:
            test: Test = getattr(self, field)
            statistics = np.atleast_1d(test.statistic)
            pvalues = np.atleast_1d(test.pvalue)
            names = self._labels.series_names
            for name, statistic, pvalue in zip(names, statistics, pvalues, strict=True):
                yield _TestRow(test=field, series=name, statistic=statistic, pvalue=pvalue)

    def _summary(self) -> Summary:
        """Return tables of the tests, and of the largest outliers and breaks."""
        has_several_series = len(self._labels.series_names) > 1
        tests = []
        for row in self._test_rows():
            title = _TEST_TITLES[row.test]
            if has_several_series:
                title = f"{title}: {row.series}"
            statistic = "-" if np.isnan(row.statistic) else f"{row.statistic:.3f}"
            tests.append((title, statistic, format_pvalue(row.pvalue)))
        events = [
            (f"{kind} in {event.name}", format_label(event.time), f"{event.statistic:.2f}")
            for kind, listed in (("outlier", self.outliers), ("break", self.breaks))
            for event in listed[:_MOST_EVENTS]
        ]
        tables = [
            TextTable(header=("residual test", "statistic", "p-value"), rows=tests),
            TextTable(header=("possible", "time", "t"), rows=events),
        ]
        notes = [f"The Ljung-Box test uses {self.lags} lag(s)."]
        return Summary(title="", tables=tables, notes=notes)

    def _subplots(self, series: Sequence[np.ndarray], j: int) -> list[Subplot]:
        """Return the column of subplots for the j-th of the residual series that are plotted."""
        labels = self._labels
        errors = series[j]
        over_time = Subplot(
            marks=[Curve(x=timeline(labels, len(errors)), y=errors, style="series"), Rule(0)],
            xlabel=time_name(labels),
            ylabel="residual",
            title=labels.series_names[j],
        )
        subplots = [over_time, _quantile_plot(errors)]
        subplots += [self._correlogram(series, j, i) for i in range(len(series))]
        if j == 0:
            return subplots
        return [subplot._replace(ylabel="") for subplot in subplots]

    def _correlogram(self, series: Sequence[np.ndarray], j: int, i: int) -> Subplot:
        """Return the subplot of the correlations of series j with the lags of series i."""
        last_lag = max(self.lags, min(_LAGS_PLOTTED, len(series[j]) // 4))
        r, pairs = correlations(series[j], series[i], last_lag)
        # At lag 0 the correlation of a series with itself is always 1.
        first_lag = 1 if i == j else 0
        lags = np.arange(first_lag, last_lag + 1)
        limit = _CRITICAL_VALUE / np.sqrt(max(pairs[0], 1))
        if len(series) == 1:
            ylabel = "autocorrelation"
        else:
            ylabel = f"correlation with\nlagged {self._labels.series_names[i]}"
        return Subplot(
            marks=[Bars(x=lags, heights=r[lags], limit=limit)],
            xlabel="lag" if i == len(series) - 1 else "",
            ylabel=ylabel,
            whole=True,
        )


def _quantile_plot(errors: np.ndarray) -> Subplot:
    """Return the subplot of the sorted residuals against the quantiles of a standard normal."""
    ordered = np.sort(errors[np.isfinite(errors)])
    probabilities = (np.arange(len(ordered)) + 0.5) / len(ordered)
    normal = importlib.import_module("scipy.special").ndtri(probabilities)
    return Subplot(
        marks=[Curve(x=normal, y=ordered, style="points"), Diagonal()],
        xlabel="normal quantile",
        ylabel="residual quantile",
    )


def correlations(a: np.ndarray, b: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation of a[t] with b[t - k], and the number of pairs, for k = 0 to `lags`.

    A pair counts only if both its values are finite.
    """

    def normalised(x: np.ndarray) -> np.ndarray:
        """Centre the values and scale them to length 1, with 0 for those that are missing."""
        observed = np.isfinite(x)
        mean = x[observed].sum() / max(observed.sum(), 1)
        centred = np.where(observed, x - mean, 0)
        length = np.sqrt(np.sum(centred**2))
        return centred / (length or np.nan)

    def lagged_products(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.array([np.sum(x[k:] * z[: max(len(z) - k, 0)]) for k in range(lags + 1)])

    r = lagged_products(normalised(a), normalised(b))
    pairs = lagged_products(np.isfinite(a), np.isfinite(b))
    return r, pairs
