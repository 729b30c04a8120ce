"""Build the tables and notes that make up the summary of a fit."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool

from .._base.extras import Index
from .._base.notices import format_label
from .._base.status import Status
from .._families.gaussian import has_boxcox
from .._inference.approximations import Method
from .._inputs.data_labels import DataLabels
from .._inputs.series import as_columns, only_counts, was_reordered
from .._inputs.time.detection import describe_calendar
from .._jax.trees import Tensor
from .._model.binding import BoundModel
from .._model.parameterization import Parameterization
from .._verbs.display.summaries import Summary, TextTable, format_number, format_pvalue
from .estimates import EstimateRow
from .optimum import Optimum

# A summary lists at most this many regression coefficients.
_MOST_COEFFICIENTS = 40

_MARGINAL = (
    "The estimates maximise the marginal likelihood, because an unknown changes how diffuse "
    "states reach the signal."
)
_WHITENED = (
    "Unknown roots act on diffuse states, so the estimates maximise the diffuse likelihood with "
    "any poles divided out."
)
_TRANSFORMED = (
    "Variances and coefficients are on the Box-Cox scale. With diffuse states, the log-likelihoods "
    "of two powers cannot be compared."
)
UNTRANSFORMED = (
    "There are zeros or negative values in {}, which no Box-Cox power but 1 can take. The power is "
    "held at 1 there, so those data are not transformed."
)


def overview(optimum: Optimum, method: Method, aic: float, bic: float) -> Summary:
    """Tabulate how the search ended, and the likelihood there."""
    kind = "marginal" if method.marginal else "diffuse"
    how = f"{method.draws} importance draws" if method.draws else method.approximation.name
    facts = [
        ("observations", str(int(optimum.observations))),
        (f"{kind} log-likelihood ({how})", f"{float(optimum.loglik):.4f}"),
        ("AIC", f"{aic:.4f}"),
        ("BIC", f"{bic:.4f}"),
    ]
    if method.draws:
        facts.append(("effective sample size", f"{float(optimum.ess):.0f}"))

    status = Status(int(optimum.status))
    notes = []
    if status == Status.OK:
        ending = f"converged in {int(optimum.steps)} steps"
    else:
        ending = status.name
        notes.append(status.message)
    if optimum.calibration.poles.marginal:
        notes.append(_MARGINAL)
    if optimum.calibration.poles.whitened:
        notes.append(_WHITENED)
    return _section(header=("fit", ending), rows=facts, notes=notes)


def untransformed(unknowns: Parameterization, y: Tensor) -> Bool[np.ndarray, "*batch p"]:
    """Mark the series whose Box-Cox power was to be estimated, but can only be 1.

    y must have an axis for the series.
    """
    estimated = [series for parameter in unknowns.parameters() for series in parameter.power_of]
    has_unknown_power = np.isin(np.arange(unknowns.width), estimated)
    return np.any(np.asarray(y) <= 0, axis=-2) & has_unknown_power


def power_notes(unknowns: Parameterization, bound: BoundModel) -> Summary:
    """Say what a Box-Cox transform means for the other figures, and where none was possible."""
    notes = []
    if has_boxcox(bound.model.family):
        notes.append(_TRANSFORMED)
        columns = np.flatnonzero(untransformed(unknowns, as_columns(bound.y))).tolist()
        if columns:
            notes.append(UNTRANSFORMED.format(_name_series(bound, columns)))
    return Summary(title="", tables=[], notes=notes)


def _name_series(bound: BoundModel, columns: Sequence[int]) -> str:
    """Return what a note calls the series in these columns."""
    if bound.p == 1:
        return "y"
    names = bound.labels.series
    return ", ".join(names[j] if names else f"series {j}" for j in columns)


class CalendarRow(NamedTuple):
    """A calendar's name, its number of series, and their rows filled in as missing, as text."""

    name: str
    series: str
    filled: str


def calendar_rows(labels: Sequence[DataLabels]) -> list[CalendarRow]:
    """Return a row for each calendar that some of these series have, the most common first."""
    series_counts = Counter[str]()
    filled_counts = Counter[str]()
    for series in filter(_has_times, labels):
        name = "none" if series.calendar is None else describe_calendar(series.calendar)
        series_counts[name] += 1
        if series.rows is not None:
            filled_counts[name] += int(np.sum(series.rows < 0))
    return [
        CalendarRow(name=name, series=str(count), filled=str(filled_counts[name]))
        for name, count in series_counts.most_common()
    ]


def _has_times(labels: DataLabels) -> bool:
    """Return whether the rows have labels that do more than count them."""
    if labels.index is None:
        return False
    return labels.rows is not None or not only_counts(labels.index)


def time_table(labels: DataLabels) -> Summary:
    """Tabulate how the labels of the rows were read, if they had any."""
    facts = []
    if _has_times(labels):
        (calendar,) = calendar_rows([labels])
        index = cast(Index, labels.index)
        facts = [
            ("calendar", calendar.name),
            ("first", format_label(index[0])),
            ("last", format_label(index[-1])),
            ("rows filled in as missing", calendar.filled),
        ]
    notes = ["The rows were put in the order of time."] if was_reordered(labels) else []
    return _section(header=("time", ""), rows=facts, notes=notes)


def parameter_table(estimates: Sequence[EstimateRow], optimum: Optimum) -> Summary:
    """Tabulate the estimates of the parameters, with their standard errors."""
    rows = [
        (row.name, format_number(row.estimate), format_number(row.std_error), row.flag)
        for row in estimates
    ]
    count = len(optimum.x)
    notes = [f"AIC and BIC count {count} parameter(s) and {int(optimum.diffuse)} diffuse state(s)."]
    if any(row.flag for row in estimates):
        notes.append("Ordinary standard errors do not hold for a flagged parameter.")
    return _section(header=("parameter", "estimate", "std. error", ""), rows=rows, notes=notes)


def coefficient_table(coefficients: Sequence[EstimateRow]) -> Summary:
    """Tabulate the regression coefficients, each with a test of whether it is 0."""
    rows = [_coefficient_cells(row) for row in coefficients[:_MOST_COEFFICIENTS]]
    notes = ["Coefficients are at the last time point, given the estimated parameters."]
    left_out = len(coefficients) - len(rows)
    if left_out:
        notes.append(f"{left_out} more coefficients are in smooth(...).state.")
    header = ("coefficient", "estimate", "std. error", "z", "P>|z|")
    return _section(header=header, rows=rows, notes=notes)


def _coefficient_cells(row: EstimateRow) -> tuple[str, ...]:
    """Return a coefficient's name, estimate, standard error, z and two-sided p-value as text."""
    z = row.estimate / row.std_error if row.std_error > 0 else math.nan
    return (
        row.name,
        "undetermined" if math.isnan(row.estimate) else format_number(row.estimate),
        "fixed" if row.std_error == 0 else format_number(row.std_error),
        "-" if math.isnan(z) else f"{z:.2f}",
        format_pvalue(math.erfc(abs(z) / math.sqrt(2))),
    )


def _section(header: tuple[str, ...], rows: Sequence[tuple[str, ...]], notes: list[str]) -> Summary:
    """Return a part of a summary that has one table and no title."""
    return Summary(title="", tables=[TextTable(header=header, rows=rows)], notes=notes)
