"""Refuse a search that cannot succeed, before anything is compiled for it."""

import math

from .._base.limits import MOST_STARTS, check_limit
from .._base.status import Status, StatusError
from .._components.arima import ARIMA
from .._components.component import block_sizes
from .._components.seasonal import Seasonal
from .._components.trend import Trend
from .._inputs.arrays import default_float, to_count
from .._jax.memory import reserve
from .._jax.tracing import is_eager
from .._jax.trees import is_traced
from .._model.forms import Form
from .._model.from_unknowns import FromUnknowns
from .._model.parameterization import Parameterization
from .._model.parameters.parameter import Parameter
from .._model.parameters.table import find_parameters
from .._model.sizes import count_diffuse
from .objective import Objective

# With fewer numbers to estimate, the memory of a search is not worth counting.
_MANY_NUMBERS = 1000
# A search keeps an inverse Hessian for the current descent and one for the best.
_INVERSE_HESSIANS = 2
# With fewer states, a fit soon finds out for itself that it has too few observations.
_MANY_STATES = 100


def read_starts(starts: int) -> int:
    """Check the option `starts`, and return it as a Python integer."""
    count = to_count(starts, "starts", 1)
    check_limit(count, MOST_STARTS, "starts", "Use fewer starts.")
    return count


def check_search_memory(unknowns: Parameterization) -> None:
    """Raise `MemoryError` if a model has more unknowns than a search can hold."""
    size = unknowns.count_numbers()
    if size < _MANY_NUMBERS:
        return
    if isinstance(unknowns, FromUnknowns):
        table = find_parameters(unknowns.template, unknowns.width)
        size = sum(map(_count_coordinates, table.parameters))
    remedy = (
        "Use a lower order or rank, Free(shared=True), or fewer series in y. For separate fits of "
        "many series, use fit_many."
    )
    reserve(_INVERSE_HESSIANS * size**2, default_float(), f"Estimating {size:,} numbers", remedy)


def _count_coordinates(parameter: Parameter) -> int:
    """Count the numbers that a search moves. For a covariance, they are those of its factor."""
    if parameter.kind != "covariance":
        return math.prod(parameter.shape)
    size = parameter.shape[0]
    rank = parameter.rank
    return size * rank - rank * (rank - 1) // 2


def refuse_too_few_observations(objective: Objective, model: Form) -> None:
    """Raise what an eager fit would end in, if a large component alone uses every observation.

    A count of all diffuse states would not show that, since regressors may be collinear and
    components may overlap. But d diffuse states of a trend, a seasonal or an ARIMA process can
    reproduce any first d values. `model` is the objective's, with stand-ins for its unknowns.
    """
    for part in getattr(model, "components", ()):
        if type(part) not in (Trend, Seasonal, ARIMA) or part.diffuse not in (None, True):
            continue
        has_states_for_each_series = part.series is None and not part.common
        if objective.unknowns.width > 1 and not has_states_for_each_series:
            continue
        if count_diffuse(part, block_sizes(part)) < max(len(objective.y), _MANY_STATES):
            continue
        if objective.unknowns.count_numbers() and is_eager() and not is_traced(objective):
            raise StatusError(Status.TOO_FEW_OBSERVATIONS)
