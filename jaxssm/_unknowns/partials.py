"""Stationarity of autoregressions: partial autocorrelations and the companion matrix.

An autoregression is stationary exactly when all its partial autocorrelations lie in (-1, 1), so
a search over those keeps it stationary by construction.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.trees import Tensor, array_module


def from_partial(partial: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """Convert partial autocorrelations to AR coefficients, by the Durbin-Levinson recursion."""
    ar = partial[..., :1]
    for k in range(1, partial.shape[-1]):
        last = partial[..., k : k + 1]
        ar = jnp.concatenate([ar - last * ar[..., ::-1], last], axis=-1)
    return ar


def to_partial(ar: Float[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """Convert AR coefficients to partial autocorrelations, by reversing that recursion."""
    partial = []
    while ar.shape[-1] > 0:
        last = ar[..., -1:]
        rest = ar[..., :-1]
        partial.append(last)
        ar = (rest + last * rest[..., ::-1]) / (1 - last**2)
    return array_module(ar).concatenate(partial[::-1], axis=-1)


def companion(coefficients: Float[Tensor, "order k k"]) -> Float[Tensor, "m m"]:
    """Return the transition matrix whose states are k autoregressive variables and their lags."""
    order, k, _ = coefficients.shape
    equations = coefficients.swapaxes(0, 1).reshape(k, order * k)
    shift = np.eye((order - 1) * k, order * k, dtype=coefficients.dtype)
    return array_module(coefficients).concatenate([equations, shift])


def is_stable(coefficients: Float[np.ndarray, "order k k"]) -> bool:
    """Return whether a vector autoregression is stationary."""
    eigenvalues = np.linalg.eigvals(companion(coefficients))
    return bool(np.all(abs(eigenvalues) < 1))
