"""The posterior mode of the signal, and the Gaussian model that shares it (DK 10.6)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._base.linalg import epsilon, matmul, safe_divide
from .._base.status import Status, first_failure, status_if_not
from .._families.quadrature import Cells
from .._jax.control import in_any_mode, while_loop
from .._kalman.backward import backward
from .._kalman.diffuse import weighted_innovations
from .._kalman.problem import prepare
from .._kalman.solve import apply, factorise, intercepts, solve
from .._model.assembly import Mode
from .approximating_model import ApproximatingModel, Inputs, linearise, log_factor

_MOST_ITERATIONS = 200
_MOST_HALVINGS = 60


def _smooth_signal(approximation: ApproximatingModel) -> tuple[Cells, Cells, Array]:
    """The smoothed signal, the smoothing errors, and the pivots of the diffuse states."""
    problem, gains, _, delta = approximation.filtered(keep=False)
    weighted = weighted_innovations(gains, delta)[..., -1:]
    back = backward(problem, gains, weighted, variances=False, signals=True)
    u = back.u[..., 0]
    signal = matmul(gains.fitted, delta.basis[:, -1]) + gains.f * u + back.Mr[..., 0]
    return signal + approximation.system.d, u, delta.pivots


class _Search(NamedTuple):
    """The state of Newton's method.

    Attributes:
        pull: The gradient of the prior's penalty at `signal`, once it is `feasible`.
        feasible: Whether the states can produce `signal`. It is so after one full step.
        pivots: The largest that each diffuse state's pivot has been.
        scale: The size of a standard error of the signal at the start.
    """

    signal: Cells
    pull: Cells
    feasible: Array
    pivots: Array
    scale: Array
    iterations: Array
    status: Array


def _step_length(
    search: _Search,
    at: ApproximatingModel,
    gain: Callable[[Array], Array],
    step: Cells,
    pull: Cells,
) -> Array:
    """Halve a step until it raises the posterior density.

    Before the signal is feasible there is no posterior density to raise. The step must then
    keep the log-density of the data near its quadratic model.
    """
    panel = at.system.panel
    terms = at.slope, at.curvature * step, search.pull, pull - search.pull
    linear, quadratic, penalty, bend = (panel.total(jnp.sum(x * step)) for x in terms)
    # Near the mode the gain is below rounding error, and the full step is safe.
    near = panel.all(abs(step) / search.scale <= 0.01) & (quadratic <= 1)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        length = carry[0] / 2
        modelled = length * linear - length**2 * quadratic / 2
        slack = abs(modelled) + panel.total(jnp.sum(at.curvature > 0))
        needed = jnp.where(
            search.feasible, length * (penalty + length * bend / 2), modelled - slack
        )
        return length, (gain(length) >= needed) | (length <= 0.5**_MOST_HALVINGS)

    start = jnp.where(near, 1, 2).astype(step.dtype), near
    return while_loop(lambda carry: ~carry[1], halve, start)[0]


def newton(model: Inputs, start: Cells | None, most: Array | int = _MOST_ITERATIONS) -> Mode:
    """Search in at most so many steps, starting at the data where `start` is NaN."""
    system, observations, y = model
    fresh = observations.where_seen("initial_signal", y)
    start = fresh if start is None else jnp.where(jnp.isnan(start), fresh, start)
    active, eps, panel = ~jnp.isnan(y) & ~observations.gaussian, epsilon(y), system.panel

    def iterate(search: _Search) -> _Search:
        at = linearise(model, search.signal)
        target, pull, pivots = _smooth_signal(at)
        step = jnp.where(active, target - search.signal, 0)
        error = safe_divide(1, jnp.sqrt(jnp.max(at.curvature, axis=0, keepdims=True)), 1)
        scale = jnp.where(search.iterations == 0, error, search.scale)
        size = scale + jnp.max(jnp.where(active, abs(search.signal), 0), axis=0, keepdims=True)
        before = observations.where_seen("_signal_terms", y, search.signal)

        def gain(length: Array) -> Array:
            moved = search.signal + length * step
            return panel.total(jnp.sum(observations.where_seen("_signal_terms", y, moved) - before))

        length = _step_length(search._replace(scale=size), at, gain, step, pull)
        # Without a mode, the information on some diffuse state fades away as it runs off.
        faded = jnp.any(pivots < eps ** (1 / 3) * search.pivots) & search.feasible
        status = first_failure(
            status_if_not(panel.all(jnp.isfinite(target)), Status.OVERFLOW),
            status_if_not(panel.all(~faded), Status.NO_MODE),
            status_if_not(panel.all(abs(step) <= eps**0.5 * size), Status.NOT_CONVERGED),
            status_if_not(panel.all(at.concave), Status.NOT_CONCAVE),
        )
        return _Search(
            jnp.where(active, search.signal + length * step, target),
            search.pull + length * (pull - search.pull),
            search.feasible | (length == 1),
            jnp.where(search.feasible, jnp.maximum(search.pivots, pivots), pivots * (length == 1)),
            scale,
            search.iterations + 1,
            status,
        )

    def going(search: _Search) -> Array:
        return (search.status == Status.NOT_CONVERGED.value) & (search.iterations < most)

    q = sum(system.structure.diffuse)
    search = _Search(
        *(start, jnp.zeros_like(y), jnp.array(False), jnp.zeros(q, y.dtype), jnp.ones_like(y[:1])),
        iterations=jnp.int32(0),
        status=jnp.int32(Status.NOT_CONVERGED.value),
    )
    search = while_loop(going, iterate, search)
    unfinished = search.status == Status.NOT_CONVERGED.value
    status = jnp.where(unfinished, jnp.int32(Status.NO_MODE.value), search.status)
    return Mode(search.signal, search.iterations, status)


@eqx.filter_custom_jvp
def _at_mode(model: Inputs, *, signal: Cells) -> Cells:
    """The mode, which has been found, as a function of the model."""
    return signal


@_at_mode.def_jvp
@in_any_mode
def _at_mode_jvp(primals: tuple[Inputs], tangents: PyTree, *, signal: Cells) -> tuple[Cells, Cells]:
    """A Newton step has zero derivative in the signal at the mode, so one step's is the mode's."""
    mode = _at_mode(*primals, signal=signal)

    def step(model: Inputs) -> Cells:
        at = linearise(model, mode)
        problem = prepare(at.system, at.y)
        data, shocks = problem.y[..., None], intercepts(problem)[..., None]
        alpha = solve(problem, factorise(lax.stop_gradient(problem)), data, shocks).alpha
        return apply(at.system.Z, alpha)[..., 0] + at.system.d

    return mode, eqx.filter_jvp(step, primals, tangents)[1]


def differentiable_mode(model: Inputs, mode: Mode) -> Mode:
    """A mode that has been found, differentiated implicitly."""
    return mode._replace(signal=_at_mode(model, signal=mode.signal))


def density_ratio(model: Inputs, at: ApproximatingModel) -> Cells:
    """log p(y | signal) - log g(pseudo-observations | signal), at the approximation's own."""
    density = model.observations.where_seen("log_density", model.y, at.signal)
    return density - log_factor(at.slope, at.curvature)
