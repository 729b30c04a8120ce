"""Surfaces whose search runs on the host, and their curvature from differences of gradients."""

import abc
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._base.linalg import epsilon, outer
from .._families.quadrature import Cells
from .._inference.evaluation import Evaluation, Method
from .._jax.trees import Tensor
from .._jax.waiting import retitle
from .._model.parameters.space import SearchSpace
from .objective import Objective, Task, method_of
from .search.bfgs import Point
from .uncertainty import Chart, Edges, is_flat, on_boundary


class Look(NamedTuple):
    """The parameters at some coordinates, what fills the model with them, and their edges."""

    values: PyTree
    filling: PyTree
    edges: Edges


def look_at(objective: Objective, x: Array, values: PyTree) -> Look:
    """The look at x, where the parameters have these values."""
    return Look(values, objective.filling(values), on_boundary(objective, x, values))


class Hosted(abc.ABC):
    """A `Surface` whose arrays are NumPy. Between two evaluations, Ctrl-C can stop its search."""

    task: Task
    space: SearchSpace
    marginal: Bool[Tensor, ""] | None
    _best, _count = np.inf, 0

    @abc.abstractmethod
    def look(self, x: Tensor) -> Look:
        """What is known at x without the data."""

    @abc.abstractmethod
    def evaluate(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """`point`, with no report."""

    @abc.abstractmethod
    def blank(self) -> Evaluation:
        """As in `Surface`."""

    def values(self, x: Tensor) -> PyTree:
        """As in `Surface`."""
        return self.look(x).values

    def point(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """As in `Surface`."""
        self.report(found := self.evaluate(x, mode, method))
        return found

    def report(self, found: Point) -> None:
        """Tell whoever is waiting how the search stands."""
        self._best, self._count = min(self._best, float(found.value)), self._count + 1
        retitle(f"fit, {self._count} evaluations, best log-likelihood {-self._best:.4f}")

    def chart(self, x: np.ndarray) -> Chart:
        """The chart at x. The maps are smooth, so central differences give their derivatives."""

        def flat(x: Tensor) -> np.ndarray:
            return np.concatenate([np.ravel(each) for each in jax.tree.leaves(self.values(x))])

        seen, size = self.look(x), epsilon(x) ** (1 / 3)
        J = [flat(x + step) - flat(x - step) for step in size * np.eye(len(x), dtype=x.dtype)]
        return Chart(seen.values, np.transpose(J) / (2 * size), seen.edges)

    def hessian(self, x: Tensor) -> np.ndarray | None:
        """The Hessian from differences of exact gradients, or None if they cannot be trusted.

        Its own asymmetry, and the change of the curvature over a step, bound its error. It is 0 in
        the coordinates that sit on a bound.
        """
        eps, method, free = epsilon(x), method_of(self), ~np.asarray(self.look(x).edges.fixed)
        whole, size = np.zeros((len(x),) * 2, x.dtype), eps ** (1 / 3)
        if not free.any():
            return whole
        centre = self.evaluate(x, self.blank().mode, method)
        steps = size * np.eye(len(x), dtype=x.dtype)[free]
        # Propagation from earlier sites would stop too soon for differences.
        start = (self.blank() if self.task.propagated else centre.extra).mode
        ahead, behind = (
            np.array([self.evaluate(x + step, start, method).gradient[free] for step in side])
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
