"""The prediction for each time point of a window."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.gaussians import DiagonalNormal
from .._base.linalg import matmul, safe_sqrt
from .._base.status import first_failure
from .._families.observations import Observations
from .._jax.trees import Key, Tensor
from .._kalman import smoother
from .._kalman.segmented import smooth_variances
from .._model.assembly import AssembledModel
from .drawn import from_draws, normal_interval, transformed_interval, unbounded
from .footprint import is_large
from .importance import Chunk, Sampler
from .one_step import OneStep
from .posterior import Window
from .requests import Band, Request


def band(
    assembled: AssembledModel,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
    *,
    ahead: bool,
) -> Band:
    """Predict within a window. With `ahead`, no observation lies in it or after it."""
    method, system = request.method, assembled.system
    at, mode = method.approximation.gaussian_model(assembled)
    (Z, d, undefined_signal), states = request.loadings(assembled), request.chosen(assembled)
    if ahead:
        inside = jnp.arange(len(at.y))[:, None] >= window.start
        seen_as = at.system
        if states is not None:
            Z_then = jnp.where(inside[..., None], Z, system.Z)
            seen_as = seen_as._replace(Z=Z_then, d=jnp.where(inside, d, system.d))
        factors = at._replace(system=seen_as).filtered(keep=method.draws > 0)
        signal, status = smoother.signal_at_gaps(seen_as, factors)
    elif is_large(assembled) and not method.draws:
        group = jnp.ones((1, len(system.a1)), bool) if states is None else states[0]
        each = smooth_variances(at.system, at.y, group)
        signal, status = each.signal(Z, d, undefined_signal), each.status
    else:
        factors = at.filtered()
        smoothed = smoother.smooth(at.system, factors, covariances=not method.draws)
        signal, status = smoother.signal(smoothed, Z).diagonal, smoothed.status
        signal = signal._replace(mean=signal.mean + d)
    signal = window.cut(signal._replace(undetermined=signal.undetermined | undefined_signal))
    observations, status = assembled.measured.rows(*window), first_failure(mode.status, status)
    if not method.draws or key is None:
        found = from_normal(signal, observations, request, level, key, window.real(system))
        return found._replace(status=status)
    key, other = jax.random.split(key)
    sampler = Sampler(assembled, at, key, method.draws, method.antithetic, factors)

    def signals(chunk: Chunk) -> Array:
        paths = window.cut(chunk.deviations)
        whole = states is None
        return chunk.spread(paths.signal if whole else matmul(window.cut(Z), paths.state))

    deviations, log_weights = sampler.collect(signals)
    draws = signal.mean[None] + deviations
    result = from_draws(draws, log_weights, observations, request, level, other)
    return unbounded(result, signal, observations, request)._replace(status=status)


def from_filter(
    assembled: AssembledModel,
    steps: OneStep,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
) -> Band:
    """Predict within a window, each time point from the data before it, after a forward pass."""
    signal, (Z, _, undefined_signal) = steps.signal.diagonal, request.loadings(assembled)
    if request.states is not None and steps.exact is not None:
        signal = steps.exact.part(Z).diagonal
        signal = signal._replace(undetermined=signal.undetermined | undefined_signal)
    observations, real = assembled.measured.rows(*window), window.real(assembled.system)
    found = from_normal(window.cut(signal), observations, request, level, key, real)
    return found._replace(status=steps.status)


def from_normal(
    signal: DiagonalNormal,
    observations: Observations,
    request: Request,
    level: Tensor,
    key: Key,
    real: Array | None = None,
) -> Band:
    """The prediction when the signal is normal, exactly or approximately.

    The rows from `real` on are padding, which must not change the random numbers of the others.
    """
    ok, none = jnp.int32(0), jnp.zeros((), signal.mean.dtype)
    gaussian, target = observations.gaussian.all(), request.target
    if target == "observation" and not gaussian and key is not None:
        key, other = jax.random.split(key)
        z = jax.random.normal(key, (request.simulations // 2, *signal.mean.shape), none.dtype)
        if real is not None:
            rows = real * jnp.arange(len(z))[:, None] + jnp.arange(z.shape[1])[None]
            z = z.reshape(-1, z.shape[2]).at[rows].get(mode="clip")
        draws = signal.mean[None] + safe_sqrt(signal.variance)[None] * jnp.concatenate([z, -z])
        result = from_draws(
            draws, jnp.zeros(len(draws), none.dtype), observations, request, level, other
        )
        return unbounded(result, signal, observations, request)
    if target == "observation":
        # A Gaussian observation is a signal with more variance, on the scale of y.
        noise = observations.plain().at("conditional_variance", signal.mean)
        signal, target = signal._replace(variance=signal.variance + noise), "rate"
    shown = signal.masked()
    ends, median = normal_interval(*shown, level), shown[0]
    if target != "signal" and (observations.transformed or not gaussian):
        shown = observations.through(target, signal, request.method.approximation.averages).masked()
        ends = transformed_interval(observations, target, ends)
        median = jnp.where(signal.undetermined, jnp.nan, observations.at(target, signal.mean))
    return Band(*shown, *ends, median, none, ok)
