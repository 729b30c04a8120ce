"""An objective as a search calls it: inside one compiled program, or from the host."""

import abc
from collections.abc import Callable
from typing import final

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inference.approximations import Method, ModeStart
from .._inference.engines import Engine
from .._inference.evaluation import Evaluation, blank_evaluation
from .._inference.routes import Execution
from .._jax.programs import run_specialised
from .._jax.signatures import is_array
from .._jax.trees import Tree, array_module
from .._model.parameterization import Parameterization
from .._model.parameters.space import SearchSpace
from .objective import Calibration, Objective, ParameterValues
from .search.bfgs import Point
from .search.optimizers import Optimizer, optax_update

# From so many observations on, even the calibration is worth optimising.
_LARGE_DATA = 2**14


class Evaluator(abc.ABC):
    """A calibrated objective with the engine that computes it.

    Attributes:
        objective: As it was given.
        calibration: What was taken from the data.
        space: The coordinates and their starts.
        rows: The number of time points in the modes that evaluations give and take.
    """

    objective: Objective
    calibration: Calibration
    space: SearchSpace
    rows: int

    @abc.abstractmethod
    def value_and_grad(self, x: Array, mode: ModeStart | None, method: Method) -> Point:
        """Compute `Objective.value_and_grad`."""

    @abc.abstractmethod
    def describe(self, x: Array) -> ParameterValues:
        """Return the parameters at these coordinates."""

    @abc.abstractmethod
    def optax_update(
        self, optimizer: Optimizer, method: Method, at: Point, state: PyTree
    ) -> tuple[Array, PyTree]:
        """Return an optax optimiser's update and its new state."""

    @property
    def method(self) -> Method:
        """The method of the search, with the choice between the two likelihoods made."""
        return self.objective.search_method(self.calibration)

    def blank(self) -> Evaluation:
        """Return an evaluation of the right types, from which a mode is sought afresh."""
        start = self.space.start
        y = array_module(start).zeros((self.rows, self.objective.unknowns.width), start.dtype)
        return blank_evaluation(y, self.objective.method)


@final
class TracedEvaluator(Evaluator):
    """Calls the objective directly, inside a program that is being traced."""

    def __init__(self, objective: Objective, engine: Engine) -> None:
        self.objective = objective
        self.calibration, self.space = objective.calibrate(engine)
        self.rows = len(objective.y)
        self._engine = engine
        self._calibrated = objective.with_scales(self.calibration.scales)

    def value_and_grad(self, x: Array, mode: ModeStart | None, method: Method) -> Point:
        return self._calibrated.value_and_grad(x, self._engine, method, mode)

    def describe(self, x: Array) -> ParameterValues:
        return describe_parameters(self._calibrated.unknowns, x)

    def optax_update(
        self, optimizer: Optimizer, method: Method, at: Point, state: PyTree
    ) -> tuple[Array, PyTree]:
        return _optax_update(self._calibrated, self._engine, optimizer, method, at, state)


@final
class SpecialisedEvaluator(Evaluator):
    """Calls a specialised program for each evaluation, and returns NumPy arrays.

    Args:
        objective: What to evaluate.
        execution: With which engine, and whether the program is optimised.
        calibration: That of an earlier search, if the coordinates are to be its own.
    """

    def __init__(
        self, objective: Objective, execution: Execution, calibration: Calibration | None = None
    ) -> None:
        self.objective = objective
        self._execution = execution
        is_large = objective.y.size >= _LARGE_DATA
        own, self.space = _on_host(
            Objective.calibrate, objective, execution.engine, optimise=is_large
        )
        self.calibration = calibration or own
        self.rows = len(objective.y)
        self._calibrated = objective.with_scales(self.calibration.scales)

    def value_and_grad(self, x: Array, mode: ModeStart | None, method: Method) -> Point:
        arguments = self._calibrated, self._typed(x), self._execution.engine, method, mode
        return _on_host(Objective.value_and_grad, *arguments, optimise=self._execution.optimise)

    def describe(self, x: Array) -> ParameterValues:
        unknowns = self._calibrated.unknowns
        return _on_host(describe_parameters, unknowns, self._typed(x), optimise=False)

    def optax_update(
        self, optimizer: Optimizer, method: Method, at: Point, state: PyTree
    ) -> tuple[Array, PyTree]:
        arguments = self._calibrated, self._execution.engine, optimizer, method, at, state
        return _on_host(_optax_update, *arguments, optimise=self._execution.optimise)

    def _typed(self, x: Array) -> np.ndarray:
        return np.asarray(x, self.space.start.dtype)


def describe_parameters(unknowns: Parameterization, x: Array) -> ParameterValues:
    """Return the parameters at these coordinates."""
    return ParameterValues.of(unknowns, x, unknowns.to_values(x))


def _optax_update(
    objective: Objective,
    engine: Engine,
    optimizer: Optimizer,
    method: Method,
    at: Point,
    state: PyTree,
) -> tuple[Array, PyTree]:
    def value(x: Array) -> Array:
        return objective.value(x, engine, method, at.extra.mode)[0]

    return optax_update(optimizer, value, at, state)


def _on_host(function: Callable[..., Tree], *arguments: PyTree, optimise: bool) -> Tree:
    """Run a specialised program, and bring the arrays of its result to the host."""
    result = run_specialised(function, *arguments, optimise=optimise)
    return jax.tree.map(lambda x: np.asarray(x) if is_array(x) else x, result)
