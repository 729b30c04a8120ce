"""Estimate the diffuse states, by least squares on the standardised innovations.

Modified Gram-Schmidt gives the accuracy of a QR factorisation, and unlike LAPACK's it can
skip a column that depends on earlier ones and still be differentiated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.control import cond, map_rows, scan
from .._base.kernel import fused
from .._base.linalg import epsilon, matmul, outer, safe_divide, safe_sqrt
from .._base.trees import Tensor
from .forward import Gains, innovations
from .problem import Problem


class Estimate(NamedTuple):
    """The posterior of delta.

    Attributes:
        basis: Its last column is (the mean of delta, 1). The other columns are a square root
            of the covariance of delta. So A @ basis gives a state's mean, and a square root
            of the covariance that delta adds to it.
        null: The directions that the data do not determine, in columns; the rest are 0.
        columns: (X @ basis)', for the least-squares matrix X. All but the last row, the
            residual, are orthonormal.
        U: The first q rows of the triangular factor of X.
        pivots: The diagonal of U, 0 for a column that depends on earlier ones.
    """

    basis: Float[Array, "columns columns"]
    null: Float[Array, "columns q"]
    columns: Float[Array, "columns rows"]
    U: Float[Array, "q columns"]
    pivots: Float[Array, " q"]

    @property
    def rank(self) -> Int[Array, ""]:
        """How many diffuse states the data determine."""
        return jnp.sum(self.pivots > 0, dtype=jnp.int32)


def _orthogonalise(X: Array, q: int, tolerance: float) -> tuple[Array, ...]:
    """Sweep the first q rows of X out of the later ones, and do the same to an identity."""
    index = np.arange(X.shape[0])

    def sweep(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        X, B, norms = carry
        x, b = X[k], B[k]
        products = matmul(X, x)
        # Rounding leaves a dependent column as large as eps times what was cancelled in it.
        dependent = products[k] <= (tolerance * jnp.sum(abs(b) * norms)) ** 2
        weights = jnp.where((index > k) & ~dependent, products, 0)
        weights /= jnp.where(dependent, 1, products[k])
        carry = X - outer(weights, x), B - outer(weights, b), norms
        return carry, (jnp.where(dependent, 0, products[k]), weights)

    def sweeps() -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        norms = jnp.sqrt(map_rows(lambda x: matmul(x, x), lax.stop_gradient(X)))
        return scan(sweep, (X, jnp.eye(len(index), dtype=X.dtype), norms), jnp.arange(q))

    (X, B, norms), (squares, weights) = fused(sweeps)
    # An entry of a null vector that is within rounding error of 0 is 0.
    shares = lax.stop_gradient(abs(B) * norms[None])
    noise = (shares < tolerance * jnp.sum(shares, axis=1, keepdims=True))[:q]
    null = jnp.where((squares > 0)[:, None] | (noise & (np.eye(q, len(index)) == 0)), 0, B[:q])
    return X, B, null, squares, weights


def least_squares(X: Float[Array, "columns rows"]) -> Estimate:
    """Minimise the norm of (delta, 1)' X over delta."""
    q = X.shape[0] - 1
    X, B, null, squares, weights = _orthogonalise(X, q, epsilon(X) ** 0.75)
    pivots = safe_sqrt(squares)
    scale = jnp.append(safe_divide(1, pivots), 1)[:, None]
    U = pivots[:, None] * (weights + np.eye(q, q + 1, dtype=X.dtype))
    return Estimate((B * scale).T, null.T, X * scale, U, pivots)


def standardised(problem: Problem, gains: Gains) -> Float[Array, "n p columns"]:
    """The rows of the least-squares problem: the innovations over their standard deviations."""
    return innovations(problem.y, gains.fitted) * safe_sqrt(gains.w)[..., None]


def estimate(problem: Problem, gains: Gains) -> Estimate:
    """The posterior of delta given all the data."""
    rows = standardised(problem, gains)
    return least_squares(rows.reshape(-1, rows.shape[-1]).T)


def weighted_innovations(gains: Gains, delta: Estimate) -> Float[Array, "n p columns"]:
    """V @ basis / F: what the backward pass takes in place of v / F."""
    return delta.columns.T.reshape(gains.fitted.shape) * safe_sqrt(gains.w)[..., None]


def given_profiled(delta: Estimate, integrated: Bool[Tensor, " q"] | None) -> Estimate:
    """The posterior of the other diffuse states, with the profiled ones at their estimates.

    Those come last in a triangular basis, so it is enough to drop their columns.
    """
    if integrated is None:
        return delta
    kept = jnp.append(integrated, True)
    return delta._replace(
        basis=jnp.where(kept[None], delta.basis, 0),
        null=jnp.where(integrated[None], delta.null, 0),
        columns=jnp.where(kept[:, None], delta.columns, 0),
        pivots=jnp.where(integrated, delta.pivots, 0),
    )


def null_space(delta: Estimate) -> tuple[Float[Array, "q columns"], Float[Array, ""]]:
    """An orthonormal basis of the undetermined directions, in rows, and their log volume."""
    q = delta.pivots.shape[0]

    def orthonormalise() -> tuple[Array, Array]:
        rows, _, _, squares, _ = _orthogonalise(delta.null.T, q, 0.0)
        lengths = safe_sqrt(squares)
        volume = jnp.sum(jnp.log(jnp.where(lengths > 0, lengths, 1)))
        return rows * safe_divide(1, lengths)[:, None], volume

    def nothing() -> tuple[Array, Array]:
        return jnp.zeros_like(delta.null.T), jnp.zeros((), delta.null.dtype)

    # With a single state, the only possible null vector has length 1 already.
    if q <= 1:
        return delta.null.T, nothing()[1]
    return cond(delta.rank < q, orthonormalise, nothing)


def log_determinant(delta: Estimate) -> Float[Array, ""]:
    """Half the log of the product of the nonzero eigenvalues of the information on delta."""
    return jnp.sum(jnp.log(jnp.where(delta.pivots == 0, 1, delta.pivots))) + null_space(delta)[1]


def unit_null(null: Float[Array, "columns q"], problem: Problem) -> Float[Array, "columns q"]:
    """The undetermined directions, each scaled to move some state by one of its units."""
    units = jnp.sum(problem.state_units[:, None] * problem.system.selection, axis=0)
    units = jnp.where(units > 0, units, 1)
    null = lax.stop_gradient(null)
    return safe_divide(null, jnp.max(abs(null[:-1]) / units[:, None], 0, keepdims=True, initial=0))


def drifts(drift: Float[Array, "*n i q"], units: Float[Array, " i"]) -> Bool[Array, "*n i"]:
    """Whether a quantity is undetermined, given how it moves along each `unit_null`."""
    largest = jnp.max(abs(drift), axis=-1, initial=0)
    return largest > epsilon(drift) ** 0.65 * jnp.broadcast_to(units, largest.shape)
