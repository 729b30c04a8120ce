"""One whole search: its starts, its optimiser, and the step onto the boundary."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._base.linalg import diagonal, epsilon
from .._base.status import Status, first_failure, unless
from .._base.trees import Tensor
from .._families.family import Cells
from .._nongaussian.laplace import Evaluation, Method
from . import bfgs
from .bfgs import Point, Search, select
from .objective import Objective, Task


class Optimizer(Protocol):
    """An optax optimiser."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]: ...


class Settings(eqx.Module):
    """How to search. `optimizer` is from optax, or None for BFGS."""

    starts: int
    max_steps: Tensor
    optimizer: Optimizer | None = eqx.field(static=True)


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes:
        gradient: Of minus `penalised`, also in the frozen coordinates.
        values: The parameters, as `Objective.values` gives them.
        penalised: The log-likelihood less the penalty.
        observations: How many values of y carry information.
        diffuse: How many of those went to determining diffuse states.
    """

    x: Float[Array, " size"]
    gradient: Float[Array, " size"]
    values: PyTree
    loglik: Float[Array, ""]
    penalised: Float[Array, ""]
    steps: Int[Array, ""]
    ess: Float[Array, ""]
    observations: Int[Array, ""]
    diffuse: Int[Array, ""]
    status: Int[Array, ""]


def _blank(objective: Objective) -> Evaluation:
    """An evaluation of the right types, from which the search for a mode starts afresh."""
    y = objective.y
    zero, count = jnp.zeros((), y.dtype), jnp.zeros((), jnp.int32)
    mode = None if objective.task.gaussian else jnp.full_like(y, jnp.nan)
    return Evaluation(zero, count, mode, zero, count, count, count > 0)


def _offsets(starts: int, size: int) -> np.ndarray:
    """How far each start lies from the first: a low-discrepancy sequence, so no key is needed."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (size + 1))
    steps = root ** -np.arange(1.0, size + 1)
    return (0.5 + np.arange(starts)[:, None] * steps[None]) % 1 * 2 - 1


class _Progress(NamedTuple):
    """The search that is running, and the best that has ended."""

    stage: Array
    current: Search
    best: Search
    excess: Array
    steps: Array


def minimise(
    evaluate: Callable[[Array, Cells | None], Point],
    starts: Float[Array, "starts size"],
    blank: Evaluation,
    objective: Objective,
    max_steps: Tensor,
    tolerance: float,
) -> _Progress:
    """BFGS from each start, and once more from the best with what is nearly 0 set to 0.

    All of it is one loop around one call of `evaluate`.
    """
    count, size = len(starts), jnp.maximum(jnp.sum(~jnp.isnan(objective.y)), 1).astype(starts.dtype)
    inverse = jnp.diag(~objective.frozen) * jnp.minimum(10 / size, 1)

    def step(progress: _Progress) -> _Progress:
        stage, search, best, excess, steps = progress
        new = evaluate(search.trial, search.point.extra.mode)
        opening = (stage == 0) & (search.trials < 0)
        excess = jnp.where(opening, new.extra.excess, excess)
        search = bfgs.advance(search, new, size, tolerance, objective.frozen)
        # Data that are fitted exactly want every variance at 0. There the likelihood may be
        # infinite, which shows as observations that have become redundant.
        exact = opening & new.extra.exact & (objective.variances & ~objective.frozen).any()
        unbounded = (search.point.extra.status == 0) & (search.point.extra.excess < excess)
        ended = (search.outcome != bfgs.RUNNING) | (search.steps >= max_steps)
        ended |= exact | unbounded | (excess <= 0)
        # The search on the boundary wins a tie, but must not lose a convergence.
        slack = jnp.where(
            (stage == count) & (search.outcome == bfgs.CONVERGED), 10 * tolerance, -tolerance
        )
        better = (stage == 0) | unbounded | (search.point.value <= best.point.value + slack)
        better |= (best.outcome == bfgs.FAILED) & (search.outcome != bfgs.FAILED)
        best = select(ended & better, search, best)

        x = best.point.x
        zero = objective.folded & (x != 0) & (x**2 < 1e3 * tolerance * diagonal(best.inverse))
        zero = jnp.where(exact, objective.variances, zero & (best.outcome == bfgs.CONVERGED))
        zero &= ~objective.frozen
        kept = ~zero[:, None] & ~zero[None, :] | np.eye(len(x), dtype=bool)
        boundary = bfgs.begin(
            jnp.where(zero, 0, x), jnp.where(kept, best.inverse, 0), best.point.extra
        )
        following = jnp.where(exact, count, stage + 1)
        following += (following == count) & ~zero.any()
        following = jnp.where(
            unbounded | (excess <= 0) & (new.extra.status == 0), count + 1, following
        )
        again = bfgs.begin(starts[jnp.minimum(following, count - 1)], inverse, blank)
        return _Progress(
            jnp.where(ended, following, stage).astype(jnp.int32),
            select(ended, select(following == count, boundary, again), search),
            best,
            excess,
            steps + jnp.where(ended, search.steps, 0),
        )

    first, zero = bfgs.begin(starts[0], inverse, blank), jnp.zeros((), jnp.int32)
    return lax.while_loop(
        lambda p: p.stage <= count, step, _Progress(zero, first, first, zero, zero)
    )


