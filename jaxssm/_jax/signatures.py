"""Split the arguments of a call into the arrays that a program takes, and the static rest."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .control import in_any_mode

_ARRAY_TYPES = (np.ndarray, np.generic, jax.ShapeDtypeStruct, jax.Array)


def is_array(x: object) -> bool:
    """Return whether a leaf is an array or stands for one, and so is an argument of a program."""
    return isinstance(x, _ARRAY_TYPES)


def outline(leaves: Sequence[PyTree]) -> tuple[object, ...]:
    """Return what a program depends on: the type of each array, and the value of other leaves."""
    return tuple(
        (x.shape, x.dtype, getattr(x, "weak_type", False)) if is_array(x) else (type(x), x)
        for x in leaves
    )


def arrays_among(leaves: Iterable[PyTree]) -> list[PyTree]:
    """Return the leaves that are arrays."""
    return list(filter(is_array, leaves))


class Slot:
    """The class itself marks the place of an array among the leaves of a `Skeleton`."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its arrays. It has no leaves of its own, so `jit` can return it."""

    leaves: tuple[object, ...]
    structure: jax.tree_util.PyTreeDef

    def fill(self, arrays: Iterable[object]) -> PyTree:
        """Return the pytree, with these arrays in its slots."""
        remaining = iter(arrays)
        leaves = [next(remaining) if x is Slot else x for x in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def skeleton_of(leaves: Sequence[object], structure: jax.tree_util.PyTreeDef) -> Skeleton:
    """Return the skeleton of a flattened pytree."""
    return Skeleton(tuple(Slot if is_array(x) else x for x in leaves), structure)


def on_arrays(
    function: Callable[..., PyTree], arguments: Skeleton
) -> Callable[[list[Array]], tuple[list[Array], Skeleton]]:
    """Return `function` in a form that `jax.jit` accepts.

    It takes the arrays of the arguments, and returns the arrays of the result and its skeleton.
    """

    @in_any_mode
    def flat_function(arrays: list[Array]) -> tuple[list[Array], Skeleton]:
        leaves, structure = jax.tree.flatten(function(*arguments.fill(arrays)))
        return arrays_among(leaves), skeleton_of(leaves, structure)

    # JAX names the program by these, in its logs and profiles.
    flat_function.__name__ = function.__name__
    flat_function.__qualname__ = function.__name__
    return flat_function
