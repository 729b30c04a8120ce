"""The tables in the summary of a fit."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import cast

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

_MOST_ROWS = 40
_MARGINAL = (
    "The estimates maximise the marginal likelihood, because an unknown changes how diffuse "
    "states reach the signal."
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
    status = Status(int(optimum.status))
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
    ending = f"converged in {int(optimum.steps)} steps"
    notes = []
    if status != Status.OK:
        ending = status.name
        notes.append(status.message)
    if optimum.calibration.has_poles:
        notes.append(_MARGINAL)
    return Summary("", [TextTable(("fit", ending), facts)], notes)


def untransformed(unknowns: Parameterization, y: Tensor) -> Bool[np.ndarray, "*batch p"]:
    """Mark the series whose power was to be estimated, but can only be 1. y has a series axis."""
    estimated = [series for parameter in unknowns.parameters() for series in parameter.power_of]
    return np.any(np.asarray(y) <= 0, axis=-2) & np.isin(np.arange(unknowns.width), estimated)


def power_notes(unknowns: Parameterization, bound: BoundModel) -> Summary:
    """Say what a Box-Cox transform means for the other figures, and where none was possible."""
    if not has_boxcox(bound.model.family):
        return Summary("", [], [])
    notes = [_TRANSFORMED]
    names = bound.labels.series
    columns = np.flatnonzero(untransformed(unknowns, as_columns(bound.y)))
    if len(columns):
        listed = ", ".join(names[j] if names else f"series {j}" for j in columns)
        notes.append(UNTRANSFORMED.format(listed if bound.p > 1 else "y"))
    return Summary("", [], notes)


def calendar_rows(labels: Sequence[DataLabels]) -> list[tuple[str, str, str]]:
    """Each calendar that was read, its number of series, and the rows filled in as missing."""
    series, filled = Counter[str](), Counter[str]()
    for own in labels:
        if own.index is not None and not (own.rows is None and only_counts(own.index)):
            name = "none" if own.calendar is None else describe_calendar(own.calendar)
            series[name] += 1
            filled[name] += 0 if own.rows is None else int(np.sum(own.rows < 0))
    return [(name, str(count), str(filled[name])) for name, count in series.most_common()]


def time_table(labels: DataLabels) -> Summary:
    """How the labels of the rows were read, if they had any."""
    facts = []
    for name, _, filled in calendar_rows([labels]):
        index = cast(Index, labels.index)
        facts = [
            ("calendar", name),
            ("first", format_label(index[0])),
            ("last", format_label(index[-1])),
        ]
        facts.append(("rows filled in as missing", filled))
    notes = ["The rows were put in the order of time."] * was_reordered(labels)
    return Summary("", [TextTable(("time", ""), facts)], notes)


def parameter_table(estimates: Sequence[EstimateRow], optimum: Optimum) -> Summary:
    """The estimates with their standard errors."""
    rows = [
        (e.name, format_number(e.estimate), format_number(e.std_error), e.flag) for e in estimates
    ]
    count, diffuse = len(optimum.x), int(optimum.diffuse)
    notes = [f"AIC and BIC count {count} parameter(s) and {diffuse} diffuse state(s)."]
    if any(e.flag for e in estimates):
        notes.append("Ordinary standard errors do not hold for a flagged parameter.")
    return Summary("", [TextTable(("parameter", "estimate", "std. error", ""), rows)], notes)


def coefficient_table(coefficients: Sequence[EstimateRow]) -> Summary:
    """Regression coefficients, with their tests."""
    rows = []
    for name, estimate, error, _ in coefficients[:_MOST_ROWS]:
        z = estimate / error if error > 0 else math.nan
        shown = "undetermined" if math.isnan(estimate) else format_number(estimate)
        score, p = "-" if math.isnan(z) else f"{z:.2f}", math.erfc(abs(z) / math.sqrt(2))
        rows.append(
            (name, shown, format_number(error) if error else "fixed", score, format_pvalue(p))
        )
    notes = ["Coefficients are at the last time point, given the estimated parameters."]
    if len(coefficients) > _MOST_ROWS:
        notes.append(
            f"{len(coefficients) - _MOST_ROWS} more coefficients are in smooth(...).state."
        )
    return Summary(
        "", [TextTable(("coefficient", "estimate", "std. error", "z", "P>|z|"), rows)], notes
    )
