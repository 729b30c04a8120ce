"""Resolve a bound model and run a function of it, as one specialised program."""

from collections.abc import Callable

from jaxtyping import PyTree

from .._jax.programs import jit
from .._jax.trees import Tensor, Tree
from .assembly import Layout, assemble
from .binding import BoundModel
from .forms import Form


@jit
def _specialised(
    function: Callable[..., Tree], model: Form, y: Tensor, arguments: tuple[PyTree, ...]
) -> tuple[Tree, Layout]:
    assembled = assemble(model, y)
    return function(assembled, *arguments), assembled.layout


def specialised(
    function: Callable[..., Tree], bound: BoundModel, *arguments: PyTree
) -> tuple[Tree, Layout]:
    """`function(resolved, *arguments)`, and the layout of the states."""
    return _specialised(function, bound.model, bound.y, arguments)
