"""Compute the moments of any model given all its data.

They are exact for a Gaussian model. For any other they are those of its approximating model, or
weighted averages over importance draws from that (DK 11.5).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.gaussians import Normal, determined
from .._base.linalg import diagonal_matrix, einsum, outer
from .._base.status import first_failure
from .._base.system import System
from .._families.observations import Observations
from .._families.quadrature import Cells
from .._jax.trees import Tree, rows_of
from .._kalman import smoother
from .._kalman.smoother import Smoothed
from .._model.assembly import AssembledModel
from .._model.lengths import length_class
from .approximating_model import ApproximatingModel
from .approximations import Method
from .importance import Chunk, Sampler
from .padding import Sizes

# On the general route, a window is padded to at least this many time points.
_SHORTEST_WINDOW = 64


class Window(NamedTuple):
    """A run of consecutive time points.

    Attributes:
        start: The first of them, which may be traced.
        size: How many there are.
    """

    start: Array | np.integer | int
    size: int

    def cut(self, tree: Tree) -> Tree:
        """Return the window's rows of every array. An array with one row is constant in time."""

        def rows(x: Array) -> Array:
            if len(x) == 1:
                return jnp.broadcast_to(x, (self.size, *x.shape[1:]))
            return rows_of(x, self.start, self.size)

        return jax.tree.map(rows, tree)

    def padded(self, sizes: Sizes) -> "Window":
        """Return a window of a class of sizes, whose start is an argument of the program."""
        return Window(start=np.int32(self.start), size=length_class(self.size, _SHORTEST_WINDOW))

    def unpadded_size(self, system: System) -> Array | None:
        """Return how many of the window's rows are not padding, or None if there is no padding."""
        if system.steps is None:
            return None
        return jnp.minimum(system.steps - self.start, self.size)


class Posterior(NamedTuple):
    """The moments given all the data, at the time points of a window.

    Attributes:
        state: The moments of the state.
        signal: Those of the signal.
        mean: Those of E[y | signal].
        variance: The expectation of Var[y | signal].
        state_noise: The moments of the disturbances eta.
        smoothed: The smoother's output for the approximating model, at all time points.
        approximating: The approximating model, which is the model itself if that is Gaussian.
        ess: The effective sample size of the importance draws.
        status: How the computation ended.
    """

    state: Normal
    signal: Normal
    mean: Normal
    variance: Cells
    state_noise: Normal
    smoothed: Smoothed
    approximating: ApproximatingModel
    ess: Float[Array, ""]
    status: Int[Array, ""]


class _Deviations(NamedTuple):
    """Weighted sums of the draws' deviations from a centre, and of their outer products."""

    first: Float[Array, "n i"]
    second: Float[Array, "n i i"]

    def around(self, centre: Normal) -> Normal:
        """Return the moments of the draws, once the sums have been divided by the total weight."""
        return Normal(
            mean=centre.mean + self.first,
            cov=self.second - outer(self.first, self.first),
            undetermined=centre.undetermined,
        )


class _DrawSums(NamedTuple):
    """The weighted sums over draws that give the fields of a `Posterior` with the same names."""

    state: _Deviations
    signal: _Deviations
    state_noise: _Deviations
    mean: _Deviations
    variance: Cells


