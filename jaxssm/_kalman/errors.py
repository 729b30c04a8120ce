"""The smoothing errors of the observations and the disturbances, with their variances.

No covariance of a state is stored, so this takes O(n p m) memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.gaussians import DiagonalNormal, determined_diagonal
from .._base.linalg import epsilon, matmul
from .backward import variance_pass
from .backward_scan import Sums
from .diffuse import (
    weighted_innovations,
)
from .likelihood import filter_status
from .problem import Problem
from .solve import Factorised

# Up to this many disturbed states, R is applied to all time points at once after the backward pass.
_LARGEST_BATCHED = 24


class Errors(NamedTuple):
    """The smoothing errors u of the observations, and R' r of the disturbances."""

    observation: DiagonalNormal
    state: DiagonalNormal
    status: Int[Array, ""]


def smoothing_errors(factors: Factorised) -> Errors:
    """Return the smoothing errors and their variances. The filter need not have kept its states."""
    problem, gains, _, delta = factors
    span = problem.system.structure.span
    R = problem.system.R[:, span]
    in_loop = R.shape[1] > _LARGEST_BATCHED

    def through_R(later: Sums, R: Array) -> tuple[Array, Array]:
        """Return R' r, and the diagonal of R' N R."""
        return matmul(R.T, later.r), jnp.sum(R * matmul(later.N, R), axis=0)

    def keep(later: Sums, _: Sums, R: Array) -> tuple[Array, Array]:
        disturbed = Sums(r=later.r[span], N=later.N[span, span])
        return through_R(disturbed, R) if in_loop else disturbed

    back = variance_pass(problem, gains, weighted_innovations(gains, delta), keep, R)
    if in_loop:
        r, N = back.kept
    else:
        R_over_time = jnp.broadcast_to(R, (len(back.u), *R.shape[1:]))
        r, N = jax.vmap(through_R)(back.kept, R_over_time)
    if problem.system.panel:
        r, N = _sum_over_members(problem, r, N)
    return Errors(
        observation=_error_moments(back.u, back.D),
        state=_error_moments(r, N),
        status=filter_status(problem, gains, delta.basis),
    )


def _sum_over_members(problem: Problem, r: Array, N: Array) -> tuple[Array, Array]:
    """Sum r and N over the panel members for each disturbance of a common state.

    Such a disturbance would reach every member. A member's own diffuse states are independent of
    the others', so their columns of r are taken out of its N before the sum.
    """
    system = problem.system
    panel = system.panel
    common_states = np.array(system.structure.common, int)
    shared = jnp.any(system.R[:, common_states] != 0, axis=(0, 1))[None]
    common_columns = panel.common(r.shape[-1])[None, None]
    from_own_states = jnp.sum(jnp.where(common_columns, 0, r) ** 2, axis=-1)
    r = jnp.where(shared[..., None], jnp.where(common_columns, panel.total(r), 0), r)
    return r, jnp.where(shared, panel.total(N - from_own_states), N)


def _error_moments(
    columns: Float[Array, "*n i columns"], variance: Float[Array, "*n i"]
) -> DiagonalNormal:
    """Return a smoothing error and its variance once delta is estimated, from those given delta.

    Where the estimate leaves only rounding error, the variance is 0 but keeps its derivative.
    """
    rest = variance - jnp.sum(columns[..., :-1] ** 2, axis=-1)
    rest -= lax.stop_gradient(jnp.where(rest <= epsilon(rest) ** 0.65 * variance, rest, 0))
    return determined_diagonal(columns[..., -1], rest)
