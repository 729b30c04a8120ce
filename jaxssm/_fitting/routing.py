"""Run a search, and measure its uncertainty, by the route that suits the work."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inference.differenced import differenced
from .._inference.routes import Account
from .._jax.executables import is_array
from .._jax.meshes import explicit_mesh
from .._jax.programs import is_eager, jit
from .._jax.trees import Tree, is_traced, replace, stop_gradient
from .._jax.waiting import waiting
from .._model.binding import BoundModel
from .host import Hosted
from .implicit import with_implicit_gradient
from .objective import Objective, Task
from .optimum import Optimum, Settings, criteria, search
from .padded import General, with_units
from .stepped import Stepped
from .uncertainty import Uncertainty, from_hessian, uncertainty
from .units import units_for
from .workload import workload


class Outcome(NamedTuple):
    """What a fit shows besides its optimum. `filled` is the model, or what fills its unknowns."""

    filled: PyTree
    aic: Array
    bic: Array
    converged: Array


_REPEATS = 10
# A search that may take so long, at so many evaluations a start, runs on the host.
_LONG_SECONDS, _EVALUATIONS = 2.0, 60
# Up to here, running ten times slower costs less than optimising the program.
_BRIEF_SECONDS = 0.1


def outcome(filled: PyTree, optimum: Optimum) -> Outcome:
    """The outcome of a search."""
    return Outcome(filled, *criteria(optimum), optimum.status == 0)


def _hosted(task: Task, settings: Settings, bound: BoundModel, shown: bool) -> Hosted | None:
    """The objective, if its search should run on the host."""
    if not is_eager() or is_traced(task) or explicit_mesh(task, True) is not None:
        return None
    account, work = Account((task, settings), _REPEATS), workload(bound, task.method, task.gapless)
    early = account.open and settings.optimizer is None
    general = early and work.classed
    if general:
        surface = General(with_units(task))
        cost = surface.search_seconds(settings) if surface.sizes.width else math.inf
        if (general := account.suits(cost)) and account.affords(cost):
            return surface
    evaluations = settings.starts * (_EVALUATIONS if settings.optimizer is None else 500)
    seconds = evaluations * work.seconds
    long = shown or seconds > _LONG_SECONDS
    if long or (early and not general and account.affords(0)):
        brief = not long and seconds < _BRIEF_SECONDS
        return Stepped(replace(task, units=units_for(task), stepped=True, brief=brief))
    return None


def optimise(
    task: Task, settings: Settings, bound: BoundModel, progress: bool | None
) -> tuple[Task, Optimum, Outcome]:
    """The task with what its search found out about it, and the end of that search."""
    if not task.built and (short := differenced(bound.model, bound.y)) is not None:
        task = replace(task, gapless=short.known_to_hold())
    with waiting("fit", progress):
        if (surface := _hosted(task, settings, bound, bool(progress))) is None:
            task = replace(task, units=units_for(stop_gradient(task)))
            return task, *_specialised(task, settings)
        optimum = search(surface, settings)
        found = outcome(surface.look(optimum.x).filling, optimum)
    return surface.task, *_on_device((optimum, found))


def _on_device(tree: Tree) -> Tree:
    arrays, rest = eqx.partition(tree, is_array)
    return eqx.combine(jax.device_put(arrays), rest)


@jit
def _specialised(task: Task, settings: Settings) -> tuple[Optimum, Outcome]:
    objective = Objective(stop_gradient(task))
    optimum = with_implicit_gradient(task, search(objective, settings))
    return optimum, outcome(Objective(task, objective.guesses).filling(optimum.values), optimum)


def _for_differences(task: Task, x: Array) -> Hosted | None:
    """A surface whose programs the search has compiled, if the Hessian should come from those."""
    if x.ndim != 1 or not x.size or task.pooling is not None or task.patches is not None:
        return None
    if not task.stepped and (account := Account((task, x), 3 * _REPEATS)).open:
        surface = General(task)
        if account.affords(surface.seconds(2 * len(x) + 1)):
            return surface
    # The second derivatives of propagation take far longer to compile than its gradient.
    stepped = (task.stepped or task.propagated) and is_eager() and not is_traced((task, x))
    return Stepped(task) if stepped else None


def uncertainty_of(task: Task, x: Array) -> Uncertainty:
    """The uncertainty of the parameters at an optimum."""
    with waiting("standard errors"):
        if (surface := _for_differences(task, x)) is not None:
            with np.errstate(all="ignore"):
                at = np.asarray(x)
                failed = np.full((len(x),) * 2, np.nan, x.dtype)
                if (H := failed if np.isnan(at).any() else surface.hessian(at)) is not None:
                    return _on_device(from_hessian(surface.chart(at), H))
        return uncertainty(task, x)
