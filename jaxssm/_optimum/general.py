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

from .._base.dependence import watched
from .._base.linalg import epsilon, outer
from .._base.system import Extent
from .._base.trees import Key, Tensor, replace
from .._compilation.executables import portable
from .._families.family import Cells
from .._families.observations import Observations
from .._nongaussian.laplace import Evaluation, Method, approximation_passes, evaluate
from .._nongaussian.mode import with_mode
from .._resolution.padding import Sizes, in_time_class, resolve_and_pad
from .._resolution.resolution import Matrices, Resolved
from .._search.bfgs import Point
from .._search.terrain import Terrain
from .objective import Guesses, Objective, Task, blank_for, first_units, method_of
from .search import Settings
from .uncertainty import Chart, Edges, is_flat, on_boundary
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
    values: PyTree
    filling: PyTree
    edges: Edges


def _moving(resolved: Resolved) -> Moving:
    arrays = {name: getattr(resolved.system, name) for name in _MOVING}
    return arrays, eqx.filter(resolved.observations, eqx.is_inexact_array)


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
    return Stage(
        resolved,
        penalty,
        gradient,
        values,
        objective.filling(values),
        on_boundary(objective, x, values),
    )


def _slope(resolved: Resolved, method: Method, key: Key) -> tuple[Moving, Evaluation]:
    def loglik(moving: Moving) -> tuple[Array, Evaluation]:
        arrays, families = moving
        moved = resolved._replace(
            system=resolved.system._replace(**cast(Matrices, arrays)),
            observations=eqx.combine(families, resolved.observations),
        )
        found = evaluate(moved, method, key)
        return found.value, found

    return jax.grad(loglik, has_aux=True)(_moving(resolved))


class General:
    """A `Surface` whose arrays are NumPy."""

    def __init__(self, task: Task) -> None:
        self.task, self.n, model, y = task, len(task.y), task.model, task.y
        if not callable(model):
            model, y = in_time_class(model, y)
        length = np.int32(self.n) if task.length is None else task.length
        method = Method(marginal=None if task.method.marginal is None else False)
        # The model's own program must not depend on how the likelihood is computed.
        self._padded = replace(task, model=model, y=y, length=length, method=method, key=None)
        opening = portable(_open, self._padded)
        self._guesses, self.terrain, self.marginal, self.sizes, self._nothing = opening

    def stage(self, x: Tensor, slope: Moving | None = None) -> Stage:
        """The model at x."""
        x = np.asarray(x, self.terrain.start.dtype)
        return portable(_stage, self._padded, self._guesses, x, slope or self._nothing)

    def values(self, x: Tensor) -> PyTree:
        """As in `Surface`."""
        return self.stage(x).values

    def point(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """As in `Surface`."""
        stage, key = self.stage(x), self.task.key if method.draws else None
        # Optimising the long non-Gaussian program would cost more than a few small fits save.
        hot = self.task.gaussian or method.draws > 0 or not self.sizes.smallest
        slope, found = portable(_slope, with_mode(stage.resolved, mode), method, key, hot=hot)
        return Point(
            cast(Array, x), stage.penalty - found.value, self.stage(x, slope).gradient, found
        )

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        y = np.empty((self.sizes.rows, self.sizes.p), self.terrain.start.dtype)
        return blank_for(y, self.task.gaussian)

    def seconds(self, evaluations: float) -> float:
        """Roughly what so many evaluations take."""
        task = self.task
        cost = 1 if task.gaussian else 1 + approximation_passes(task.method)
        return evaluations * cost * self.sizes.seconds(self.n)

    def search_seconds(self, settings: Settings) -> float:
        """Roughly what a whole search takes."""
        count, size = self.terrain.candidates.shape
        return self.seconds(count + settings.starts * (8 + 4 * size))

    def chart(self, x: np.ndarray) -> Chart:
        """The chart at x. The maps are smooth, so central differences give their derivatives."""

        def flat(x: Tensor) -> np.ndarray:
            return np.concatenate([np.ravel(each) for each in jax.tree.leaves(self.values(x))])

        stage, size = self.stage(x), epsilon(x) ** (1 / 3)
        J = [flat(x + step) - flat(x - step) for step in size * np.eye(len(x), dtype=x.dtype)]
        return Chart(stage.values, np.transpose(J) / (2 * size), stage.edges)

    def hessian(self, x: Tensor) -> np.ndarray | None:
        """The Hessian from differences of exact gradients, or None if they cannot be trusted.

        Its own asymmetry, and the change of the curvature over a step, bound its error. It is 0 in
        the coordinates that sit on a bound.
        """
        eps, method, free = epsilon(x), method_of(self), ~np.asarray(self.stage(x).edges.fixed)
        whole, size = np.zeros((len(x),) * 2, x.dtype), eps ** (1 / 3)
        if not free.any():
            return whole
        centre = self.point(x, self.blank().mode, method)
        steps = size * np.eye(len(x), dtype=x.dtype)[free]
        ahead, behind = (
            np.array(
                [self.point(x + step, centre.extra.mode, method).gradient[free] for step in side]
            )
            - centre.gradient[free]
            for side in (steps, -steps)
        )
        rows, bend = (ahead - behind) / (2 * size), (ahead + behind) / size
        H = whole[np.ix_(free, free)] = (rows + rows.T) / 2
        scale = np.maximum(H.diagonal(), eps**0.3) ** -0.5
        units = outer(scale, scale)
        error = np.max(abs(rows - H) * units + (bend * units) ** 2)
        if not error < np.inf:
            return None
        curvatures, directions = np.linalg.eigh(H * units)
        weakest = np.min(curvatures[~is_flat(curvatures, directions, scale)], initial=1)
        return whole if error < min(eps**0.3, 0.01 * weakest) else None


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
    values = [surface.point(x, mode, Method()).value for x in probes(surface.terrain.start)]
    with np.errstate(all="ignore"):
        return replace(task, units=grown(unit, np.array(values)).astype(unit.dtype))


def padded_at(task: Task, x: Tensor) -> tuple[Resolved | None, Sizes]:
    """A task's padded model at these coordinates, unless it is too large, and its sizes."""
    surface = General(task)
    return surface.stage(x).resolved if surface.sizes.width else None, surface.sizes
