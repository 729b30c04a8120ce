"""A cheap check of Laplace's method: a few passes of expectation propagation, from its mode."""

import math

from jaxtyping import Array, Float

from .._base.trees import replace
from .._binding.binding import Bound
from .._display.tables import Summary, TextTable
from .._large.panels import Places
from .._nongaussian.evaluation import Method, evaluate, find_mode, inputs_of, passes
from .._nongaussian.propagation import refined
from .._resolution.resolution import Resolved
from .._verbs.running import Job, run

# With a smaller error, the estimates lose no more than a few tenths of the exact log-likelihood.
_TOLERABLE = 1.0
_DISTRUST = (
    "Laplace's method cannot be trusted here, and the estimates may be biased: {}. Give the model "
    "approximation='ep'."
)


def _by_propagation(resolved: Resolved, method: Method) -> Float[Array, ""]:
    mode = refined(inputs_of(resolved), find_mode(resolved))
    measured = replace(resolved.measured, propagated=True)
    return evaluate(resolved._replace(measured=measured, mode=mode), method, None).value


def _total(each: Float[Array, " p"], _: Places) -> Float[Array, ""]:
    return each.sum()


def laplace_check(bound: Bound, marginal: bool, loglik: float) -> Summary:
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
