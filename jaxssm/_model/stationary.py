"""The covariance of a stationary state."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import epsilon, matmul, sandwich, symmetric
from .._jax.control import linear_solve, varying, while_loop

_MOST_DOUBLINGS = 50


def stationary_covariance(T: Float[Array, "m m"], W: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The solution of P = T P T' + W, or NaN if T has an eigenvalue on or outside the circle.

    Each doubling costs O(m^3) and doubles the terms of sum(T^j W T'^j) that are included.
    Derivatives solve the same equation again.
    """
    if T.shape[0] == 1:
        return W / jnp.where(abs(T) < 1, (1 - T) * (1 + T), jnp.nan)
    fixed = lax.stop_gradient(T := varying(T))
    solution = linear_solve(
        lambda P: P - sandwich(T, P),
        W,
        lambda b: _doubling(fixed, b),
        lambda b: _doubling(fixed.T, b),
    )
    return symmetric(solution)


def _doubling(T: Array, W: Array) -> Array:
    def remains(power: Array) -> Array:
        return ~(jnp.max(abs(power)) <= epsilon(T))

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, power, P = carry
        return i + 1, matmul(power, power), P + sandwich(power, P)

    _, power, P = while_loop(
        lambda carry: remains(carry[1]) & (carry[0] < _MOST_DOUBLINGS), double, (jnp.int32(0), T, W)
    )
    return jnp.where(remains(power), jnp.nan, P)
