"""A cheap check of Laplace's method: a few passes of expectation propagation, from its mode."""

import math

from jaxtyping import Array, Float

from .._inference.ep import refined
from .._inference.evaluation import Method, evaluate, find_mode, inputs_of, passes
from .._inference.execution import Job, run
from .._inference.panels import Places
from .._jax.trees import replace
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel
from .._verbs.display.summaries import Summary, TextTable

# With a smaller error, the estimates lose no more than a few tenths of the exact log-likelihood.
_TOLERABLE = 1.0
_DISTRUST = (
    "Laplace's method cannot be trusted here, and the estimates may be biased: {}. Give the model "
    "approximation='ep'."
)


def _by_propagation(assembled: AssembledModel, method: Method) -> Float[Array, ""]:
    mode = refined(inputs_of(assembled), find_mode(assembled))
    measured = replace(assembled.measured, propagated=True)
    return evaluate(assembled._replace(measured=measured, mode=mode), method, None).value


def _total(each: Float[Array, " p"], _: Places) -> Float[Array, ""]:
    return each.sum()


def laplace_check(bound: BoundModel, marginal: bool, loglik: float) -> Summary:
    """How far a log-likelihood by Laplace's method is from the more accurate one."""
    method = Method(marginal=marginal)
    job = Job(
        "summary", _by_propagation, (method,), passes=passes(bound.model, method), join=_total
    )
    error = loglik - float(run(job, bound)[0])
    shown = "-" if math.isnan(error) else f"{error:.2f}"
    table = TextTable(("Laplace check", ""), [("error of the log-likelihood, against EP", shown)])
    why = (
        "its check did not settle" if math.isnan(error) else f"its log-likelihood is off by {shown}"
    )
    return Summary("", [table], [] if abs(error) <= _TOLERABLE else [_DISTRUST.format(why)])
