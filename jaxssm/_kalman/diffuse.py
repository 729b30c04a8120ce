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
from .._jax.trees import Tensor, array_module
from .forward import Gains, in_last_column, innovations
from .problem import Problem
from .steady import may_settle

# With fewer diffuse states, least squares is too small a part of the work to be worth shortening.
_FEWEST_SHORTENED = 4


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
        """Return how many diffuse states the data determine, or a panel member's share of them."""
        return jnp.sum(panel.once(self.pivots) > 0, dtype=jnp.int32)


class _Orthogonalised(NamedTuple):
    """The result of Gram-Schmidt on the rows of a matrix X.

    Attributes:
        rows: The orthogonal rows, which are not normalised.
        B: The combinations of the rows of X that give them.
        null: The rows of B that give 0, with zeros in place of the others.
        squares: The squared length of each of the first q rows, or 0 if it depends on earlier ones.
        weights: The multiple of each of those rows that was taken from each later one.
    """

    rows: Float[Array, "count length"]
    B: Float[Array, "count count"]
    null: Float[Array, "q count"]
    squares: Float[Array, " q"]
    weights: Float[Array, "q count"]


class _Sweep(NamedTuple):
    """The rows so far, the combinations B that give them, and the norms of the original rows."""

    rows: Array
    B: Array
    norms: Array


def _orthogonalise(X: Array, q: int, tolerance: float, panel: Membership) -> _Orthogonalised:
    """Sweep the first q rows of X out of the later ones, and do the same to an identity.

    A panel member holds its own stretch of each common row.
    """
    count = len(X)
    index = np.arange(count)
    common = panel.common(count)

    def size(parts: Array, is_common: ArrayLike) -> Array:
        """Sum the parts of a combination of rows, over all the panel members that it spans."""
        if not panel:
            return jnp.sum(parts, axis=-1)
        shares = jnp.broadcast_to(panel.shares(count, X.dtype), parts.shape)
        return panel.joined(jnp.sum(parts * shares, axis=-1), is_common)

    def sweep(carry: _Sweep, k: Array) -> tuple[_Sweep, tuple[Array, Array]]:
        rows, B, norms = carry
        x = rows[k]
        b = B[k]
        is_common = k >= panel.own
        products = panel.joined(matmul(rows, x), is_common)
        # Rounding leaves a dependent row as large as eps times what was cancelled in it.
        dependent = products[k] <= (tolerance * size(abs(b) * norms, is_common)) ** 2
        weights = jnp.where((index > k) & ~dependent, products, 0)
        weights /= jnp.where(dependent, 1, products[k])
        swept = _Sweep(rows=rows - outer(weights, x), B=B - outer(weights, b), norms=norms)
        return swept, (jnp.where(dependent, 0, products[k]), weights)

    def sweep_all() -> tuple[_Sweep, tuple[Array, Array]]:
        squares = map_rows(lambda x: matmul(x, x), lax.stop_gradient(X))
        norms = jnp.sqrt(panel.joined(squares, common))
        start = _Sweep(rows=X, B=jnp.eye(count, dtype=X.dtype), norms=norms)
        return scan(sweep, start, jnp.arange(q))

    (rows, B, norms), (squares, weights) = fused(sweep_all)
    # An entry of a null vector that is within rounding error of 0 is 0.
    parts = lax.stop_gradient(abs(B) * norms[None])
    negligible = (parts < tolerance * size(parts, common)[:, None])[:q]
    off_diagonal = np.eye(q, count) == 0
    null = jnp.where((squares > 0)[:, None] | (negligible & off_diagonal), 0, B[:q])
    return _Orthogonalised(rows=rows, B=B, null=null, squares=squares, weights=weights)


def least_squares(X: Float[Array, "columns rows"], panel: Membership = ALONE) -> Estimate:
    """Minimise the norm of (delta, 1)' X over delta."""
    q = len(X) - 1
    swept = _orthogonalise(X, q, epsilon(X) ** 0.75, panel)
    pivots = safe_sqrt(swept.squares)
    scale = jnp.append(safe_divide(1, pivots), 1)[:, None]
    U = pivots[:, None] * (swept.weights + np.eye(q, q + 1, dtype=X.dtype))
    return Estimate(
        basis=(swept.B * scale).T,
        null=swept.null.T,
        columns=swept.rows * scale,
        U=U,
        pivots=pivots,
        squares=jnp.sum(swept.rows[-1] ** 2),
    )


def standardised(problem: Problem, gains: Gains) -> Float[Array, "n p columns"]:
    """Return the innovations over their standard deviations: the rows of the least squares."""
    return innovations(problem.y, gains.fitted) * safe_sqrt(gains.w)[..., None]


