"""Run a search, and measure its uncertainty, by the route that suits the work."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._base.trees import Tree, held, replace
from .._compilation.executables import is_array
from .._compilation.programs import program
from .._compilation.routes import Account
from .._compilation.waiting import waiting
from .general import General, with_units
from .implicit import following
from .objective import Objective, Task
from .search import Optimum, Settings, criteria, search
from .uncertainty import Uncertainty, from_hessian, uncertainty
from .units import units_for


class Outcome(NamedTuple):
    """What a fit shows besides its optimum. `filled` is the model, or what fills its unknowns."""

    filled: PyTree
    aic: Array
    bic: Array
    converged: Array


_REPEATS = 10


def outcome(filled: PyTree, optimum: Optimum) -> Outcome:
    """The outcome of a search."""
    return Outcome(filled, *criteria(optimum), optimum.status == 0)


def _general_surface(task: Task, settings: Settings) -> General | None:
    """The objective on the general route, if the search should take that."""
    account = Account((task, settings), _REPEATS)
    if not account.open or settings.optimizer is not None:
        return None
    surface = General(with_units(task))
    return surface if account.affords(surface.search_seconds(settings)) else None


def optimise(task: Task, settings: Settings) -> tuple[Task, Optimum, Outcome]:
    """The task with its units, and the end of its search."""
    with waiting("fit"):
        if (surface := _general_surface(task, settings)) is None:
            task = replace(task, units=units_for(held(task)))
            return task, *_specialised(task, settings)
        optimum = search(surface, settings)
        found = outcome(surface.stage(optimum.x).filling, optimum)
    return surface.task, *_on_device((optimum, found))


def _on_device(tree: Tree) -> Tree:
    arrays, rest = eqx.partition(tree, is_array)
    return eqx.combine(jax.device_put(arrays), rest)


@program
def _specialised(task: Task, settings: Settings) -> tuple[Optimum, Outcome]:
    objective = Objective(held(task))
    optimum = following(task, search(objective, settings))
    return optimum, outcome(Objective(task, objective.guesses).filling(optimum.values), optimum)


def uncertainty_of(task: Task, x: Array) -> Uncertainty:
    """The uncertainty of the parameters at an optimum."""
    account = Account((task, x), 3 * _REPEATS)
    with waiting("standard errors"):
        if (
            account.open
            and x.ndim == 1
            and x.size
            and task.pooling is None
            and task.patches is None
        ):
            surface, at = General(task), np.asarray(x)
            if account.affords(surface.seconds(2 * len(x) + 1)):
                with np.errstate(all="ignore"):
                    H = (
                        np.full((len(x),) * 2, np.nan, x.dtype)
                        if np.isnan(at).any()
                        else surface.hessian(at)
                    )
                    if H is not None:
                        return _on_device(from_hessian(surface.chart(at), H))
        return uncertainty(task, x)
