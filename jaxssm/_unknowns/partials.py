"""Partial autocorrelations, which keep a process stationary by construction."""

import jax.numpy as jnp
from jaxtyping import Array, Float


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
