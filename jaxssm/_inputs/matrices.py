"""The short forms in which a system matrix may be written."""

import jax.numpy as jnp
import numpy as np

from .._base.linalg import diagonal_matrix
from .._jax.trees import Tensor

# The axes of each matrix when it is constant.
AXES = {"Z": "pm", "T": "mm", "R": "mk", "Q": "kk", "H": "pp", "c": "m", "d": "p"}

PRIOR_AXES = {"a1": "m", "P1": "mm"}


COVARIANCES = ("Q", "H", "P1")


def timed(field: str, value: Tensor) -> Tensor:
    """A matrix with a leading time axis, from any of its short forms."""
    rank = len(AXES[field])
    if not hasattr(value, "reshape"):
        value = jnp.asarray(value)
    if value.ndim == 1 and field in COVARIANCES:
        value = np.diag(value) if isinstance(value, np.ndarray) else diagonal_matrix(value)
    elif value.ndim == 1 and field == "R":
        value = value[:, None]
    return value.reshape((1,) * (rank + 1 - value.ndim) + value.shape)