def _with_optax(
    function: Callable[[Array, Cells | None], tuple[Array, Evaluation]],
    starts: Array,
    blank: Evaluation,
    size: Array,
    settings: Settings,
) -> _Progress:
    """Any optax optimiser, stopped when the gradient is as small as at a BFGS optimum."""
    import optax

    optimizer, eps = optax.with_extra_args_support(settings.optimizer), epsilon(starts)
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
            lambda c: (c[0].outcome == bfgs.RUNNING) & (c[0].steps < settings.max_steps),
            step,
            (bfgs.begin(x, jnp.zeros((len(x),) * 2, x.dtype), blank), optimizer.init(x), zero),
        )
        return search, excess

    searches, excess = lax.map(run, starts)
    winner = jnp.argmin(jnp.nan_to_num(searches.point.value, nan=jnp.inf))
    best = jax.tree.map(lambda x: x[winner], searches)
    return _Progress(zero, best, best, excess[winner], jnp.sum(searches.steps, dtype=jnp.int32))


def _run(objective: Objective, method: Method, starts: Array, settings: Settings) -> _Progress:
    def function(x: Array, mode: Cells | None) -> tuple[Array, Evaluation]:
        return objective(x, mode, method)

    def evaluate(x: Array, mode: Cells | None) -> Point:
        (value, extra), gradient = jax.value_and_grad(function, has_aux=True)(x, mode)
        return Point(x, value, gradient, extra)

    if settings.optimizer is not None and starts.size and not objective.frozen.any():
        size = jnp.maximum(jnp.sum(~jnp.isnan(objective.y)), 1)
        return _with_optax(function, starts, _blank(objective), size, settings)
    # The importance-sampling likelihood has kinks on the boundary, far below its own error.
    tolerance = epsilon(starts) ** (0.35 if method.draws else 0.6)
    return minimise(evaluate, starts, _blank(objective), objective, settings.max_steps, tolerance)


def search(task: Task, settings: Settings) -> Optimum:
    """Maximise the Laplace likelihood, and from there the importance-sampling one if asked to."""
    objective = Objective(task)
    x, method = objective.start, task.method
    offsets = _offsets(settings.starts, len(x)).astype(x.dtype) * ~objective.frozen
    starts = jnp.where(objective.folded[None], x[None] * 4**offsets, x[None] + offsets)
    laplace = Method(0, method.antithetic, method.expected, method.marginal)
    done = _run(objective, laplace, starts, settings)
    if method.draws:
        x = done.best.point.x
        x = jnp.where(objective.folded & ~objective.frozen & (abs(x) < 0.02), 0.02, x)
        steps, done = done.steps, _run(objective, method, x[None], settings)
        done = done._replace(steps=done.steps + steps)
    point, outcome = done.best.point, done.best.outcome
    found: Evaluation = point.extra
    status = first_failure(
        found.status,
        unless((done.excess > 0) | (len(x) == 0), Status.TOO_FEW_OBSERVATIONS),
        unless(found.excess >= done.excess, Status.EXACT_FIT),
        unless(outcome == bfgs.CONVERGED, Status.NOT_CONVERGED),
    )
    usable = (
        (status == 0) | (status == Status.EXACT_FIT.value) | (status == Status.NOT_CONVERGED.value)
    )
    x = jnp.where(usable, point.x, jnp.nan)
    loglik = jnp.where(
        status == Status.EXACT_FIT.value, jnp.inf, jnp.where(usable, found.value, jnp.nan)
    )
    penalised = jnp.where(jnp.isfinite(loglik), -point.value, loglik)
    return Optimum(
        x,
        point.gradient,
        objective.values(x),
        loglik,
        penalised,
        done.steps,
        found.ess,
        done.excess + found.rank,
        found.rank,
        status,
    )


def criteria(optimum: Optimum) -> tuple[Array, Array]:
    """AIC and BIC, which count the diffuse states among the parameters (DK 7.4)."""
    count = (optimum.x.shape[-1] + optimum.diffuse).astype(optimum.loglik.dtype)
    size = jnp.log(jnp.maximum(optimum.observations, 1).astype(count.dtype))
    return 2 * (count - optimum.loglik), count * size - 2 * optimum.loglik
