"""Compute the log-likelihood of a model for some data."""

from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import check_status
from .._inference.execution import run_loglik
from .._inference.routes import Work
from .._inputs.kinds import Series
from .._model.binding import bind
from .._model.models import AnyModel
from .options import read_method
from .result import warn_of_weights

# A likelihood needs only the filter, which takes this share of the cost of a posterior.
_FILTER_SHARE = 1 / 3


def loglik(
    model: AnyModel,
    y: Series,
    *,
    marginal: bool = False,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    throw: bool = False,
) -> Float[Array, ""]:
    """Compute the log-likelihood of the data under a model, to compare, optimise or sample it.

    This is the diffuse log-likelihood, with no 2 pi term for the diffuse observations.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        marginal: Give the marginal likelihood of Francke et al. (2010), which does not depend
            on the units of the diffuse states.
        draws: How many importance draws, antithetic ones included. With 0, a non-Gaussian
            model gets its approximation. Gaussian models are exact without any.
        key: With a fixed key the result is a smooth function of the parameters.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise a `StatusError` that explains a failure.

    Returns:
        A scalar. It is minus infinity for impossible data, and NaN after any other failure at
        run time.
    """
    bound = bind(model, y)
    method, key = read_method(
        model,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
        marginal=bool(marginal),
    )
    work = Work("loglik", bound.model, bound.y, method, posteriors=_FILTER_SHARE, separable=True)
    result = run_loglik(work, key)
    if throw:
        check_status(result.status, throw)
    if method.draws:
        warn_of_weights(result.ess, method.draws)
    return result.value
