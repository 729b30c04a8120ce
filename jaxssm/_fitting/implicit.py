"""Derivatives of an optimum, by the implicit function theorem.

The gradient g in the coordinates x is 0 there, so H dx = -dg. That holds on a bound too: a bound
is a fold of its map, at which x is an ordinary minimum and stays where it is.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.linalg import gram, matmul, symmetric
from .._jax.control import in_any_mode, linear_solve, map_rows, varying
from .._jax.kernel import fused_jvp
from .objective import Objective, Task, method_of
from .optimum import Optimum
from .uncertainty import principal_axes


class _Moving(NamedTuple):
    """The fields of an `Optimum` that have derivatives."""

    x: Float[Array, " size"]
    values: PyTree
    loglik: Float[Array, ""]


def with_implicit_gradient(task: Task, optimum: Optimum) -> Optimum:
    """The optimum of the `stop_gradient` task, made to follow the arrays of the task itself."""
    return optimum._replace(**_follow(task, optimum=optimum)._asdict())


@eqx.filter_custom_jvp
def _follow(task: Task, *, optimum: Optimum) -> _Moving:
    return _Moving(optimum.x, optimum.values, optimum.loglik)


@_follow.def_jvp
@in_any_mode
def _follow_jvp(
    primals: tuple[Task], tangents: tuple[Task], *, optimum: Optimum
) -> tuple[_Moving, _Moving]:
    (task,), found = primals, _follow(*primals, optimum=optimum)
    objective = Objective(task)
    method, guesses, x = method_of(objective), objective.guesses, found.x

    def value(x: Array, moving: Task) -> Array:
        return Objective(eqx.combine(moving, task), guesses)(x, None, method)[0]

    def results(x: Array, task: Task) -> tuple[PyTree, Array]:
        own = Objective(task, guesses)
        at = own(x, None, method)[1]
        return own.values(x), at.value if task.method.marginal else at.value - at.correction

    step = jnp.zeros_like(x)
    if len(x):
        # One pass for each coordinate gives its row of H, and of the mixed derivatives.
        moving = jax.tree.map(lambda a, b: None if b is None else a, task, *tangents)
        row = functools.partial(fused_jvp, lambda x: jax.grad(value, (0, 1))(x, moving), x)
        H, mixed = map_rows(row, jnp.eye(len(x), dtype=x.dtype))
        pairs = zip(jax.tree.leaves(mixed), jax.tree.leaves(tangents), strict=True)
        pulls = (matmul(rows.reshape(len(x), -1), each.reshape(-1)) for rows, each in pairs)
        step = -_solve(symmetric(H), sum(pulls, step).astype(x.dtype))
    change = _Moving(step, *eqx.filter_jvp(results, (x, task), (step, *tangents))[1])
    valid = jnp.where(optimum.status == 0, 1, jnp.nan).astype(x.dtype)
    return found, jax.tree.map(lambda each: valid * each, change)


def _solve(H: Float[Array, "size size"], b: Float[Array, " size"]) -> Float[Array, " size"]:
    """The x with H x = b, with no move along the directions that the data do not identify."""
    axes = principal_axes(lax.stop_gradient(H), jnp.zeros(len(b), bool))
    inverse = gram(axes.scale[:, None] * axes.directions * axes.errors[None])
    H, inverse = varying((H, inverse))
    return linear_solve(lambda v: matmul(H, v), b, lambda v: matmul(inverse, v))
