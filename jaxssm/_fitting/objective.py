"""What a fit minimises, as plain data and as a function of the coordinates."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._inference.approximations import Method, ModeStart
from .._inference.engines import Engine
from .._inference.evaluation import Evaluation
from .._inputs.series import as_columns
from .._jax.trees import Key, Tensor, is_traced, replace
from .._model.forms import Form
from .._model.parameterization import Parameterization
from .._model.parameters.maps import Boundary
from .._model.parameters.space import SearchSpace
from .poles import moves_diffuse_states
from .search.bfgs import Point

# What to subtract from the log-likelihood, given the params.
Penalty: TypeAlias = Callable[[PyTree], ArrayLike]


class Calibration(NamedTuple):
    """What a fit takes from the data before it searches.

    Attributes:
        scales: Those of its `Parameterization`, which give the coordinates their meaning.
        has_poles: Whether the diffuse likelihood has poles, so that the search takes the marginal
            one unasked. It is None if the structure rules that out, or if the user has chosen.
    """

    scales: PyTree
    has_poles: Bool[Tensor, "*batch"] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The penalty less the log-likelihood. Its methods are for use within compiled programs.

    Attributes:
        unknowns: Maps the coordinates to a model.
        y: The data.
        method: The likelihood that the user asked for.
        key: For its importance draws, if it has any.
        length: How many rows of y are real, if the rest are padding.
    """

    unknowns: Parameterization
    y: Tensor
    method: Method
    key: Key
    penalty: Penalty | None
    length: Tensor | None = None

    @property
    def data(self) -> Float[Array, "n p"]:
        """y with a series axis, in the precision of the fit."""
        return as_columns(jnp.asarray(self.y, self.unknowns.precision(self.y)))

    def calibrate(self, engine: Engine) -> tuple[Calibration, SearchSpace]:
        """Find the scales, the starts and whether the likelihood has poles."""
        scales, space = self.unknowns.calibrate(self.data)
        has_poles = None
        undecided = self.method.marginal is None and space.start.size
        if undecided and self.unknowns.may_move_diffuse_states():
            calibrated = self.with_scales(scales)
            has_poles = moves_diffuse_states(calibrated.model_at, self.data, engine, space.start)
        return Calibration(scales, has_poles), space

    def with_scales(self, scales: PyTree) -> "Objective":
        """Return the objective in the coordinates that have these scales."""
        return replace(self, unknowns=replace(self.unknowns, scales=scales))

    def search_method(self, calibration: Calibration) -> Method:
        """Return the method, with the choice between the two likelihoods made."""
        has_poles = calibration.has_poles
        # Where that is known only at run time, a correction that is constant does no harm.
        needed = has_poles is not None and (is_traced(has_poles) or bool(has_poles))
        return dataclasses.replace(self.method, marginal=bool(self.method.marginal or needed))

    def model_at(self, x: Float[Array, " size"]) -> Form:
        """Return the model at these coordinates."""
        return self.unknowns.to_model(self.unknowns.to_values(x), len(self.y))

    def penalty_at(self, values: Sequence[Array]) -> ArrayLike:
        """Return what is subtracted from the log-likelihood at these values."""
        return 0 if self.penalty is None else self.penalty(self.unknowns.to_params(values))

    def value(
        self, x: Array, engine: Engine, method: Method, mode: ModeStart | None = None
    ) -> tuple[Float[Array, ""], Evaluation]:
        """Return the value to minimise. The search for the signal's mode starts from `mode`."""
        values = self.unknowns.to_values(x)
        model = self.unknowns.to_model(values, len(self.y))
        length = None if self.length is None else jnp.asarray(self.length)
        evaluation = engine.loglik(model, self.data, method, self.key, mode, length)
        value = self.penalty_at(values) - evaluation.value - evaluation.boxcox_correction
        return jnp.asarray(value, evaluation.value.dtype), evaluation

    def value_and_grad(
        self, x: Array, engine: Engine, method: Method, mode: ModeStart | None = None
    ) -> Point:
        """Return the value and its gradient, with the `Evaluation` as the point's extra."""
        both = jax.value_and_grad(self.value, has_aux=True)
        (value, evaluation), gradient = both(x, engine, method, mode)
        return Point(x, value, gradient, evaluation)

    def reported_loglik(self, evaluation: Evaluation) -> Float[Array, ""]:
        """Return the log-likelihood that the user asked for, whichever one the search took."""
        if self.method.marginal:
            return evaluation.value
        return evaluation.value - evaluation.marginal_correction


class ParameterValues(NamedTuple):
    """The parameters at some coordinates, what fills the model with them, and their bounds."""

    values: list[Array]
    fillings: PyTree
    boundary: Boundary

    @classmethod
    def of(cls, unknowns: Parameterization, x: Array, values: list[Array]) -> "ParameterValues":
        """Complete the values that the parameters have at x."""
        return cls(values, unknowns.fillings(values), unknowns.boundary(x, values))
