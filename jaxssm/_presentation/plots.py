"""Results as matplotlib figures. Each shows at most the first eight series."""

import functools
from statistics import NormalDist
from typing import Any

import numpy as np

from .._base.labels import Labels
from .._fitting.backtest import Backtest
from .._fitting.fits import Fits
from .._fitting.result import Fit
from .._verbs.diagnostics import Diagnostics, correlations
from .._verbs.filtering import FilterResult
from .._verbs.likelihood import ApproximateResult
from .._verbs.prediction import Prediction
from .._verbs.results import Moments
from .._verbs.sampling import Draws
from .._verbs.smoothing import SmoothResult, smooth
from .axes import (
    BLUE,
    INK,
    ORANGE,
    by_series,
    draw_band,
    draw_data,
    grid,
    label_time,
    legend,
    positions,
    timeline,
)
from .entries import columns


def _bands(moments: Moments, level: float) -> list[Any]:
    return by_series(moments.mean, *(() if moments.std is None else moments.interval(level)))


def _panels(labels: Labels, names: Any, y: Any, bands: list[Any], title: str, level: float) -> Any:
    """One panel for each band, over the data if there are any."""
    figure, axes = grid(len(bands))
    for j, (ax, band) in enumerate(zip(axes[:, 0], bands, strict=True)):
        if y is not None:
            draw_data(ax, timeline(labels, len(y)), by_series(y)[j][0])
        ahead = labels["horizon"] is not None
        x = positions(labels["horizon"]) if ahead else timeline(labels, len(band[0]))
        draw_band(ax, x, band, title, level, ORANGE if ahead else BLUE)
        ax.set_ylabel(names[j])
    legend(axes[0, 0])
    label_time(axes[-1, 0], labels)
    return figure


def plot(result: Any, level: float) -> Any:
    """`Result.plot`."""
    if result._labels["ids"] is not None:
        raise ValueError("This result is a batch. Plot one series from fits[i], or use to_frame().")
    return _plot(result, level)


@functools.singledispatch
def _plot(result: Any, level: float) -> Any:
    raise NotImplementedError


@_plot.register
def _(result: Moments, level: float) -> Any:
    labels = result._labels
    return _panels(labels, labels["columns"], None, _bands(result, level), "mean", level)


@_plot.register
def _(result: FilterResult, level: float) -> Any:
    labels, bands = result._labels, _bands(result.mean, level)
    return _panels(labels, labels["series_names"], result._y, bands, "one-step mean", level)


@_plot.register
def _(result: ApproximateResult, level: float) -> Any:
    labels, bands = result._labels, by_series(result.mode)
    return _panels(labels, labels["series_names"], None, bands, "mode of the signal", level)


@_plot.register
def _(result: Prediction, level: float) -> Any:
    labels, bands = result._labels, by_series(result.mean, result.lower, result.upper)
    y = result._y if labels["target"] in ("mean", "observation") and len(result._y) else None
    title = f"{'predicted' if labels['horizon'] is None else 'forecast'} {labels['target']}"
    return _panels(labels, labels["series_names"], y, bands, title, float(result.level))


def plot_fit(fit: Fit, level: float, forecast: Prediction | None) -> Any:
    """`Fit.plot`."""
    smoothed = smooth(fit.model, fit._data())
    labels, bands = smoothed._labels, _bands(smoothed.mean, level)
    figure = _panels(labels, labels["series_names"], fit._y, bands, "smoothed mean", level)
    if forecast is not None:
        ahead = by_series(forecast.mean, forecast.lower, forecast.upper)
        x = positions(forecast._labels["horizon"])
        for ax, band in zip(figure.axes, ahead, strict=True):
            draw_band(ax, x, band, "forecast", float(forecast.level), ORANGE)
        legend(figure.axes[0])
    return figure


@_plot.register
def _(result: SmoothResult, level: float) -> Any:
    labels, data = result._labels, by_series(result._y)[:4]
    rows = {"data and mean": result.mean} | {
        name: result.component(name) for name in labels["components"]
    }
    figure, axes = grid(len(rows), len(data), height=2)
    x = timeline(labels, len(result._y))
    for row, (name, moments) in zip(axes, rows.items(), strict=True):
        for ax, band in zip(row, _bands(moments, level), strict=False):
            draw_band(ax, x, band, "smoothed", level)
        row[0].set_ylabel(name)
    for column, (y,), name in zip(axes.T, data, labels["series_names"], strict=False):
        draw_data(column[0], x, y)
        column[0].set_title(name, loc="left")
        label_time(column[-1], labels)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return figure


