"""`sample` and `simulate`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.control import map_rows
from .._base.linalg import matmul, square_root
from .._base.memory import reserve
from .._base.status import Status, first_failure
from .._binding.binding import bind
from .._binding.checks import check_model
from .._gaussian import smoother
from .._gaussian.simulation import Paths, draw_noise, prior_paths
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._inputs.series import as_columns
from .._model.models import AnyModel
from .._nongaussian.evaluation import Method, approximation
from .._nongaussian.filtering import forward_steps
from .._nongaussian.importance import Chunk, Sampler, effective_size
from .._nongaussian.posterior import Window, before
from .._resolution.memory import reserve_covariances
from .._resolution.naming import labels_of
from .._resolution.resolution import Resolved, precision_of
from .._resolution.specialising import specialised
from .._results.draws import Draw, Draws, Keep
from .._results.result import finish, void_if_failed
from .._structure.assignment import implied_width
from .options import read_key, read_method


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
    """Joint draws given the data: exact for a Gaussian model, and weighted for any other.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many, antithetic ones included.
        key: A JAX random key.
        antithetic: Give groups of four draws that are balanced in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        filtered: Draw each time point, independently of the others, from its distribution given
            the data before it. A Gaussian model's antithetic draws then come in pairs.
        keep: A function of one draw, as in `Draws.expectation`. Only its values are stored,
            so memory need not grow with the length of the series times the draws.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound, key = bind(model, y), read_key(key, "sample")
    expected = read_method(model, 0, None, information=information)[0].expected
    method = Method(to_count(draws, "draws", 1), bool(antithetic), expected)
    result, layout = specialised(_sample, bound, method, key, bool(filtered), keep)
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
    """Joint draws from the model alone. Diffuse states start at `a1`.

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
    shape = (to_count(n, "n", 1), p)[: 1 if series is None and p == 1 else 2]
    bound, draws = bind(model, np.full(shape, np.nan, np.float32)), to_count(draws, "draws", 1)
    bound = bound._replace(y=bound.y.astype(precision_of(bound.model)))
    result, layout = specialised(_simulate, bound, draws, read_key(key, "simulate"))
    return finish(result, labels_of(bound, layout), throw)


def _reserve_draws(resolved: Resolved, draws: int) -> None:
    (n, p), (m, k) = resolved.y.shape, resolved.system.R.shape[1:]
    remedy = "Take fewer draws, or pass keep= to sample to store only what you need of each."
    reserve(draws * n * (m + k + 3 * p), resolved.y.dtype, f"Storing {draws} draws", remedy)


def _observe(resolved: Resolved, window: Window, paths: Paths, key: PRNGKeyArray) -> Draw:
    """Complete one draw with its observations."""
    y, observation = window.cut(resolved.y), paths.signal + paths.observation_noise
    noise, observations = paths.observation_noise, resolved.observations.rows(*window)
    if not resolved.gaussian:
        drawn = observations.sample(key, paths.signal)
        observation = jnp.where(observations.gaussian, observation, drawn)
    observation = jnp.where(jnp.isnan(y), observation, y)
    if not resolved.gaussian:
        deviation = observation - observations.at("mean", paths.signal)
        noise = jnp.where(observations.gaussian, noise, deviation)
    if resolved.measured.transformed:
        restored = resolved.measured.rows(*window).at("_restored", observation)
        observation = jnp.where(jnp.isnan(y), restored, window.cut(as_columns(resolved.data)))
    return Draw(paths.state, paths.signal, paths.state_noise, noise, observation)


def _shaped(draw: Draw, single: bool, keep: Keep | None) -> PyTree:
    if single:
        names = "signal", "observation_noise", "observation"
        draw = draw._replace(**{name: getattr(draw, name)[..., 0] for name in names})
    return draw if keep is None else keep(draw)


def _given_data(
    resolved: Resolved, window: Window, method: Method, key: PRNGKeyArray, finish: Keep
) -> tuple[PyTree, Array, Array]:
    """`finish` of each draw within a window, the log-weights, and the status."""
    at, mode = approximation(resolved, method.expected)
    factors = lax.stop_gradient(at).filtered()
    smoothed = smoother.smooth(at.system, factors, covariances=False)
    lost = smoother.signal(smoothed, at.system.Z).undetermined | resolved.holes
    sampler = Sampler(resolved, at, key, method.draws, method.antithetic, factors)
    mean = sampler.mean()
    mean = mean._replace(
        state=jnp.where(smoothed.state.undetermined, jnp.nan, mean.state),
        signal=jnp.where(lost, jnp.nan, mean.signal),
    )
    mean, other = window.cut(mean), jax.random.fold_in(key, 2**31)

    def one(deviation: Paths, index: Array) -> PyTree:
        paths = jax.tree.map(jnp.add, mean, deviation)
        return finish(_observe(resolved, window, paths, jax.random.fold_in(other, index)))

    def all_of(chunk: Chunk) -> PyTree:
        deviations = jax.tree.map(chunk.spread, window.cut(chunk.deviations))
        return jax.vmap(one)(deviations, chunk.numbers.reshape(-1))

    return *sampler.collect(all_of), first_failure(mode.status, smoothed.status)


def _given_each_past(
    resolved: Resolved, method: Method, key: PRNGKeyArray
) -> tuple[Draw, Array, Array]:
    def one(t: Array) -> tuple[Draw, Array, Array]:
        now = jax.random.fold_in(key, t)
        draws, log_weights, status = _given_data(
            before(resolved, t), Window(t, 1), method, now, lambda x: x
        )
        return void_if_failed(draws, status), jnp.where(status == 0, log_weights, 0), status

    draws, log_weights, status = map_rows(one, jnp.arange(len(resolved.y)))
    status = jnp.max(jnp.where(status == Status.NO_MODE.value, 0, status))
    return jax.tree.map(lambda x: x[:, :, 0].swapaxes(0, 1), draws), log_weights.T, status


def _given_each_gaussian_past(
    resolved: Resolved, method: Method, key: PRNGKeyArray
) -> tuple[Draw, Array, Array]:
    system, steps, n = resolved.system, forward_steps(resolved), len(resolved.y)
    mean, cov, lost = jax.tree.map(lambda x: x[:-1], steps.predicted)
    base = -(-method.draws // (2 if method.antithetic else 1))
    noise = draw_noise(system, n, key, jnp.arange(base), n)
    z = jax.random.normal(jax.random.fold_in(key, 2**31), (*mean.shape, base), mean.dtype)

    def spread(x: Array) -> Array:
        x = jnp.moveaxis(x, -1, 0)
        pairs = jnp.stack([x, -x], axis=1).reshape(2 * base, *x.shape[1:])
        return pairs[: method.draws] if method.antithetic else x

    state = mean[None] + spread(matmul(square_root(cov), z))
    signal = matmul(system.Z[None], state[..., None])[..., 0] + system.d[None]
    signal = jnp.where(steps.signal.undetermined[None], jnp.nan, signal)
    state, epsilon = jnp.where(lost[None], jnp.nan, state), spread(noise.epsilon)
    observation = jax.vmap(functools.partial(resolved.measured.at, "_restored"))(signal + epsilon)
    draws = Draw(state, signal, spread(noise.eta), epsilon, observation)
    return draws, jnp.zeros(method.draws, mean.dtype), steps.status


def _result(draws: PyTree, log_weights: Array, status: Array, kept: bool) -> Draws:
    fields: Any = (*(None,) * len(Draw._fields), draws) if kept else (*draws, None)
    return void_if_failed(
        Draws(*(*fields, log_weights, effective_size(log_weights), status)), status
    )


def _sample(
    resolved: Resolved, method: Method, key: PRNGKeyArray, filtered: bool, keep: Keep | None
) -> Draws:
    reserve_covariances(resolved, "Sampling", "Use fewer states or a shorter series.")
    if keep is None or filtered:
        _reserve_draws(resolved, method.draws)

    def shaped(draw: Draw) -> PyTree:
        return _shaped(draw, resolved.single, keep)

    if filtered:
        given = _given_each_gaussian_past if resolved.gaussian else _given_each_past
        draws, log_weights, status = given(resolved, method, key)
        draws = jax.vmap(shaped)(draws)
    else:
        draws, log_weights, status = _given_data(
            resolved, Window(0, len(resolved.y)), method, key, shaped
        )
    return _result(draws, log_weights, status, keep is not None)


def _simulate(resolved: Resolved, draws: int, key: PRNGKeyArray) -> Draws:
    n = len(resolved.y)
    _reserve_draws(resolved, draws)
    noise = draw_noise(resolved.system, n, key, jnp.arange(draws), n)
    keys = jax.random.split(jax.random.fold_in(key, 2**31), draws)

    def one(paths: Paths, key: PRNGKeyArray) -> Draw:
        paths = paths._replace(signal=jnp.where(resolved.holes, jnp.nan, paths.signal))
        return _shaped(_observe(resolved, Window(0, n), paths, key), resolved.single, None)

    found = jax.vmap(one, (-1, 0))(prior_paths(resolved.system, noise), keys)
    return _result(found, jnp.zeros(draws, resolved.y.dtype), resolved.status, False)
