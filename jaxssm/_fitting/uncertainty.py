"""Find the Hessian at an optimum, by differences of the gradient or by autodiff.

Differences reuse the programs of a search on the host, so they compile nothing. Autodiff takes
over where their error is too large, and wherever the call does not run on the host.
"""

import functools
import logging
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.flattening import flattened
from .._base.linalg import epsilon, outer, symmetric
from .._inference.approximations import ExpectationPropagation
from .._inference.engines import Engine, Sequential
from .._inference.routes import choose_execution
from .._jax.control import map_rows
from .._jax.kernel import fused_jvp
from .._jax.programs import run_specialised
from .._jax.trees import Tensor
from .._jax.waiting import waiting
from .arguments import read_search_options
from .curvature import Uncertainty, delta_method, is_weak
from .estimation import host_evaluator, on_device, search_work
from .evaluators import Evaluator, describe_parameters
from .objective import Objective
from .optimum import Optimum

_logger = logging.getLogger("jaxssm")


def uncertainty_of(
    objective: Objective, optimum: Optimum, borrowed: Tensor | None = None
) -> Uncertainty:
    """Measure the uncertainty of one fit, or of fits that came out of `vmap`.

    Args:
        objective: What was minimised.
        optimum: Where.
        borrowed: What the other series of a pooled fit add to the Hessian.
    """
    if optimum.x.ndim > 1:
        return run_specialised(_of_stacked_fits, objective, optimum, borrowed)
    work = search_work("standard errors", objective, read_search_options(objective))
    execution = choose_execution(work._replace(arguments=(objective, optimum, borrowed)))
    with waiting(work.verb):
        if execution.on_host and optimum.x.size:
            evaluator = host_evaluator(objective, execution, jax.device_get(optimum.calibration))
            with np.errstate(all="ignore"):
                by_differences = _by_differences(evaluator, np.asarray(optimum.x), borrowed)
            if by_differences is not None:
                _logger.debug("The Hessian comes from differences of the gradient")
                return on_device(by_differences)
        _logger.debug("The Hessian comes from autodiff")
        arguments = objective, execution.engine, optimum, borrowed
        # After differences it runs once, on data that are small enough for the general route.
        optimise = execution.optimise and not execution.padded
        return run_specialised(uncertainty_by_autodiff, *arguments, optimise=optimise)


def hessian(objective: Objective, engine: Engine, optimum: Optimum) -> Float[Array, "size size"]:
    """Compute the Hessian by autodiff, a row at a time so that it takes one gradient's memory."""
    calibrated = objective.with_scales(optimum.calibration.scales)
    method = objective.search_method(optimum.calibration)
    gradient = jax.grad(lambda x: calibrated.value(x, engine, method)[0])
    x = optimum.x
    rows = map_rows(functools.partial(fused_jvp, gradient, x), jnp.eye(len(x), dtype=x.dtype))
    return symmetric(rows)


def uncertainty_by_autodiff(
    objective: Objective, engine: Engine, optimum: Optimum, borrowed: Tensor | None
) -> Uncertainty:
    """Do the work of `uncertainty_of` for one fit, within a compiled program."""
    x = optimum.x
    if not x.size:
        values = optimum.values
        return Uncertainty(values, values, values, root=x.reshape(0, 0), spread=x.reshape(0, 0))
    unknowns = objective.with_scales(optimum.calibration.scales).unknowns
    H = hessian(objective, engine, optimum)
    jacobian = jax.jacfwd(lambda x: flattened(unknowns.to_values(x)))(x)
    at = describe_parameters(unknowns, x)
    return delta_method(at, jacobian, H if borrowed is None else H + borrowed)


def _of_stacked_fits(
    objective: Objective, optimum: Optimum, borrowed: Tensor | None
) -> Uncertainty:
    if optimum.x.ndim > 1:
        return eqx.filter_vmap(_of_stacked_fits)(objective, optimum, borrowed)
    return uncertainty_by_autodiff(objective, Sequential(), optimum, borrowed)


def _by_differences(evaluator: Evaluator, x: Tensor, borrowed: Tensor | None) -> Uncertainty | None:
    """Measure the uncertainty by central differences, or return None if they cannot be trusted."""
    at = evaluator.describe(cast(Array, x))
    size = epsilon(x) ** (1 / 3)
    steps = size * np.eye(len(x), dtype=x.dtype)
    H = np.full((len(x), len(x)), np.nan, x.dtype)
    if not np.isnan(x).any():
        free = ~np.asarray(at.boundary.fixed)
        H[:] = 0
        if free.any():
            block = _hessian_of_free(evaluator, x, free, size)
            if block is None:
                return None
            H[np.ix_(free, free)] = block

    def values(x: Tensor) -> Array:
        return flattened(evaluator.describe(cast(Array, x)).values)

    jacobian = np.transpose([values(x + step) - values(x - step) for step in steps]) / (2 * size)
    return delta_method(at, jacobian, H if borrowed is None else H + np.asarray(borrowed))


def _hessian_of_free(
    evaluator: Evaluator, x: Tensor, free: Bool[np.ndarray, " size"], size: float
) -> np.ndarray | None:
    """Difference the exact gradient in the coordinates that are not on a bound.

    The asymmetry of the result, and the change of the curvature over a step, bound its error. If
    that is not small beside the weakest curvature, the result is None.
    """
    method = evaluator.method
    fresh = evaluator.blank().mode
    centre = evaluator.value_and_grad(cast(Array, x), fresh, method)
    # From earlier sites, EP would stop too soon for differences.
    is_ep = isinstance(method.approximation, ExpectationPropagation)
    mode = fresh if is_ep else centre.extra.mode

    def changes(steps: np.ndarray) -> np.ndarray:
        gradients = [evaluator.value_and_grad(x + step, mode, method).gradient for step in steps]
        return (np.array(gradients) - centre.gradient)[:, free]

    steps = size * np.eye(len(x), dtype=x.dtype)[free]
    ahead = changes(steps)
    behind = changes(-steps)
    rows = (ahead - behind) / (2 * size)
    H = (rows + rows.T) / 2

    tolerance = epsilon(x) ** 0.3
    scale = np.maximum(H.diagonal(), tolerance) ** -0.5
    units = outer(scale, scale)
    bend = (ahead + behind) / size
    error = np.max(abs(rows - H) * units + (bend * units) ** 2)
    if not error < np.inf:
        return None
    curvatures, directions = np.linalg.eigh(H * units)
    weakest = np.min(curvatures[~is_weak(curvatures, directions, scale)], initial=1)
    return H if error < min(tolerance, 0.01 * weakest) else None
