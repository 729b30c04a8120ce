"""Resolve a bound model and run a function of it, as one specialised program."""

from collections.abc import Callable

from jaxtyping import PyTree

from .._jax.programs import program
from .._jax.trees import Tensor, Tree
from .assembly import Layout, resolve
from .binding import Bound
from .forms import Form


@program
def _specialised(
    function: Callable[..., Tree], model: Form, y: Tensor, arguments: tuple[PyTree, ...]
) -> tuple[Tree, Layout]:
    resolved = resolve(model, y)
    return function(resolved, *arguments), resolved.layout


def specialised(
    function: Callable[..., Tree], bound: Bound, *arguments: PyTree
) -> tuple[Tree, Layout]:
    """`function(resolved, *arguments)`, and the layout of the states."""
    return _specialised(function, bound.model, bound.y, arguments)
