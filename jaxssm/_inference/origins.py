"""Look ahead from the state at an origin: to each time point, or to their running total."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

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
from .drawn import from_draws, unbounded
from .posterior import Window
from .requests import Band, Request


def origin_of(
    assembled: AssembledModel, request: Request, window: Window
) -> tuple[Origin, Int[Array, ""]]:
    """The state at the start of a window in and after which y is missing, and the status."""
    at, mode = request.method.approximation.gaussian_model(assembled)
    problem = prepare(at.system, at.y)
    passed = forward(problem, stop=jnp.asarray(window.start, jnp.int32))
    delta = estimate(problem, passed.gains)
    origin = origin_at(problem, passed.last, delta.basis, unit_null(delta.null, problem))
    return origin, first_failure(mode.status, filter_status(problem, passed.gains, delta.basis))


class _Signals(NamedTuple):
    each: DiagonalNormal
    total: DiagonalNormal


def _within(system: System, window: Window) -> System:
    arrays = {name: getattr(system, name) for name in "ZTRQWHcd"}
    cut: Matrices = {name: x if len(x) == 1 else rows_of(x, *window) for name, x in arrays.items()}
    if system.unpadded is not None:
        cut["unpadded"] = system.unpadded._replace(steps=jnp.asarray(window.real(system)))
    return system._replace(**cut)


def _signals(origin: Origin, system: System, undefined_signal: Array) -> _Signals:
    """C is the covariance of the state with each series' total so far, given delta."""
    columns = origin.columns.shape[1]

    def step(carry: tuple[Array, ...], inputs: PyTree) -> tuple[PyTree, PyTree]:
        (drift, A, P, C), (Z, T, W, c) = carry, inputs
        M = product(P, Z.T)
        outputs = (
            product(Z, drift),
            product(Z, A),
            jnp.sum(Z.T * M, axis=0),
            jnp.sum(Z.T * C, axis=0),
        )
        A = T.left(A) + in_last_column(c, columns)
        return (T.left(drift), A, T.right(T.left(P)) + W, T.left(C + M)), outputs

    first = origin.drift, origin.columns, origin.P, jnp.zeros_like(system.Z[0].T)
    inputs = system.Z, Transition(system), system.W, system.c
    drift, A, own, cross = scan_time(step, first, inputs, len(undefined_signal), system.steps)[1]

    def signal(A: Array, variance: Array, drift: Array, undefined_signal: Array) -> DiagonalNormal:
        return average_variances_over_delta(
            A, variance, is_undetermined(drift, origin.units) | (undefined_signal > 0)
        )

    A += in_last_column(system.d, columns)
    sums = (jnp.cumsum(x, axis=0) for x in (A, own + 2 * cross, drift, undefined_signal))
    return _Signals(signal(A, own, drift, undefined_signal), signal(*sums))


def _paths(origin: Origin, system: System, mean: Array, count: int, key: PRNGKeyArray) -> Array:
    """Paths of the signal, in pairs around its mean."""
    proper = dataclasses.replace(system.structure, diffuse=(False,) * len(system.a1))
    P1 = origin.P + gram(origin.columns[:, :-1])
    centred = system._replace(
        a1=0 * system.a1, c=0 * system.c, d=0 * system.d, P1=P1, structure=proper
    )
    noise = draw_noise(centred, len(mean), key, jnp.arange(count // 2), len(mean))
    deviations = jnp.moveaxis(prior_paths(centred, noise).signal, -1, 0)
    return mean[None] + jnp.concatenate([deviations, -deviations])


def from_origin(
    assembled: AssembledModel,
    origin: Origin,
    request: Request,
    window: Window,
    level: Tensor,
    key: Key,
) -> Band:
    """The forecast for a window that begins at the origin. Totals without a key are normal."""
    (Z, d, undefined_signal), observations = (
        request.loadings(assembled),
        assembled.measured.rows(*window),
    )
    system = _within(assembled.system._replace(Z=Z, d=d), window)
    each, total = _signals(origin, system, window.cut(undefined_signal))
    if not request.cumulative:
        return from_normal(each, observations, request, level, key, system.steps)
    if key is None:
        noise = (
            observations.at("conditional_variance", each.mean)
            if request.target == "observation"
            else 0 * each.mean
        )
        total = total._replace(variance=total.variance + jnp.cumsum(noise, axis=0))
        return from_normal(total, observations, replace(request, target="signal"), level, None)
    key, other = jax.random.split(key)
    signals = _paths(origin, system, each.mean, request.simulations, key)
    found = from_draws(
        signals, jnp.zeros(len(signals), signals.dtype), observations, request, level, other
    )
    if request.target != "observation" or observations.gaussian.all():
        alone = from_normal(each, observations, replace(request, cumulative=False), level, None)
        found = found._replace(mean=jnp.cumsum(alone.mean, axis=0))
    return unbounded(found, each, observations, request)