def posterior(
    assembled: AssembledModel,
    method: Method,
    key: PRNGKeyArray | None,
    window: Window | None = None,
    covariances: bool = True,
) -> Posterior:
    """Return the moments given all the data.

    Args:
        assembled: The model and its data.
        method: How the posterior is approximated, and how many draws correct that.
        key: The random key for those draws.
        window: The time points that are wanted. By default they all are.
        covariances: Whether the smoother computes covariances. If not, zeros stand in for them.
    """
    gaussian, mode = method.approximation.gaussian_model(assembled)
    uses_draws = method.draws > 0 and not assembled.gaussian
    factorised = gaussian.filtered(keep=covariances or uses_draws)
    smoothed = smoother.smooth(gaussian.system, factorised, covariances and not uses_draws)
    from_states = smoother.signal(smoothed, gaussian.system.Z)
    signal = Normal(
        mean=from_states.mean + gaussian.system.d,
        cov=from_states.cov,
        undetermined=from_states.undetermined | assembled.undefined_signal,
    )

    window = window or Window(start=0, size=len(gaussian.y))
    state = window.cut(smoothed.state)
    signal = window.cut(signal)
    state_noise = window.cut(smoother.state_noise(smoothed, gaussian.system))
    observations = assembled.observations.rows(window.start, window.size)
    averages = method.approximation.averages
    mean = observations.through("mean", signal, averages)
    variance = observations.through("conditional_variance", signal.diagonal, averages).mean
    ess = jnp.full((), method.draws, gaussian.y.dtype)

    if uses_draws and key is not None:
        sampler = Sampler(assembled, gaussian, key, method.draws, method.antithetic, factorised)
        sum_chunk = functools.partial(_sum_draws, window, observations, signal.mean, mean.mean)
        drawn, ess = sampler.average(sum_chunk)
        state = drawn.state.around(state)
        signal = drawn.signal.around(signal)
        state_noise = drawn.state_noise.around(state_noise)
        mean = drawn.mean.around(mean)
        variance = drawn.variance

    return Posterior(
        state=state,
        signal=signal,
        mean=mean,
        variance=variance,
        state_noise=state_noise,
        smoothed=smoothed,
        approximating=gaussian,
        ess=ess,
        status=first_failure(mode.status, smoothed.status),
    )


def _sum_draws(
    window: Window,
    observations: Observations,
    signal_centre: Cells,
    mean_centre: Cells,
    chunk: Chunk,
    weights: Float[Array, "base group"],
) -> _DrawSums:
    """Return the weighted sums over one chunk of draws, within a window.

    The signal deviates from `signal_centre`, and E[y | signal] from `mean_centre`.
    """
    paths = window.cut(chunk.deviations)
    # The draws of an antithetic group are multiples of one deviation, so they are summed first.
    linear_weights = jnp.sum(weights * chunk.factors, axis=1)
    square_weights = jnp.sum(weights * chunk.factors**2, axis=1)

    def sum_paths(x: Float[Array, "n i base"]) -> _Deviations:
        return _Deviations(
            first=einsum("tid,d->ti", x, linear_weights),
            second=einsum("tid,tjd->tij", x * square_weights[None, None], x),
        )

    signals = signal_centre[None] + chunk.spread(paths.signal)
    draw_weights = weights.reshape(-1, 1, 1)

    def at_each_draw(method: str) -> Float[Array, "draws n p"]:
        """Return a method of the families, with 0 at a draw of no weight, where it may overflow."""
        values = jax.vmap(lambda signal: observations.at(method, signal))(signals)
        return jnp.where(draw_weights > 0, values, 0)

    means = at_each_draw("mean") - mean_centre[None]
    weighted_means = draw_weights * means
    return _DrawSums(
        state=sum_paths(paths.state),
        signal=sum_paths(paths.signal),
        state_noise=sum_paths(paths.state_noise),
        mean=_Deviations(
            first=jnp.sum(weighted_means, axis=0),
            second=einsum("dti,dtj->tij", weighted_means, means),
        ),
        variance=jnp.sum(draw_weights * at_each_draw("conditional_variance"), axis=0),
    )


def observation_noise(assembled: AssembledModel, moments: Posterior) -> Normal:
    """Return the posterior of y - E[y | signal], also where y is missing."""
    if assembled.gaussian:
        return smoother.observation_noise(moments.smoothed, assembled.system)
    # Where y is observed, only its mean is uncertain. Elsewhere the noise has its prior.
    seen = ~jnp.isnan(assembled.y)
    cov = jnp.where(outer(seen, seen), moments.mean.cov, 0)
    cov += diagonal_matrix(jnp.where(seen, 0, moments.variance))
    noise = determined(jnp.where(seen, assembled.y - moments.mean.mean, 0), cov)
    return noise._replace(undetermined=~seen & moments.signal.undetermined)


def only_before(assembled: AssembledModel, t: Array) -> AssembledModel:
    """Return the model with its observations from time point t on missing."""
    is_past = jnp.arange(len(assembled.y))[:, None] < t
    return assembled._replace(y=jnp.where(is_past, assembled.y, jnp.nan), mode=None)
