"""Forecast from the state at an origin: each time point after it, or their running total."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._base.gaussians import DiagonalNormal
from .._base.linalg import gram, product
from .._base.status import first_failure
from .._base.system import System
from .._jax.loops import scan_time
from .._jax.trees import Key, Tensor, replace, rows_of
from .._kalman.diffuse import estimate, is_undetermined, unit_null
from .._kalman.filtering import Origin, origin_at
from .._kalman.forward import forward, in_last_column
from .._kalman.likelihood import filter_status
from .._kalman.problem import prepare
from .._kalman.simulation import draw_noise, prior_paths
from .._kalman.smoother import average_variances_over_delta
from .._kalman.transition import Transition
from .._model.assembly import AssembledModel, Matrices
from .bands import from_normal
from .drawn import from_draws, mask_undetermined
from .posterior import Window
from .requests import Band, Request

# The fields of a system that have a time axis.
_OVER_TIME = ("Z", "T", "R", "Q", "W", "H", "c", "d")


def origin_of(
    assembled: AssembledModel, request: Request, window: Window
) -> tuple[Origin, Int[Array, ""]]:
    """Return the state at the start of a window in and after which y is missing, and the status."""
    approximating, mode = request.method.approximation.gaussian_model(assembled)
    problem = prepare(approximating.system, approximating.y)
    passed = forward(problem, stop=jnp.asarray(window.start, jnp.int32))
    delta = estimate(problem, passed.gains)
    origin = origin_at(problem, passed.last, delta.basis, unit_null(delta.null, problem))
    return origin, first_failure(mode.status, filter_status(problem, passed.gains, delta.basis))


def from_origin(
    assembled: AssembledModel,
    origin: Origin,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
) -> Band:
    """Forecast a window that begins at the origin.

    A running total is simulated if there is a key. Without one it is taken to be normal.
    """
    Z, d, undefined_signal = request.loadings(assembled)
    observations = assembled.data_families.rows(window.start, window.size)
    system = _cut_system(assembled.system._replace(Z=Z, d=d), window)
    signal, total = _signal_and_total(origin, system, window.cut(undefined_signal))
    if not request.cumulative:
        return from_normal(signal, observations, request, level, key, system.steps)

    if key is None:
        if request.target == "observation":
            noise = observations.at("conditional_variance", signal.mean)
        else:
            noise = 0 * signal.mean
        total = total._replace(variance=total.variance + jnp.cumsum(noise, axis=0))
        return from_normal(total, observations, replace(request, target="signal"), level, None)

    path_key, band_key = jax.random.split(key)
    paths = _draw_paths(origin, system, signal.mean, request.simulations, path_key)
    log_weights = jnp.zeros(len(paths), paths.dtype)
    band = from_draws(paths, log_weights, observations, request, level, band_key)
    if request.target != "observation" or observations.gaussian.all():
        # Here the mean of each time point needs no simulation, so neither does that of the total.
        pointwise = replace(request, cumulative=False)
        means = from_normal(signal, observations, pointwise, level, None).mean
        band = band._replace(mean=jnp.cumsum(means, axis=0))
    return mask_undetermined(band, signal, observations, request)


def _cut_system(system: System, window: Window) -> System:
    """Return the system over the time points of a window."""
    cut: Matrices = {}
    for name in _OVER_TIME:
        matrix = getattr(system, name)
        cut[name] = matrix if len(matrix) == 1 else rows_of(matrix, window.start, window.size)
    if system.unpadded is not None:
        cut["unpadded"] = system.unpadded._replace(steps=jnp.asarray(window.unpadded_size(system)))
    return system._replace(**cut)


class _StateAhead(NamedTuple):
    """The state at one time point after the origin, given the diffuse states delta.

    Attributes:
        drift: How it moves with the directions of delta that the data do not determine.
        A: Its mean, with a column for each entry of delta and a last one for the constant.
        P: Its covariance.
        C: Its covariance with each series' total of the signals before it.
    """

    drift: Array
    A: Array
    P: Array
    C: Array


class _SignalAhead(NamedTuple):
    """The signal at one time point, given delta. `drift` and `A` are as in `_StateAhead`.

    Attributes:
        variance: Its variance.
        cov_with_total: Its covariance with the total of the signals before it.
    """

    drift: Array
    A: Array
    variance: Array
    cov_with_total: Array


def _signal_and_total(
    origin: Origin, system: System, undefined_signal: Array
) -> tuple[DiagonalNormal, DiagonalNormal]:
    """Return the distribution of the signal at each time point, and that of its running total."""
    columns = origin.columns.shape[1]

    def step(state: _StateAhead, matrices: PyTree) -> tuple[_StateAhead, _SignalAhead]:
        Z, T, W, c = matrices
        M = product(state.P, Z.T)
        signal = _SignalAhead(
            drift=product(Z, state.drift),
            A=product(Z, state.A),
            variance=jnp.sum(Z.T * M, axis=0),
            cov_with_total=jnp.sum(Z.T * state.C, axis=0),
        )
        following = _StateAhead(
            drift=T.left(state.drift),
            A=T.left(state.A) + in_last_column(c, columns),
            P=T.right(T.left(state.P)) + W,
            C=T.left(state.C + M),
        )
        return following, signal

    def given_data(A: Array, variance: Array, drift: Array, undefined: Array) -> DiagonalNormal:
        undetermined = is_undetermined(drift, origin.units) | (undefined > 0)
        return average_variances_over_delta(A, variance, undetermined)

    first = _StateAhead(
        drift=origin.drift, A=origin.columns, P=origin.P, C=jnp.zeros_like(system.Z[0].T)
    )
    matrices = system.Z, Transition(system), system.W, system.c
    _, signals = scan_time(step, first, matrices, len(undefined_signal), system.steps)
    A = signals.A + in_last_column(system.d, columns)
    signal = given_data(A, signals.variance, signals.drift, undefined_signal)
    total = given_data(
        A=jnp.cumsum(A, axis=0),
        variance=jnp.cumsum(signals.variance + 2 * signals.cov_with_total, axis=0),
        drift=jnp.cumsum(signals.drift, axis=0),
        undefined=jnp.cumsum(undefined_signal, axis=0),
    )
    return signal, total


def _draw_paths(
    origin: Origin, system: System, mean: Float[Array, "n p"], count: int, key: PRNGKeyArray
) -> Float[Array, "draws n p"]:
    """Draw paths of the signal, in antithetic pairs around its mean."""
    proper = dataclasses.replace(system.structure, diffuse=(False,) * len(system.a1))
    P1 = origin.P + gram(origin.columns[:, :-1])
    centred = system._replace(
        a1=0 * system.a1, c=0 * system.c, d=0 * system.d, P1=P1, structure=proper
    )
    noise = draw_noise(centred, len(mean), key, jnp.arange(count // 2), len(mean))
    deviations = jnp.moveaxis(prior_paths(centred, noise).signal, -1, 0)
    return mean[None] + jnp.concatenate([deviations, -deviations])
