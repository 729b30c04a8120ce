"""Draw states, signals and observations jointly, given the data or from the model alone."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.failures import nan_on_failure
from .._base.linalg import matmul, square_root
from .._base.status import Status, first_failure
from .._inference.approximations import Exact, Method
from .._inference.execution import run
from .._inference.footprint import Storage
from .._inference.importance import Chunk, Sampler
from .._inference.one_step import forward_steps
from .._inference.posterior import Window, only_before
from .._inference.routes import Work
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._jax.control import map_rows
from .._kalman import smoother
from .._kalman.simulation import Paths, draw_noise, prior_paths
from .._model.assembly import AssembledModel, precision_of
from .._model.binding import bind
from .._model.models import AnyModel
from .._model.parameters.assignment import implied_width
from .._model.validation import check_model
from .draws import (
    SEPARATE_STREAM,
    Draw,
    Draws,
    Keep,
    as_result,
    shaped_like_y,
    with_observations,
)
from .options import read_draws, read_key, read_length, read_method
from .result import finish
from .result_labels import labels_of
from .unset_states import warn_of_unset_states


class _Weighted(NamedTuple):
    """Stacked draws, with their log-weights and the status of the computation."""

    draws: PyTree
    log_weights: Array
    status: Array


def sample(
    model: AnyModel,
    y: Series,
    *,
    draws: int,
    key: PRNGKeyArray,
    antithetic: bool = False,
    information: str = "observed",
    filtered: bool = False,
    keep: Keep | None = None,
    throw: bool = True,
) -> Draws:
    """Draw whole paths of the states, signals and observations given the data.

    The draws are exact for a Gaussian model, and have importance weights for any other.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many draws, antithetic ones included.
        key: A JAX random key.
        antithetic: Give groups of four draws that are balanced in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        filtered: Draw each time point, independently of the others, from its distribution given
            the data before it. A Gaussian model's antithetic draws then come in pairs.
        keep: A function of one draw, as in `Draws.expectation`. Only its values are stored,
            so memory need not grow with the length of the series times the draws.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    key = read_key(key, "sample")
    without_draws, _ = read_method(model, information=information)
    method = Method(without_draws.approximation, read_draws(draws), bool(antithetic))
    storage = Storage(filter="covariances", paths=method.draws if keep is None or filtered else 0)
    work = Work("sample", bound.model, bound.y, method, paddable=False, storage=storage)
    result, layout = run(work, _sample, method, key, bool(filtered), keep)
    return finish(result, labels_of(bound, layout), throw, method.draws)


