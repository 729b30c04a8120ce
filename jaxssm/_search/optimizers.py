"""Any optax optimiser, in place of BFGS."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._families.family import Cells
from .._nongaussian.laplace import Evaluation
from . import bfgs
from .bfgs import Point, Search, select
from .descent import Descend


class Optimizer(Protocol):
    """An optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def with_optax(
    function: Callable[[Array, Cells | None], tuple[Array, Evaluation]],
    size: Array,
    chosen: Optimizer,
) -> Descend:
    """Descents by an optax optimiser, until the gradient is as small as at a BFGS optimum."""
    import optax

    optimizer = optax.with_extra_args_support(chosen)

    def descend(
        search: Search, going: Callable[[Search], Array], tolerance: Callable[[Search], Array]
    ) -> Search:
        def step(carry: tuple[Search, PyTree]) -> tuple[Search, PyTree]:
            search, state = carry
            x, mode = search.trial, search.point.extra.mode
            (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x, mode)
            finite, first = jnp.isfinite(value) & jnp.isfinite(gradient).all(), search.trials < 0
            updates, state = optimizer.update(
                gradient,
                state,
                x,
                value=value,
                grad=gradient,
                value_fn=lambda x: function(x, mode)[0],
            )
            flat = jnp.sum(gradient**2) / size <= tolerance(search)
            outcome = jnp.select(
                [~finite & first, ~finite, flat], [bfgs.FAILED, bfgs.STALLED, bfgs.CONVERGED]
            )
            search = search._replace(
                trial=x + updates,
                point=select(finite | first, Point(x, value, gradient, extra), search.point),
                trials=jnp.zeros_like(search.trials),
                steps=search.steps + ~first,
                outcome=outcome.astype(jnp.int32),
            )
            return search, state

        return lax.while_loop(lambda c: going(c[0]), step, (search, optimizer.init(search.trial)))[
            0
        ]

    return descend
