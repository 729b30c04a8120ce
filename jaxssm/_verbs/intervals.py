"""Means, standard deviations and intervals for the four targets of a prediction."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.gaussians import Marginal
from .._base.linalg import matmul, safe_sqrt
from .._base.status import first_failure
from .._base.trees import Key, Tensor, leading
from .._families.family import Cells
from .._families.observations import Observations
from .._gaussian import smoother
from .._gaussian.marginal import smooth_marginally
from .._nongaussian.importance import Chunk, Sampler, effective_size
from .._nongaussian.laplace import Method, approximation
from .._nongaussian.posterior import Window, through
from .._resolution.memory import is_large
from .._resolution.padding import Sizes
from .._resolution.resolution import Resolved
from .._results.moments import Ends, normal_interval, transformed

TARGETS = ("signal", "rate", "mean", "observation")
DEFAULT_DRAWS = 4000


class Request(eqx.Module):
    """What to predict. `states` marks those that make up the signal, unless all do."""

    target: str = eqx.field(static=True)
    method: Method
    states: Bool[Tensor, " m"] | None = None

    def chosen(self, resolved: Resolved) -> Bool[Tensor, "1 1 m"] | None:
        """`states`, to broadcast against Z."""
        if self.states is None:
            return None
        own = self.states if resolved.places is None else jnp.asarray(self.states)[resolved.places]
        return own[None, None]

    def padded(self, sizes: Sizes) -> "Request":
        """The same for the model's size class."""
        if self.states is None:
            return self
        return Request(self.target, self.method, np.pad(self.states, (0, sizes.width - sizes.m)))


class Band(NamedTuple):
    """A prediction within a window."""

    mean: Cells
    std: Cells
    lower: Ends
    upper: Ends
    ess: Float[Array, "*time"]
    status: Int[Array, ""]


def band(
    resolved: Resolved, request: Request, window: Window, level: Tensor, key: Key, *, ahead: bool
) -> Band:
    """Predict within a window. With `ahead`, no observation lies in it or after it."""
    method, system = request.method, resolved.system
    at, mode = approximation(resolved, method.expected)
    Z, d, holes = system.Z, system.d, resolved.holes
    if (states := request.chosen(resolved)) is not None:
        Z, d, holes = jnp.where(states, Z, 0), 0 * d, jnp.any(resolved.absent & states, axis=2)
    if ahead:
        inside = jnp.arange(len(at.y))[:, None] >= window.start
        seen_as = at.system
        if states is not None:
            Z_then = jnp.where(inside[..., None], Z, system.Z)
            seen_as = seen_as._replace(Z=Z_then, d=jnp.where(inside, d, system.d))
        factors = at._replace(system=seen_as).filtered(keep=method.draws > 0)
        signal, status = smoother.signal_at_gaps(seen_as, factors)
    elif is_large(resolved) and not method.draws:
        group = jnp.ones((1, len(system.a1)), bool) if states is None else states[0]
        each = smooth_marginally(at.system, at.y, group)
        signal, status = each.signal(Z, d, holes), each.status
    else:
        factors = at.filtered()
        smoothed = smoother.smooth(at.system, factors, covariances=not method.draws)
        signal, status = smoother.signal(smoothed, Z).marginal, smoothed.status
        signal = signal._replace(mean=signal.mean + d)
    signal = window.cut(signal._replace(undetermined=signal.undetermined | holes))
    observations, status = resolved.observations.rows(*window), first_failure(mode.status, status)
    if not method.draws or key is None:
        real = (
            None if system.steps is None else jnp.minimum(system.steps - window.start, window.size)
        )
        found = from_normal(signal, observations, request.target, level, key, real)
        return found._replace(status=status)
    key, other = jax.random.split(key)
    sampler = Sampler(resolved, at, key, method.draws, method.antithetic, factors)

    def signals(chunk: Chunk) -> Array:
        paths = window.cut(chunk.deviations)
        whole = states is None
        return chunk.spread(paths.signal if whole else matmul(window.cut(Z), paths.state))

    deviations, log_weights = sampler.collect(signals)
    draws = signal.mean[None] + deviations
    result = _from_draws(draws, log_weights, observations, request.target, level, other)
    return _unbounded(result, signal, observations, request.target)._replace(status=status)