def simulate(
    model: AnyModel,
    n: int,
    *,
    key: PRNGKeyArray,
    draws: int = 1,
    series: int | None = None,
    throw: bool = True,
) -> Draws:
    """Draw new series from a model alone, with their states.

    Diffuse states start at `a1`, which is 0 unless it is given, also in a fitted model. There is a
    warning if that leaves out a regression's effect, or a state that never moves, such as a drift.

    Args:
        model: A model without unknowns.
        n: How many time points.
        key: A JAX random key.
        draws: How many draws.
        series: How many series. By default the fewest that the model implies, and a single
            one has no series axis.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    check_model(model)
    p = implied_width(model, n) if series is None else to_count(series, "series", 1)
    n = read_length(n, p)
    shape = (n,) if series is None and p == 1 else (n, p)
    # Data that are all missing stand in for y. As float32, they leave the precision to the model.
    bound = bind(model, np.full(shape, np.nan, np.float32))
    draws = read_draws(draws)
    bound = bound._replace(y=bound.y.astype(precision_of(bound.model)))
    storage = Storage(filter="nothing", paths=draws)
    work = Work("simulate", bound.model, bound.y, Method(Exact()), paddable=False, storage=storage)
    (result, diffuse), layout = run(work, _simulate, draws, read_key(key, "simulate"))
    labels = labels_of(bound, layout)
    result = finish(result, labels, throw)
    warn_of_unset_states(bound.source, labels.model, diffuse, result)
    return result


def _sample(
    assembled: AssembledModel, method: Method, key: PRNGKeyArray, filtered: bool, keep: Keep | None
) -> Draws:
    """Return draws for an assembled model, without labels."""

    def to_store(draw: Draw) -> PyTree:
        draw = shaped_like_y(draw, assembled.single)
        return draw if keep is None else keep(draw)

    if filtered:
        given_each_past = _given_each_gaussian_past if assembled.gaussian else _given_each_past
        draws, log_weights, status = given_each_past(assembled, method, key)
        draws = jax.vmap(to_store)(draws)
    else:
        all_rows = Window(0, len(assembled.y))
        draws, log_weights, status = _given_data(assembled, all_rows, method, key, to_store)
    return as_result(draws, log_weights, status, kept=keep is not None)


def _given_data(
    assembled: AssembledModel, window: Window, method: Method, key: PRNGKeyArray, to_store: Keep
) -> _Weighted:
    """Draw the time points of a window given all the data, and apply `to_store` to each draw."""
    gaussian, mode = method.approximation.gaussian_model(assembled)
    factors = lax.stop_gradient(gaussian).filtered()
    smoothed = smoother.smooth(gaussian.system, factors, covariances=False)
    signal = smoother.signal(smoothed, gaussian.system.Z)
    sampler = Sampler(assembled, gaussian, key, method.draws, method.antithetic, factors)
    # A draw is the mean plus a deviation, so NaN in the mean reaches every draw.
    mean = sampler.mean()
    mean = mean._replace(
        state=jnp.where(smoothed.state.undetermined, jnp.nan, mean.state),
        signal=jnp.where(signal.undetermined | assembled.undefined_signal, jnp.nan, mean.signal),
    )
    mean = window.cut(mean)
    observation_key = jax.random.fold_in(key, SEPARATE_STREAM)

    def one_draw(deviation: Paths, number: Array) -> PyTree:
        paths = jax.tree.map(jnp.add, mean, deviation)
        draw_key = jax.random.fold_in(observation_key, number)
        return to_store(with_observations(assembled, window, paths, draw_key))

    def draws_of_chunk(chunk: Chunk) -> PyTree:
        deviations = jax.tree.map(chunk.spread, window.cut(chunk.deviations))
        return jax.vmap(one_draw)(deviations, chunk.numbers.reshape(-1))

    draws, log_weights = sampler.collect(draws_of_chunk)
    status = first_failure(mode.status, smoothed.status)
    return _Weighted(draws=draws, log_weights=log_weights, status=status)


def _given_each_past(assembled: AssembledModel, method: Method, key: PRNGKeyArray) -> _Weighted:
    """Draw each time point given the data before it, approximating the model anew each time."""

    def at_time_point(t: Array) -> _Weighted:
        time_key = jax.random.fold_in(key, t)
        draws, log_weights, status = _given_data(
            only_before(assembled, t), Window(t, 1), method, time_key, to_store=lambda draw: draw
        )
        return _Weighted(
            draws=nan_on_failure(draws, status),
            log_weights=jnp.where(status == 0, log_weights, 0),
            status=status,
        )

    by_time = map_rows(at_time_point, jnp.arange(len(assembled.y)))
    # A past that has no mode gives NaN at its time point, but is not a failure of the whole.
    status = jnp.max(jnp.where(by_time.status == Status.NO_MODE.value, 0, by_time.status))
    # The axes (time, draws, window of 1) become (draws, time).
    draws = jax.tree.map(lambda x: x[:, :, 0].swapaxes(0, 1), by_time.draws)
    return _Weighted(draws=draws, log_weights=by_time.log_weights.T, status=status)


def _given_each_gaussian_past(
    assembled: AssembledModel, method: Method, key: PRNGKeyArray
) -> _Weighted:
    """Draw each time point of a Gaussian model from the filter's one-step prediction."""
    system = assembled.system
    n = len(assembled.y)
    steps = forward_steps(assembled, method)
    mean, cov, undetermined = jax.tree.map(lambda x: x[:-1], steps.predicted)
    independent = math.ceil(method.draws / 2) if method.antithetic else method.draws
    noise = draw_noise(system, n, key, jnp.arange(independent), n)
    state_key = jax.random.fold_in(key, SEPARATE_STREAM)
    z = jax.random.normal(state_key, (*mean.shape, independent), mean.dtype)

    def as_draws(deviations: Array) -> Array:
        """Move the axis of draws to the front, and if antithetic follow each by its negative."""
        x = jnp.moveaxis(deviations, -1, 0)
        if not method.antithetic:
            return x
        pairs = jnp.stack([x, -x], axis=1).reshape(2 * independent, *x.shape[1:])
        return pairs[: method.draws]

    state = mean[None] + as_draws(matmul(square_root(cov), z))
    signal = matmul(system.Z[None], state[..., None])[..., 0] + system.d[None]
    signal = jnp.where(steps.signal.undetermined[None], jnp.nan, signal)
    epsilon = as_draws(noise.epsilon)
    to_scale_of_y = functools.partial(assembled.data_families.at, "_inverse_transform")
    draws = Draw(
        state=jnp.where(undetermined[None], jnp.nan, assembled.usual_states(state)),
        signal=assembled.usual_signals(signal),
        state_noise=as_draws(noise.eta),
        observation_noise=epsilon,
        observation=jax.vmap(to_scale_of_y)(signal + epsilon),
    )
    log_weights = jnp.zeros(method.draws, mean.dtype)
    return _Weighted(draws=draws, log_weights=log_weights, status=steps.status)


def _simulate(
    assembled: AssembledModel, draws: int, key: PRNGKeyArray
) -> tuple[Draws, tuple[bool, ...]]:
    """Return unlabelled draws from the prior of a model, and which of its states are diffuse."""
    n = len(assembled.y)
    noise = draw_noise(assembled.system, n, key, jnp.arange(draws), n)
    keys = jax.random.split(jax.random.fold_in(key, SEPARATE_STREAM), draws)

    def one_draw(paths: Paths, key: PRNGKeyArray) -> Draw:
        paths = paths._replace(signal=jnp.where(assembled.undefined_signal, jnp.nan, paths.signal))
        draw = with_observations(assembled, Window(0, n), paths, key)
        return shaped_like_y(draw, assembled.single)

    stacked = jax.vmap(one_draw, in_axes=(-1, 0))(prior_paths(assembled.system, noise), keys)
    log_weights = jnp.zeros(draws, assembled.y.dtype)
    result = as_result(stacked, log_weights, assembled.status, kept=False)
    return result, assembled.system.structure.diffuse
