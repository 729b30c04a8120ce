"""A cheap check of Laplace's method: a few passes of expectation propagation, from its mode."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._inference.approximations import ExpectationPropagation, Laplace, Method, inputs_of
from .._inference.ep import ep_from_mode
from .._inference.evaluation import evaluate
from .._inference.execution import run
from .._inference.routes import Work
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel
from .._verbs.display.summaries import Summary, TextTable

# With a smaller error, the estimates lose no more than a few tenths of the exact log-likelihood.
_TOLERABLE = 1.0
_DISTRUST = (
    "Laplace's method cannot be trusted here, and the estimates may be biased: {}. Give the model "
    "approximation='ep'."
)


class _Shares(NamedTuple):
    """A log-likelihood as one term, or for a panel as one term for each member."""

    terms: Float[Array, " p"]
    status: Int[Array, ""]


def _loglik_by_ep(assembled: AssembledModel, marginal: bool) -> _Shares:
    sites = ep_from_mode(inputs_of(assembled), Laplace().find_mode(assembled, None))
    method = Method(ExpectationPropagation(), marginal=marginal)
    evaluation = evaluate(assembled._replace(mode=sites), method, None)
    return _Shares(evaluation.value[None], evaluation.status)


def laplace_check(bound: BoundModel, marginal: bool, loglik: float) -> Summary:
    """Report how far a log-likelihood by Laplace's method is from the more accurate one."""
    work = Work("summary", bound.model, bound.y, Method(Laplace()), separable=True)
    by_ep, _ = run(work, _loglik_by_ep, marginal)
    error = loglik - float(np.asarray(by_ep.terms).sum())
    if math.isnan(error):
        text = "-"
        reason = "its check did not settle"
    else:
        text = f"{error:.2f}"
        reason = f"its log-likelihood is off by {text}"
    table = TextTable(("Laplace check", ""), [("error of the log-likelihood, against EP", text)])
    notes = [] if abs(error) <= _TOLERABLE else [_DISTRUST.format(reason)]
    return Summary("", [table], notes)
