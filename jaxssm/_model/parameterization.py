"""The way from a search's coordinates to the parameters, and from those to a model.

Three forms of the same numbers occur. The *coordinates* are one vector without units or bounds.
The *values* are a list with one array for each parameter, on its natural scale. The *params* are
those arrays as the user sees them: by name, or as the argument of a `build` function.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.trees import Shape, Tensor, Tree
from .._unknowns.free import Limit
from .._unknowns.roles import Kind
from .forms import Form
from .parameters.maps import Boundary
from .parameters.space import SearchSpace
from .patches import Patch, splice


class ParameterInfo(NamedTuple):
    """What is known of one parameter before it has a value.

    Attributes:
        lower: The least value of each entry, if there is one.
        upper: The greatest.
        sets_first_state: Whether it may move the mean of the first state.
        power_of: If it is a Box-Cox power, the series that it transforms.
    """

    name: str
    kind: Kind
    shape: Shape
    lower: Limit = None
    upper: Limit = None
    sets_first_state: bool = False
    power_of: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Parameterization(abc.ABC):
    """The unknowns of a fit. It is plain data, and has a subclass for each way to write them.

    Attributes:
        width: The number of series.
        names: The name of each parameter.
        pooled: For each parameter, whether a whole batch shares it. The search of one series
            leaves those alone.
        inputs: In a batch, the inputs of this series, which replace the model's own.
        scales: What gives the coordinates their units. `calibrate` finds it.
    """

    width: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    pooled: tuple[bool, ...] = eqx.field(static=True)
    inputs: dict[int, Patch] | None
    scales: PyTree

    # Whether the regressors are the same whatever the values.
    has_fixed_inputs: ClassVar[bool]

    @abc.abstractmethod
    def parameters(self) -> list[ParameterInfo]:
        """Describe each parameter."""

    @abc.abstractmethod
    def count_numbers(self) -> int:
        """Count the entries of all parameters."""

    @abc.abstractmethod
    def default_searches(self) -> int:
        """Return from how many starts a fit searches, unless it is told."""

    @abc.abstractmethod
    def precision(self, y: Tensor) -> np.dtype:
        """Return the dtype in which these data are fitted."""

    @abc.abstractmethod
    def calibrate(self, y: Float[Array, "n p"]) -> tuple[PyTree, SearchSpace]:
        """Return the `scales`, from the data unless they are set, and the coordinates they give."""

    @abc.abstractmethod
    def pooled_scales(self, scales: PyTree) -> PyTree:
        """Make the scales of a batch, which have a leading axis, agree in the pooled parameters."""

    @abc.abstractmethod
    def starts_show_scales(self) -> bool:
        """Return whether `scales` can be trusted without looking at the likelihood."""

    @abc.abstractmethod
    def may_move_diffuse_states(self) -> bool:
        """Return whether a parameter might change how the diffuse states reach the signal."""

    @abc.abstractmethod
    def to_values(self, x: Float[Array, " size"]) -> list[Array]:
        """Return the values at these coordinates."""

    @abc.abstractmethod
    def boundary(self, x: Float[Array, " size"], values: Sequence[Array]) -> Boundary:
        """Find what is on a bound at x, where the parameters have these values."""

    @abc.abstractmethod
    def to_params(self, values: Sequence[PyTree]) -> PyTree:
        """Arrange one entry for each parameter as the user sees them."""

    @abc.abstractmethod
    def to_model(self, values: Sequence[Array], n: int) -> Form:
        """Return the model with these values, bound to n time points."""

    @abc.abstractmethod
    def example(self, n: int) -> Form:
        """Return a model like those of `to_model`, with 1 for whatever depends on the values."""

    @abc.abstractmethod
    def fillings(self, values: Sequence[Array]) -> PyTree:
        """Compute what `fitted_model` needs. This step runs in a compiled program."""

    @abc.abstractmethod
    def fitted_model(self, given: PyTree, fillings: PyTree) -> Form:
        """Return the model that the user gave, with its labels and with the estimates in place."""

    @abc.abstractmethod
    def in_time_class(self, y: Tensor) -> tuple[Self, Tensor]:
        """Lengthen the model and the data to their class of lengths, if that can be done."""

    def _with_inputs(self, model: Form, n: int) -> Form:
        return model if self.inputs is None else splice(model, self.width, self.inputs, 0, n)


def with_ones(tree: Tree) -> Tree:
    """Put NumPy ones in place of each traced array and each `jax.ShapeDtypeStruct`."""

    def stand_in(x: PyTree) -> PyTree:
        if isinstance(x, jax.core.Tracer | jax.ShapeDtypeStruct):
            return np.broadcast_to(np.float32(1), x.shape)
        return x

    return jax.tree.map(stand_in, tree)


def count_observations(y: Float[Array, "n p"]) -> Float[Array, ""]:
    """Count the observed values, but as at least one."""
    return jnp.maximum(jnp.sum(~jnp.isnan(y)), 1).astype(y.dtype)
