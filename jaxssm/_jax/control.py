"""JAX's control flow, made to work in all of JAX's modes.

Inside `shard_map` an array's type says over which mesh axes it varies, and a loop's carry
must keep its type. Here all carries vary over the axes that any input of the program does.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .trees import Tree

Carry = TypeVar("Carry")
Step = Callable[[Carry, PyTree], tuple[Carry, PyTree]]
Function = TypeVar("Function", bound=Callable[..., PyTree])

_NUMBERS = jax.Array, np.ndarray, np.generic, int, float
_axes = contextvars.ContextVar("axes", default=frozenset[str]())


def _own_axes(x: object) -> frozenset[str]:
    if not isinstance(x, jax.core.Tracer):
        return frozenset()
    return jax.typeof(x).manual_axis_type.varying


def is_sharded() -> bool:
    """Whether the program that is being traced varies over the axes of a `shard_map`."""
    return bool(_axes.get())


def varying(tree: Tree) -> Tree:
    """The arrays, typed as varying over the program's axes."""

    def cast_one(x: PyTree) -> PyTree:
        lacking = tuple(sorted(_axes.get() - _own_axes(x), key=str))
        return lax.pcast(x, lacking, to="varying") if lacking and isinstance(x, _NUMBERS) else x

    return jax.tree.map(cast_one, tree) if is_sharded() else tree


def in_any_mode(function: Function) -> Function:
    """For a function that JAX traces on its own: a program, or a rule for its derivative.

    The engine mixes masks and counts with floats, so it is traced under standard promotion.
    """

    @functools.wraps(function)
    def wrapped(*arguments: PyTree, **options: PyTree) -> PyTree:
        token = _axes.set(frozenset().union(*map(_own_axes, jax.tree.leaves((arguments, options)))))
        try:
            with jax.numpy_dtype_promotion("standard"):
                return function(*arguments, **options)
        finally:
            _axes.reset(token)

    return cast(Function, wrapped)


def scan(
    step: Step[Carry],
    carry: Carry,
    inputs: PyTree,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan`, which with `jit` disabled could not take a length of 0."""

    def typed(carry: Carry, now: PyTree) -> tuple[Carry, PyTree]:
        carry, output = step(carry, now)
        return varying(carry), output

    empty = (len(jax.tree.leaves(inputs)[0]) if length is None else length) == 0
    if not empty:
        return lax.scan(typed, varying(carry), inputs, length, reverse)
    with jax.disable_jit(False):
        return lax.scan(typed, varying(carry), inputs, length, reverse)


def map_rows(function: Callable[[PyTree], Tree], inputs: PyTree) -> Tree:
    """`lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, inputs)[1]


def while_loop(
    going: Callable[[Carry], ArrayLike], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`."""
    return lax.while_loop(going, lambda carry: varying(step(carry)), varying(carry))


def cond(
    condition: ArrayLike,
    then: Callable[..., Tree],
    otherwise: Callable[..., Tree],
    *operands: PyTree,
) -> Tree:
    """`lax.cond`. Inside `shard_map`, `vmap` would mix up its types, so both branches run."""
    if not is_sharded():
        return lax.cond(condition, then, otherwise, *operands)
    return jax.tree.map(
        functools.partial(jnp.where, condition), then(*operands), otherwise(*operands)
    )


def linear_solve(
    multiply: Callable[[Array], Array],
    b: Array,
    solve: Callable[[Array], Array],
    transposed: Callable[[Array], Array] | None = None,
) -> Array:
    """`lax.custom_linear_solve`, symmetric unless `transposed` is given.

    The traced arrays that the functions close over must be `varying`. `jit` hides the others.
    """
    seal = jax.jit if is_sharded() else lambda function: function
    return lax.custom_linear_solve(
        seal(multiply),
        varying(b),
        lambda _, x: seal(solve)(x),
        transposed and (lambda _, x: seal(transposed)(x)),
        symmetric=transposed is None,
    )
