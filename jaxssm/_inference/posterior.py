"""Posterior moments of any model: exact, at the mode, or from weighted draws."""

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

_SHORTEST_WINDOW = 64


class Window(NamedTuple):
    """`size` time points from `start`, which may be traced."""

    start: Array | np.integer | int
    size: int

    def cut(self, tree: Tree) -> Tree:
        """These rows of every array. One of length 1 is constant, and is repeated."""

        def rows(x: Array) -> Array:
            if len(x) == 1:
                return jnp.broadcast_to(x, (self.size, *x.shape[1:]))
            return rows_of(x, self.start, self.size)

        return jax.tree.map(rows, tree)

    def padded(self, sizes: Sizes) -> "Window":
        """Return a window of a class of sizes, whose start is an argument of the program."""
        return Window(np.int32(self.start), length_class(self.size, _SHORTEST_WINDOW))

    def real(self, system: System) -> Array | None:
        """How many of its rows are not padding, if the system has any."""
        return None if system.steps is None else jnp.minimum(system.steps - self.start, self.size)


class Posterior(NamedTuple):
    """Moments given the data, within a window.

    Attributes:
        mean: Of E[y | signal].
        variance: The expectation of Var[y | signal].
        smoothed: The smoother's output for the Gaussian or approximating model, at all times.
    """

    state: Normal
    signal: Normal
    mean: Normal
    variance: Cells
    state_noise: Normal
    smoothed: Smoothed
    at: ApproximatingModel
    ess: Float[Array, ""]
    status: Int[Array, ""]


def posterior(
    assembled: AssembledModel,
    method: Method,
    key: PRNGKeyArray | None,
    window: Window | None = None,
    covariances: bool = True,
) -> Posterior:
    """The posterior moments. Without `covariances`, zeros stand in for the Gaussian ones."""
    at, mode = method.approximation.gaussian_model(assembled)
    weighted = method.draws > 0 and not assembled.gaussian
    factors = at.filtered(keep=covariances or weighted)
    smoothed = smoother.smooth(at.system, factors, covariances and not weighted)
    signal = smoother.signal(smoothed, at.system.Z)
    signal = Normal(
        signal.mean + at.system.d, signal.cov, signal.undetermined | assembled.undefined_signal
    )
    window = window or Window(0, len(at.y))
    state, signal, eta = window.cut(
        (smoothed.state, signal, smoother.state_noise(smoothed, at.system))
    )
    observations = assembled.observations.rows(*window)
    averages = method.approximation.averages
    mean = observations.through("mean", signal, averages)
    variance = observations.through("conditional_variance", signal.diagonal, averages).mean
    ess = jnp.full((), method.draws, at.y.dtype)
    if weighted and key is not None:
        sampler = Sampler(assembled, at, key, method.draws, method.antithetic, factors)
        (moments, variance), ess = sampler.average(
            lambda chunk, weights: _sums(
                chunk, weights, window, observations, signal.mean, mean.mean
            )
        )
        state, signal, eta, mean = (
            Normal(base.mean + first, second - outer(first, first), base.undetermined)
            for base, (first, second) in zip((state, signal, eta, mean), moments, strict=True)
        )
    status = first_failure(mode.status, smoothed.status)
    return Posterior(state, signal, mean, variance, eta, smoothed, at, ess, status)


def _sums(
    chunk: Chunk,
    weights: Array,
    window: Window,
    observations: Observations,
    centre: Cells,
    usual: Cells,
) -> tuple[list[tuple[Array, Array]], Cells]:
    """Weighted sums of deviations from the signal `centre` and the mean `usual`, and squares."""
    paths = window.cut(chunk.deviations)
    once, twice = (jnp.sum(weights * chunk.factors**power, axis=1) for power in (1, 2))
    moments = [
        (einsum("tid,d->ti", x, once), einsum("tid,tjd->tij", x * twice[None, None], x))
        for x in (paths.state, paths.signal, paths.state_noise)
    ]
    signals, weights = centre[None] + chunk.spread(paths.signal), weights.reshape(-1, 1, 1)

    def weighted(method: str) -> Array:
        values = jax.vmap(lambda x: observations.at(method, x))(signals)
        return jnp.where(weights > 0, values, 0)

    means = weighted("mean") - usual[None]
    moments.append(
        (jnp.sum(weights * means, axis=0), einsum("dti,dtj->tij", weights * means, means))
    )
    return moments, jnp.sum(weights * weighted("conditional_variance"), axis=0)


def observation_noise(assembled: AssembledModel, found: Posterior) -> Normal:
    """The posterior of y - E[y | signal], also where y is missing."""
    if assembled.gaussian:
        return smoother.observation_noise(found.smoothed, assembled.system)
    seen = ~jnp.isnan(assembled.y)
    cov = jnp.where(outer(seen, seen), found.mean.cov, 0)
    cov += diagonal_matrix(jnp.where(seen, 0, found.variance))
    noise = determined(jnp.where(seen, assembled.y - found.mean.mean, 0), cov)
    return noise._replace(undetermined=~seen & found.signal.undetermined)


def before(assembled: AssembledModel, t: Array) -> AssembledModel:
    """The problem with the observations from time t on missing."""
    known = jnp.arange(len(assembled.y))[:, None] < t
    return assembled._replace(y=jnp.where(known, assembled.y, jnp.nan), mode=None)
