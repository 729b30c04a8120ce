"""Any optax optimiser, in place of BFGS."""

import functools
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._families.quadrature import Cells
from ..._inference.evaluation import Evaluation
from ..._inputs.arrays import default_float
from ..._jax.control import in_any_mode
from ..._jax.loops import repeat
from ..._jax.trees import module_of
from . import bfgs
from .bfgs import Point, Search, select
from .descent import Descend


class Optimizer(Protocol):
    """An optax optimiser."""

    def __hash__(self) -> int: ...

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def _update(
    optimizer: Optimizer, function: Callable[[Array], Array], at: Point, state: PyTree
) -> tuple[Array, PyTree]:
    """One step, with all the extra arguments that optax's optimisers may ask for."""
    import optax

    update = optax.with_extra_args_support(optimizer).update
    extras = {"value": at.value, "grad": at.gradient, "value_fn": function}
    try:
        return update(at.gradient, state, at.x, **extras)
    except ValueError as error:
        # Some need the objective under this name, and line searches refuse it.
        if "obj_fn" not in str(error):
            raise
    return update(at.gradient, state, at.x, **extras, obj_fn=function)


def check_optimizer(optimizer: Optimizer) -> None:
    """Refuse anything that cannot take a step on a vector, given an objective and its gradient."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), not {optimizer!r}.")
    _try_a_step(optimizer)


@functools.lru_cache(maxsize=32)
def _try_a_step(optimizer: Optimizer) -> None:
    """Trace one step. That takes longer than a warm fit, so an optimiser is tried only once."""

    def step(x: Array) -> Array:
        at = Point(x, jnp.sum(x**2), 2 * x, None)
        return x + _update(optimizer, lambda x: jnp.sum(x**2), at, optimizer.init(x))[0]

    try:
        jax.eval_shape(in_any_mode(step), np.ones(2, default_float()))
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        name = getattr(optimizer.init, "__qualname__", "").partition(".")[0]
        raise TypeError(
            f"The optimizer {name!r} needs more than the value and gradient at one vector of "
            f"parameters ({error}). Use another, such as optax.lbfgs(), or leave optimizer= out."
        ) from error


def step_by_optax(
    function: Callable[[Array, Cells | None], tuple[Array, Evaluation]],
    optimizer: Optimizer,
    search: Search,
    state: PyTree,
    least: Array,
) -> tuple[Search, PyTree]:
    """One step. A sum of squares of the gradient that is at most `least` ends the search."""
    x, mode = search.trial, search.point.extra.mode
    (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x, mode)
    finite, first = jnp.isfinite(value) & jnp.isfinite(gradient).all(), search.trials < 0
    point = Point(x, value, gradient, extra)
    updates, state = _update(optimizer, lambda x: function(x, mode)[0], point, state)
    outcome = jnp.select(
        [~finite & first, ~finite, jnp.sum(gradient**2) <= least],
        [bfgs.FAILED, bfgs.STALLED, bfgs.CONVERGED],
    )
    search = search._replace(
        trial=x + updates,
        point=select(finite | first, point, search.point),
        trials=jnp.zeros_like(search.trials),
        steps=search.steps + ~first,
        outcome=outcome.astype(jnp.int32),
    )
    return search, state


def with_optax(
    step: Callable[[Search, PyTree, Array], tuple[Search, PyTree]],
    size: Array,
    optimizer: Optimizer,
) -> Descend:
    """Descents by an optax optimiser, until the gradient is as small as at a BFGS optimum."""

    def descend(
        search: Search, going: Callable[[Search], Array], tolerance: Callable[[Search], Array]
    ) -> Search:
        state = optimizer.init(search.trial)
        start = search, state if module_of(search.trial) is jnp else jax.device_get(state)
        return repeat(lambda x: going(x[0]), lambda x: step(*x, size * tolerance(x[0])), start)[0]

    return descend
