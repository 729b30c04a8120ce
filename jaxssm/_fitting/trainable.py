"""`Trainable`."""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.flattening import flattened
from .._base.labels import Labels, StaticRecord
from .._inference.approximations import Method, approximation_for
from .._inputs.arrays import to_leaf
from .._inputs.kinds import Names, Series
from .._jax.programs import run_specialised
from .._jax.trees import is_traced
from .._model.alignment import with_series_names
from .._model.binding import bind, strip
from .._model.from_unknowns import FromUnknowns, Scales
from .._model.leaves import substitute
from .._model.models import AnyModel
from .._model.parameters.starts import Guesses, map_and_start
from .._model.parameters.table import find_parameters
from .arguments import make_objective
from .evaluators import describe_parameters
from .objective import Objective, ParameterValues


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrozenModel(StaticRecord):
    """A model and the typical sizes of its parameters, kept where no optimiser can move them.

    Attributes:
        frame: The pair of those, with 0 for each leaf.
        leaves: The leaves. One that was traced is here only by its dtype.
        p: The number of series.
        series: Their names.
        names: The names of the parameters.
    """

    frame: PyTree
    leaves: tuple[object, ...]
    p: int
    series: Names
    names: tuple[str, ...]


class Trainable(eqx.Module):
    """A model with unknowns, as a module to train with your own optimiser.

    Its only floating-point leaves are `coordinates`. They are unconstrained, of order 1 whatever
    the units of y, and begin at the default starts. The model's other arrays are frozen.

    Args:
        model: A model with unknowns.
        y: Data from which to take the starts and the typical size of each parameter.

    Attributes:
        coordinates: A vector for each parameter, by name.
    """

    coordinates: dict[str, Float[Array, " _"]]
    # A frozen array that is traced cannot be static, so it is held by its bits, as integers.
    _traced: list[Array | None] = eqx.field(repr=False)
    _known: FrozenModel = eqx.field(static=True, repr=False)

    def __init__(self, model: AnyModel, y: Series) -> None:
        bound = bind(model, y, unknowns=True)
        objective = make_objective(model, bound, Method(approximation_for(model)))
        names = objective.unknowns.names
        guesses, coordinates = run_specialised(_default_start, objective, optimise=False)
        self.coordinates = dict(zip(names, coordinates, strict=True))

        series = bound.labels.series
        leaves, tree = jax.tree.flatten((with_series_names(model, bound.p, series), guesses))
        self._traced = [_bits(leaf) if is_traced(leaf) else None for leaf in leaves]
        self._known = FrozenModel(
            frame=jax.tree.unflatten(tree, [0] * len(leaves)),
            leaves=tuple(map(_as_static, leaves)),
            p=bound.p,
            series=series,
            names=names,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 2 pickled the frozen model as `Labels`, which leaves out what is None.
        known = state["_known"]
        if isinstance(known, Labels):
            fields: dict[str, Any] = {"series": None, **known.entries}
            known = FrozenModel(**fields)
        for name, value in {**state, "_known": known}.items():
            object.__setattr__(self, name, value)

    def _evaluate(self) -> tuple[AnyModel, ParameterValues]:
        """Return the model with its unknowns, and their values at the coordinates."""
        frozen = self._known
        leaves = map(_from_static, frozen.leaves, self._traced)
        model, guesses = jax.tree.unflatten(jax.tree.structure(frozen.frame), leaves)
        # Only the maps apply. Nothing follows a Box-Cox power, or the slope beside an intercept.
        unknowns = FromUnknowns(
            width=frozen.p,
            names=frozen.names,
            pooled=(False,) * len(frozen.names),
            inputs=None,
            scales=Scales(guesses),
            template=strip(model, frozen.p, frozen.series),
            init=[None] * len(frozen.names),
        )
        coordinates = [self.coordinates[name] for name in frozen.names]
        return model, run_specialised(_describe, unknowns, coordinates, optimise=False)

    @property
    def params(self) -> dict[str, Array]:
        """The parameters on their natural scale, named as in `Fit.params`."""
        _, parameters = self._evaluate()
        return dict(zip(self._known.names, parameters.values, strict=True))

    @property
    def model(self) -> AnyModel:
        """The model with those in place, ready for any verb."""
        model, parameters = self._evaluate()
        return substitute(model, parameters.fillings)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _as_static(leaf: PyTree) -> PyTree:
    """Return a leaf in a form that can be static. A weakly typed number stays weak."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if is_traced(leaf):
        return leaf.dtype
    return leaf.item() if leaf.weak_type and not leaf.ndim else np.asarray(leaf)


def _from_static(static: PyTree, bits: Array | None) -> PyTree:
    """Undo `_as_static` and `_bits`."""
    if bits is not None:
        return lax.bitcast_convert_type(bits, static)
    return to_leaf(static, "") if type(static) is float else static


def _default_start(objective: Objective) -> tuple[Guesses, list[Array]]:
    """Return the guesses for a model's parameters, and the coordinates of each one's start."""
    unknowns = cast(FromUnknowns, objective.unknowns)
    scales, _ = unknowns.calibrate(objective.data)
    parameters = find_parameters(unknowns.template, unknowns.width).parameters
    pairs = map(map_and_start, parameters, scales.guesses)
    return scales.guesses, [own_map.coordinates(start) for own_map, start in pairs]


def _describe(unknowns: FromUnknowns, coordinates: list[Array]) -> ParameterValues:
    return describe_parameters(unknowns, jnp.asarray(flattened(coordinates)))
