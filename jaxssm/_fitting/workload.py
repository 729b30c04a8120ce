"""How large a fit is, found without tracing it."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from .._components.component import Component
from .._components.matrices import HoldsMatrices, sizes
from .._inference.engines import by_members
from .._inference.evaluation import Method, passes
from .._inference.padding import width_for
from .._jax.executables import is_array
from .._model.assembly import observations_of
from .._model.binding import BoundModel
from .._model.forms import is_propagated
from .._model.leaves import owners
from .._unknowns.part import Part

# What the integrals of one observation take in an evaluation by propagation: of a smooth family,
# and of any other.
_SMOOTH, _ROUGH = 4e-6, 3e-5


class Workload(NamedTuple):
    """The size of a fit.

    Attributes:
        seconds: Roughly what one specialised evaluation takes.
        classed: Whether the general route could serve it.
    """

    seconds: float
    classed: bool


@functools.lru_cache(maxsize=256)
def _count(tree: jax.tree_util.PyTreeDef, shapes: tuple[object, ...], width: int) -> int:
    leaves = [
        np.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x for x in shapes
    ]
    part = jax.tree.unflatten(tree, leaves)
    return part._copies(width) * part._state_count(width)


def _states(part: Part, width: int) -> int:
    if not isinstance(part, Component):
        return sizes(part)["m"] if isinstance(part, HoldsMatrices) else 0
    leaves, tree = jax.tree.flatten(part)
    return _count(
        tree,
        tuple(jax.ShapeDtypeStruct(x.shape, np.float32) if is_array(x) else x for x in leaves),
        width,
    )


def workload(bound: BoundModel, method: Method, gapless: bool | None) -> Workload:
    """That of a model, or of one like those that a function builds."""
    model, n, p = bound.model, len(bound.y), bound.p
    m = sum(_states(x.part, len(x.series)) for x in owners(model, p, bound.labels.series))
    members = by_members(model, p, method)
    each = m / p if members else m**0.5 if gapless else m
    seconds = n * p * (1e-7 + 1e-8 * each**2) * passes(model, method)
    if is_propagated(model):
        seconds += n * p * (_SMOOTH if observations_of(model, p).smooth else _ROUGH)
    return Workload(seconds, not members and width_for(n, p, m) > 0)
