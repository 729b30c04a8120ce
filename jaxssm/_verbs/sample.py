"""`sample` and `simulate`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.extras import Frame
from .._base.failures import nan_on_failure
from .._base.linalg import matmul, square_root
from .._base.status import Status, first_failure
from .._inference.approximations import Exact, Method
from .._inference.execution import run
from .._inference.footprint import reserve_covariances
from .._inference.importance import Chunk, Sampler, effective_sample_size
from .._inference.one_step import forward_steps
from .._inference.posterior import Window, before
from .._inference.routes import Work
from .._inputs.arrays import to_count
from .._inputs.kinds import Series
from .._inputs.series import as_columns, time_labels
from .._jax.control import map_rows
from .._jax.memory import reserve
from .._jax.trees import Tensor, Tree
from .._kalman import smoother
from .._kalman.simulation import Paths, draw_noise, prior_paths
from .._model.assembly import AssembledModel, precision_of
from .._model.binding import bind
from .._model.models import AnyModel
from .._model.parameters.assignment import implied_width
from .._model.validation import check_model
from .display.figures import Drawing, Subplot, by_series
from .display.frames import Fields, columns_by_name, data_frame, product_frame
from .display.marks import INK, Curve
from .options import read_key, read_method
from .result import Result, finish, time_name, timeline
from .result_labels import labels_of


class Draw(NamedTuple):
    """One joint draw, time first."""

    state: Array
    signal: Array
    state_noise: Array
    observation_noise: Array
    observation: Array


# A function of one draw, whose values are stored in place of the draws.
Keep: TypeAlias = Callable[[Draw], PyTree]


class Draws(Result):
    """Joint draws, draws first. What the data do not determine is NaN.

    Attributes:
        state: (draws, n, m).
        signal: (draws, n, p), or (draws, n) for a single series.
        state_noise: (draws, n, k).
        observation_noise: The observation less E[y | signal], like `signal`.
        observation: y where it was observed and a draw elsewhere, like `signal`.
        kept: With `keep=`, its values, and the five fields above are None.
        log_weights: (draws,) importance weights, up to a constant, and 0 for exact draws.
            One-step draws of a non-Gaussian model have one a time point: (draws, n).
        ess: The effective sample size.
        status: How the computation ended.
    """

    state: Array | None
    signal: Array | None
    state_noise: Array | None
    observation_noise: Array | None
    observation: Array | None
    kept: PyTree
    log_weights: Array
    ess: Array
    status: Status | Array

    def expectation(self, f: Callable[[PyTree], Tree]) -> Tree:
        """The weighted mean of `f(draw)`.

        `draw` has the fields `state` to `observation` for one draw, or is what `keep` gave.
        With one weight a time point, f must keep time as its first axis.
        """
        fields = (getattr(self, name) for name in Draw._fields)
        values = jax.vmap(f)(Draw(*fields) if self.kept is None else self.kept)
        weights = jax.nn.softmax(self.log_weights, axis=0)

        def average(x: Array) -> Array:
            if x.shape[: weights.ndim] != weights.shape:
                raise ValueError("With filtered=True, f must keep time as its first axis.")
            return jnp.sum(weights.reshape(weights.shape + (1,) * (x.ndim - weights.ndim)) * x, 0)

        return jax.tree.map(average, values)

    def to_frame(self) -> Frame:
        """The draws as a pandas data frame, with one row for each draw and time point."""
        labels, weights = self._labels, np.asarray(self.log_weights)
        if self.state is None:
            kept = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(self.kept)])
            found = data_frame(dict(enumerate(kept.T))).rename_axis("draw")
            return found.assign(log_weight=weights) if weights.ndim == 1 else found
        draws, n = self.state.shape[:2]
        fields: Fields = dict(
            zip(labels.model.states, np.moveaxis(np.asarray(self.state), -1, 0), strict=True)
        )
        series = {"signal": self.signal, "observation": self.observation}
        for key, x in columns_by_name(series, labels.series_names, 2).items():
            fields[f"{key[1]}[{key[0]}]" if isinstance(key, tuple) else key] = x
        fields["log_weight"] = np.broadcast_to(weights.reshape(draws, -1), (draws, n))
        return product_frame(fields, draw=range(draws), time=time_labels(labels.data, n))

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _drawing(self, level: Tensor) -> Drawing:
        """Twenty paths of up to four series, and the weights if they differ."""
        labels, log_weights = self._labels, np.asarray(self.log_weights)
        log_weights = log_weights if log_weights.ndim == 1 else log_weights[:, -1]
        paths = [] if self.signal is None else by_series(*np.asarray(self.signal)[:20])[:4]
        rows = []
        for draws, name in zip(paths, labels.series_names, strict=False):
            curves = Curve(timeline(labels, len(draws[0])), np.transpose(draws), "paths")
            rows.append([Subplot([curves], time_name(labels), f"signal of {name}")])
        if np.ptp(log_weights) > 0 or not paths:
            weights = np.exp(log_weights - log_weights.max())
            points = Curve(np.arange(len(weights)), weights / weights.mean(), "points", INK)
            ess = weights.sum() ** 2 / np.sum(weights**2)
            title = f"effective sample size {ess:.0f} of {len(weights)}"
            rows.append([Subplot([points], "draw", "weight / mean weight", title, from_zero=True)])
        return Drawing(rows, sharex=False)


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
    approximation = read_method(model, information=information)[0].approximation
    method = Method(approximation, to_count(draws, "draws", 1), bool(antithetic))
    work = Work("sample", bound.model, bound.y, method, paddable=False)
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
    work = Work("simulate", bound.model, bound.y, Method(Exact()), paddable=False)
    result, layout = run(work, _simulate, draws, read_key(key, "simulate"))
    return finish(result, labels_of(bound, layout), throw)


def _reserve_draws(assembled: AssembledModel, draws: int) -> None:
    (n, p), (m, k) = assembled.y.shape, assembled.system.R.shape[1:]
    remedy = "Take fewer draws, or pass keep= to sample to store only what you need of each."
    reserve(draws * n * (m + k + 3 * p), assembled.y.dtype, f"Storing {draws} draws", remedy)


def _observe(assembled: AssembledModel, window: Window, paths: Paths, key: PRNGKeyArray) -> Draw:
    """Complete one draw with its observations."""
    y, observation = window.cut(assembled.y), paths.signal + paths.observation_noise
    noise, observations = paths.observation_noise, assembled.observations.rows(*window)
    if not assembled.gaussian:
        drawn = observations.sample(key, paths.signal)
        observation = jnp.where(observations.gaussian, observation, drawn)
    observation = jnp.where(jnp.isnan(y), observation, y)
    if not assembled.gaussian:
        deviation = observation - observations.at("mean", paths.signal)
        noise = jnp.where(observations.gaussian, noise, deviation)
    if assembled.measured.transformed:
        restored = assembled.measured.rows(*window).at("_inverse_transform", observation)
        observation = jnp.where(jnp.isnan(y), restored, window.cut(as_columns(assembled.data)))
    return Draw(paths.state, paths.signal, paths.state_noise, noise, observation)


def _shaped(draw: Draw, single: bool, keep: Keep | None) -> PyTree:
    if single:
        names = "signal", "observation_noise", "observation"
        draw = draw._replace(**{name: getattr(draw, name)[..., 0] for name in names})
    return draw if keep is None else keep(draw)


def _given_data(
    assembled: AssembledModel, window: Window, method: Method, key: PRNGKeyArray, finish: Keep
) -> tuple[PyTree, Array, Array]:
    """`finish` of each draw within a window, the log-weights, and the status."""
    at, mode = method.approximation.gaussian_model(assembled)
    factors = lax.stop_gradient(at).filtered()
    smoothed = smoother.smooth(at.system, factors, covariances=False)
    lost = smoother.signal(smoothed, at.system.Z).undetermined | assembled.undefined_signal
    sampler = Sampler(assembled, at, key, method.draws, method.antithetic, factors)
    mean = sampler.mean()
    mean = mean._replace(
        state=jnp.where(smoothed.state.undetermined, jnp.nan, mean.state),
        signal=jnp.where(lost, jnp.nan, mean.signal),
    )
    mean, other = window.cut(mean), jax.random.fold_in(key, 2**31)

    def one(deviation: Paths, index: Array) -> PyTree:
        paths = jax.tree.map(jnp.add, mean, deviation)
        return finish(_observe(assembled, window, paths, jax.random.fold_in(other, index)))

    def all_of(chunk: Chunk) -> PyTree:
        deviations = jax.tree.map(chunk.spread, window.cut(chunk.deviations))
        return jax.vmap(one)(deviations, chunk.numbers.reshape(-1))

    return *sampler.collect(all_of), first_failure(mode.status, smoothed.status)


def _given_each_past(
    assembled: AssembledModel, method: Method, key: PRNGKeyArray
) -> tuple[Draw, Array, Array]:
    def one(t: Array) -> tuple[Draw, Array, Array]:
        now = jax.random.fold_in(key, t)
        draws, log_weights, status = _given_data(
            before(assembled, t), Window(t, 1), method, now, lambda x: x
        )
        return nan_on_failure(draws, status), jnp.where(status == 0, log_weights, 0), status

    draws, log_weights, status = map_rows(one, jnp.arange(len(assembled.y)))
    status = jnp.max(jnp.where(status == Status.NO_MODE.value, 0, status))
    return jax.tree.map(lambda x: x[:, :, 0].swapaxes(0, 1), draws), log_weights.T, status


def _given_each_gaussian_past(
    assembled: AssembledModel, method: Method, key: PRNGKeyArray
) -> tuple[Draw, Array, Array]:
    system, steps, n = assembled.system, forward_steps(assembled, method), len(assembled.y)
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
    observation = jax.vmap(functools.partial(assembled.measured.at, "_inverse_transform"))(
        signal + epsilon
    )
    draws = Draw(state, signal, spread(noise.eta), epsilon, observation)
    return draws, jnp.zeros(method.draws, mean.dtype), steps.status


def _result(draws: PyTree, log_weights: Array, status: Array, kept: bool) -> Draws:
    fields: Any = (*(None,) * len(Draw._fields), draws) if kept else (*draws, None)
    return nan_on_failure(
        Draws(*(*fields, log_weights, effective_sample_size(log_weights), status)), status
    )


def _sample(
    assembled: AssembledModel, method: Method, key: PRNGKeyArray, filtered: bool, keep: Keep | None
) -> Draws:
    reserve_covariances(assembled, "Sampling", "Use fewer states or a shorter series.")
    if keep is None or filtered:
        _reserve_draws(assembled, method.draws)

    def shaped(draw: Draw) -> PyTree:
        return _shaped(draw, assembled.single, keep)

    if filtered:
        given = _given_each_gaussian_past if assembled.gaussian else _given_each_past
        draws, log_weights, status = given(assembled, method, key)
        draws = jax.vmap(shaped)(draws)
    else:
        draws, log_weights, status = _given_data(
            assembled, Window(0, len(assembled.y)), method, key, shaped
        )
    return _result(draws, log_weights, status, keep is not None)


def _simulate(assembled: AssembledModel, draws: int, key: PRNGKeyArray) -> Draws:
    n = len(assembled.y)
    _reserve_draws(assembled, draws)
    noise = draw_noise(assembled.system, n, key, jnp.arange(draws), n)
    keys = jax.random.split(jax.random.fold_in(key, 2**31), draws)

    def one(paths: Paths, key: PRNGKeyArray) -> Draw:
        paths = paths._replace(signal=jnp.where(assembled.undefined_signal, jnp.nan, paths.signal))
        return _shaped(_observe(assembled, Window(0, n), paths, key), assembled.single, None)

    found = jax.vmap(one, (-1, 0))(prior_paths(assembled.system, noise), keys)
    return _result(found, jnp.zeros(draws, assembled.y.dtype), assembled.status, False)
