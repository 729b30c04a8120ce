"""Special functions behind the families' densities, in forms that avoid cancellation.

Where a `jnp.where` chooses between two formulas, the argument of the unused one is often replaced
too, so that it cannot put NaN into a derivative.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

from .._jax.trees import stack

HALF_LOG_TAU = math.log(2 * math.pi) / 2

# `exp_remainder` takes its Taylor series of this degree within this distance of 0.
_TAYLOR_DEGREE = 10
_TAYLOR_RADIUS = 0.1
# `stirling_error` takes its asymptotic series from here on.
_ASYMPTOTIC_FROM = 30


def _softplus(x: Array) -> Array:
    """Return log(1 + exp(x)), with derivatives that keep their relative accuracy in both tails."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def expm1(x: Array) -> Array:
    """Return exp(x) - 1, with derivatives that keep their relative accuracy far below 0."""
    return jnp.where(x < -1, jnp.exp(x) - 1, jnp.expm1(x))


def exp_remainder(x: Array) -> Array:
    """Return exp(x) - 1 - x, with its relative accuracy kept near 0."""
    # Horner's scheme for the series divided by its first term, x^2 / 2.
    taylor = jnp.ones_like(x)
    for k in range(_TAYLOR_DEGREE, 2, -1):
        taylor = 1 + x * taylor / k
    return jnp.where(abs(x) < _TAYLOR_RADIUS, x**2 * taylor / 2, jnp.exp(x) - 1 - x)


def _max_exponent(like: Array) -> float:
    """Return a third of the exponent at which exp overflows in this array's dtype."""
    return math.log(jnp.finfo(like.dtype).max) / 3


def capped(x: Array) -> Array:
    """Cap an exponent, so that the square of exp(x) is finite."""
    return jnp.minimum(x, _max_exponent(x))


def _capped_exp_change(x: Array, step: Array) -> tuple[Array, Array]:
    """Return exp(x + step) - exp(x) with a capped exponent, and how much the cap took off that."""
    # This is exp(x) expm1(step), except that a very negative x is partly moved into the step.
    # A long step from far below then does not meet the cap.
    offset = jnp.minimum(x + _max_exponent(x) / 2, 0)
    exponent = step + offset
    capped_exponent = capped(exponent)
    change = jnp.exp(x - offset) * (jnp.expm1(capped_exponent) - jnp.expm1(offset))
    return change, exponent - capped_exponent


def exp_change(x: Array, step: Array) -> Array:
    """Return exp(x + step) - exp(x), accurate for a short step and finite for any step."""
    change, _ = _capped_exp_change(x, step)
    return change


def stirling_error(x: Array) -> Array:
    """Return log Gamma(x) minus Stirling's approximation to it."""
    is_small = x < _ASYMPTOTIC_FROM
    small = jnp.where(is_small, x, 1)
    direct = special.gammaln(small) - (small - 0.5) * jnp.log(small) + small - HALF_LOG_TAU
    large = jnp.where(is_small, _ASYMPTOTIC_FROM, x)
    w = 1 / large**2
    asymptotic = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680))) / large
    return jnp.where(is_small, direct, asymptotic)


def binomial_kernel(successes: Array, failures: Array, logit: Array) -> Array:
    """Return the binomial log-density minus its value at reference odds.

    The reference odds, (successes + 1) / (failures + 1), nearly fit the data, so no large terms
    cancel when the counts are large.
    """

    def loss(count: Array, other_count: Array, other_logit: Array) -> Array:
        """Return how far count * log P(outcome) lies below its value at the reference odds."""
        reference = jnp.log((other_count + 1) / (count + 1))
        distance = other_logit - reference
        is_near = abs(distance) < 1
        # softplus(reference + d) - softplus(reference) = log1p(expm1(d) sigmoid(reference))
        growth = jnp.expm1(jnp.where(is_near, distance, 0))
        near = jnp.log1p(growth * (other_count + 1) / (count + other_count + 2))
        far = _softplus(other_logit) - _softplus(reference)
        return count * jnp.where(is_near, near, far)

    return -loss(successes, failures, -logit) - loss(failures, successes, logit)


def binomial_constant(successes: Array, failures: Array) -> Array:
    """Return the binomial log-density at the reference odds of `binomial_kernel`."""
    a, b = jnp.broadcast_arrays(successes + 1, failures + 1)
    # These are stacked so that the Stirling errors of all three are one computation.
    errors = stirling_error(stack([a + b, a, b]))
    log_terms = jnp.log((a + b) / (a + b - 1)) + jnp.log(1 / a + 1 / b) / 2
    return log_terms - HALF_LOG_TAU + errors[0] - errors[1] - errors[2]


def binomial_change(successes: Array, failures: Array, logit: Array, step: Array) -> Array:
    """Return the change in the binomial log-density when `step` is added to the logit.

    It is written in terms of the rarer outcome, whose probability keeps its relative accuracy.
    """
    rare_count = jnp.where(logit > 0, failures, successes)
    sign = jnp.where(logit > 0, -1, 1)
    log_probability = -_softplus(-sign * logit)
    change, excess = _capped_exp_change(log_probability, sign * step)
    return rare_count * sign * step - (successes + failures) * (jnp.log1p(change) + excess)


def count_cdf(at_most: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
    """Return P(Y < y) and P(Y <= y) for a count, given `at_most(k)` = P(Y <= k) for k >= 0."""
    below, up_to = jax.vmap(at_most)(stack([jnp.maximum(y - 1, 0), y]))
    return jnp.where(y > 0, below, 0), up_to
