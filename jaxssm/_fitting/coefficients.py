"""The regression coefficients of a fit, with their standard errors."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array

from .._base.flattening import flattened, split_like
from .._components.regression import Regression
from .._jax.programs import run_specialised
from .._jax.trees import replace
from .._model.binding import BoundModel
from .._model.forms import Form
from .._model.leaves import component_names, leaves, owners, with_parts
from .._model.parameterization import Parameterization
from .._verbs.smooth import smooth_bound
from .curvature import Uncertainty
from .estimates import EstimateRow
from .objective import Objective

# The share of a standard error by which parameters are moved, to find their effect.
_STEP = 0.01


def fixed_effects(model: Form) -> list[str]:
    """Name the regression components whose coefficients have no prior."""
    pairs = zip(getattr(model, "components", ()), component_names(model), strict=False)
    return [
        name
        for part, name in pairs
        if isinstance(part, Regression) and part._prior_covariance() is None
    ]


def coefficient_rows(
    objective: Objective,
    values: list[Array],
    uncertainty: Uncertainty,
    bound: BoundModel,
    components: Sequence[str],
) -> list[EstimateRow]:
    """List the states of these components at the last time point.

    Their errors take the estimated parameters as known, except for those that set a first state.
    """
    method = dataclasses.replace(objective.method, marginal=False)
    smoothed = smooth_bound(bound, method, objective.key, "marginal")
    mean = np.asarray(smoothed.state.mean)[-1]
    variance = np.asarray(smoothed.state.std, float)[-1] ** 2

    def last_state(values: list[Array]) -> np.ndarray:
        moved = _with_first_states(bound, objective, values)
        again = smooth_bound(moved, method, objective.key, "marginal", throw=False)
        return np.asarray(again.state.mean)[-1]

    has_first_state = any(leaf.field == "a1" for leaf in leaves(bound.model, bound.p))
    moves = list(_moves(objective.unknowns, values, uncertainty)) if has_first_state else []
    if moves:
        centre = last_state(values)
        for moved, error in moves:
            change = last_state(moved) - centre
            variance += (np.where(change == 0, 0, error) * change) ** 2

    labels = smoothed._labels.model
    return [
        EstimateRow(labels.states[j], float(mean[j]), float(variance[j] ** 0.5), flag="")
        for name in components
        for j in labels.groups[name]
    ]


def _with_first_states(bound: BoundModel, objective: Objective, values: list[Array]) -> BoundModel:
    """Give the bound model the means of the first states that follow from these values."""
    unknowns = objective.unknowns
    other = run_specialised(
        type(unknowns).to_model, unknowns, values, len(objective.y), optimise=False
    )
    pairs = zip(owners(bound.model, bound.p), owners(other, bound.p), strict=True)
    parts = [replace(own.part, a1=getattr(moved.part, "a1", None)) for own, moved in pairs]
    return bound._replace(model=with_parts(bound.model, parts))


def _moves(
    unknowns: Parameterization, values: list[Array], uncertainty: Uncertainty
) -> Iterator[tuple[list[Array], float]]:
    """Move the parameters that set a first state, along directions that are independent.

    Each item is the moved values, and the standard error in that direction as a number of moves.
    """
    flags = [parameter.sets_first_state for parameter in unknowns.parameters()]
    if not any(flags):
        return
    flat = flattened(jax.device_get(values))
    sets_first_state = np.repeat(flags, [value.size for value in values])
    has_no_error = sets_first_state & np.isinf(flattened(jax.device_get(uncertainty.errors)))
    moves = [
        (_STEP * sets_first_state * axis, 1 / _STEP) for axis in np.asarray(uncertainty.root).T
    ]
    moves += [(row * (1 + abs(flat)), np.inf) for row in np.eye(len(flat))[has_no_error]]
    for move, error in moves:
        if move.any():
            yield split_like((flat + move).astype(flat.dtype), values), error
