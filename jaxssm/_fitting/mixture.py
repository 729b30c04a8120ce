"""Forecasts whose intervals carry the uncertainty of the estimates.

Each plausible value of the parameters gives some evenly spaced quantiles of its own forecast.
Together, with their weights, those stand for the mixture.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.status import Status, first_failure, status_if_not
from .._inference.posterior import Window
from .._inference.requests import Request
from .._jax.control import map_rows, scan
from .._jax.trees import Key, Tensor, leading, replace, stop_gradient
from .._model.assembly import assemble
from .._model.patches import Patch, with_future
from .._verbs.forecast import ahead
from .._verbs.options import read_key
from .._verbs.prediction import Prediction
from .objective import Objective, Task
from .optimum import Optimum
from .parameter_draws import DRAWS, sample_parameters

_QUANTILES = 32


def read_uncertainty(wanted: bool, draws: int | None, key: Key) -> tuple[int | None, Key]:
    """The importance draws of a forecast, and the key for its parameters if they are drawn."""
    return (draws or 0, read_key(key, "parameter_uncertainty=True")) if wanted else (draws, None)


def _quantile(values: Float[Array, "*cells atoms"], weights: Array, share: Array) -> Array:
    """The least of the values that has this share of the weight at or below it.

    It is found a bit at a time, which is quicker than sorting and exact over any range.
    """
    bits = jnp.finfo(values.dtype).bits
    whole = lax.bitcast_convert_type(lax.stop_gradient(values), f"uint{bits}")
    sign = np.array(1 << (bits - 1), whole.dtype)
    ranks, weights = (
        jnp.where(whole >= sign, ~whole, whole | sign),
        jnp.broadcast_to(weights, values.shape),
    )

    def settle(found: Array, bit: Array) -> tuple[Array, None]:
        short = jnp.sum(jnp.where(ranks < (found | bit)[..., None], weights, 0), axis=-1) < share
        return jnp.where(short, found | bit, found), None

    found = scan(settle, jnp.zeros_like(ranks[..., 0]), sign >> np.arange(bits, dtype=whole.dtype))[
        0
    ]
    return jnp.min(jnp.where(ranks >= found[..., None], values, jnp.inf), axis=-1)


def mixture_forecast(
    plain: Prediction,
    task: Task,
    optimum: Optimum,
    spread: Tensor,
    future: dict[int, Patch],
    request: Request,
    key: PRNGKeyArray,
    simulated: bool,
) -> Prediction:
    """A forecast at the estimates, with the spread and the intervals of the mixture."""
    if not len(optimum.x):
        return plain
    objective, steps, (key, other) = Objective(task), len(plain.mean), jax.random.split(key)
    drawn = stop_gradient(sample_parameters(objective, optimum.x, jnp.asarray(spread), key))
    origin, few = (
        len(task.y) if task.length is None else task.length,
        replace(request, simulations=2 * _QUANTILES),
    )

    def one(inputs: tuple[Array, ...]) -> tuple[Array, ...]:
        x, offset, number = inputs
        levels = (
            1
            - 2
            * (jnp.arange(_QUANTILES // 2, dtype=x.dtype) + jnp.maximum(offset, 1e-3))
            / _QUANTILES
        )
        model = objective.model(objective.values(x))
        assembled = assemble(*with_future(model, task.y, future, origin, steps))
        own = jax.random.fold_in(other, number) if simulated else None
        found = ahead(assembled, Window(origin, steps), few, levels, own)
        squares = found.std**2 + jnp.nan_to_num(found.mean - plain.mean) ** 2
        return (
            jnp.concatenate([found.lower, found.upper], axis=-1),
            squares,
            jnp.asarray(found.status == 0),
        )

    values, squares, valid = map_rows(one, (drawn.x, drawn.uniforms, jnp.arange(DRAWS)))
    weights = jnp.where(valid, drawn.weights, 0)
    weights /= jnp.sum(weights)
    values = jnp.moveaxis(values, 0, -2).reshape(*plain.mean.shape, -1)
    shares = jnp.stack([1 - plain.level, 1 + plain.level]) / 2
    each = jnp.repeat(weights, _QUANTILES) / _QUANTILES
    ends = map_rows(lambda share: _quantile(values, each, share), shares.reshape(-1))
    lower, upper = jnp.moveaxis(ends.reshape(2, -1, *plain.mean.shape), 1, -1).reshape(
        2, *plain.lower.shape
    )
    weights = leading(weights, squares.ndim)
    std = jnp.sqrt(jnp.sum(jnp.where(weights == 0, 0, weights * squares), axis=0))
    # Data that are fitted exactly leave no doubt, and what they do not determine stays open.
    kept = (optimum.status == Status.EXACT_FIT.value) | jnp.isnan(plain.median)

    def chosen(name: str, found: Array) -> Array:
        found = jnp.where(jnp.isnan(weights).any(), jnp.nan, found)
        return jnp.where(leading(kept, found.ndim), getattr(plain, name), found)

    lost = status_if_not(jnp.all(kept) | ~jnp.isnan(weights).any(), Status.OVERFLOW)
    return replace(
        plain,
        status=first_failure(jnp.asarray(plain.status), lost),
        std=chosen("std", std),
        lower=chosen("lower", lower),
        upper=chosen("upper", upper),
    )
