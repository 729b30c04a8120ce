"""Name the axes of the system matrices, and expand the short forms in which they may be written."""

import jax.numpy as jnp
import numpy as np

from .._base.linalg import diagonal_matrix
from .._jax.trees import Tensor

# The axes of each matrix when it is constant: p series, m states and k disturbances.
AXES = {"Z": "pm", "T": "mm", "R": "mk", "Q": "kk", "H": "pp", "c": "m", "d": "p"}
PRIOR_AXES = {"a1": "m", "P1": "mm"}
COVARIANCES = ("Q", "H", "P1")


def matrix_over_time(field: str, value: Tensor) -> Tensor:
    """Expand a system matrix to its full rank with a leading time axis, of length 1 if constant.

    A vector is the diagonal of a covariance, the one column of R, or the one row of another matrix.
    """
    if not hasattr(value, "reshape"):
        value = jnp.asarray(value)
    if value.ndim == 1 and field in COVARIANCES:
        value = np.diag(value) if isinstance(value, np.ndarray) else diagonal_matrix(value)
    elif value.ndim == 1 and field == "R":
        value = value[:, None]
    missing_axes = 1 + len(AXES[field]) - value.ndim
    return value.reshape((1,) * missing_axes + value.shape)
