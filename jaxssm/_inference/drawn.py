"""Predictions from draws of the signal."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._families.observations import Observations
from .._jax.trees import Tensor, leading
from .importance import effective_sample_size
from .requests import Band, Ends, Request


def from_draws(
    signals: Float[Array, "draws n p"],
    log_weights: Float[Array, " draws"],
    observations: Observations,
    request: Request,
    level: Tensor,
    key: PRNGKeyArray,
) -> Band:
    """The moments and quantiles of the target. For a running total the draws must be paths."""
    weights, target = jax.nn.softmax(log_weights), request.target

    def summed(x: Array) -> Array:
        return jnp.cumsum(x, axis=-2) if request.cumulative else x

    def average(x: Array) -> Array:
        return jnp.sum(jnp.where(weights[:, None, None] > 0, weights[:, None, None] * x, 0), axis=0)

    def each(method: str) -> Array:
        return jax.vmap(lambda x: observations.at(method, x))(signals)

    values = summed(signals if target == "signal" else each("rate" if target == "rate" else "mean"))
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
        # Under a transform, the moments given each signal would be an integral each.
        values, known = (
            summed(values),
            observations.defines("mean") and not observations.transformed,
        )
        if not known:
            mean = jnp.mean(values, axis=0)
        if known and observations.defines("conditional_variance"):
            variance += summed(average(each("conditional_variance")))
        else:
            variance = jnp.var(values, axis=0)
    else:
        values = values[chosen]
    # Order statistics, so the ends are values that can occur.
    rank = jnp.floor(len(marks) * (1 - level) / 2).astype(jnp.int32)
    ordered = jnp.sort(jnp.moveaxis(values, 0, -1), axis=-1, stable=False)
    ends = ordered[..., rank], ordered[..., len(marks) - 1 - rank]
    median = ordered[..., (len(marks) - 1) // 2]
    return Band(
        mean, jnp.sqrt(variance), *ends, median, effective_sample_size(log_weights), jnp.int32(0)
    )


def unbounded(
    result: Band, signal: DiagonalNormal, observations: Observations, request: Request
) -> Band:
    """The result, with the whole range of the target where the signal is undetermined."""
    far, target = jnp.full_like(signal.mean, jnp.inf), request.target
    ends = -far, far
    if target != "signal":
        ends = transformed_interval(observations, "rate" if target == "rate" else "mean", ends)
        # A mean that does not move with the signal says nothing of the support.
        moves = ends[0] < ends[1]
        ends = jnp.where(moves, ends[0], -far), jnp.where(moves, ends[1], far)
    lost = zip((far * jnp.nan, far, *ends, far * jnp.nan), result.arrays, strict=True)
    absent = observations.absent(far) & (target in ("mean", "observation"))
    flags = [absent, signal.undetermined]
    if request.cumulative:
        flags = [jnp.cumsum(x, axis=0) > 0 for x in flags]

    def shown(whole: Array, found: Array) -> Array:
        gone, open_, whole = (leading(x, found.ndim) for x in (*flags, whole))
        return jnp.where(gone, jnp.nan, jnp.where(open_, whole, found))

    return Band._make((*(shown(*pair) for pair in lost), result.ess, result.status))


def normal_interval(mean: Array, std: Array, level: Tensor) -> tuple[Array, Array]:
    """A central interval, which is unbounded where the standard deviation is infinite.

    Its ends have the axes of `mean`, then that of `level` if it has one.
    """
    z = special.ndtri((1 + jnp.asarray(level, mean.dtype)) / 2)
    shape = mean.shape + z.shape
    mean, std = leading(mean, len(shape)), leading(std, len(shape))
    half = jnp.broadcast_to(z, shape) * std
    centre = jnp.where(jnp.isinf(std), 0, mean)
    return centre - half, centre + half


def transformed_interval(
    observations: Observations, method: str, ends: tuple[Ends, Ends]
) -> tuple[Array, Array]:
    """The ends of an interval for the signal, through a monotone method of the families."""
    if ends[0].ndim > 2:
        return jax.vmap(lambda each: transformed_interval(observations, method, each), -1, -1)(ends)
    a, b = (observations.at(method, end) for end in ends)
    return jnp.minimum(a, b), jnp.maximum(a, b)
