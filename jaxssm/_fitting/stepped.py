"""A fit whose search runs on the host, and calls a specialised program for each evaluation.

That compiles less than a whole search does, and it can show its progress and be interrupted.
"""

from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._families.quadrature import Cells
from .._inference.evaluation import Evaluation, Method
from .._inputs.series import as_columns
from .._jax.programs import jit
from .._jax.trees import Tensor, Tree
from .._model.parameters.space import SearchSpace
from .host import Hosted, Look, look_at
from .objective import Guesses, Objective, Task, blank_for
from .search.bfgs import Point, Search


@jit
def _open(task: Task) -> tuple[Guesses, SearchSpace, Bool[Array, ""] | None]:
    objective = Objective(task)
    return objective.guesses, objective.space, objective.marginal


@jit
def _look(task: Task, guesses: Guesses, x: Array) -> Look:
    objective = Objective(task, guesses)
    return look_at(objective, x, objective.values(x))


@jit
def _point(task: Task, guesses: Guesses, x: Array, mode: Cells | None, method: Method) -> Point:
    return Objective(task, guesses).point(x, mode, method)


@jit
def _optax_step(task: Task, guesses: Guesses, *arguments: PyTree) -> tuple[Search, PyTree]:
    return Objective(task, guesses).optax_step(*arguments)


def _on_host(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tree)


class Stepped(Hosted):
    """The objective of a task, compiled for its own structure."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._guesses, space, marginal = _open(task)
        self.space, self.marginal = _on_host((space, marginal))

    def look(self, x: Tensor) -> Look:
        """As in `Hosted`."""
        return _on_host(_look(self.task, self._guesses, self._typed(x)))

    def evaluate(self, x: Tensor, mode: Cells | None, method: Method) -> Point:
        """As in `Hosted`."""
        return _on_host(_point(self.task, self._guesses, self._typed(x), mode, method))

    def optax_step(self, *arguments: PyTree) -> tuple[Search, PyTree]:
        """As in `Objective`."""
        search, state = _on_host(_optax_step(self.task, self._guesses, *arguments))
        self.report(search.point)
        return search, state

    def blank(self) -> Evaluation:
        """As in `Surface`."""
        y = np.empty(as_columns(self.task.y).shape, self.space.start.dtype)
        return blank_for(y, self.task)

    def _typed(self, x: Tensor) -> Array:
        return cast(Array, np.asarray(x, self.space.start.dtype))
