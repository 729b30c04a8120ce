"""Solve a linear system from products with its matrix, by generalised conjugate residuals.

Each step takes the residual for a new direction, makes the direction's image orthogonal to the
last few images, and moves along it as far as minimises the residual. The matrix need not be
symmetric.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon, matmul, safe_divide
from .._jax.collectives import Membership
from .._jax.control import while_loop
from .._jax.trees import stack

# How many directions are remembered.
_MEMORY = 12
_MAX_STEPS = 600


class _SolverState(NamedTuple):
    """The state between two steps.

    A vector is stacked between its image and its by-product, so that one linear combination
    updates all three.

    Attributes:
        solution: The residual, the solution so far, and the solution's by-product.
        directions: The image, the vector and the by-product of each remembered direction. The
            images are orthonormal.
        steps: The number of steps taken.
    """

    solution: Float[Array, "3 size"]
    directions: Float[Array, "3 memory size"]
    steps: Int[Array, ""]

    @property
    def residual(self) -> Float[Array, " size"]:
        return self.solution[0]


def conjugate_residuals(
    operator: Callable[[Array], tuple[Array, Array]], b: Float[Array, "*shape"], panel: Membership
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Solve A x = b, and return x and B x. Both are NaN if the iteration fails.

    Args:
        operator: Maps v to its image A v and to a by-product B v, both linear in v and of its
            shape. Getting B x from here saves the caller one more product.
        b: The right-hand side.
        panel: The panel over whose members inner products are summed.
    """

    def squared_norm(x: Array) -> Float[Array, ""]:
        return panel.total(jnp.sum(x**2))

    def step(state: _SolverState) -> _SolverState:
        residual = state.residual
        image, by_product = (x.reshape(-1) for x in operator(residual.reshape(b.shape)))
        direction = stack([image, residual, by_product])

        overlaps = panel.total(matmul(state.directions[0], image))
        direction -= matmul(overlaps[None, None], state.directions)[:, 0]
        direction = safe_divide(direction, jnp.sqrt(squared_norm(direction[0])))

        length = panel.total(jnp.sum(direction[0] * residual))
        # The residual loses the image of what the solution gains.
        signs = jnp.asarray([-1, 1, 1], b.dtype)[:, None]
        return _SolverState(
            solution=state.solution + length * direction * signs,
            directions=state.directions.at[:, state.steps % _MEMORY].set(direction),
            steps=state.steps + 1,
        )

    def is_unsolved(state: _SolverState) -> Bool[Array, ""]:
        return squared_norm(state.residual) > epsilon(b) ** 1.2 * squared_norm(b)

    directions = jnp.zeros((3, _MEMORY, b.size), b.dtype)
    # At x = 0 the residual is b.
    solution = directions[:, 0].at[0].set(b.reshape(-1))
    first = _SolverState(solution=solution, directions=directions, steps=jnp.int32(0))
    last = while_loop(lambda state: is_unsolved(state) & (state.steps < _MAX_STEPS), step, first)

    failed = is_unsolved(last) | jnp.isnan(squared_norm(last.residual))
    x, by_product = jnp.where(failed, jnp.nan, last.solution[1:]).reshape(2, *b.shape)
    return x, by_product