@_plot.register
def _(result: Draws, level: float) -> Any:
    labels, log_weights = result._labels, np.asarray(result.log_weights)
    log_weights = log_weights if log_weights.ndim == 1 else log_weights[:, -1]
    paths = [] if result.signal is None else by_series(*result.signal[:20])[:4]
    weighted = np.ptp(log_weights) > 0 or not paths
    figure, axes = grid(len(paths) + weighted, sharex=False)
    for ax, draws, name in zip(axes[:, 0], paths, labels["series_names"], strict=False):
        ax.plot(
            timeline(labels, len(draws[0])),
            np.transpose(draws),
            color=BLUE,
            linewidth=0.5,
            alpha=0.5,
        )
        ax.set_ylabel(f"signal of {name}")
        label_time(ax, labels)
    if weighted:
        weights, ax = np.exp(log_weights - log_weights.max()), axes[-1, 0]
        ax.plot(weights / weights.mean(), ".", color=INK, markersize=3)
        ess = weights.sum() ** 2 / np.sum(weights**2)
        ax.set(xlabel="draw", ylabel="weight / mean weight", ylim=(0, None))
        ax.set_title(f"effective sample size {ess:.0f} of {len(weights)}", loc="left")
    return figure


@_plot.register
def _(result: Backtest, level: float) -> Any:
    labels, scores = result._labels, by_series(result.rmse, result.coverage)
    figure, axes = grid(len(scores), 2)
    steps = np.arange(1, result.mean.shape[1] + 1)
    for (left, right), (rmse, coverage), name in zip(
        axes, scores, labels["series_names"], strict=False
    ):
        left.plot(steps, rmse, "o-", color=BLUE)
        left.set(ylabel=f"RMSE of {name}", ylim=(0, None))
        right.plot(steps, coverage, "o-", color=BLUE)
        right.axhline(labels["level"], color=INK, linestyle="--", linewidth=0.8)
        right.set_ylabel(f"coverage of {labels['level']:.0%} intervals")
    for ax in axes[-1]:
        ax.set_xlabel("steps ahead")
        ax.locator_params(axis="x", integer=True)
    return figure


def plot_fits(fits: Fits) -> Any:
    """`Fits.plot`."""
    found = list(columns(fits).items())[:12]
    figure, axes = grid(max(-(-len(found) // 3), 1), min(max(len(found), 1), 3), sharex=False)
    for ax, (name, values) in zip(axes.flat, found, strict=False):
        ax.hist(values[fits.converged], bins=30, color=BLUE)
        ax.set(xlabel=name, ylabel="series")
    for ax in axes.flat[len(found) :]:
        ax.set_visible(False)
    return figure


def plot_diagnostics(found: Diagnostics) -> Any:
    """`Diagnostics.plot`, with one column for each of up to four series."""
    series = [errors for (errors,) in by_series(found.residuals)[:4]]
    labels, p, lags = found._labels, len(series), max(found.lags, min(24, len(series[0]) // 4))
    names, (figure, axes) = labels["series_names"], grid(2 + p, p, height=2, sharex=False)
    for j, errors in enumerate(series):
        over_time, quantiles, *others = axes[:, j]
        over_time.plot(
            timeline(labels, len(errors)), errors, ".-", color=BLUE, markersize=3, linewidth=0.5
        )
        over_time.axhline(0, color=INK, linewidth=0.6)
        over_time.set_title(names[j], loc="left")
        label_time(over_time, labels)
        ordered = np.sort(errors[np.isfinite(errors)])
        normal = [NormalDist().inv_cdf((i + 0.5) / len(ordered)) for i in range(len(ordered))]
        quantiles.plot(normal, ordered, ".", color=BLUE, markersize=3)
        quantiles.axline((0, 0), slope=1, color=INK, linewidth=0.6)
        quantiles.set_xlabel("normal quantile")
        for i, ax in enumerate(others):
            r, pairs = correlations(errors, series[i], lags)
            shown, limit = np.arange(i == j, lags + 1), 1.96 / np.sqrt(max(pairs[0], 1))
            ax.bar(shown, r[shown], width=0.5, color=BLUE)
            ax.axhspan(-limit, limit, color=INK, alpha=0.12, linewidth=0)
            ax.locator_params(axis="x", integer=True)
        others[-1].set_xlabel("lag")
    lagged = (
        ["autocorrelation"] if p == 1 else [f"correlation with\nlagged {name}" for name in names]
    )
    for ax, text in zip(axes[:, 0], ["residual", "residual quantile", *lagged], strict=False):
        ax.set_ylabel(text)
    return figure
