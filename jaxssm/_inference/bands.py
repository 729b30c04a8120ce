"""Predict each time point of a window, from the smoother or from a pass of the filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._base.linalg import matmul, safe_sqrt
from .._base.status import first_failure
from .._families.observations import Observations
from .._jax.trees import Key, Tensor
from .._kalman import smoother
from .._kalman.segmented import smooth_variances
from .._model.assembly import AssembledModel
from .drawn import from_draws, mask_undetermined, normal_interval, transformed_interval
from .footprint import is_large
from .importance import Chunk, Sampler
from .one_step import OneStep
from .posterior import Window
from .requests import Band, Request


def from_posterior(
    assembled: AssembledModel,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
    *,
    ahead: bool,
) -> Band:
    """Predict within a window, given all the data.

    `ahead` says that no observation lies in the window or after it, which saves the backward pass.
    """
    method = request.method
    system = assembled.system
    approximating, mode = method.approximation.gaussian_model(assembled)
    Z, d, undefined_signal = request.loadings(assembled)
    states = request.state_mask(assembled)

    if ahead:
        in_window = jnp.arange(len(approximating.y))[:, None] >= window.start
        filtered_system = approximating.system
        if states is not None:
            # The data see the whole signal, and the window sees the requested part of it.
            filtered_system = filtered_system._replace(
                Z=jnp.where(in_window[..., None], Z, system.Z), d=jnp.where(in_window, d, system.d)
            )
        factors = approximating._replace(system=filtered_system).filtered(keep=method.draws > 0)
        signal, status = smoother.signal_at_gaps(filtered_system, factors)
    elif is_large(assembled) and not method.draws:
        group = jnp.ones((1, len(system.a1)), bool) if states is None else states[0]
        variances = smooth_variances(approximating.system, approximating.y, group)
        signal = variances.signal(Z, d, undefined_signal)
        status = variances.status
    else:
        factors = approximating.filtered()
        smoothed = smoother.smooth(approximating.system, factors, covariances=not method.draws)
        signal = smoother.signal(smoothed, Z).diagonal
        signal = signal._replace(mean=signal.mean + d)
        status = smoothed.status

    signal = window.cut(signal._replace(undetermined=signal.undetermined | undefined_signal))
    observations = assembled.data_families.rows(window.start, window.size)
    status = first_failure(mode.status, status)
    if not method.draws or key is None:
        band = from_normal(signal, observations, request, level, key, window.unpadded_size(system))
        return band._replace(status=status)

    def signal_deviations(chunk: Chunk) -> Array:
        paths = window.cut(chunk.deviations)
        return chunk.spread(paths.signal if states is None else matmul(window.cut(Z), paths.state))

    signal_key, band_key = jax.random.split(key)
    sampler = Sampler(
        assembled, approximating, signal_key, method.draws, method.antithetic, factors
    )
    deviations, log_weights = sampler.collect(signal_deviations)
    draws = signal.mean[None] + deviations
    band = from_draws(draws, log_weights, observations, request, level, band_key)
    return mask_undetermined(band, signal, observations, request)._replace(status=status)


def from_filter(
    assembled: AssembledModel,
    one_step: OneStep,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
) -> Band:
    """Predict each time point of a window from the data before it, after a forward pass."""
    signal = one_step.signal.diagonal
    Z, d, undefined_signal = request.loadings(assembled)
    if request.states is not None and one_step.forward_pass is not None:
        signal = one_step.forward_pass.part(Z).diagonal
        signal = signal._replace(mean=signal.mean + d)
        signal = signal._replace(undetermined=signal.undetermined | undefined_signal)
    observations = assembled.data_families.rows(window.start, window.size)
    real_rows = window.unpadded_size(assembled.system)
    band = from_normal(window.cut(signal), observations, request, level, key, real_rows)
    return band._replace(status=one_step.status)


def from_normal(
    signal: DiagonalNormal,
    observations: Observations,
    request: Request,
    level: Tensor,
    key: Key,
    real_rows: Array | None = None,
) -> Band:
    """Predict from a signal that is normal, exactly or approximately.

    If `real_rows` is given, the rows from there on are padding.
    """
    dtype = signal.mean.dtype
    gaussian = observations.gaussian.all()
    target = request.target
    if target == "observation" and not gaussian and key is not None:
        signal_key, band_key = jax.random.split(key)
        draws = _antithetic_draws(signal, request.simulations, signal_key, real_rows)
        log_weights = jnp.zeros(len(draws), dtype)
        band = from_draws(draws, log_weights, observations, request, level, band_key)
        return mask_undetermined(band, signal, observations, request)

    if target == "observation":
        # A Gaussian observation is a signal with more variance, on the scale of y.
        noise = observations.without_transform().at("conditional_variance", signal.mean)
        signal = signal._replace(variance=signal.variance + noise)
        target = "rate"
    mean, std = signal.masked()
    lower, upper = normal_interval(mean, std, level)
    median = mean
    if target != "signal" and (observations.transformed or not gaussian):
        averaged = request.method.approximation.averages
        mean, std = observations.through(target, signal, averaged).masked()
        lower, upper = transformed_interval(observations, target, (lower, upper))
        median = jnp.where(signal.undetermined, jnp.nan, observations.at(target, signal.mean))
    return Band(
        mean=mean,
        std=std,
        lower=lower,
        upper=upper,
        median=median,
        ess=jnp.zeros((), dtype),
        status=jnp.int32(0),
    )


def _antithetic_draws(
    signal: DiagonalNormal, count: int, key: PRNGKeyArray, real_rows: Array | None
) -> Float[Array, "draws n p"]:
    """Draw signals that are independent over time, in pairs around their mean."""
    pairs = count // 2
    n, p = signal.mean.shape
    z = jax.random.normal(key, (pairs, n, p), signal.mean.dtype)
    if real_rows is not None:
        # The real rows get the random numbers that they would get without padding.
        rows = real_rows * jnp.arange(pairs)[:, None] + jnp.arange(n)[None]
        z = z.reshape(-1, p).at[rows].get(mode="clip")
    return signal.mean[None] + safe_sqrt(signal.variance)[None] * jnp.concatenate([z, -z])
