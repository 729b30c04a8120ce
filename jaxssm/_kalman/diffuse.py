"""Estimate the diffuse states, by least squares on the standardised innovations.

Modified Gram-Schmidt gives the accuracy of a QR factorisation, and unlike LAPACK's it can
skip a column that depends on earlier ones and still be differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.linalg import epsilon, matmul, outer, safe_divide, safe_sqrt
from .._jax.collectives import ALONE, Membership
from .._jax.control import cond, map_rows, scan
from .._jax.kernel import fused
from .._jax.shortcuts import shortcut
from .._jax.trees import Tensor
from .forward import Gains, in_last_column, innovations
from .problem import Problem
from .steady import may_settle

# With fewer diffuse states, least squares is a small part of the work.
_FEWEST_SKIPPED = 4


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
        squares: The sum of squares of the residual.
    """

    basis: Float[Array, "columns columns"]
    null: Float[Array, "columns q"]
    columns: Float[Array, "columns rows"]
    U: Float[Array, "q columns"]
    pivots: Float[Array, " q"]
    squares: Float[Array, ""]

    def rank(self, panel: Membership = ALONE) -> Int[Array, ""]:
        """How many diffuse states the data determine, or a member's share of them."""
        return jnp.sum(panel.once(self.pivots) > 0, dtype=jnp.int32)


def _orthogonalise(X: Array, q: int, tolerance: float, panel: Membership) -> tuple[Array, ...]:
    """Sweep the first q rows of X out of the later ones, and do the same to an identity.

    A member of a panel holds its own stretch of each common row.
    """
    index, common = np.arange(len(X)), panel.common(len(X))

    def size(parts: Array, common: ArrayLike) -> Array:
        """The sum of the parts of a combination of rows, over all the members that it spans."""
        if not panel:
            return jnp.sum(parts, axis=-1)
        shares = jnp.broadcast_to(panel.shares(len(X), X.dtype), parts.shape)
        return panel.joined(jnp.sum(parts * shares, axis=-1), common)

    def sweep(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        X, B, norms = carry
        x, b = X[k], B[k]
        products = panel.joined(matmul(X, x), k >= panel.own)
        # Rounding leaves a dependent column as large as eps times what was cancelled in it.
        dependent = products[k] <= (tolerance * size(abs(b) * norms, k >= panel.own)) ** 2
        weights = jnp.where((index > k) & ~dependent, products, 0)
        weights /= jnp.where(dependent, 1, products[k])
        carry = X - outer(weights, x), B - outer(weights, b), norms
        return carry, (jnp.where(dependent, 0, products[k]), weights)

    def sweeps() -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        squares = map_rows(lambda x: matmul(x, x), lax.stop_gradient(X))
        norms = jnp.sqrt(panel.joined(squares, common))
        return scan(sweep, (X, jnp.eye(len(index), dtype=X.dtype), norms), jnp.arange(q))

    (X, B, norms), (squares, weights) = fused(sweeps)
    # An entry of a null vector that is within rounding error of 0 is 0.
    parts = lax.stop_gradient(abs(B) * norms[None])
    noise = (parts < tolerance * size(parts, common)[:, None])[:q]
    null = jnp.where((squares > 0)[:, None] | (noise & (np.eye(q, len(index)) == 0)), 0, B[:q])
    return X, B, null, squares, weights


def least_squares(X: Float[Array, "columns rows"], panel: Membership = ALONE) -> Estimate:
    """Minimise the norm of (delta, 1)' X over delta."""
    q = X.shape[0] - 1
    X, B, null, squares, weights = _orthogonalise(X, q, epsilon(X) ** 0.75, panel)
    pivots = safe_sqrt(squares)
    scale = jnp.append(safe_divide(1, pivots), 1)[:, None]
    U = pivots[:, None] * (weights + np.eye(q, q + 1, dtype=X.dtype))
    return Estimate((B * scale).T, null.T, X * scale, U, pivots, jnp.sum(X[-1] ** 2))


def standardised(problem: Problem, gains: Gains) -> Float[Array, "n p columns"]:
    """The rows of the least-squares problem: the innovations over their standard deviations."""
    return innovations(problem.y, gains.fitted) * safe_sqrt(gains.w)[..., None]


def estimate(problem: Problem, gains: Gains) -> Estimate:
    """The posterior of delta given all the data."""
    (n, _, columns), system = gains.fitted.shape, problem.system
    head = n // 4

    def of_first(steps: int) -> Estimate:
        rows = standardised(problem, gains)[:steps]
        return least_squares(rows.reshape(-1, columns).T, system.panel)

    def of_head() -> Estimate:
        """After a steady state, the rows have nothing in the columns of delta."""
        delta = of_first(head)
        tail = ((problem.y - gains.fitted[..., -1]) * safe_sqrt(gains.w))[head:].reshape(-1)
        joined = jnp.hstack([delta.columns, in_last_column(tail, columns).T])
        return delta._replace(columns=joined, squares=delta.squares + jnp.sum(tail**2))

    if columns <= _FEWEST_SKIPPED or not may_settle(system, n):
        return of_first(n)
    # What no series sees for m time points in a row, none ever sees again.
    gone = jnp.all(gains.fitted[head : head + len(system.a1), :, :-1] == 0)
    whole = jax.jit(lambda: of_first(n))
    return shortcut(whole, lambda: cond(gone, of_head, whole))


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


def null_space(
    delta: Estimate, panel: Membership
) -> tuple[Float[Array, "q columns"], Float[Array, ""]]:
    """An orthonormal basis of the undetermined directions, in rows, and their log volume."""
    q = delta.pivots.shape[0]

    def orthonormalise() -> tuple[Array, Array]:
        weights = panel.shares(q + 1, delta.null.dtype)[None] ** 0.5
        rows, _, _, squares, _ = _orthogonalise(delta.null.T * weights, q, 0.0, panel)
        lengths = safe_sqrt(squares)
        volume = jnp.sum(panel.once(jnp.log(jnp.where(lengths > 0, lengths, 1))))
        return rows * safe_divide(1, lengths)[:, None] / weights, volume

    def nothing() -> tuple[Array, Array]:
        return jnp.zeros_like(delta.null.T), jnp.zeros((), delta.null.dtype)

    # With a single state, the only possible null vector has length 1 already.
    if q <= 1:
        return delta.null.T, nothing()[1]
    return cond(panel.all(delta.pivots > 0), nothing, orthonormalise)


def least_norm(delta: Estimate, panel: Membership) -> Estimate:
    """The estimate whose basis has no part along the undetermined directions."""
    null, columns = null_space(delta, panel)[0], len(delta.basis)
    common, shares = panel.common(columns), panel.shares(columns, null.dtype)
    parts = panel.joined(matmul(null * shares[None], delta.basis), np.outer(common[:-1], common))
    return delta._replace(basis=delta.basis - matmul(null.T, parts))


def log_determinant(delta: Estimate, panel: Membership = ALONE) -> Float[Array, ""]:
    """Half the log of the product of the nonzero eigenvalues of the information on delta."""
    logs = jnp.log(jnp.where(delta.pivots == 0, 1, delta.pivots))
    return jnp.sum(panel.once(logs)) + null_space(delta, panel)[1]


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
