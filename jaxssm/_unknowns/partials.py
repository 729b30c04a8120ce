"""Partial autocorrelations, which keep a process stationary by construction."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.trees import Tensor, module_of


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


def companion(coefficients: Float[Tensor, "order k k"]) -> Float[Tensor, "m m"]:
    """The transition matrix of a vector autoregression and its lags."""
    (order, k, _), xp = coefficients.shape, module_of(coefficients)
    shift = np.eye((order - 1) * k, order * k, dtype=coefficients.dtype)
    return xp.concatenate([coefficients.swapaxes(0, 1).reshape(k, order * k), shift])


def is_stable(coefficients: Float[np.ndarray, "order k k"]) -> bool:
    """Whether a vector autoregression is stationary."""
    return bool(np.all(abs(np.linalg.eigvals(companion(coefficients))) < 1))
