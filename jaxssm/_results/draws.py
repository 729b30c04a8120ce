"""The result of `sample` and `simulate`."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.extras import Frame
from .._base.status import Status
from .._base.trees import Tensor, Tree
from .._display.figures import Drawing, Panel, by_series
from .._display.frames import crossed, frame, spread
from .._display.marks import INK, Curve
from .._inputs.series import times
from .result import Result, time_name, timeline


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
            found = frame(dict(enumerate(kept.T))).rename_axis("draw")
            return found.assign(log_weight=weights) if weights.ndim == 1 else found
        draws, n = self.state.shape[:2]
        fields = dict(
            zip(labels["states"], np.moveaxis(np.asarray(self.state), -1, 0), strict=True)
        )
        series = {"signal": self.signal, "observation": self.observation}
        for key, x in spread(series, labels["series_names"], 2).items():
            fields[f"{key[1]}[{key[0]}]" if isinstance(key, tuple) else key] = x
        fields["log_weight"] = np.broadcast_to(weights.reshape(draws, -1), (draws, n))
        return crossed(fields, draw=range(draws), time=times(labels, n))

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _drawing(self, level: Tensor) -> Drawing:
        """Twenty paths of up to four series, and the weights if they differ."""
        labels, log_weights = self._labels, np.asarray(self.log_weights)
        log_weights = log_weights if log_weights.ndim == 1 else log_weights[:, -1]
        paths = [] if self.signal is None else by_series(*np.asarray(self.signal)[:20])[:4]
        rows = []
        for draws, name in zip(paths, labels["series_names"], strict=False):
            curves = Curve(timeline(labels, len(draws[0])), np.transpose(draws), "paths")
            rows.append([Panel([curves], time_name(labels), f"signal of {name}")])
        if np.ptp(log_weights) > 0 or not paths:
            weights = np.exp(log_weights - log_weights.max())
            points = Curve(np.arange(len(weights)), weights / weights.mean(), "points", INK)
            ess = weights.sum() ** 2 / np.sum(weights**2)
            title = f"effective sample size {ess:.0f} of {len(weights)}"
            rows.append([Panel([points], "draw", "weight / mean weight", title, from_zero=True)])
        return Drawing(rows, sharex=False)
