"""The mean and variance of each signal, given all the data.

No covariance of a state is stored, so this takes O(n p m) memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.linalg import matmul
from .._base.system import System
from .backward import signal_pass
from .diffuse import (
    given_profiled,
    weighted_innovations,
)
from .problem import prepare
from .smoother import average_variances_over_delta
from .solve import factorise


class SignalMean(NamedTuple):
    """The smoothed mean of the signal, the smoothing errors u, and the `Estimate`'s pivots."""

    mean: Float[Array, "n p"]
    u: Float[Array, "n p"]
    pivots: Float[Array, " q"]


def smoothed_signal_mean(system: System, y: Float[Array, "n p"]) -> SignalMean:
    """Return the mean of each signal given all the data, without any variance.

    H must be diagonal.
    """
    problem, gains, _, delta = factorise(prepare(system, y), keep=False)
    weighted = weighted_innovations(gains, delta)[..., -1:]
    back = signal_pass(problem, gains, weighted, variances=False)
    u = back.u[..., 0]
    mean = matmul(gains.fitted, delta.basis[:, -1]) + gains.f * u + back.Mr[..., 0]
    return SignalMean(mean=mean + system.d, u=u, pivots=delta.pivots)


def smoothed_signal(system: System, y: Float[Array, "n p"]) -> tuple[Array, Array]:
    """Return the mean and variance of each signal given all the data, where they determine it.

    Profiled states are held at their estimates, and add no variance. H must be diagonal. Nothing
    cancels however large it is, as it would in H - H D H.
    """
    problem, gains, _, delta = factorise(prepare(system, y), keep=False)
    delta = given_profiled(delta, system.integrated)
    back = signal_pass(problem, gains, weighted_innovations(gains, delta), variances=True)
    columns = matmul(gains.fitted, delta.basis[None]) + gains.f[..., None] * back.u + back.Mr
    # H / F is the share of the signal's variance that its own observation leaves.
    used = gains.w > 0
    share = jnp.where(used, jnp.where(used, problem.system.H, 0) * gains.w, 1)
    signal = average_variances_over_delta(columns, share * (gains.f - share * back.MNM))
    return signal.mean + system.d, signal.variance
