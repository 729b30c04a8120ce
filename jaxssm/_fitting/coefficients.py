"""The regression coefficients of a fit, with their standard errors."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from .._components.regression import Regression
from .._jax.programs import jit
from .._jax.trees import replace
from .._model.binding import BoundModel
from .._model.forms import Form
from .._model.leaves import component_names, leaves, owners, with_parts
from .._model.parameters.plans import find_parameters
from .._verbs.smooth import smooth_bound
from .estimates import EstimateRow
from .objective import Objective, Task
from .uncertainty import Uncertainty

# The share of a standard error by which parameters are moved, to find their effect.
_STEP = 0.01


def fixed_effects(model: Form) -> list[str]:
    """The names of the regression components whose coefficients have no prior."""
    pairs = zip(getattr(model, "components", ()), component_names(model), strict=False)
    return [name for part, name in pairs if isinstance(part, Regression) and part._prior() is None]


def coefficients(
    task: Task, values: PyTree, found: Uncertainty, bound: BoundModel, components: Sequence[str]
) -> list[EstimateRow]:
    """The states of these components at the last time point.

    Their errors take the estimated parameters as known, except for those that set a first state.
    """
    method = dataclasses.replace(task.method, marginal=False)
    smoothed = smooth_bound(bound, method, task.key, "marginal")
    labels, state = smoothed._labels, smoothed.state
    mean, variance = np.asarray(state.mean)[-1], np.asarray(state.std, float)[-1] ** 2

    def with_starts(values: PyTree) -> np.ndarray:
        moved = _with_starts(bound, _model_at(task, values))
        return np.asarray(smooth_bound(moved, method, task.key, "marginal", False).state.mean)[-1]

    if shifts := list(_shifts(task, values, found, bound)):
        centre = with_starts(values)
        for moved, size in shifts:
            change = with_starts(moved) - centre
            variance += (np.where(change == 0, 0, size) * change) ** 2
    chosen = [j for name in components for j in labels.model.groups[name]]
    return [
        EstimateRow(labels.model.states[j], float(mean[j]), float(variance[j] ** 0.5), "")
        for j in chosen
    ]


@jit
def _model_at(task: Task, values: PyTree) -> Form:
    return Objective(task).model(values)


def _with_starts(bound: BoundModel, other: Form) -> BoundModel:
    """The bound model with the other's first states."""
    pairs = zip(owners(bound.model, bound.p), owners(other, bound.p), strict=True)
    parts = [replace(a.part, a1=getattr(b.part, "a1", None)) for a, b in pairs]
    return bound._replace(model=with_parts(bound.model, parts), padded=None)


def _shifts(
    task: Task, values: PyTree, found: Uncertainty, bound: BoundModel
) -> Iterator[tuple[PyTree, float]]:
    """Parameters moved along independent directions, each with a standard error in such moves."""
    arrays, tree = jax.tree.flatten(values)
    if callable(task.model):
        given = any(leaf.field == "a1" for leaf in leaves(bound.model, bound.p))
        starts = set(range(len(arrays) * given))
    else:
        places = {leaf.position for leaf in leaves(task.model, bound.p) if leaf.field == "a1"}
        placements = find_parameters(task.model, bound.p).placements
        starts = {
            i
            for placement in placements
            if placement.position in places
            for i in placement.parameters
        }
    if not starts:
        return
    sizes, flat = [x.size for x in arrays], np.concatenate([np.ravel(x) for x in arrays])
    own = np.repeat([i in starts for i in range(len(arrays))], sizes)
    lost = own & np.isinf(np.concatenate([np.ravel(x) for x in jax.tree.leaves(found.errors)]))
    moves = [(_STEP * own * column, 1 / _STEP) for column in np.asarray(found.root).T]
    moves += [(row * (1 + abs(flat)), np.inf) for row in np.eye(len(flat))[lost]]
    for move, size in moves:
        if move.any():
            parts = np.split((flat + move).astype(flat.dtype), np.cumsum(sizes[:-1]))
            shaped = [a.reshape(b.shape) for a, b in zip(parts, arrays, strict=True)]
            yield jax.tree.unflatten(tree, shaped), size
