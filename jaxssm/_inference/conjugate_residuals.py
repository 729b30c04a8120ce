"""A linear solver that needs only products with the matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.linalg import epsilon, matmul, safe_divide
from .._jax.collectives import Membership
from .._jax.control import while_loop
from .._jax.trees import stack

Pair: TypeAlias = Float[Array, "2 n p"]
# How many directions the linear solver remembers, and how many it tries at most.
_MEMORY, _MOST_STEPS = 12, 600


class _Krylov(NamedTuple):
    """Each row holds a direction's image, the direction, and its by-product. The images are
    orthonormal. `found` is the same for the solution so far, with the residual for its image."""

    found: Float[Array, "3 size"]
    rows: Float[Array, "3 memory size"]
    done: Array


def conjugate_residuals(
    operator: Callable[[Pair], tuple[Pair, Pair]], b: Pair, panel: Membership
) -> tuple[Pair, Pair]:
    """The x whose image is b, and its by-product, by conjugate residuals. NaN if that fails."""

    def squares(x: Array) -> Array:
        return panel.total(jnp.sum(x**2))

    def step(old: _Krylov) -> _Krylov:
        residual = old.found[0]
        image, other = (x.reshape(-1) for x in operator(residual.reshape(b.shape)))
        row = stack([image, residual, other])
        row -= matmul(panel.total(matmul(old.rows[0], image))[None, None], old.rows)[:, 0]
        row = safe_divide(row, jnp.sqrt(squares(row[0])))
        length = panel.total(jnp.sum(row[0] * residual))
        found = old.found + length * row * jnp.asarray([-1, 1, 1], b.dtype)[:, None]
        return _Krylov(found, old.rows.at[:, old.done % _MEMORY].set(row), old.done + 1)

    def is_open(state: _Krylov) -> Array:
        return squares(state.found[0]) > epsilon(b) ** 1.2 * squares(b)

    rows = jnp.zeros((3, _MEMORY, b.size), b.dtype)
    first = _Krylov(rows[:, 0].at[0].set(b.reshape(-1)), rows, jnp.int32(0))
    last = while_loop(lambda x: is_open(x) & (x.done < _MOST_STEPS), step, first)
    failed = is_open(last) | jnp.isnan(squares(last.found[0]))
    found, other = jnp.where(failed, jnp.nan, last.found[1:]).reshape(2, *b.shape)
    return found, other
