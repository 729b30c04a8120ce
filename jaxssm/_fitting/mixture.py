"""Forecasts whose intervals carry the uncertainty of the estimates.

Each draw of the parameters gives some evenly spaced quantiles of its own forecast. Together, with
their weights, those stand for the mixture.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import Status, first_failure, status_if_not
from .._families.gaussian import has_boxcox
from .._inference.engines import Engine
from .._inference.posterior import Window
from .._inference.requests import Request
from .._inputs.arrays import default_float
from .._jax.control import map_rows, scan
from .._jax.memory import reserve
from .._jax.trees import Key, Tensor, replace, stop_gradient, with_trailing_axes
from .._model.assembly import assemble
from .._model.forms import is_gaussian
from .._model.patches import Patch, with_future
from .._verbs.forecast import forecast_window
from .._verbs.options import read_key, read_steps
from .._verbs.prediction import Prediction
from .objective import Objective
from .optimum import Optimum
from .parameter_draws import DRAWS, sample_parameters

_QUANTILES = 32
# In `_winsorised`, this share of the weight keeps its own squared error.
_KEPT_SHARE = 0.975


def read_uncertainty(wanted: bool, draws: int | None, key: Key) -> tuple[int | None, Key]:
    """Return the importance draws of a forecast, and a key for its parameters if they are drawn."""
    if not wanted:
        return draws, None
    return draws or 0, read_key(key, "parameter_uncertainty=True")


def check_mixture_fits(steps: int, p: int) -> None:
    """Raise `MemoryError` if the quantiles of all the parameter draws' forecasts cannot fit."""
    what = f"steps={steps} with parameter_uncertainty=True"
    numbers = DRAWS * _QUANTILES * read_steps(steps) * p
    reserve(numbers, default_float(), what, "Use fewer steps.")


class Mixing(NamedTuple):
    """What is asked of a mixture.

    Attributes:
        request: What each of its forecasts is of.
        key: For the draws of the parameters.
        simulated: Whether each forecast needs random numbers of its own.
    """

    request: Request
    key: PRNGKeyArray
    simulated: bool


class _OneForecast(NamedTuple):
    """What one draw of the parameters adds to the mixture.

    Attributes:
        squares: The mean squared distance from the forecast at the estimates.
        valid: Whether it could be computed.
    """

    quantiles: Array
    squares: Array
    valid: Array


