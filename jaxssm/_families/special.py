"""Special functions and samplers behind the families."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from .._jax.trees import stack

HALF_LOG_TAU = math.log(2 * math.pi) / 2


def _softplus(x: Array) -> Array:
    """log(1 + exp(x)), with derivatives that keep their relative accuracy in both tails."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def expm1(x: Array) -> Array:
    """exp(x) - 1, with derivatives that keep their relative accuracy far below 0."""
    return jnp.where(x < -1, jnp.exp(x) - 1, jnp.expm1(x))


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x, which keeps its relative accuracy near 0."""
    series = functools.reduce(lambda rest, k: 1 + x * rest / k, range(10, 2, -1), jnp.ones_like(x))
    return jnp.where(abs(x) < 0.1, x**2 * series / 2, jnp.exp(x) - 1 - x)


def binomial_kernel(successes: Array, failures: Array, logit: Array) -> Array:
    """The binomial log-density, less its value at the odds (successes + 1) / (failures + 1)."""

    def side(count: Array, other: Array, logit: Array) -> Array:
        centre = jnp.log((other + 1) / (count + 1))
        near = abs(logit - centre) < 1
        change = jnp.expm1(jnp.where(near, logit - centre, 0)) * (other + 1) / (count + other + 2)
        return count * jnp.where(near, jnp.log1p(change), _softplus(logit) - _softplus(centre))

    return -side(successes, failures, -logit) - side(failures, successes, logit)


def _cap(like: Array) -> float:
    return math.log(jnp.finfo(like.dtype).max) / 3


def capped(x: Array) -> Array:
    """An exponent, kept where the square of its power is finite."""
    return jnp.minimum(x, _cap(x))


def _capped_exp_change(x: Array, step: Array) -> tuple[Array, Array]:
    """`exp_change`, and by how much its exponent was capped."""
    lack = jnp.minimum(x + _cap(x) / 2, 0)
    power = jnp.expm1(capped(step + lack)) - jnp.expm1(lack)
    return jnp.exp(x - lack) * power, step + lack - capped(step + lack)


def exp_change(x: Array, step: Array) -> Array:
    """exp(x + step) - exp(x), accurate for a short step and finite for any."""
    return _capped_exp_change(x, step)[0]


def binomial_change(successes: Array, failures: Array, logit: Array, step: Array) -> Array:
    """What the binomial log-density gains by a step, written from the side of the rarer outcome."""
    count, sign = jnp.where(logit > 0, failures, successes), jnp.where(logit > 0, -1, 1)
    grown, beyond = _capped_exp_change(-_softplus(-sign * logit), sign * step)
    return count * sign * step - (successes + failures) * (jnp.log1p(grown) + beyond)


def binomial_constant(successes: Array, failures: Array) -> Array:
    """The value that `binomial_kernel` leaves out."""
    a, b = jnp.broadcast_arrays(successes + 1, failures + 1)
    errors = stirling_error(stack([a + b, a, b]))
    logs = jnp.log((a + b) / (a + b - 1)) + jnp.log(1 / a + 1 / b) / 2
    return logs - HALF_LOG_TAU + errors[0] - errors[1] - errors[2]


def stirling_error(x: Array) -> Array:
    """log Gamma(x), less Stirling's approximation to it."""
    small, large = jnp.where(x < 30, x, 1), jnp.where(x < 30, 30, x)
    direct = special.gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_TAU
    w = 1 / large**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / large
    return jnp.where(x < 30, direct, series)


def count_cdf(at_most: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y <= y) for a count, from P(Y <= k) at k >= 0."""
    below, upto = jax.vmap(at_most)(stack([jnp.maximum(y - 1, 0), y]))
    return jnp.where(y > 0, below, 0), upto
