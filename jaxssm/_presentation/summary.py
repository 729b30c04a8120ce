"""What `summary()` shows."""

import math
from collections import Counter

import numpy as np

from .._base.status import Status
from .._fitting.fits import Fits
from .._fitting.result import Fit
from .._model.calendar import show
from .._model.regression import Regression
from .._verbs.common import is_gaussian
from .._verbs.diagnostics import Diagnostics, diagnose
from .._verbs.smoothing import smooth
from .entries import columns, entries
from .tables import Summary, Table

_MOST_ROWS = 40
_MOST_EVENTS = 5
TESTS = {
    "serial_correlation": "serial correlation (Ljung-Box)",
    "normality": "normality (Jarque-Bera)",
    "heteroscedasticity": "heteroscedasticity",
}


def _number(x: float) -> str:
    return f"{x:.5g}" if math.isfinite(x) else "-"


def _probability(p: float) -> str:
    return "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def summarize(fit: Fit, diagnostics: bool | None) -> Summary:
    """The summary of a fit."""
    if np.ndim(fit.loglik):
        raise ValueError(
            "This is a batch of fits. Take one with jax.tree.map(lambda x: x[i], fit)."
        )
    status, method, gaussian = Status(int(fit.status)), fit._task.method, is_gaussian(fit.model)
    how = "exact" if gaussian else f"{method.draws} importance draws" if method.draws else "Laplace"
    facts = [
        ("observations", str(int(fit._optimum.observations))),
        (
            f"{'marginal' if method.marginal else 'diffuse'} log-likelihood ({how})",
            f"{float(fit.loglik):.4f}",
        ),
        ("AIC", f"{float(fit.aic):.4f}"),
        ("BIC", f"{float(fit.bic):.4f}"),
        *([("effective sample size", f"{float(fit.ess):.0f}")] if fit.ess is not None else []),
    ]
    state = f"converged in {int(fit.iterations)} steps" if status == Status.OK else status.name
    tables, notes = (
        [Table(("fit", state), list(facts))],
        [] if status == Status.OK else [status.message],
    )
    if math.isnan(fit.loglik):
        return Summary(repr(fit.model), tables, notes)
    rows = [(e.name, _number(e.estimate), _number(e.std_error), e.flag) for e in entries(fit)]
    tables.append(Table(("parameter", "estimate", "std. error", ""), list(rows)))
    count, diffuse = len(fit._optimum.x), int(fit._optimum.diffuse)
    notes.append(f"AIC and BIC count {count} parameter(s) and {diffuse} diffuse state(s).")
    if any(row[3] for row in rows):
        notes.append("Ordinary standard errors do not hold for a flagged parameter.")
    tables.append(_coefficients(fit, notes))
    if gaussian if diagnostics is None else diagnostics:
        checks = summarize_diagnostics(diagnose(fit.model, fit._data()))
        tables, notes = tables + checks.tables, notes + checks.notes
    return Summary(repr(fit.model), tables, notes)


def _coefficients(fit: Fit, notes: list[str]) -> Table:
    """The fixed regression effects, at the last time point."""
    header = ("coefficient", "estimate", "std. error", "z", "P>|z|")
    parts = getattr(fit.model, "components", ())
    fixed = [isinstance(part, Regression) and part._prior() is None for part in parts]
    if not any(fixed):
        return Table(header, [])
    method = fit._task.method
    information = "expected" if method.expected else "observed"
    options = {"draws": method.draws, "key": fit._task.key, "information": information}
    smoothed = smooth(fit.model, fit._data(), antithetic=method.antithetic, **options)
    labels, mean, std = (
        smoothed._labels,
        np.asarray(smoothed.state.mean),
        np.asarray(smoothed.state.std),
    )
    chosen = [
        j
        for name, flag in zip(labels["components"], fixed, strict=True)
        if flag
        for j in labels["groups"][name]
    ]
    rows: list[tuple[str, ...]] = []
    for j in chosen[:_MOST_ROWS]:
        estimate, error = float(mean[-1, j]), float(std[-1, j])
        z = estimate / error if error > 0 else math.nan
        shown = "undetermined" if math.isnan(estimate) else _number(estimate)
        score = "-" if math.isnan(z) else f"{z:.2f}"
        rows.append(
            (
                labels["states"][j],
                shown,
                _number(error),
                score,
                _probability(math.erfc(abs(z) / math.sqrt(2))),
            )
        )
    notes.append("Coefficients are at the last time point, given the estimated parameters.")
    if len(chosen) > _MOST_ROWS:
        notes.append(f"{len(chosen) - _MOST_ROWS} more coefficients are in smooth(...).state.")
    return Table(header, rows)


def summarize_diagnostics(found: Diagnostics) -> Summary:
    """The tests, and the largest outliers and breaks."""
    names = found._labels["series_names"]
    tests: list[tuple[str, ...]] = []
    for field, title in TESTS.items():
        statistics, pvalues = map(np.atleast_1d, getattr(found, field))
        for name, statistic, p in zip(names, statistics, pvalues, strict=True):
            label = title if len(names) == 1 else f"{title}: {name}"
            tests.append(
                (label, "-" if np.isnan(statistic) else f"{statistic:.3f}", _probability(p))
            )
    events: list[tuple[str, ...]] = [
        (f"{kind} in {event.name}", show(event.time), f"{event.statistic:.2f}")
        for kind, listed in (("outlier", found.outliers), ("break", found.breaks))
        for event in listed[:_MOST_EVENTS]
    ]
    tables = [
        Table(("residual test", "statistic", "p-value"), tests),
        Table(("possible", "time", "t"), events),
    ]
    return Summary("", tables, [f"The Ljung-Box test uses {found.lags} lag(s)."])


def summarize_fits(fits: Fits) -> Summary:
    """The summary of a batch."""
    counts = Counter(Status(int(status)).name for status in fits.status)
    quartiles: list[tuple[str, ...]] = [
        (name, *map(_number, np.quantile(values[fits.converged], [0.25, 0.5, 0.75])))
        for name, values in columns(fits).items()
        if fits.converged.any()
    ]
    statuses = Table(
        ("status", "series"), [(name, str(count)) for name, count in counts.most_common()]
    )
    return Summary(
        repr(fits._source), [statuses, Table(("parameter", "25%", "median", "75%"), quartiles)], []
    )
