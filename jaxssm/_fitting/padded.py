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

from .._base.system import Extent
from .._families.observations import Observations
from .._families.quadrature import Cells
from .._inference.evaluation import Evaluation, Method, approximation_passes, evaluate, with_mode
from .._inference.padding import Sizes, in_time_class, resolve_and_pad
from .._jax.executables import portable
from .._jax.trees import Key, Tensor, replace
from .._model.assembly import Matrices, Resolved
from .._model.parameters.space import Terrain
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
    terrain: Terrain
    marginal: Bool[Array, ""] | None
    sizes: Sizes
    nothing: Moving | None


class Stage(NamedTuple):
    """All that depends on the model at some coordinates.

    Attributes:
        gradient: Of the penalty less the log-likelihood, from the latter's in the system.
    """

    resolved: Resolved
    penalty: Float[Array, ""]
    gradient: Float[Array, " size"]
    look: Look


def _moving(resolved: Resolved) -> Moving:
    arrays = {name: getattr(resolved.system, name) for name in _MOVING}
    arrays |= {"y": jnp.nan_to_num(resolved.y)} if resolved.measured.transformed else {}
    return arrays, eqx.filter(resolved.measured, eqx.is_inexact_array)


def _resolved(objective: Objective, values: PyTree) -> tuple[Resolved | None, Sizes]:
    task = objective.task
    return resolve_and_pad(
        objective.model(values), objective.y.reshape(task.y.shape), cast(Array, task.length)
    )


def _open(task: Task) -> _Opening:
    objective = Objective(task)
    resolved, sizes = eqx.filter_eval_shape(
        _resolved, objective, objective.values(objective.terrain.start)
    )
    nothing = None
    if resolved is not None:
        nothing = _moving(jax.tree.map(_zeros, resolved))
    return _Opening(objective.guesses, objective.terrain, objective.marginal, sizes, nothing)


def _zeros(x: object) -> object:
    return jnp.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x


def _stage(task: Task, guesses: Guesses, x: Array, slope: Moving) -> Stage:
    objective, moving = Objective(task, guesses), set[str]()

    def linear(x: Array) -> tuple[Array, tuple[Resolved, Array, PyTree]]:
        values = objective.values(x)
        resolved = cast(Resolved, _resolved(objective, values)[0])
        arrays, families = _moving(resolved)
        products = jax.tree.map(
            lambda a, b: jnp.sum(a * b), (watched(arrays, moving), families), slope
        )
        penalty = jnp.asarray(objective.penalty(values), x.dtype)
        return penalty - sum(jax.tree.leaves(products)), (resolved, penalty, values)

    gradient, (resolved, penalty, values) = eqx.filter_grad(linear, has_aux=True)(x)
    extent = cast(Extent, resolved.system.extent)
    extent = extent._replace(moves={name: np.array(name in moving) for name in extent.moves})
    resolved = resolved._replace(system=resolved.system._replace(extent=extent))
    return Stage(resolved, penalty, gradient, look_at(objective, x, values))


def _slope(resolved: Resolved, method: Method, key: Key) -> tuple[Moving, Evaluation]:
    def loglik(moving: Moving) -> tuple[Array, Evaluation]:
        arrays, families = dict(moving[0]), moving[1]
        y = jnp.where(jnp.isnan(resolved.y), jnp.nan, arrays.pop("y", resolved.y))
        moved = resolved._replace(
            system=resolved.system._replace(**cast(Matrices, arrays)),
            measured=eqx.combine(families, resolved.measured),
            y=y,
        )
        found = evaluate(moved, method, key)
        return found.value + found.balance, found

    return jax.grad(loglik, has_aux=True)(_moving(resolved))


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
        opening = portable(_open, self._padded)
        self._guesses, self.terrain, self.marginal, self.sizes, self._nothing = opening

    def stage(self, x: Tensor, slope: Moving | None = None) -> Stage:
        """The model at x."""
        x = np.asarray(x, self.terrain.start.dtype)
        return portable(_stage, self._padded, self._guesses, x, slope or self._nothing)

    def look(self, x: Tensor) -> Look:
        """As in `Hosted`."""
        return self.stage(x).look

    def evaluate(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """As in `Hosted`."""
        stage, key = self.stage(x), self.task.key if method.draws else None
        # Optimising the long non-Gaussian program would cost more than a few small fits save.
        hot = self.task.gaussian or method.draws > 0 or not self.sizes.smallest
        slope, found = portable(_slope, with_mode(stage.resolved, mode), method, key, hot=hot)
        value = stage.penalty - found.value - found.balance
        return Point(cast(Array, x), value, self.stage(x, slope).gradient, found)

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        y = np.empty((self.sizes.rows, self.sizes.p), self.terrain.start.dtype)
        return blank_for(y, self.task)

    def seconds(self, evaluations: float) -> float:
        """Roughly what so many evaluations take."""
        task = self.task
        cost = 1 if task.gaussian else 1 + approximation_passes(task.method, task.propagated)
        return evaluations * cost * self.sizes.seconds(self.n)

    def search_seconds(self, settings: Settings) -> float:
        """Roughly what a whole search takes."""
        count, size = self.terrain.candidates.shape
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
    values = [surface.evaluate(x, mode, Method()).value for x in probes(surface.terrain.start)]
    with np.errstate(all="ignore"):
        return replace(task, units=grown(unit, np.array(values)).astype(unit.dtype))


def padded_at(task: Task, x: Tensor) -> tuple[Resolved | None, Sizes]:
    """A task's padded model at these coordinates, unless it is too large, and its sizes."""
    surface = General(task)
    return surface.stage(x).resolved if surface.sizes.width else None, surface.sizes