def mixture_forecast(
    objective: Objective,
    engine: Engine,
    optimum: Optimum,
    spread: Tensor,
    plain: Prediction,
    future: dict[int, Patch] | None,
    mixing: Mixing,
) -> Prediction:
    """Give the `plain` forecast at the estimates the spread and the intervals of the mixture.

    `spread` is a rough covariance of the coordinates, and `future` the inputs over the horizon.
    """
    if not len(optimum.x):
        return plain
    objective = objective.with_scales(optimum.calibration.scales)
    steps = len(plain.mean)
    origin = len(objective.y) if objective.length is None else jnp.asarray(objective.length)
    request = replace(mixing.request, simulations=2 * _QUANTILES)
    parameter_key, forecast_key = jax.random.split(mixing.key)
    draws = sample_parameters(objective, engine, optimum, jnp.asarray(spread), parameter_key)
    draws = stop_gradient(draws)

    def forecast_at(inputs: tuple[Array, Array, Array]) -> _OneForecast:
        x, offset, number = inputs
        ranks = jnp.arange(_QUANTILES // 2, dtype=x.dtype) + jnp.maximum(offset, 1e-3)
        levels = 1 - 2 * ranks / _QUANTILES
        model, y = with_future(objective.model_at(x), objective.y, future or {}, origin, steps)
        key = jax.random.fold_in(forecast_key, number) if mixing.simulated else None
        window = Window(start=origin, size=steps)
        at_draw = forecast_window(assemble(model, y), window, request, levels, key)
        return _OneForecast(
            quantiles=jnp.concatenate([at_draw.lower, at_draw.upper], axis=-1),
            squares=at_draw.std**2 + jnp.nan_to_num(at_draw.mean - plain.mean) ** 2,
            valid=jnp.asarray(at_draw.status == 0),
        )

    forecasts = map_rows(forecast_at, (draws.x, draws.uniforms, jnp.arange(DRAWS)))
    weights = jnp.where(forecasts.valid, draws.weights, 0)
    weights /= jnp.sum(weights)
    lower, upper = _interval(forecasts.quantiles, weights, plain)
    by_draw = with_trailing_axes(weights, forecasts.squares.ndim)
    squares = forecasts.squares
    model = objective.unknowns.example(len(objective.y))
    if request.target != "signal" and (has_boxcox(model.family) or not is_gaussian(model)):
        squares = _winsorised(squares, weights)
    std = jnp.sqrt(jnp.sum(jnp.where(by_draw == 0, 0, by_draw * squares), axis=0))

    # Data that are fitted exactly leave no doubt, and what they do not determine stays open.
    stays_plain = (optimum.status == Status.EXACT_FIT.value) | jnp.isnan(plain.median)
    all_failed = jnp.isnan(weights).any()

    def final(at_estimates: Array, mixed: Array) -> Array:
        mixed = jnp.where(all_failed, jnp.nan, mixed)
        return jnp.where(with_trailing_axes(stays_plain, mixed.ndim), at_estimates, mixed)

    status = status_if_not(jnp.all(stays_plain) | ~all_failed, Status.OVERFLOW)
    return replace(
        plain,
        status=first_failure(jnp.asarray(plain.status), status),
        std=final(plain.std, std),
        lower=final(plain.lower, lower),
        upper=final(plain.upper, upper),
    )


def _winsorised(squares: Array, weights: Float[Array, " draws"]) -> Array:
    """Cap the squared errors of the draws, along the first axis, at a high quantile of theirs.

    Through an inverse link they grow like the exponential of a variance, which is faster than the
    likelihood falls. Their expectation is then infinite, as for a log-t distribution, and their
    average is whatever the most extreme draw gives, however small its weight.
    """
    squares = jnp.where(jnp.isnan(squares), jnp.inf, squares)
    share = jnp.asarray(_KEPT_SHARE, weights.dtype)
    cap = weighted_quantile(jnp.moveaxis(squares, 0, -1), weights, share)
    return jnp.minimum(squares, cap[None])


def _interval(quantiles: Array, weights: Array, plain: Prediction) -> tuple[Array, Array]:
    """Return the ends of the mixture's intervals, from the quantiles of its weighted parts."""
    atoms = jnp.moveaxis(quantiles, 0, -2).reshape(*plain.mean.shape, -1)
    atom_weights = jnp.repeat(weights, _QUANTILES) / _QUANTILES
    shares = jnp.stack([1 - plain.level, 1 + plain.level]).reshape(-1) / 2
    ends = map_rows(functools.partial(weighted_quantile, atoms, atom_weights), shares)
    by_level = jnp.moveaxis(ends.reshape(2, -1, *plain.mean.shape), 1, -1)
    lower, upper = by_level.reshape(2, *plain.lower.shape)
    return lower, upper


def weighted_quantile(values: Float[Array, "*cells atoms"], weights: Array, share: Array) -> Array:
    """Return the least of the values that has this share of the weight at or below it.

    It is found by bisection over the bits of a float, which is exact over any range, and several
    times quicker than XLA's sort.
    """
    width = jnp.finfo(values.dtype).bits
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), f"uint{width}")
    sign = np.array(1 << (width - 1), bits.dtype)
    # These integers are in the order of the floats.
    ranks = jnp.where(bits >= sign, ~bits, bits | sign)
    weights = jnp.broadcast_to(weights, values.shape)

    def decide_bit(rank: Array, bit: Array) -> tuple[Array, None]:
        weight_below = jnp.sum(jnp.where(ranks < (rank | bit)[..., None], weights, 0), axis=-1)
        return jnp.where(weight_below < share, rank | bit, rank), None

    highest_first = sign >> np.arange(width, dtype=bits.dtype)
    rank, _ = scan(decide_bit, jnp.zeros_like(ranks[..., 0]), highest_first)
    return jnp.min(jnp.where(ranks >= rank[..., None], values, jnp.inf), axis=-1)