def estimate(problem: Problem, gains: Gains) -> Estimate:
    """Return the posterior of delta given all the data.

    Once the filter is in a steady state, its rows are 0 in the columns of delta. If that happens
    in the head of the series, its first quarter, the tail adds only to the residual.
    """
    system = problem.system
    n, _, columns = gains.fitted.shape
    head = n // 4

    def from_first(steps: int) -> Estimate:
        rows = standardised(problem, gains)[:steps]
        return least_squares(rows.reshape(-1, columns).T, system.panel)

    def from_head() -> Estimate:
        delta = from_first(head)
        tail = ((problem.y - gains.fitted[..., -1]) * safe_sqrt(gains.w))[head:].reshape(-1)
        return delta._replace(
            columns=jnp.hstack([delta.columns, in_last_column(tail, columns).T]),
            squares=delta.squares + jnp.sum(tail**2),
        )

    if columns - 1 < _FEWEST_SHORTENED or not may_settle(system, n):
        return from_first(n)
    # If delta reaches no series for m time points in a row, it never reaches one again.
    forgotten = jnp.all(gains.fitted[head : head + len(system.a1), :, :-1] == 0)
    # `jit` lets both ways share one trace.
    from_all = jax.jit(lambda: from_first(n))
    return shortcut(from_all, lambda: cond(forgotten, from_head, from_all))


def weighted_innovations(gains: Gains, delta: Estimate) -> Float[Array, "n p columns"]:
    """Return V @ basis / F, which the backward passes take in place of v / F."""
    return delta.columns.T.reshape(gains.fitted.shape) * safe_sqrt(gains.w)[..., None]


def given_profiled(delta: Estimate, integrated: Bool[Tensor, " q"] | None) -> Estimate:
    """Return the posterior of the integrated states, with the profiled ones at their estimates.

    The profiled ones come last in a triangular basis, so it is enough to drop their columns.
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


def _null_space(
    delta: Estimate, panel: Membership
) -> tuple[Float[Array, "q columns"], Float[Array, ""]]:
    """Return an orthonormal basis of the undetermined directions, in rows, and their log volume."""
    q = len(delta.pivots)
    dtype = delta.null.dtype

    def orthonormalise() -> tuple[Array, Array]:
        weights = panel.shares(q + 1, dtype)[None] ** 0.5
        swept = _orthogonalise(delta.null.T * weights, q, tolerance=0.0, panel=panel)
        lengths = safe_sqrt(swept.squares)
        log_volume = jnp.sum(panel.once(jnp.log(jnp.where(lengths > 0, lengths, 1))))
        return swept.rows * safe_divide(1, lengths)[:, None] / weights, log_volume

    def no_directions() -> tuple[Array, Array]:
        return jnp.zeros_like(delta.null.T), jnp.zeros((), dtype)

    # With a single state, the only possible null vector has length 1 already.
    if q <= 1:
        return delta.null.T, jnp.zeros((), dtype)
    return cond(panel.all(delta.pivots > 0), no_directions, orthonormalise)


def least_norm(delta: Estimate, panel: Membership) -> Estimate:
    """Return the estimate whose basis has no part along the undetermined directions."""
    null, _ = _null_space(delta, panel)
    columns = len(delta.basis)
    common = panel.common(columns)
    shares = panel.shares(columns, null.dtype)
    parts = panel.joined(matmul(null * shares[None], delta.basis), np.outer(common[:-1], common))
    return delta._replace(basis=delta.basis - matmul(null.T, parts))


def log_determinant(delta: Estimate, panel: Membership = ALONE) -> Float[Array, ""]:
    """Return half the log of the product of the nonzero eigenvalues of the information on delta."""
    log_pivots = jnp.sum(panel.once(jnp.log(jnp.where(delta.pivots == 0, 1, delta.pivots))))
    _, log_volume = _null_space(delta, panel)
    return log_pivots + log_volume


def unit_null(null: Float[Array, "columns q"], problem: Problem) -> Float[Array, "columns q"]:
    """Return the undetermined directions, each scaled to move some state by one of its units."""
    units = jnp.sum(problem.state_units[:, None] * problem.system.selection, axis=0)
    units = jnp.where(units > 0, units, 1)
    null = lax.stop_gradient(null)
    largest = jnp.max(abs(null[:-1]) / units[:, None], axis=0, keepdims=True, initial=0)
    return safe_divide(null, largest)


def is_undetermined(
    drift: Float[Array, "*n i q"], units: Float[Array, "*#n i"]
) -> Bool[Array, "*n i"]:
    """Return whether a quantity is undetermined, given how it moves along each `unit_null`."""
    xp = array_module(drift)
    largest = xp.max(abs(drift), axis=-1, initial=0)
    return largest > epsilon(drift) ** 0.65 * xp.broadcast_to(units, largest.shape)
