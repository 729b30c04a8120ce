"""The parameterization of a fit whose model comes from the user's own `build` function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.flattening import flattened, split_like
from .._inputs.data_labels import DataLabels
from .._jax.trees import Tensor, Tree, array_module, concrete, numpy_unless_traced, stop_gradient
from .alignment import align
from .assembly import common_precision
from .binding import strip
from .forms import Form
from .models import AnyModel
from .parameterization import ParameterInfo, Parameterization, count_observations, with_ones
from .parameters.maps import Boundary
from .parameters.space import Coordinate, SearchSpace
from .patches import placeholders
from .validation import refuse_unknowns

# Makes a model from a pytree of numbers.
Build: TypeAlias = Callable[[PyTree], AnyModel]

# A start below this may be a small value, or a large one that happens to be near 0.
_SMALL = 0.01


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FromFunction(Parameterization):
    """Each number in the function's argument is a coordinate, in units of its typical size.

    Its `scales` are a vector of those sizes. They begin as the sizes of the starts.

    Attributes:
        build: The function.
        init: Its starting argument.
        labels: Those of y, if the models that the function builds need them to be aligned.
    """

    build: Build
    init: PyTree
    labels: DataLabels = dataclasses.field(metadata={"static": True})

    has_fixed_inputs = False

    def parameters(self) -> list[ParameterInfo]:
        pairs = zip(self.names, jax.tree.leaves(self.init), strict=True)
        return [ParameterInfo(name, "real", x.shape, sets_first_state=True) for name, x in pairs]

    def count_numbers(self) -> int:
        return len(self.scales)

    def default_searches(self) -> int:
        return 1

    def precision(self, y: Tensor) -> np.dtype:
        return common_precision(self.init, y)

    def calibrate(self, y: Float[Array, "n p"]) -> tuple[Array, SearchSpace]:
        units = jnp.asarray(self.scales, y.dtype)
        start = flat_start(self.init).astype(y.dtype) / units
        none = np.zeros(len(start), bool)
        counts = [x.size for x in jax.tree.leaves(self.init)]
        space = SearchSpace(
            candidates=start[None],
            kinds=np.full(len(start), Coordinate.REAL),
            rates=jnp.zeros_like(start),
            variances=none,
            frozen=np.repeat(np.array(self.pooled, bool), counts),
            guessed=none,
            observations=count_observations(y),
            sharing_count=np.ones(len(start), int),
            concerns=np.zeros((self.width, len(start)), bool),
            links=none,
        )
        return units, space

    def pooled_scales(self, scales: Array) -> Array:
        return scales

    def starts_show_scales(self) -> bool:
        starts = concrete(flat_start(self.init))
        return starts is not None and not np.any((starts != 0) & (abs(starts) < _SMALL))

    def may_move_diffuse_states(self) -> bool:
        return True

    def to_values(self, x: Float[Array, " size"]) -> list[Array]:
        return split_like(x * self.scales, jax.tree.leaves(self.init))

    def boundary(self, x: Float[Array, " size"], values: Sequence[Array]) -> Boundary:
        none = jnp.zeros(len(x), bool)
        return Boundary(fixed=none, flagged=none)

    def to_params(self, values: Sequence[PyTree]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.init), values)

    def to_model(self, values: Sequence[Array], n: int) -> Form:
        p = self.width
        model = self.build(self.to_params(values))
        refuse_unknowns(model, p, self.labels.series)
        aligned = align(placeholders(model, p, self.inputs or {}), n, p, self.labels)
        return self._with_inputs(strip(aligned, p, self.labels.series), n)

    def example(self, n: int) -> Form:
        return example_of(lambda values: self.to_model(values, n), jax.tree.leaves(self.init))

    def fillings(self, values: Sequence[Array]) -> Form:
        return self.build(self.to_params(values))

    def fitted_model(self, given: PyTree, fillings: Form) -> Form:
        return fillings

    def in_time_class(self, y: Tensor) -> tuple[Self, Tensor]:
        return self, y


def flat_start(init: PyTree) -> Array:
    """Return all the numbers of a starting argument as one vector, without derivatives."""
    xp = numpy_unless_traced(init)
    return flattened([xp.asarray(x) for x in jax.tree.leaves(stop_gradient(init))])


def sizes_of_starts(init: PyTree) -> Array:
    """Return the typical size of each number in a starting argument, going by that alone."""
    start = flat_start(init)
    return array_module(start).where(start == 0, 1, abs(start))


def names_of_leaves(init: PyTree) -> tuple[str, ...]:
    """Name each array of a starting argument by its path."""
    paths = [path for path, _ in jax.tree.flatten_with_path(init)[0]]
    return tuple(jax.tree_util.keystr(x, simple=True, separator=".") or "params" for x in paths)


def example_of(function: Callable[[PyTree], Tree], argument: PyTree) -> Tree:
    """Trace a function. Its result keeps its constants, and has 1 for whatever was computed."""
    results = []
    eqx.filter_eval_shape(lambda traced: results.append(with_ones(function(traced))), argument)
    return results[0]
