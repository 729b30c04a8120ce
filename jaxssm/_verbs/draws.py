"""Hold joint draws of states, signals and observations, and build them from sampled paths."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._base.extras import Frame
from .._base.failures import nan_on_failure
from .._base.status import Status
from .._inference.importance import effective_sample_size
from .._inference.posterior import Window
from .._inputs.series import as_columns, time_labels
from .._jax.trees import Tensor, Tree
from .._kalman.simulation import Paths
from .._model.assembly import AssembledModel
from .display.figures import Drawing, Subplot, by_series
from .display.frames import Fields, columns_by_name, data_frame, product_frame
from .display.marks import INK, Curve
from .result import Result, time_name, timeline

# Folded into a key, this gives a stream apart from those of the numbered draws.
SEPARATE_STREAM = 2**31

_MOST_PATHS_PLOTTED = 20
_MOST_SERIES_PLOTTED = 4


class Draw(NamedTuple):
    """One joint draw. Time is the first axis of each field."""

    state: Array
    signal: Array
    state_noise: Array
    observation_noise: Array
    observation: Array


# A function of one draw, whose values are stored in place of the draws.
Keep: TypeAlias = Callable[[Draw], PyTree]


class Draws(Result):
    """Joint draws, along the first axis of each field. What the data do not determine is NaN.

    Attributes:
        state: The states, (draws, n, m).
        signal: The signals, (draws, n, p), or (draws, n) for a single series.
        state_noise: The disturbances eta, (draws, n, k).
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
        """Estimate the expectation of a function of the draws, by its weighted mean.

        Args:
            f: A function of one draw, which has the fields `state` to `observation`, or is what
                `keep` gave. With a weight for each time point, f must keep time as its first axis.
        """
        fields = {name: getattr(self, name) for name in Draw._fields}
        values = jax.vmap(f)(Draw(**fields) if self.kept is None else self.kept)
        weights = jax.nn.softmax(self.log_weights, axis=0)

        def average(x: Array) -> Array:
            if x.shape[: weights.ndim] != weights.shape:
                raise ValueError("With filtered=True, f must keep time as its first axis.")
            trailing_axes = tuple(range(weights.ndim, x.ndim))
            return jnp.sum(jnp.expand_dims(weights, trailing_axes) * x, axis=0)

        return jax.tree.map(average, values)

    def to_frame(self) -> Frame:
        """Return the draws as a pandas data frame, with a row for each draw and time point."""
        labels = self._labels
        weights = np.asarray(self.log_weights)
        if self.state is None:
            kept = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(self.kept)])
            frame = data_frame(dict(enumerate(kept.T))).rename_axis("draw")
            return frame.assign(log_weight=weights) if weights.ndim == 1 else frame
        draws, n = self.state.shape[:2]
        fields: Fields = dict(
            zip(labels.model.states, np.moveaxis(np.asarray(self.state), -1, 0), strict=True)
        )
        series = {"signal": self.signal, "observation": self.observation}
        for key, x in columns_by_name(series, labels.series_names, 2).items():
            if isinstance(key, tuple):
                series_name, field = key
                fields[f"{field}[{series_name}]"] = x
            else:
                fields[key] = x
        fields["log_weight"] = np.broadcast_to(weights.reshape(draws, -1), (draws, n))
        return product_frame(fields, draw=range(draws), time=time_labels(labels.data, n))

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _drawing(self, level: Tensor) -> Drawing:
        """Lay out the first paths of each signal, and the weights if they differ."""
        labels = self._labels
        rows = []
        if self.signal is not None:
            paths = np.asarray(self.signal)[:_MOST_PATHS_PLOTTED]
            x = timeline(labels, paths.shape[1])
            names = labels.series_names[:_MOST_SERIES_PLOTTED]
            for name, columns in zip(names, by_series(*paths), strict=False):
                curves = Curve(x, np.transpose(columns), "paths")
                subplot = Subplot([curves], xlabel=time_name(labels), ylabel=f"signal of {name}")
                rows.append([subplot])
        log_weights = np.asarray(self.log_weights)
        if log_weights.ndim > 1:
            log_weights = log_weights[:, -1]
        if np.ptp(log_weights) > 0 or not rows:
            rows.append([_weights_subplot(log_weights)])
        return Drawing(rows, sharex=False)


def _weights_subplot(log_weights: np.ndarray) -> Subplot:
    """Show each importance weight relative to their mean."""
    weights = np.exp(log_weights - log_weights.max())
    ess = weights.sum() ** 2 / np.sum(weights**2)
    return Subplot(
        [Curve(np.arange(len(weights)), weights / weights.mean(), "points", INK)],
        xlabel="draw",
        ylabel="weight / mean weight",
        title=f"effective sample size {ess:.0f} of {len(weights)}",
        from_zero=True,
    )


def with_observations(
    assembled: AssembledModel, window: Window, paths: Paths, key: PRNGKeyArray
) -> Draw:
    """Complete one draw with its observations: y where it was observed, and a draw elsewhere."""
    y = window.cut(assembled.y)
    noise = paths.observation_noise
    observation = paths.signal + noise
    families = assembled.observations.rows(*window)
    if not assembled.gaussian:
        drawn = families.sample(key, paths.signal)
        observation = jnp.where(families.gaussian, observation, drawn)
    observation = jnp.where(jnp.isnan(y), observation, y)
    if not assembled.gaussian:
        deviation = observation - families.at("mean", paths.signal)
        noise = jnp.where(families.gaussian, noise, deviation)
    if assembled.data_families.transformed:
        restored = assembled.data_families.rows(*window).at("_inverse_transform", observation)
        observation = jnp.where(jnp.isnan(y), restored, window.cut(as_columns(assembled.data)))
    return Draw(
        state=assembled.usual_states(paths.state),
        signal=assembled.usual_signals(paths.signal),
        state_noise=paths.state_noise,
        observation_noise=noise,
        observation=observation,
    )


def shaped_like_y(draw: Draw, single: bool) -> Draw:
    """Drop the series axis of a draw if y came without one."""
    if not single:
        return draw
    return draw._replace(
        signal=draw.signal[..., 0],
        observation_noise=draw.observation_noise[..., 0],
        observation=draw.observation[..., 0],
    )


def as_result(draws: PyTree, log_weights: Array, status: Array, *, kept: bool) -> Draws:
    """Return the result for stacked `Draw`s, or if `kept` for the values that `keep` gave."""
    fields = dict.fromkeys(Draw._fields) if kept else draws._asdict()
    result = Draws(
        **fields,
        kept=draws if kept else None,
        log_weights=log_weights,
        ess=effective_sample_size(log_weights),
        status=status,
    )
    return nan_on_failure(result, status)
