"""Compute moments and intervals from draws of the signal, and intervals from normal moments."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._families.observations import Observations
from .._jax.trees import Tensor, with_trailing_axes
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
    """Return the moments and quantiles of the target, from weighted draws of the signal.

    For a running total, each draw must be a whole path.
    """
    weights = jax.nn.softmax(log_weights)

    def accumulated(x: Array) -> Array:
        return jnp.cumsum(x, axis=-2) if request.cumulative else x

    def weighted_mean(x: Array) -> Array:
        # A draw without weight may be infinite.
        by_draw = weights[:, None, None]
        return jnp.sum(jnp.where(by_draw > 0, by_draw * x, 0), axis=0)

    def at_signals(method: str) -> Array:
        return jax.vmap(lambda signal: observations.at(method, signal))(signals)

    if request.target == "signal":
        values = accumulated(signals)
    else:
        values = accumulated(at_signals(_family_method(request)))
    mean = weighted_mean(values)
    variance = weighted_mean((values - mean[None]) ** 2)

    resampling_key, noise_key = jax.random.split(key)
    resampled = _resample(weights, resampling_key)
    if request.target == "observation":
        keys = jax.random.split(noise_key, len(weights))
        sample = accumulated(jax.vmap(observations.sample)(keys, signals[resampled]))
        # Under a transform, the moments given each signal would be an integral each.
        has_mean = observations.defines("mean") and not observations.transformed
        if not has_mean:
            mean = jnp.mean(sample, axis=0)
        if has_mean and observations.defines("conditional_variance"):
            variance += accumulated(weighted_mean(at_signals("conditional_variance")))
        else:
            variance = jnp.var(sample, axis=0)
    else:
        sample = values[resampled]

    # The quantiles are order statistics, so they are values that can occur.
    count = len(sample)
    rank = jnp.floor(count * (1 - level) / 2).astype(jnp.int32)
    ordered = jnp.sort(jnp.moveaxis(sample, 0, -1), axis=-1, stable=False)
    return Band(
        mean=mean,
        std=jnp.sqrt(variance),
        lower=ordered[..., rank],
        upper=ordered[..., count - 1 - rank],
        median=ordered[..., (count - 1) // 2],
        ess=effective_sample_size(log_weights),
        status=jnp.int32(0),
    )


def _family_method(request: Request) -> str:
    """Name the method of the families that takes a signal to the target, or to its mean."""
    return "rate" if request.target == "rate" else "mean"


def _resample(weights: Float[Array, " draws"], key: PRNGKeyArray) -> Int[Array, " draws"]:
    """Choose equally weighted draws from weighted ones, by systematic resampling."""
    count = len(weights)
    shares = (jnp.arange(count) + jax.random.uniform(key)) / count
    positions = jnp.searchsorted(jnp.cumsum(weights), shares.astype(weights.dtype))
    return jnp.minimum(positions, count - 1)


def mask_undetermined(
    band: Band, signal: DiagonalNormal, observations: Observations, request: Request
) -> Band:
    """Replace the numbers that draws give where the data do not determine the signal.

    There the mean and the median are NaN, and the interval is the whole range of the target. Where
    the target needs a parameter of the family that is NaN, everything is NaN.
    """
    infinity = jnp.full_like(signal.mean, jnp.inf)
    lowest = -infinity
    highest = infinity
    if request.target != "signal":
        method = _family_method(request)
        lowest, highest = transformed_interval(observations, method, (lowest, highest))
        # A mean that does not move with the signal says nothing of the support.
        moves = lowest < highest
        lowest = jnp.where(moves, lowest, -infinity)
        highest = jnp.where(moves, highest, infinity)

    undefined = observations.nan_parameters(infinity) & (request.target in ("mean", "observation"))
    undetermined = signal.undetermined
    if request.cumulative:
        undefined = jnp.cumsum(undefined, axis=0) > 0
        undetermined = jnp.cumsum(undetermined, axis=0) > 0

    def masked(drawn: Array, if_undetermined: Array) -> Array:
        rank = drawn.ndim
        defined = jnp.where(
            with_trailing_axes(undetermined, rank), with_trailing_axes(if_undetermined, rank), drawn
        )
        return jnp.where(with_trailing_axes(undefined, rank), jnp.nan, defined)

    nan = infinity * jnp.nan
    return band._replace(
        mean=masked(band.mean, nan),
        std=masked(band.std, infinity),
        lower=masked(band.lower, lowest),
        upper=masked(band.upper, highest),
        median=masked(band.median, nan),
    )


def normal_interval(mean: Array, std: Array, level: Tensor) -> tuple[Array, Array]:
    """Return the ends of a central interval, which is unbounded where `std` is infinite.

    They have the axes of `mean`, and then that of `level` if it has one.
    """
    z = special.ndtri((1 + jnp.asarray(level, mean.dtype)) / 2)
    shape = mean.shape + z.shape
    mean = with_trailing_axes(mean, len(shape))
    std = with_trailing_axes(std, len(shape))
    half_width = jnp.broadcast_to(z, shape) * std
    centre = jnp.where(jnp.isinf(std), 0, mean)
    return centre - half_width, centre + half_width


def transformed_interval(
    observations: Observations, method: str, ends: tuple[Ends, Ends]
) -> tuple[Array, Array]:
    """Pass the ends of an interval for the signal through a monotone method of the families."""
    lower, upper = ends
    if lower.ndim > 2:
        at_one_level = functools.partial(transformed_interval, observations, method)
        return jax.vmap(at_one_level, in_axes=-1, out_axes=-1)(ends)
    at_lower = observations.at(method, lower)
    at_upper = observations.at(method, upper)
    return jnp.minimum(at_lower, at_upper), jnp.maximum(at_lower, at_upper)
