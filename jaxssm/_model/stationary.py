"""Stationary distributions, and the partial autocorrelations that keep a process stationary."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import epsilon, matmul, sandwich, symmetric

_MOST_DOUBLINGS = 50


def stationary_covariance(T: Float[Array, "m m"], W: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The solution of P = T P T' + W, or NaN if T has an eigenvalue on or outside the circle.

    Each doubling costs O(m^3) and doubles the terms of sum(T^j W T'^j) that are included.
    Derivatives solve the same equation again.
    """
    if T.shape[0] == 1:
        return W / jnp.where(abs(T) < 1, (1 - T) * (1 + T), jnp.nan)
    fixed = lax.stop_gradient(T)
    solution = lax.custom_linear_solve(
        lambda P: P - sandwich(T, P),
        W,
        solve=lambda _, b: _doubling(fixed, b),
        transpose_solve=lambda _, b: _doubling(fixed.T, b),
    )
    return symmetric(solution)


def _doubling(T: Array, W: Array) -> Array:
    def remains(power: Array) -> Array:
        return ~(jnp.max(abs(power)) <= epsilon(T))

    def double(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        i, power, P = carry
        return i + 1, matmul(power, power), P + sandwich(power, P)

    _, power, P = lax.while_loop(
        lambda carry: remains(carry[1]) & (carry[0] < _MOST_DOUBLINGS), double, (0, T, W)
    )
    return jnp.where(remains(power), jnp.nan, P)


def from_partial(partial: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """AR coefficients from partial autocorrelations, by the Durbin-Levinson recursion."""
    ar = partial[..., :1]
    for k in range(1, partial.shape[-1]):
        last = partial[..., k : k + 1]
        ar = jnp.concatenate([ar - last * ar[..., ::-1], last], axis=-1)
    return ar


def to_partial(ar: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """The inverse of `from_partial`. All lie within 1 exactly when the process is stationary."""
    partial = []
    while ar.shape[-1]:
        last, rest = ar[..., -1:], ar[..., :-1]
        partial.append(last)
        ar = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return jnp.concatenate(partial[::-1], axis=-1)
