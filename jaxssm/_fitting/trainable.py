"""`Trainable`."""

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.labels import Labels
from .._inputs.arrays import to_leaf
from .._inputs.kinds import Series
from .._jax.programs import jit
from .._jax.trees import is_traced
from .._model.alignment import for_these_series
from .._model.binding import bind, strip
from .._model.forms import Form
from .._model.leaves import substitute
from .._model.models import AnyModel
from .._model.parameters.factoring import with_signs
from .._model.parameters.plans import find_parameters
from .._model.parameters.transforms import build_maps
from .arguments import make_task
from .objective import Guesses, Objective, Task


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
    _traced: PyTree = eqx.field(repr=False)
    _known: Labels = eqx.field(static=True, repr=False)

    def __init__(self, model: AnyModel, y: Series) -> None:
        bound = bind(model, y, unknowns=True)
        task, names = make_task(model, bound, None, None, (0, None, True, "observed", False))
        series = bound.labels.series
        guesses, coordinates = _beginning(task)
        self.coordinates = dict(zip(names or (), coordinates, strict=True))
        # What is known is static, and what is traced is held by its bits. So no optimiser moves it.
        leaves, tree = jax.tree.flatten((for_these_series(model, bound.p, series), guesses))
        self._traced = [_bits(x) if is_traced(x) else None for x in leaves]
        frame, known = jax.tree.unflatten(tree, [0] * len(leaves)), tuple(map(_known, leaves))
        self._known = Labels(frame=frame, leaves=known, p=bound.p, series=series, names=names)

    def _thawed(self) -> tuple[AnyModel, Guesses]:
        pairs = zip(self._known["leaves"], self._traced, strict=True)
        thawed = [_leaf(x, bits) for x, bits in pairs]
        return jax.tree.unflatten(jax.tree.structure(self._known["frame"]), thawed)

    def _evaluated(self) -> tuple[AnyModel, list[Array], PyTree]:
        (model, guesses), known = self._thawed(), self._known
        coordinates = [self.coordinates[name] for name in known["names"]]
        bare = strip(model, known["p"], known["series"])
        return model, *_constrained(bare, known["p"], guesses, coordinates)

    @property
    def params(self) -> dict[str, Array]:
        """The parameters on their natural scale, named as in `Fit.params`."""
        return dict(zip(self._known["names"], self._evaluated()[1], strict=True))

    @property
    def model(self) -> AnyModel:
        """The model with those in place, ready for any verb."""
        model, _, fillings = self._evaluated()
        return substitute(model, fillings)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))


def _known(x: PyTree) -> PyTree:
    """A leaf that can be static. A traced one gives way to its dtype, and a weak one stays weak."""
    if not isinstance(x, jax.Array):
        return x
    return x.dtype if is_traced(x) else x.item() if x.weak_type and not x.ndim else np.asarray(x)


def _leaf(known: PyTree, bits: Array | None) -> PyTree:
    """The inverse of `_known` and `_bits`."""
    if bits is not None:
        return lax.bitcast_convert_type(bits, known)
    return to_leaf(known, "") if type(known) is float else known


@jit
def _beginning(task: Task) -> tuple[Guesses, list[Array]]:
    objective = Objective(task)
    maps, starts = objective.maps
    return objective.guesses, [m.coordinates(x) for m, x in zip(maps, starts, strict=True)]


@jit
def _constrained(
    model: Form, p: int, guesses: Guesses, coordinates: list[Array]
) -> tuple[list[Array], PyTree]:
    """The parameters, and what replaces each unknown."""
    found = find_parameters(model, p)
    maps = build_maps(found, guesses).maps
    values = [m.value(x) for m, x in zip(maps, coordinates, strict=True)]
    values = with_signs(values, model, found, p)
    return values, found.fillings(values)
