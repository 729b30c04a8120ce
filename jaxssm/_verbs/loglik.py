"""`loglik` and `approximate`."""

from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import check_status
from .._inference.engines import by_members, likelihood_of
from .._inference.evaluation import Method, evaluate, passes
from .._inference.execution import Job, if_general
from .._inference.footprint import reserve_gains
from .._inputs.kinds import Series
from .._jax.programs import jit
from .._jax.trees import Key, Tensor
from .._jax.waiting import waiting
from .._model.assembly import AssembledModel
from .._model.binding import bind
from .._model.forms import Form
from .._model.models import AnyModel
from .options import read_method
from .result import warn_of_weights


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
    """The diffuse log-likelihood, with no 2 pi term for the diffuse observations.

    It is minus infinity for impossible data, and NaN after any other failure at run time.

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
    """
    bound = bind(model, y)
    method, key = read_method(model, draws, key, antithetic, information, bool(marginal))
    job = Job("loglik", _loglik, (method, key), passes=passes(model, method) / 3)
    with waiting(job.title):
        found = None if by_members(bound.model, bound.p, method) else if_general(job, bound)
        value, status, ess = found[0] if found else _by_structure(bound.model, bound.y, method, key)
    if throw:
        check_status(status, throw)
    if method.draws:
        warn_of_weights(ess, method.draws)
    return value


def _loglik(assembled: AssembledModel, method: Method, key: Key) -> tuple[Array, Array, Array]:
    reserve_gains(assembled)
    found = evaluate(assembled, method, key)
    return found.value, found.status, found.ess


@jit
def _by_structure(model: Form, y: Tensor, method: Method, key: Key) -> tuple[Array, Array, Array]:
    found = likelihood_of(model, y, method, key)
    return found.value, found.status, found.ess