def from_normal(
    signal: Marginal,
    observations: Observations,
    target: str,
    level: Tensor,
    key: Key,
    real: Array | None = None,
) -> Band:
    """The prediction when the signal is normal, exactly or by Laplace's method.

    The rows from `real` on are padding, which must not change the random numbers of the others.
    """
    ok, none = jnp.int32(0), jnp.zeros((), signal.mean.dtype)
    gaussian = observations.gaussian.all()
    if target == "observation" and not gaussian and key is not None:
        key, other = jax.random.split(key)
        z = jax.random.normal(key, (DEFAULT_DRAWS // 2, *signal.mean.shape), none.dtype)
        if real is not None:
            rows = real * jnp.arange(len(z))[:, None] + jnp.arange(z.shape[1])[None]
            z = z.reshape(-1, z.shape[2]).at[rows].get(mode="clip")
        draws = signal.mean[None] + safe_sqrt(signal.variance)[None] * jnp.concatenate([z, -z])
        equal = jnp.zeros(len(draws), none.dtype)
        result = _from_draws(draws, equal, observations, target, level, other)
        return _unbounded(result, signal, observations, target)
    if target == "observation":
        noise = observations.at("conditional_variance", signal.mean)
        signal = signal._replace(variance=signal.variance + noise)
    shown = signal.masked()
    ends = normal_interval(*shown, level)
    if target != "signal" and not gaussian:
        shown = through(observations, target, signal).masked()
        ends = transformed(observations, target, ends)
    return Band(*shown, *ends, none, ok)


def _from_draws(
    signals: Float[Array, "draws n p"],
    log_weights: Float[Array, " draws"],
    observations: Observations,
    target: str,
    level: Tensor,
    key: PRNGKeyArray,
) -> Band:
    weights = jax.nn.softmax(log_weights)

    def average(x: Array) -> Array:
        return jnp.sum(jnp.where(weights[:, None, None] > 0, weights[:, None, None] * x, 0), axis=0)

    def each(method: str) -> Array:
        return jax.vmap(lambda x: observations.at(method, x))(signals)

    values = signals if target == "signal" else each("rate" if target == "rate" else "mean")
    mean = average(values)
    variance = average((values - mean[None]) ** 2)
    # Systematic resampling turns weighted draws into equally weighted ones.
    key, other = jax.random.split(key)
    marks = (jnp.arange(len(weights)) + jax.random.uniform(key)) / len(weights)
    chosen = jnp.minimum(
        jnp.searchsorted(jnp.cumsum(weights), marks.astype(weights.dtype)), len(marks) - 1
    )
    if target == "observation":
        values = jax.vmap(observations.sample)(jax.random.split(other, len(marks)), signals[chosen])
        if not observations.defines("mean"):
            mean = jnp.mean(values, axis=0)
        if observations.defines("conditional_variance") and observations.defines("mean"):
            variance += average(each("conditional_variance"))
        else:
            variance = jnp.var(values, axis=0)
    else:
        values = values[chosen]
    # Order statistics, so the ends are values that can occur.
    rank = jnp.floor(len(marks) * (1 - level) / 2).astype(jnp.int32)
    ordered = jnp.sort(jnp.moveaxis(values, 0, -1), axis=-1, stable=False)
    ends = ordered[..., rank], ordered[..., len(marks) - 1 - rank]
    return Band(mean, jnp.sqrt(variance), *ends, effective_size(log_weights), jnp.int32(0))


def _unbounded(result: Band, signal: Marginal, observations: Observations, target: str) -> Band:
    """The result, with the whole range of the target where the signal is undetermined."""
    far = jnp.full_like(signal.mean, jnp.inf)
    ends = -far, far
    if target != "signal":
        ends = transformed(observations, "rate" if target == "rate" else "mean", ends)
        # A mean that does not move with the signal says nothing of the support.
        moves = ends[0] < ends[1]
        ends = jnp.where(moves, ends[0], -far), jnp.where(moves, ends[1], far)
    lost = zip((far * jnp.nan, far, *ends), result[:4], strict=True)
    absent = observations.absent(far) & (target in ("mean", "observation"))

    def shown(whole: Array, found: Array) -> Array:
        gone, open_, whole = (leading(x, found.ndim) for x in (absent, signal.undetermined, whole))
        return jnp.where(gone, jnp.nan, jnp.where(open_, whole, found))

    return Band._make((*(shown(*pair) for pair in lost), result.ess, result.status))
