"""Assumed density filtering: expectation propagation (EP) in one forward pass.

Each observation gets the Gaussian factor that is right given those before it. The Kalman filter on
the resulting pseudo-observations is then the filter of the model.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal, dot, epsilon, matmul, matvec, safe_divide, safe_sqrt
from .._families.observations import Observations
from .._jax.loops import scan_series, scan_time
from .._jax.trees import replace, stop_gradient
from .._kalman.diffuse import is_undetermined, unit_null
from .._kalman.filtering import Checkpoint, Knowledge, initial_checkpoint, learn
from .._kalman.forward import State, floors, in_last_column, innovations, observe
from .._kalman.problem import Problem, prepare
from .._kalman.transition import Transition
from .approximating_model import (
    ApproximatingModel,
    ApproximationInputs,
    approximating_model,
    linearise,
)
from .single_factor import match_factor

# As in the Kalman filter, an F counts as 0 up to this many eps of the variances that it reads.
_ROUNDING_ERRORS = 64


class _Cell(NamedTuple):
    """The inputs for one observation. The scans slice them from arrays over time and series.

    Attributes:
        series: The number of its series.
        z: Its row of Z.
        d: Its intercept.
        h: The variance of its noise, if it is Gaussian.
        centred_y: y - d, if it is Gaussian.
        y: The observation.
        active: Whether it needs a factor.
        min_floor: The least that the floor under its F may be.
        max_floor: The most that rounding errors may add to that floor.
        unit: The scale on which its signal is judged to be determined.
    """

    series: Array
    z: Array
    d: Array
    h: Array
    centred_y: Array
    y: Array
    active: Array
    min_floor: Array
    max_floor: Array
    unit: Array


class _TimePoint(NamedTuple):
    """The inputs for one time point. `parameters` holds the arrays of the families."""

    parameters: PyTree
    cells: _Cell
    T: Transition
    W: Array
    c: Array


class _Belief(NamedTuple):
    """The distribution of the state given delta, and the estimate of delta."""

    state: State
    knowledge: Knowledge


class _Carry(NamedTuple):
    """The belief before a time point, and the largest variance that each state has had."""

    belief: _Belief
    peaks: Float[Array, " m"]


def assumed_density_filter(
    model: ApproximationInputs, start: Checkpoint | None
) -> tuple[ApproximatingModel, Float[Array, ""]]:
    """Set every factor in one forward pass, from the beginning or from a checkpoint.

    Returns:
        The Gaussian model that has these factors, and the term to add to its log-likelihood.
    """
    system, observations, y = model
    n, p = y.shape
    # The filter's scales and floors come from a rough Gaussian model.
    rough = linearise(model, observations.where_seen("initial_signal", y))
    problem = prepare(rough.system, rough.y)
    start = start or initial_checkpoint(problem)
    problem = problem._replace(reach=jnp.maximum(problem.reach, start.reach))
    parameters, static = eqx.partition(observations, eqx.is_array)

    def step(carry: _Carry, now: _TimePoint) -> tuple[_Carry, Float[Array, "p 4"]]:
        variances = lax.stop_gradient(abs(diagonal(carry.belief.state.P)))
        peaks = jnp.maximum(carry.peaks, variances)
        families = eqx.combine(now.parameters, static)
        update = functools.partial(_update, problem, families, peaks)
        (filtered, knowledge), factors = scan_series(update, carry.belief, now.cells)
        predicted = State(
            A=now.T.left(filtered.A) + in_last_column(now.c, filtered.A.shape[1]),
            P=now.T.right(now.T.left(filtered.P)) + now.W,
        )
        return _Carry(belief=_Belief(state=predicted, knowledge=knowledge), peaks=peaks), factors

    min_floor, max_floor = stop_gradient(floors(problem))
    cells = _Cell(
        series=jnp.arange(p)[None],
        z=system.Z,
        d=system.d,
        h=system.H,
        centred_y=problem.y,
        y=y,
        active=model.active,
        min_floor=min_floor,
        max_floor=max_floor,
        unit=jnp.sqrt(problem.spread)[None],
    )
    inputs = _TimePoint(
        parameters=parameters, cells=cells, T=Transition(system), W=system.W, c=system.c
    )
    first = _Carry(belief=_Belief(state=start.state, knowledge=start.knowledge), peaks=start.peaks)
    _, factors = scan_time(step, first, inputs, n, system.steps)
    signal, slope, curvature, correction = jnp.moveaxis(factors, -1, 0)
    return approximating_model(model, signal, slope, curvature), jnp.sum(correction)


def _update(
    problem: Problem, families: Observations, peaks: Array, belief: _Belief, cell: _Cell
) -> tuple[_Belief, Float[Array, "4"]]:
    """Condition on one observation, and return its factor, which is 0 if it needs none."""
    state, knowledge = belief

    # The prior of the signal, averaged over delta. The last column holds the mean, and the others
    # a square root of the variance that is due to delta.
    fitted = dot(cell.z, state.A)
    columns = dot(fitted, knowledge.basis)
    mean = columns[-1] + cell.d
    variance = jnp.sum(cell.z * matvec(state.P, cell.z)) + jnp.sum(columns[:-1] ** 2)
    drift = matmul(fitted[None], unit_null(knowledge.null, problem))
    diffuse = is_undetermined(drift, cell.unit[None])[0]

    factor = _cell_factor(families, cell, mean, variance, diffuse)
    factor = jnp.where(cell.active, factor, 0)
    signal, slope, curvature, _ = factor
    h = jnp.where(cell.active, safe_divide(1, curvature, otherwise=1), cell.h)
    centred_y = jnp.where(cell.active, signal + slope * h - cell.d, cell.centred_y)

    # The filter skips an observation whose F is at most its floor. A pseudo-observation is skipped
    # only if it has no curvature.
    rounding = _ROUNDING_ERRORS * epsilon(cell.y) * jnp.sum(cell.z**2 * peaks)
    gaussian_floor = cell.min_floor + jnp.minimum(rounding, cell.max_floor)
    floor = jnp.where(cell.active, jnp.where(curvature > 0, 0, jnp.inf), gaussian_floor)

    state, gains = observe(state, (cell.z, h, centred_y, floor))
    knowledge, _ = learn(knowledge, innovations(centred_y, gains.fitted) * safe_sqrt(gains.w))
    return _Belief(state=state, knowledge=knowledge), factor


def _cell_factor(
    families: Observations, cell: _Cell, mean: Array, variance: Array, diffuse: Array
) -> Float[Array, "4"]:
    """Call `match_factor` for one cell, whose series is known only at run time.

    `families` holds the parameters of one time point, with no time axis.
    """
    series = cell.series
    if len(families.families) == 1:
        # Pick this series' parameters. One that all series share has a single entry.
        family = families.map(lambda x: x[jnp.minimum(series, len(x) - 1)].reshape(1, 1))
        arguments = (x.reshape(1, 1) for x in (cell.y, mean, variance, diffuse))
        return match_factor(replace(family, width=1), *arguments)[:, 0, 0]

    # A traced index cannot pick a family, so all of them run, with y missing in the other series.
    p = len(families.families)
    y, *prior = (jnp.broadcast_to(x, (1, p)) for x in (cell.y, mean, variance, diffuse))
    y = jnp.where(jnp.arange(p)[None] == series, y, jnp.nan)
    return match_factor(families.map(lambda x: x.reshape(1, 1)), y, *prior)[:, 0, series]
