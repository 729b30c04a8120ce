"""What takes the steps of a descent: BFGS, or any optax optimiser."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._inputs.arrays import default_float
from ..._jax.control import in_any_mode
from ..._jax.trees import array_module
from ..._model.parameters.space import SearchSpace
from . import bfgs
from .bfgs import CONVERGED, FAILED, RUNNING, STALLED, Descent, Point, select


class Optimizer(Protocol):
    """An optax optimiser."""

    def __hash__(self) -> int: ...

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


def optax_update(
    optimizer: Optimizer, function: Callable[[Array], Array], at: Point, state: PyTree
) -> tuple[Array, PyTree]:
    """Return one update and the new state, passing all that an optax optimiser may ask for."""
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
        return x + optax_update(optimizer, lambda x: jnp.sum(x**2), at, optimizer.init(x))[0]

    try:
        jax.eval_shape(in_any_mode(step), np.ones(2, default_float()))
    except (AssertionError, AttributeError, TypeError, ValueError) as error:
        name = getattr(optimizer.init, "__qualname__", "").partition(".")[0]
        raise TypeError(
            f"The optimizer {name!r} needs more than the value and gradient at one vector of "
            f"parameters ({error}). Use another, such as optax.lbfgs(), or leave optimizer= out."
        ) from error


class Stepper(abc.ABC):
    """A rule that turns each evaluation of a descent into its next trial."""

    @abc.abstractmethod
    def init(self, x: Array) -> PyTree:
        """Return what a descent from x must remember besides its `Descent`."""

    @abc.abstractmethod
    def advance(
        self, descent: Descent, memory: PyTree, new: Point, space: SearchSpace, tolerance: Array
    ) -> tuple[Descent, PyTree]:
        """Take in the evaluation at `descent.trial`. `tolerance` is a gain in the objective."""


@final
class BfgsStepper(Stepper):
    """BFGS with a line search."""

    def init(self, x: Array) -> None:
        return None

    def advance(
        self, descent: Descent, memory: None, new: Point, space: SearchSpace, tolerance: Array
    ) -> tuple[Descent, None]:
        return bfgs.advance(descent, new, space.observations, tolerance, space.frozen), None


@final
@dataclasses.dataclass(frozen=True)
class OptaxStepper(Stepper):
    """An optax optimiser, which runs until the gradient is as small as at an optimum of BFGS.

    Attributes:
        update: `optax_update` for the objective, given a point and the optimiser's state.
    """

    optimizer: Optimizer
    update: Callable[[Point, PyTree], tuple[Array, PyTree]]

    def init(self, x: Array) -> PyTree:
        state = self.optimizer.init(x)
        return state if isinstance(x, jax.Array) else jax.device_get(state)

    def advance(
        self, descent: Descent, memory: PyTree, new: Point, space: SearchSpace, tolerance: Array
    ) -> tuple[Descent, PyTree]:
        xp = array_module(new.x)
        is_first = descent.trials < 0
        is_finite = xp.isfinite(new.value) & xp.isfinite(new.gradient).all()
        is_flat = xp.sum(new.gradient**2) <= space.observations * tolerance
        outcome = xp.select(
            [~is_finite & is_first, ~is_finite, is_flat], [FAILED, STALLED, CONVERGED], RUNNING
        )
        change, memory = self.update(new, memory)
        advanced = descent._replace(
            trial=new.x + change,
            point=select(is_finite | is_first, new, descent.point),
            trials=xp.zeros_like(descent.trials),
            steps=descent.steps + ~is_first,
            outcome=outcome.astype(np.int32),
        )
        return advanced, memory
