"""A fit on the general route: the search runs on the host, and calls two programs.

A small one, which depends on the model but not on the data, turns coordinates into a padded
system and pulls a gradient back. The program of the size class gives the likelihood and its
gradient in that system.
"""

from typing import NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.system import UnpaddedSizes
from .._families.observations import Observations
from .._families.quadrature import Cells
from .._inference.evaluation import Evaluation, Method, approximation_passes, evaluate, with_mode
from .._inference.padding import Sizes, assemble_and_pad, in_time_class
from .._jax.executables import run_cached
from .._jax.trees import Key, Tensor, replace
from .._model.assembly import AssembledModel, Matrices
from .._model.parameters.space import SearchSpace
from .dependence import watched
from .host import Hosted, Look, look_at
from .objective import Guesses, Objective, Task, blank_for, first_units
from .optimum import Settings
from .search.bfgs import Point
from .units import grown, in_doubt, probes

# The arrays of a padded system that the likelihood depends on.
_MOVING = ("Z", "T", "R", "Q", "W", "H", "c", "d", "a1", "P1")

Moving: TypeAlias = tuple[dict[str, Array], Observations]


class _Opening(NamedTuple):
    """What a search begins with. `nothing` is a gradient of 0, unless the model is too large."""

    guesses: Guesses
    space: SearchSpace
    marginal: Bool[Array, ""] | None
    sizes: Sizes
    nothing: Moving | None


class Stage(NamedTuple):
    """All that depends on the model at some coordinates.

    Attributes:
        gradient: Of the penalty less the log-likelihood, from the latter's in the system.
    """

    assembled: AssembledModel
    penalty: Float[Array, ""]
    gradient: Float[Array, " size"]
    look: Look


def _moving(assembled: AssembledModel) -> Moving:
    arrays = {name: getattr(assembled.system, name) for name in _MOVING}
    arrays |= {"y": jnp.nan_to_num(assembled.y)} if assembled.measured.transformed else {}
    return arrays, eqx.filter(assembled.measured, eqx.is_inexact_array)


def _resolved(objective: Objective, values: PyTree) -> tuple[AssembledModel | None, Sizes]:
    task = objective.task
    return assemble_and_pad(
        objective.model(values), objective.y.reshape(task.y.shape), cast(Array, task.length)
    )


def _open(task: Task) -> _Opening:
    objective = Objective(task)
    assembled, sizes = eqx.filter_eval_shape(
        _resolved, objective, objective.values(objective.space.start)
    )
    nothing = None
    if assembled is not None:
        nothing = _moving(jax.tree.map(_zeros, assembled))
    return _Opening(objective.guesses, objective.space, objective.marginal, sizes, nothing)


def _zeros(x: object) -> object:
    return jnp.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x


def _stage(task: Task, guesses: Guesses, x: Array, slope: Moving) -> Stage:
    objective, moving = Objective(task, guesses), set[str]()

    def linear(x: Array) -> tuple[Array, tuple[AssembledModel, Array, PyTree]]:
        values = objective.values(x)
        assembled = cast(AssembledModel, _resolved(objective, values)[0])
        arrays, families = _moving(assembled)
        products = jax.tree.map(
            lambda a, b: jnp.sum(a * b), (watched(arrays, moving), families), slope
        )
        penalty = jnp.asarray(objective.penalty(values), x.dtype)
        return penalty - sum(jax.tree.leaves(products)), (assembled, penalty, values)

    gradient, (assembled, penalty, values) = eqx.filter_grad(linear, has_aux=True)(x)
    unpadded = cast(UnpaddedSizes, assembled.system.unpadded)
    unpadded = unpadded._replace(moves={name: np.array(name in moving) for name in unpadded.moves})
    assembled = assembled._replace(system=assembled.system._replace(unpadded=unpadded))
    return Stage(assembled, penalty, gradient, look_at(objective, x, values))


def _slope(assembled: AssembledModel, method: Method, key: Key) -> tuple[Moving, Evaluation]:
    def loglik(moving: Moving) -> tuple[Array, Evaluation]:
        arrays, families = dict(moving[0]), moving[1]
        y = jnp.where(jnp.isnan(assembled.y), jnp.nan, arrays.pop("y", assembled.y))
        moved = assembled._replace(
            system=assembled.system._replace(**cast(Matrices, arrays)),
            measured=eqx.combine(families, assembled.measured),
            y=y,
        )
        found = evaluate(moved, method, key)
        return found.value + found.boxcox_correction, found

    return jax.grad(loglik, has_aux=True)(_moving(assembled))


class General(Hosted):
    """The objective of a task, from the programs of its size class."""

    def __init__(self, task: Task) -> None:
        self.task, self.n, model, y = task, len(task.y), task.model, task.y
        if not callable(model):
            model, y = in_time_class(model, y)
        length = np.int32(self.n) if task.length is None else task.length
        method = Method(marginal=None if task.method.marginal is None else False)
        # The model's own program must not depend on how the likelihood is computed.
        self._padded = replace(
            task, model=model, y=y, length=length, method=method, key=None, gapless=None
        )
        opening = run_cached(_open, self._padded)
        self._guesses, self.space, self.marginal, self.sizes, self._nothing = opening

    def stage(self, x: Tensor, slope: Moving | None = None) -> Stage:
        """The model at x."""
        x = np.asarray(x, self.space.start.dtype)
        return run_cached(_stage, self._padded, self._guesses, x, slope or self._nothing)

    def look(self, x: Tensor) -> Look:
        """As in `Hosted`."""
        return self.stage(x).look

    def evaluate(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """As in `Hosted`."""
        stage, key = self.stage(x), self.task.key if method.draws else None
        # Optimising the long non-Gaussian program would cost more than a few small fits save.
        optimise = self.task.gaussian or method.draws > 0 or not self.sizes.smallest
        slope, found = run_cached(
            _slope, with_mode(stage.assembled, mode), method, key, optimise=optimise
        )
        value = stage.penalty - found.value - found.boxcox_correction
        return Point(cast(Array, x), value, self.stage(x, slope).gradient, found)

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        y = np.empty((self.sizes.rows, self.sizes.p), self.space.start.dtype)
        return blank_for(y, self.task)

    def seconds(self, evaluations: float) -> float:
        """Roughly what so many evaluations take."""
        task = self.task
        cost = 1 if task.gaussian else 1 + approximation_passes(task.method, task.propagated)
        return evaluations * cost * self.sizes.seconds(self.n)

    def search_seconds(self, settings: Settings) -> float:
        """Roughly what a whole search takes."""
        count, size = self.space.candidates.shape
        return self.seconds(count + settings.starts * (8 + 4 * size))


def with_units(task: Task) -> Task:
    """`units_for`, on the general route."""
    if not task.built:
        return task
    unit = first_units(
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(task.init)] or [np.zeros(0)])
    )
    surface = General(task := replace(task, units=unit))
    if not (in_doubt(task) and surface.sizes.width):
        return task
    mode = surface.blank().mode
    values = [surface.evaluate(x, mode, Method()).value for x in probes(surface.space.start)]
    with np.errstate(all="ignore"):
        return replace(task, units=grown(unit, np.array(values)).astype(unit.dtype))


def padded_at(task: Task, x: Tensor) -> tuple[AssembledModel | None, Sizes]:
    """A task's padded model at these coordinates, unless it is too large, and its sizes."""
    surface = General(task)
    return surface.stage(x).assembled if surface.sizes.width else None, surface.sizes
