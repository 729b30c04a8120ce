"""Results as pandas data frames.

A table for one series has one column a statistic. With several series or states, the columns
are (name, statistic). A batch gives a long frame.
"""

import functools
from typing import Any

import jax
import numpy as np

from .._base.extras import require
from .._base.labels import Labels
from .._base.status import Status
from .._fitting.backtest import Backtest
from .._fitting.fits import Fits
from .._fitting.result import Fit
from .._verbs.diagnostics import Diagnostics
from .._verbs.filtering import FilterResult
from .._verbs.likelihood import ApproximateResult
from .._verbs.prediction import Prediction
from .._verbs.results import Moments
from .._verbs.sampling import Draws
from .._verbs.smoothing import SmoothResult
from .entries import columns, entries
from .summary import TESTS
from .times import times

Columns = dict[Any, np.ndarray]


def _pandas() -> Any:
    return require("pandas", "to_frame()")


def _spread(statistics: dict[str, Any], names: Any, rank: int = 1) -> Columns:
    """A column for each statistic, and for each name if the arrays have an axis for them."""
    arrays = {key: np.asarray(x) for key, x in statistics.items() if x is not None}
    if all(x.ndim == rank for x in arrays.values()):
        return dict(arrays)
    return {(name, key): x[..., j] for j, name in enumerate(names) for key, x in arrays.items()}


def _named(name: str, moments: Moments, rank: int, rows: Any = slice(None)) -> Columns:
    """The columns of a field of moments over the series."""
    spread = _spread({"mean": moments.mean, "std": moments.std}, moments._labels["columns"], rank)
    return {
        (f"{name}[{key[0]}]", key[1]) if isinstance(key, tuple) else (name, key): x[..., rows]
        for key, x in spread.items()
    }


@functools.singledispatch
def _columns(result: Any, rank: int) -> Columns:
    raise NotImplementedError


@_columns.register
def _(result: Moments, rank: int) -> Columns:
    return _spread({"mean": result.mean, "std": result.std}, result._labels["columns"], rank)


@_columns.register
def _(result: Prediction, rank: int) -> Columns:
    fields = {name: getattr(result, name) for name in ("mean", "std", "lower", "upper")}
    return _spread(fields, result._labels["series_names"], rank)


@_columns.register
def _(result: SmoothResult, rank: int) -> Columns:
    return (
        _columns(result.state, rank)
        | _named("signal", result.signal, rank)
        | _named("mean", result.mean, rank)
    )


@_columns.register
def _(result: FilterResult, rank: int) -> Columns:
    fields = (
        _named(name, getattr(result, name), rank) for name in ("signal", "mean", "innovation")
    )
    return functools.reduce(dict.__or__, fields, _columns(result.filtered, rank))


@_columns.register
def _(result: ApproximateResult, rank: int) -> Columns:
    fields = {"mode": result.mode, "pseudo_observation": result.pseudo_observations}
    return _spread(fields, result._labels["series_names"], rank)


@functools.singledispatch
def to_frame(result: Any) -> Any:
    """A result with one row a time point."""
    labels: Labels = result._labels
    if labels["ids"] is not None:
        return _long(_columns(result, 2), labels)
    if np.ndim(getattr(result, "status", 0)):
        raise ValueError(
            "This result is a batch. Take one with jax.tree.map(lambda x: x[i], result)."
        )
    found = _columns(result, 1)
    rows = len(next(iter(found.values())))
    return _pandas().DataFrame(
        found, index=times(labels, rows) if labels["horizon"] is None else labels["horizon"]
    )


def _long(found: Columns, labels: Labels) -> Any:
    pandas, (id_, time) = _pandas(), labels["long"]
    indexes = labels["horizon"] or [
        range(n) if index is None else index
        for index, n in zip(labels["indexes"], labels["lengths"], strict=True)
    ]
    lengths = np.array([len(index) for index in indexes])
    first, *rest = map(pandas.Index, indexes)
    frame = {id_: pandas.Index(list(labels["ids"])).repeat(lengths), time: first.append(rest)}
    for key, x in found.items():
        frame[".".join(key) if isinstance(key, tuple) else key] = x[
            np.arange(x.shape[1]) < lengths[:, None]
        ]
    return pandas.DataFrame(frame)


@to_frame.register
def _(result: Fit) -> Any:
    names = ["parameter", "estimate", "std_error", "flag"]
    return _pandas().DataFrame(entries(result), columns=names).set_index("parameter")


@to_frame.register
def _(result: Draws) -> Any:
    pandas, labels, weights = _pandas(), result._labels, np.asarray(result.log_weights)
    if result.kept is not None:
        kept = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(result.kept)]
        frame = pandas.DataFrame(np.concatenate(kept, axis=1)).rename_axis("draw")
        return frame.assign(log_weight=weights) if weights.ndim == 1 else frame
    draws, n = result.state.shape[:2]
    found = dict(zip(labels["states"], np.moveaxis(np.asarray(result.state), -1, 0), strict=True))
    series = _spread(
        {"signal": result.signal, "observation": result.observation}, labels["series_names"], 2
    )
    found |= {
        f"{key[1]}[{key[0]}]" if isinstance(key, tuple) else key: x for key, x in series.items()
    }
    found["log_weight"] = np.broadcast_to(weights.reshape(draws, -1), (draws, n))
    index = pandas.MultiIndex.from_product([range(draws), times(labels, n)], names=["draw", "time"])
    return pandas.DataFrame({key: x.reshape(-1) for key, x in found.items()}, index=index)


@to_frame.register
def _(result: Backtest) -> Any:
    pandas, labels, steps = _pandas(), result._labels, result.mean.shape[1]
    fields = {name: getattr(result, name) for name in ("actual", "mean", "lower", "upper")}
    last = pandas.Index(times(labels, result.origins[-1]))[result.origins - 1]
    index = pandas.MultiIndex.from_product([last, range(1, steps + 1)], names=["origin", "step"])
    found = _spread(fields, labels["series_names"], 2)
    return pandas.DataFrame({key: x.reshape(-1) for key, x in found.items()}, index=index)


def fits_frame(fits: Fits) -> Any:
    """`Fits.to_frame`."""
    status = [Status(int(x)).name for x in fits.status]
    head = {fits._batch.columns[0]: list(fits.ids), "status": status}
    numbers = {name: getattr(fits, name) for name in ("converged", "loglik", "aic", "bic")}
    return _pandas().DataFrame(head | numbers | columns(fits))


def diagnostics_frame(found: Diagnostics) -> Any:
    """`Diagnostics.to_frame`."""
    rows = [
        (test, name, statistic, pvalue)
        for test in TESTS
        for name, statistic, pvalue in zip(
            found._labels["series_names"], *map(np.atleast_1d, getattr(found, test)), strict=True
        )
    ]
    return (
        _pandas()
        .DataFrame(rows, columns=["test", "series", "statistic", "pvalue"])
        .set_index(["test", "series"])
    )
