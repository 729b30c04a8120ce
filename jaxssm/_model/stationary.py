"""Solve the discrete Lyapunov equation for the covariance of a stationary state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.linalg import epsilon, matmul, sandwich, symmetric
from .._jax.control import linear_solve, varying, while_loop

_MOST_DOUBLINGS = 50


class _PartialSum(NamedTuple):
    """P is the sum of T^j W T'^j over j < 2^doublings, and `power` is T^(2^doublings)."""

    doublings: Int[Array, ""]
    power: Float[Array, "m m"]
    P: Float[Array, "m m"]


def stationary_covariance(T: Float[Array, "m m"], W: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Solve P = T P T' + W. Return NaN if T has an eigenvalue on or outside the unit circle.

    Derivatives solve the same linear equation again, and do not pass through the iteration.
    """
    if T.shape[0] == 1:
        return W / jnp.where(abs(T) < 1, (1 - T) * (1 + T), jnp.nan)
    T = varying(T)
    constant_T = lax.stop_gradient(T)
    solution = linear_solve(
        lambda P: P - sandwich(T, P),
        W,
        lambda right_side: _sum_by_doubling(constant_T, right_side),
        lambda right_side: _sum_by_doubling(constant_T.T, right_side),
    )
    return symmetric(solution)


def _sum_by_doubling(T: Float[Array, "m m"], W: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Sum T^j W T'^j over all j, or return NaN if the sum does not converge.

    Each step costs O(m^3) and doubles the number of terms.
    """

    def is_unconverged(partial: _PartialSum) -> Array:
        # The negation makes NaN count as unconverged.
        return ~(jnp.max(abs(partial.power)) <= epsilon(T))

    def should_continue(partial: _PartialSum) -> Array:
        return is_unconverged(partial) & (partial.doublings < _MOST_DOUBLINGS)

    def double(partial: _PartialSum) -> _PartialSum:
        return _PartialSum(
            doublings=partial.doublings + 1,
            power=matmul(partial.power, partial.power),
            P=partial.P + sandwich(partial.power, partial.P),
        )

    total = while_loop(should_continue, double, _PartialSum(doublings=jnp.int32(0), power=T, P=W))
    return jnp.where(is_unconverged(total), jnp.nan, total.P)
