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

_NUMERIC_TYPES = (jax.Array, np.ndarray, np.generic, int, float)
# The mesh axes over which the inputs of the program that is being traced vary. They follow from
# the types of those inputs, which are part of the key under which JAX keeps the trace.
_program_axes = contextvars.ContextVar("program_axes", default=frozenset[str]())


def _varying_axes(x: object) -> frozenset[str]:
    """Return the mesh axes over which a leaf varies, or none if JAX's types do not say."""
    if not isinstance(x, jax.core.Tracer):
        return frozenset()
    manual_axis_type = getattr(jax.typeof(x), "manual_axis_type", None)
    return getattr(manual_axis_type, "varying", frozenset())


def is_sharded() -> bool:
    """Return whether the program that is being traced varies over the axes of a `shard_map`."""
    return bool(_program_axes.get())


def varying(tree: Tree) -> Tree:
    """Return the tree, with its arrays typed as varying over all of the program's mesh axes."""

    def cast_leaf(x: PyTree) -> PyTree:
        missing_axes = _program_axes.get() - _varying_axes(x)
        if not missing_axes or not isinstance(x, _NUMERIC_TYPES):
            return x
        return lax.pcast(x, tuple(sorted(missing_axes, key=str)), to="varying")

    return jax.tree.map(cast_leaf, tree) if is_sharded() else tree


def in_any_mode(function: Function) -> Function:
    """Prepare a function that JAX traces on its own: a program, or a rule for its derivative.

    The wrapper records the mesh axes over which the arguments vary. It also chooses standard
    promotion, whatever the user's setting, because the Kalman core mixes masks and counts with
    floats.
    """

    @functools.wraps(function)
    def wrapped(*arguments: PyTree, **options: PyTree) -> PyTree:
        leaves = jax.tree.leaves((arguments, options))
        token = _program_axes.set(frozenset().union(*map(_varying_axes, leaves)))
        try:
            with jax.numpy_dtype_promotion("standard"):
                return function(*arguments, **options)
        finally:
            _program_axes.reset(token)

    return cast(Function, wrapped)


def scan(
    step: Step[Carry],
    carry: Carry,
    inputs: PyTree,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """Run `lax.scan`, with a carry that keeps its type inside `shard_map`."""

    def typed(carry: Carry, row: PyTree) -> tuple[Carry, PyTree]:
        carry, output = step(carry, row)
        return varying(carry), output

    step_count = len(jax.tree.leaves(inputs)[0]) if length is None else length
    if step_count > 0:
        return lax.scan(typed, varying(carry), inputs, length, reverse)
    # With `jit` disabled, `lax.scan` refuses a length of 0.
    with jax.disable_jit(False):
        return lax.scan(typed, varying(carry), inputs, length, reverse)


def map_rows(function: Callable[[PyTree], Tree], inputs: PyTree) -> Tree:
    """Apply `function` to each row of the inputs in turn, as `lax.map` does."""
    _, outputs = scan(lambda _, row: (None, function(row)), None, inputs)
    return outputs


def while_loop(
    going: Callable[[Carry], ArrayLike], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Run `lax.while_loop`, with a carry that keeps its type inside `shard_map`."""
    return lax.while_loop(going, lambda carry: varying(step(carry)), varying(carry))


def cond(
    condition: ArrayLike,
    then: Callable[..., Tree],
    otherwise: Callable[..., Tree],
    *operands: PyTree,
) -> Tree:
    """Run `lax.cond`. Inside `shard_map`, `vmap` would mix up its types, so both branches run."""
    if not is_sharded():
        return lax.cond(condition, then, otherwise, *operands)
    select = functools.partial(jnp.where, condition)
    return jax.tree.map(select, then(*operands), otherwise(*operands))


def linear_solve(
    multiply: Callable[[Array], Array],
    b: Array,
    solve: Callable[[Array], Array],
    transposed: Callable[[Array], Array] | None = None,
) -> Array:
    """Return `solve(b)`, which is differentiated implicitly as the x with `multiply(x) = b`.

    This is `lax.custom_linear_solve`. The system is symmetric unless `transposed` is given, which
    solves the transposed one. The traced arrays that the functions close over must be `varying`.
    """

    def hide_constants(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        # Inside `shard_map`, `jit` keeps the arrays that are not traced out of the solve's inputs.
        return jax.jit(function) if is_sharded() else function

    def as_solver(function: Callable[[Array], Array]) -> Callable[[object, Array], Array]:
        hidden = hide_constants(function)
        return lambda _, x: hidden(x)

    return lax.custom_linear_solve(
        hide_constants(multiply),
        varying(b),
        solve=as_solver(solve),
        transpose_solve=None if transposed is None else as_solver(transposed),
        symmetric=transposed is None,
    )
