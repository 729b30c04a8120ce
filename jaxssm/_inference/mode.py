"""Laplace's method: find the posterior mode of the signal, and differentiate it (DK 10.6).

Smoothing the approximating model at the current signal is one Newton step towards the mode.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.linalg import epsilon, safe_divide
from .._base.status import Status, first_failure, status_if_not
from .._families.quadrature import Cells
from .._jax.control import in_any_mode, while_loop
from .._kalman.problem import prepare
from .._kalman.smoothed_signal import smoothed_signal_mean
from .._kalman.solve import apply, factorise, intercepts, solve
from .._model.assembly import Mode
from .approximating_model import ApproximatingModel, ApproximationInputs, linearise, log_factor

MAX_NEWTON_STEPS = 200
_MAX_HALVINGS = 60
# A step within this share of the signal's size is taken without a line search.
_SHORT_STEP = 0.01


class _NewtonState(NamedTuple):
    """The state of Newton's method.

    Attributes:
        signal: The current signal.
        prior_gradient: The gradient of minus the log-prior at `signal`, once that is `feasible`.
        feasible: Whether the states can produce `signal`, which holds after one full step.
        peak_pivots: The largest that each diffuse state's pivot has been.
        scale: The smallest standard error of each series' pseudo-observations at the start.
        iterations: The number of steps taken.
        status: `NOT_CONVERGED` for as long as the search goes on.
    """

    signal: Float[Array, "n p"]
    prior_gradient: Float[Array, "n p"]
    feasible: Bool[Array, ""]
    peak_pivots: Float[Array, " q"]
    scale: Float[Array, "1 p"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class _LineSearch(NamedTuple):
    """The last step length that was tried, and whether it is good enough."""

    length: Float[Array, ""]
    accepted: Bool[Array, ""]


def newton_mode(
    model: ApproximationInputs, start: Cells | None, max_steps: Array | int = MAX_NEWTON_STEPS
) -> Mode:
    """Find the mode of the signal by Newton's method.

    Where `start` is None or NaN, the search starts from the family's initial signal. If it has not
    converged after `max_steps`, the status is `NO_MODE`.
    """
    y = model.y
    initial_signal = model.observations.where_seen("initial_signal", y)
    start = initial_signal if start is None else jnp.where(jnp.isnan(start), initial_signal, start)
    active = model.active

    def should_continue(state: _NewtonState) -> Bool[Array, ""]:
        return (state.status == Status.NOT_CONVERGED.value) & (state.iterations < max_steps)

    first = _NewtonState(
        signal=start,
        prior_gradient=jnp.zeros_like(y),
        feasible=jnp.array(False),
        peak_pivots=jnp.zeros(sum(model.system.structure.diffuse), y.dtype),
        scale=jnp.ones_like(y[:1]),
        iterations=jnp.int32(0),
        status=jnp.int32(Status.NOT_CONVERGED.value),
    )
    last = while_loop(should_continue, lambda state: _newton_step(model, active, state), first)
    unfinished = last.status == Status.NOT_CONVERGED.value
    status = jnp.where(unfinished, jnp.int32(Status.NO_MODE.value), last.status)
    return Mode(signal=last.signal, iterations=last.iterations, status=status)


def _newton_step(
    model: ApproximationInputs, active: Bool[Array, "n p"], state: _NewtonState
) -> _NewtonState:
    """Move the `active` signals towards their smoothed values, and judge whether to stop."""
    panel = model.system.panel
    eps = epsilon(model.y)
    approximation = linearise(model, state.signal)
    target, target_gradient, pivots = smoothed_signal_mean(approximation.system, approximation.y)
    step = jnp.where(active, target - state.signal, 0)
    # The prior is Gaussian, so its gradient is linear along the step.
    gradient_step = target_gradient - state.prior_gradient

    # Steps are measured against the size of each series' signal plus a standard error.
    peak_curvature = jnp.max(approximation.curvature, axis=0, keepdims=True)
    standard_error = safe_divide(1, jnp.sqrt(peak_curvature), otherwise=1)
    scale = jnp.where(state.iterations == 0, standard_error, state.scale)
    size = scale + jnp.max(jnp.where(active, abs(state.signal), 0), axis=0, keepdims=True)
    length = _step_length(model, state, approximation, step, gradient_step, size)
    is_full_step = length == 1

    # Without a mode, the information on some diffuse state fades away as that state runs off.
    faded = jnp.any(pivots < eps ** (1 / 3) * state.peak_pivots) & state.feasible
    peak_pivots = jnp.where(
        state.feasible, jnp.maximum(state.peak_pivots, pivots), pivots * is_full_step
    )
    status = first_failure(
        status_if_not(panel.all(jnp.isfinite(target)), Status.OVERFLOW),
        status_if_not(panel.all(~faded), Status.NO_MODE),
        status_if_not(panel.all(abs(step) <= eps**0.5 * size), Status.NOT_CONVERGED),
        status_if_not(panel.all(approximation.concave), Status.NOT_CONCAVE),
    )
    return _NewtonState(
        signal=jnp.where(active, state.signal + length * step, target),
        prior_gradient=state.prior_gradient + length * gradient_step,
        feasible=state.feasible | is_full_step,
        peak_pivots=peak_pivots,
        scale=scale,
        iterations=state.iterations + 1,
        status=status,
    )


def _step_length(
    model: ApproximationInputs,
    state: _NewtonState,
    approximation: ApproximatingModel,
    step: Float[Array, "n p"],
    gradient_step: Float[Array, "n p"],
    size: Float[Array, "1 p"],
) -> Float[Array, ""]:
    """Return the first of 1, 1/2, 1/4, ... at which a step raises the posterior density.

    Before the signal is feasible there is no posterior density to raise. The step must then keep
    the log-density of the data near its quadratic model.
    """
    panel = model.system.panel

    def log_density(signal: Cells) -> Cells:
        return model.observations.where_seen("_signal_terms", model.y, signal)

    def along_step(x: Cells) -> Float[Array, ""]:
        return panel.total(jnp.sum(x * step))

    current = log_density(state.signal)
    data_slope = along_step(approximation.slope)
    data_curvature = along_step(approximation.curvature * step)
    prior_slope = along_step(state.prior_gradient)
    prior_curvature = along_step(gradient_step)

    def halve(search: _LineSearch) -> _LineSearch:
        length = search.length / 2
        gain = panel.total(jnp.sum(log_density(state.signal + length * step) - current))
        prior_loss = length * (prior_slope + length * prior_curvature / 2)
        predicted_gain = length * data_slope - length**2 * data_curvature / 2
        slack = abs(predicted_gain) + panel.total(jnp.sum(approximation.curvature > 0))
        required_gain = jnp.where(state.feasible, prior_loss, predicted_gain - slack)
        accepted = (gain >= required_gain) | (length <= 0.5**_MAX_HALVINGS)
        return _LineSearch(length=length, accepted=accepted)

    # Near the mode the gain is below rounding error, and the full step is safe. Elsewhere the
    # length starts at 2, so that the first one to be tried is 1.
    near_mode = panel.all(abs(step) / size <= _SHORT_STEP) & (data_curvature <= 1)
    first = _LineSearch(length=jnp.where(near_mode, 1, 2).astype(step.dtype), accepted=near_mode)
    return while_loop(lambda search: ~search.accepted, halve, first).length


def differentiable_mode(model: ApproximationInputs, mode: Mode) -> Mode:
    """Attach implicit derivatives in the model to a mode that has been found."""
    return mode._replace(signal=_implicit_mode(model, signal=mode.signal))


@eqx.filter_custom_jvp
def _implicit_mode(model: ApproximationInputs, *, signal: Cells) -> Cells:
    """Return `signal`, which must be the mode, as a differentiable function of the model."""
    return signal


@_implicit_mode.def_jvp
@in_any_mode
def _implicit_mode_jvp(
    primals: tuple[ApproximationInputs], tangents: PyTree, *, signal: Cells
) -> tuple[Cells, Cells]:
    """Differentiate one Newton step from the mode.

    At the mode, the end of a step has no derivative in its start, so the derivative of one step in
    the model is that of the mode.
    """
    # Calling the custom function again makes higher derivatives implicit too.
    mode = _implicit_mode(*primals, signal=signal)

    def newton_target(model: ApproximationInputs) -> Cells:
        approximation = linearise(model, mode)
        system = approximation.system
        problem = prepare(system, approximation.y)
        factorised = factorise(lax.stop_gradient(problem))
        solution = solve(problem, factorised, problem.y[..., None], intercepts(problem)[..., None])
        return apply(system.Z, solution.alpha)[..., 0] + system.d

    _, mode_tangent = eqx.filter_jvp(newton_target, primals, tangents)
    return mode, mode_tangent


def log_density_ratio(model: ApproximationInputs, approximation: ApproximatingModel) -> Cells:
    """Return log p(y | signal) minus each factor's logarithm, at the approximation's signal.

    Its sum is what Laplace's method adds to the log-likelihood of the pseudo-observations.
    """
    log_density = model.observations.where_seen("log_density", model.y, approximation.signal)
    return log_density - log_factor(approximation.slope, approximation.curvature)
