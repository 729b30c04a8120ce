"""Cancel the poles of the diffuse likelihood where the roots of T are unknown.

The diffuse likelihood has a pole where X, the loadings of the observations on delta, loses rank.
The marginal likelihood cancels it by adding log det(X' X) / 2. But that term grows like
n log |root| beyond the unit circle, and so draws the estimate of a root near 1 over it.

Here X is first whitened, by the filter of a reference model that has the same Z and T and fixed
variances. Whitening is invertible, so the rank is lost at the same points, and it removes the
growth. For an autoregression it turns a row x[t] into x[t] - ar[0] x[t-1] - ..., and the term is

- constant if the first observations determine delta whatever the coefficients are;
- log |det| of the last coefficient matrix, for a VAR whose lags are diffuse states;
- log |1 - sum(ar)|, beside a diffuse mean.

Without observation noise, the corrected likelihood is highest at the least squares estimates.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.linalg import diagonal_matrix, dot, matvec, outer, safe_divide
from .._base.system import System
from .._jax.loops import scan_series, scan_time
from .diffuse import least_squares, log_determinant
from .forward import State
from .transition import Transition

# The variances of the reference model, as shares of those of the data. They are small so that its
# filter is nearly the autoregression's own. The first is that of the observation noise, and the
# second that of the shock to a state which no series loads on directly.
_NOISE_SHARE = 1e-4
_INDIRECT_SHARE = 1e-2


def pole_correction(
    system: System, data: Float[Array, "n p"], seen: Bool[Array, "n p"]
) -> Float[Array, ""]:
    """Return half the log-determinant of the reference model's information on delta.

    Args:
        system: The system, of which only Z, T and the structure count.
        data: The data, which set the units of the reference model.
        seen: Where there is an observation.
    """
    system = system.given_profiled()
    variances = _series_variances(data, seen)
    Z = system.Z / jnp.sqrt(variances)[None, :, None]
    direct = jnp.sum(jnp.max(Z**2, axis=0), axis=0)
    shocks = safe_divide(1, direct, otherwise=_INDIRECT_SHARE * jnp.mean(variances))
    W = diagonal_matrix(jnp.where(system.with_unknown_roots, shocks, 0))

    def observe(state: State, cell: tuple[Array, Array]) -> tuple[State, Float[Array, " q"]]:
        z, is_seen = cell
        M = matvec(state.P, z)
        scale = jnp.where(is_seen, 1 / jnp.sqrt(jnp.sum(z * M) + _NOISE_SHARE), 0)
        row = dot(z, state.A) * scale
        gain = M * scale
        return State(A=state.A - outer(gain, row), P=state.P - outer(gain, gain)), row

    def step(state: State, now: tuple[Array, Array, Transition]) -> tuple[State, Array]:
        Z, seen, T = now
        # With no shocks in a gap, one at the start changes the term only by its own pole.
        shocked = State(A=state.A, P=state.P + jnp.where(seen.any(), W, 0))
        filtered, rows = scan_series(observe, shocked, (Z, seen))
        return State(A=T.left(filtered.A), P=T.right(T.left(filtered.P))), rows

    first = State(A=jnp.asarray(system.selection), P=jnp.zeros_like(W))
    _, rows = scan_time(step, first, (Z, seen, Transition(system)), len(seen), system.steps)
    n, p, q = rows.shape
    # `least_squares` takes a response after the columns of X. Zeros serve for the determinant.
    with_response = jnp.pad(rows.reshape(n * p, q).T, ((0, 1), (0, 0)))
    return log_determinant(least_squares(with_response, system.panel), system.panel)


def _series_variances(data: Float[Array, "n p"], seen: Bool[Array, "n p"]) -> Float[Array, " p"]:
    """Return the variance of each series, or 1 if it has none."""
    counts = jnp.maximum(jnp.sum(seen, axis=0), 1).astype(data.dtype)
    means = jnp.sum(jnp.where(seen, data, 0), axis=0) / counts
    variances = jnp.sum(jnp.where(seen, data - means[None], 0) ** 2, axis=0) / counts
    return jnp.where(variances > 0, variances, 1)
