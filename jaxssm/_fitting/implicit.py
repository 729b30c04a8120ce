"""Derivatives of an optimum, by the implicit function theorem.

The gradient g in the coordinates x is 0 there, so H dx = -dg for the Hessian H. That holds on a
bound too: a bound is a fold of its map, at which x is an ordinary minimum and stays where it is.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import gram, matmul, symmetric
from .._inference.engines import Engine
from .._jax.control import in_any_mode, linear_solve, map_rows, varying
from .._jax.kernel import fused_jvp
from .curvature import principal_axes
from .objective import Objective
from .optimum import Optimum


class _Differentiable(NamedTuple):
    """The fields of an `Optimum` that have derivatives."""

    x: Float[Array, " size"]
    values: list[Array]
    loglik: Float[Array, ""]


def with_implicit_gradient(objective: Objective, engine: Engine, optimum: Optimum) -> Optimum:
    """Attach derivatives in the objective's arrays to an optimum that was found without them."""
    return optimum._replace(**_at_optimum(objective, engine=engine, optimum=optimum)._asdict())


@eqx.filter_custom_jvp
def _at_optimum(objective: Objective, *, engine: Engine, optimum: Optimum) -> _Differentiable:
    return _Differentiable(optimum.x, optimum.values, optimum.loglik)


@_at_optimum.def_jvp
@in_any_mode
def _at_optimum_jvp(
    primals: tuple[Objective], tangents: tuple[Objective], *, engine: Engine, optimum: Optimum
) -> tuple[_Differentiable, _Differentiable]:
    (objective,) = primals
    (tangent,) = tangents
    at = _at_optimum(objective, engine=engine, optimum=optimum)
    method = objective.search_method(optimum.calibration)

    def value(x: Array, moving: Objective) -> Array:
        return eqx.combine(moving, objective).value(x, engine, method)[0]

    def results(x: Array, objective: Objective) -> tuple[list[Array], Array]:
        _, evaluation = objective.value(x, engine, method)
        return objective.unknowns.to_values(x), objective.reported_loglik(evaluation)

    dx = jnp.zeros_like(at.x)
    if len(dx):
        # One pass for each coordinate gives its row of H, and of the mixed derivatives.
        moving = jax.tree.map(lambda a, b: None if b is None else a, objective, tangent)
        row = functools.partial(fused_jvp, lambda x: jax.grad(value, (0, 1))(x, moving), at.x)
        H, mixed = map_rows(row, jnp.eye(len(dx), dtype=dx.dtype))
        pairs = zip(jax.tree.leaves(mixed), jax.tree.leaves(tangent), strict=True)
        terms = (matmul(rows.reshape(len(dx), -1), each.reshape(-1)) for rows, each in pairs)
        dg = sum(terms, dx).astype(dx.dtype)
        dx = -_solve(symmetric(H), dg)

    _, (d_values, d_loglik) = eqx.filter_jvp(results, (at.x, objective), (dx, tangent))
    one_or_nan = jnp.where(optimum.status == 0, 1, jnp.nan).astype(dx.dtype)
    return at, jax.tree.map(lambda d: one_or_nan * d, _Differentiable(dx, d_values, d_loglik))


def _solve(H: Float[Array, "size size"], b: Float[Array, " size"]) -> Float[Array, " size"]:
    """Solve H x = b, with no move along the directions that the data do not identify."""
    axes = principal_axes(lax.stop_gradient(H), jnp.zeros(len(b), bool))
    inverse = gram(axes.scale[:, None] * axes.directions * axes.errors[None])
    H, inverse = varying((H, inverse))
    return linear_solve(lambda v: matmul(H, v), b, lambda v: matmul(inverse, v))
