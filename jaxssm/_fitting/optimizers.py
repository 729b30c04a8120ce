"""Any optax optimiser, in place of BFGS."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._base.linalg import epsilon
from .._base.trees import Tensor
from .._families.family import Cells
from .._nongaussian.laplace import Evaluation
from . import bfgs
from .bfgs import Point, Search, select
from .descent import Progress


class Optimizer(Protocol):
    """An optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def with_optax(
    function: Callable[[Array, Cells | None], tuple[Array, Evaluation]],
    starts: Array,
    blank: Evaluation,
    size: Array,
    chosen: Optimizer,
    max_steps: Tensor,
) -> Progress:
    """Any optax optimiser, stopped when the gradient is as small as at a BFGS optimum."""
    import optax

    optimizer, eps = optax.with_extra_args_support(chosen), epsilon(starts)
    zero = jnp.zeros((), jnp.int32)

    def step(carry: tuple[Search, PyTree, Array]) -> tuple[Search, PyTree, Array]:
        search, state, excess = carry
        x, mode = search.trial, search.point.extra.mode
        (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x, mode)
        finite, first = jnp.isfinite(value) & jnp.isfinite(gradient).all(), search.trials < 0
        updates, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=lambda x: function(x, mode)[0]
        )
        flat = jnp.sum(gradient**2) / size <= eps**0.6
        outcome = jnp.select(
            [~finite & first, ~finite, flat], [bfgs.FAILED, bfgs.STALLED, bfgs.CONVERGED]
        )
        search = search._replace(
            trial=x + updates,
            point=select(finite | first, Point(x, value, gradient, extra), search.point),
            trials=zero,
            steps=search.steps + ~first,
            outcome=outcome.astype(jnp.int32),
        )
        return search, state, jnp.where(first, extra.excess, excess)

    def run(x: Array) -> tuple[Search, Array]:
        search, _, excess = lax.while_loop(
            lambda c: (c[0].outcome == bfgs.RUNNING) & (c[0].steps < max_steps),
            step,
            (bfgs.begin(x, jnp.zeros((len(x),) * 2, x.dtype), blank), optimizer.init(x), zero),
        )
        return search, excess

    searches, excess = lax.map(run, starts)
    winner = jnp.argmin(jnp.nan_to_num(searches.point.value, nan=jnp.inf))
    best = jax.tree.map(lambda x: x[winner], searches)
    return Progress(zero, best, best, excess[winner], jnp.sum(searches.steps, dtype=jnp.int32))
