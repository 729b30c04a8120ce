"""Run the search of one fit in the way that `choose_execution` chose: on the host, or compiled."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inference.approximations import Method
from .._inference.engines import Engine
from .._inference.footprint import Storage
from .._inference.routes import Execution, Work
from .._jax.control import map_rows
from .._jax.programs import run_specialised
from .._jax.signatures import is_array
from .._jax.trees import Tree, stop_gradient
from .evaluators import Evaluator, SpecialisedEvaluator, TracedEvaluator
from .general_evaluator import GeneralEvaluator
from .implicit import with_implicit_gradient
from .objective import Calibration, Objective
from .optimum import Optimum, SearchOptions, find_optimum
from .search.drivers import run_on_host, run_traced
from .units import grown_units, probe_points

# A descent takes about this many evaluations, and a few more for each coordinate, up to the most.
_EVALUATIONS, _PER_COORDINATE, _MOST_EVALUATIONS = 8, 4, 60
_EVALUATIONS_BY_OPTAX = 500


class Estimates(NamedTuple):
    """An optimum, with all that a `Fit` shows of it. `fillings` is for `fitted_model`."""

    optimum: Optimum
    fillings: PyTree
    aic: Array
    bic: Array
    converged: Array

    @classmethod
    def of(cls, optimum: Optimum, fillings: PyTree) -> "Estimates":
        """Derive the criteria from an optimum."""
        return cls(optimum, fillings, *optimum.criteria(), optimum.status == 0)


def search_work(verb: str, objective: Objective, options: SearchOptions) -> Work:
    """Describe a search to `choose_execution`."""
    unknowns = objective.unknowns
    each = _EVALUATIONS_BY_OPTAX
    if options.optimizer is None:
        each = min(_EVALUATIONS + _PER_COORDINATE * unknowns.count_numbers(), _MOST_EVALUATIONS)
    return Work(
        verb,
        unknowns.example(len(objective.y)),
        objective.y,
        objective.method,
        evaluations=options.starts * each,
        paddable=options.optimizer is None,
        separable=True,
        final_data=unknowns.has_fixed_inputs,
        arguments=(objective, options),
        storage=Storage(filter="likelihood"),
    )


def run_search(objective: Objective, options: SearchOptions, execution: Execution) -> Estimates:
    """Find the optimum of an objective."""
    objective = with_probed_scales(objective, execution)
    if not execution.on_host:
        return run_specialised(_estimate_in_one_program, objective, execution.engine, options)
    evaluator = host_evaluator(objective, execution)
    optimum = find_optimum(evaluator, options, run_on_host)
    return on_device(Estimates.of(optimum, evaluator.describe(optimum.x).fillings))


def _estimate_in_one_program(
    objective: Objective, engine: Engine, options: SearchOptions
) -> Estimates:
    evaluator = TracedEvaluator(stop_gradient(objective), engine)
    optimum = find_optimum(evaluator, options, run_traced)
    calibrated = objective.with_scales(optimum.calibration.scales)
    optimum = with_implicit_gradient(calibrated, engine, optimum)
    return Estimates.of(optimum, calibrated.unknowns.fillings(optimum.values))


def host_evaluator(
    objective: Objective, execution: Execution, calibration: Calibration | None = None
) -> Evaluator:
    """Return the evaluator for a search on the host."""
    evaluator = GeneralEvaluator if execution.padded else SpecialisedEvaluator
    return evaluator(objective, execution, calibration)


def with_probed_scales(objective: Objective, execution: Execution) -> Objective:
    """Correct the scales by the curvature of the objective, if the starts leave them in doubt."""
    if objective.unknowns.starts_show_scales():
        return objective
    if not execution.on_host:
        scales = run_specialised(_probe_scales, stop_gradient(objective), execution.engine)
        return objective.with_scales(scales)
    evaluator = host_evaluator(objective, execution)
    method = Method(objective.method.approximation)
    mode = evaluator.blank().mode
    points = probe_points(evaluator.space.start)
    values = np.array([evaluator.value_and_grad(x, mode, method).value for x in points])
    with np.errstate(all="ignore"):
        return objective.with_scales(grown_units(evaluator.calibration.scales, values))


def _probe_scales(objective: Objective, engine: Engine) -> Array:
    units, space = objective.unknowns.calibrate(objective.data)
    calibrated = objective.with_scales(units)
    method = Method(objective.method.approximation)
    values = map_rows(lambda x: calibrated.value(x, engine, method)[0], probe_points(space.start))
    return grown_units(units, values)


def on_device(tree: Tree) -> Tree:
    """Put the arrays of a tree on the device, as a compiled program would have returned them."""
    arrays, rest = eqx.partition(tree, is_array)
    return eqx.combine(jax.device_put(arrays), rest)
