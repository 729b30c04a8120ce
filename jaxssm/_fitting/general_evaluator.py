"""The objective on the general route, where each evaluation calls two programs.

A small one depends on the model but not on the data. It turns coordinates into a padded system,
and pulls a gradient in that system back to the coordinates. The large one belongs to the size
class, and gives the likelihood and its gradient in the system.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.system import UnpaddedSizes
from .._families.observations import Observations
from .._inference.approximations import Exact, Method, ModeStart
from .._inference.engines import Sequential
from .._inference.evaluation import Evaluation, evaluate
from .._inference.execution import with_mode
from .._inference.padding import Sizes, assemble_and_pad
from .._inference.routes import Execution
from .._jax.executables import prefetch, run_cached
from .._jax.trees import Key, Tensor, replace
from .._model.assembly import AssembledModel, Matrices
from .._model.lengths import length_class
from .._model.parameters.space import SearchSpace
from .anticipation import prefetch_usual_verbs
from .dependence import note_dependence
from .evaluators import Evaluator
from .objective import Calibration, Objective, ParameterValues
from .search.bfgs import Point
from .search.optimizers import Optimizer

_SYSTEM_ARRAYS = ("Z", "T", "R", "Q", "W", "H", "c", "d", "a1", "P1")


class _Differentiable(NamedTuple):
    """All that the likelihood of a padded model can be differentiated in.

    Attributes:
        arrays: Those of the system by name, and y if it has been transformed.
        families: The floating-point parameters of the families.
    """

    arrays: dict[str, Array]
    families: Observations

    @classmethod
    def of(cls, padded: AssembledModel) -> "_Differentiable":
        """Take the arrays out of a model."""
        arrays = {name: getattr(padded.system, name) for name in _SYSTEM_ARRAYS}
        if padded.data_families.transformed:
            arrays["y"] = jnp.nan_to_num(padded.y)
        return cls(arrays, eqx.filter(padded.data_families, eqx.is_inexact_array))

    def put_into(self, padded: AssembledModel) -> AssembledModel:
        """Return the model with these arrays in place of its own."""
        matrices: Matrices = {name: self.arrays[name] for name in _SYSTEM_ARRAYS}
        return padded._replace(
            system=padded.system._replace(**matrices),
            data_families=eqx.combine(self.families, padded.data_families),
            y=jnp.where(jnp.isnan(padded.y), jnp.nan, self.arrays.get("y", padded.y)),
        )


class _AtCoordinates(NamedTuple):
    """All that the small program gives.

    Attributes:
        gradient: Of the objective, if the log-likelihood has the given gradient in the system.
    """

    padded: AssembledModel
    sizes: Sizes
    penalty: Float[Array, ""]
    gradient: Float[Array, " size"]
    parameters: ParameterValues


@final
class GeneralEvaluator(Evaluator):
    """Calls the programs of the general route, and returns NumPy arrays.

    Args:
        objective: What to evaluate.
        execution: Says whether the program of the size class is optimised.
        calibration: That of an earlier search, if the coordinates are to be its own.
    """

    def __init__(
        self, objective: Objective, execution: Execution, calibration: Calibration | None = None
    ) -> None:
        self.objective = objective
        self._optimise = execution.optimise
        unknowns, y = objective.unknowns.in_time_class(objective.y)
        # The small programs serve any length in the class, and any way to compute the likelihood.
        lengthened = replace(
            objective,
            unknowns=unknowns,
            y=y,
            length=np.int32(len(objective.y)) if objective.length is None else objective.length,
            method=Method(Exact(), marginal=None if objective.method.marginal is None else False),
            key=None,
        )
        # Each program is traced while XLA compiles the one before.
        shapes, space, gradient = prefetch(_calibrate, lengthened, optimise=False)
        x = jax.ShapeDtypeStruct(space.rates.shape, space.rates.dtype)
        calibrated = lengthened.with_scales(shapes.scales)
        at = prefetch(_pad_and_pull_back, calibrated, x, gradient, optimise=False)

        own, self.space, self._zero_gradient = run_cached(_calibrate, lengthened, optimise=False)
        self.calibration = calibration or own
        self.rows = length_class(len(y))
        self._calibrated = lengthened.with_scales(self.calibration.scales)
        if isinstance(objective.method.approximation, Exact):
            prefetch(_gradient_in_system, at.padded, self.method, None, optimise=self._optimise)
            prefetch_usual_verbs(at.padded, at.sizes)

    def _at(self, x: Array, gradient: _Differentiable) -> _AtCoordinates:
        typed = np.asarray(x, self.space.start.dtype)
        return run_cached(_pad_and_pull_back, self._calibrated, typed, gradient, optimise=False)

    def value_and_grad(self, x: Array, mode: ModeStart | None, method: Method) -> Point:
        at = self._at(x, self._zero_gradient)
        padded = with_mode(at.padded, method.approximation, mode)
        key = self.objective.key if method.draws else None
        in_system, evaluation = run_cached(
            _gradient_in_system, padded, method, key, optimise=self._optimise
        )
        value = at.penalty - evaluation.value - evaluation.boxcox_correction
        return Point(x, value, self._at(x, in_system).gradient, evaluation)

    def describe(self, x: Array) -> ParameterValues:
        return self._at(x, self._zero_gradient).parameters

    def optax_update(
        self, optimizer: Optimizer, method: Method, at: Point, state: PyTree
    ) -> tuple[Array, PyTree]:
        raise NotImplementedError("An optax optimiser traces the objective, so it is specialised.")


def _padded(objective: Objective, values: Sequence[Array]) -> tuple[AssembledModel, Sizes]:
    model = objective.unknowns.to_model(values, len(objective.y))
    y = objective.data.reshape(objective.y.shape)
    return assemble_and_pad(model, y, jnp.asarray(objective.length))


def _calibrate(objective: Objective) -> tuple[Calibration, SearchSpace, _Differentiable]:
    """Calibrate the objective, and return a gradient of 0 in its system too."""
    calibration, space = objective.calibrate(Sequential())
    calibrated = objective.with_scales(calibration.scales)

    def differentiable(x: Array) -> _Differentiable:
        padded, _ = _padded(calibrated, calibrated.unknowns.to_values(x))
        return _Differentiable.of(padded)

    shapes = jax.eval_shape(differentiable, space.start)
    return calibration, space, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _pad_and_pull_back(
    objective: Objective, x: Array, in_system: _Differentiable
) -> _AtCoordinates:
    differentiated: set[str] = set()

    def linearised(x: Array) -> tuple[Array, tuple[AssembledModel, Sizes, Array, list[Array]]]:
        values = objective.unknowns.to_values(x)
        padded, sizes = _padded(objective, values)
        inputs = _Differentiable.of(padded)
        inputs = inputs._replace(arrays=note_dependence(inputs.arrays, differentiated))
        products = jax.tree.map(lambda a, b: jnp.sum(a * b), inputs, in_system)
        penalty = jnp.asarray(objective.penalty_at(values), x.dtype)
        return penalty - sum(jax.tree.leaves(products)), (padded, sizes, penalty, values)

    gradient, (padded, sizes, penalty, values) = eqx.filter_grad(linearised, has_aux=True)(x)
    # The large program skips the costly gradients in T and Z where no parameter moves those.
    unpadded = cast(UnpaddedSizes, padded.system.unpadded)
    moves: dict[str, Tensor] = {name: np.array(name in differentiated) for name in unpadded.moves}
    system = padded.system._replace(unpadded=unpadded._replace(moves=moves))
    parameters = ParameterValues.of(objective.unknowns, x, values)
    return _AtCoordinates(padded._replace(system=system), sizes, penalty, gradient, parameters)


def _gradient_in_system(
    padded: AssembledModel, method: Method, key: Key
) -> tuple[_Differentiable, Evaluation]:
    def loglik(inputs: _Differentiable) -> tuple[Array, Evaluation]:
        evaluation = evaluate(inputs.put_into(padded), method, key)
        return evaluation.value + evaluation.boxcox_correction, evaluation

    return jax.grad(loglik, has_aux=True)(_Differentiable.of(padded))
