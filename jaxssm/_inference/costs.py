"""Estimate how long one pass of the filter and smoother takes, without tracing the model.

The constants were measured on one CPU core. Only their rough size matters, since they are compared
with the seconds that compiling takes.
"""

import functools

import jax
import numpy as np

from .._base.flattening import shapes_of
from .._components.component import Component
from .._components.matrices import HoldsMatrices, matrix_sizes
from .._jax.control import in_any_mode
from .._jax.trees import Tree
from .._model.forms import Form
from .._model.leaves import owners
from .._model.lengths import length_class
from .._unknowns.part import Part

# What a call of the compiled programs from the host costs, however little they compute.
DISPATCH_SECONDS = 1e-3
# So many times slower is a program that was not optimised.
UNOPTIMISED_SLOWDOWN = 10
# A general program that is quicker than this is quick enough without being optimised.
_BRIEF_GENERAL_SECONDS = 0.012


def specialised_seconds(n: int, p: int, step_size: float) -> float:
    """Estimate one pass of a specialised program that updates so many numbers an observation."""
    return n * p * (1e-7 + 1e-8 * step_size)


def general_seconds(n: int, p: int, width: int) -> float:
    """Estimate one pass of a general program. A padded time point costs half a real one."""
    operations = width**3 + 12 * p * (width + p) ** 2
    return DISPATCH_SECONDS + 1e-9 * operations * (n + length_class(n) / 2)


def is_worth_optimising(passes: float, n: int, p: int, width: int) -> bool:
    """Return whether a general program should be optimised. All lengths of a class agree on it."""
    return passes * general_seconds(length_class(n), p, width) > _BRIEF_GENERAL_SECONDS


def count_states(model: Form, p: int) -> int:
    """Count the states of a bound model. All series are taken to have as many as the first."""
    return sum(_states_of(owner.part, len(owner.series)) for owner in owners(model, p))


def _states_of(part: Part, width: int) -> int:
    if not isinstance(part, Component):
        return matrix_sizes(part)["m"] if isinstance(part, HoldsMatrices) else 0
    leaves, tree = jax.tree.flatten(part)
    return _states_of_component(tree, shapes_of(leaves), width)


@functools.lru_cache(maxsize=256)
@in_any_mode
def _states_of_component(
    tree: jax.tree_util.PyTreeDef, shapes: tuple[object, ...], width: int
) -> int:
    component = jax.tree.unflatten(tree, zeros_for_shapes(shapes))
    return component._state_set_count(width) * component._state_count(width)


def zeros_for_shapes(tree: Tree) -> Tree:
    """Put NumPy zeros in place of each `jax.ShapeDtypeStruct`."""
    return jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype) if isinstance(x, jax.ShapeDtypeStruct) else x, tree
    )
