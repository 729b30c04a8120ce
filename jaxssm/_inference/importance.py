"""Importance sampling from the approximating model (DK 11), in chunks of bounded size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._jax.control import map_rows, scan
from .._jax.trees import Tree
from .._kalman.problem import prepare
from .._kalman.simulation import (
    ANTITHETIC_GROUP,
    Paths,
    antithetic_factors,
    deviations,
    draw_noise,
    mean_path,
)
from .._kalman.solve import Factorised, factorise
from .._model.assembly import AssembledModel
from .approximating_model import ApproximatingModel

_NUMBERS_A_CHUNK = 2**20


class Chunk(NamedTuple):
    """Some draws. Each is the mean plus a deviation times one of that deviation's factors.

    Attributes:
        numbers: The number of each draw among all.
        log_weights: Relative to the weight of the mode. Minus infinity beyond the last draw.
    """

    deviations: Paths
    factors: Float[Array, "base group"]
    numbers: Int[Array, "base group"]
    log_weights: Float[Array, "base group"]

    def spread(self, deviations: Float[Array, "*shape base"]) -> Float[Array, "draws *shape"]:
        """The deviation of every draw, with draws first."""
        first = jnp.moveaxis(deviations, -1, 0)[:, None]
        scaled = first * self.factors.reshape(self.factors.shape + (1,) * (first.ndim - 2))
        return scaled.reshape(self.factors.size, *deviations.shape[:-1])


class Sampler:
    """Weighted draws given the data. They all share one covariance pass.

    Args:
        resolved: The model and its data.
        at: Its approximation, or the model itself if it is Gaussian.
        key: The same key gives the same underlying normals, whatever the parameters.
        draws: How many, antithetic ones included.
        antithetic: Whether to balance them in location and scale.
        factors: The filter's pass over the approximation, if it has been run.
        steps: The length of the series, if it was padded.
    """

    def __init__(
        self,
        assembled: AssembledModel,
        at: ApproximatingModel,
        key: PRNGKeyArray,
        draws: int,
        antithetic: bool,
        factors: Factorised | None = None,
        steps: Array | None = None,
    ) -> None:
        self.assembled, self.at, self.key, self.draws = assembled, at, key, draws
        (n, p), m = at.y.shape, at.system.a1.shape[0]
        steps = at.system.steps if steps is None else steps
        self.steps = n if steps is None else steps
        self.group = ANTITHETIC_GROUP if antithetic else 1
        base = -(-draws // self.group)
        self.chunks = min(base, -(-base * n * (m + p) // _NUMBERS_A_CHUNK))
        self.size = -(-base // self.chunks)
        self.problem = prepare(at.system, at.y)
        self.factors = factors or factorise(lax.stop_gradient(self.problem))

    def mean(self) -> Paths:
        """The mean of the draws before weighting, without a draws axis."""
        return Paths(*(x[..., 0] for x in mean_path(self.at.system, self.problem, self.factors)))

    def chunk(self, number: Array | int) -> Chunk:
        """One chunk of the draws."""
        at, base = self.at, number * self.size + jnp.arange(self.size)
        noise = draw_noise(at.system, len(at.y), self.key, base, self.steps)
        factors = (
            antithetic_factors(noise) if self.group > 1 else jnp.ones_like(noise.squares)[:, None]
        )
        index = base[:, None] * self.group + jnp.arange(self.group)[None]
        paths = deviations(at.system, self.problem, self.factors, noise)
        chunk = Chunk(paths, lax.stop_gradient(factors), index, jnp.zeros_like(factors))
        log_weights = chunk.log_weights
        if not self.assembled.gaussian:
            log_weights = jax.vmap(self._log_weight)(chunk.spread(paths.signal)).reshape(
                index.shape
            )
        return chunk._replace(log_weights=jnp.where(index < self.draws, log_weights, -jnp.inf))

    def _log_weight(self, deviation: Array) -> Array:
        """What the true log-density gains from the mode, less what its quadratic model does."""
        at, observations, y = self.at, self.assembled.observations, self.assembled.y
        gain = observations.where_seen("_signal_terms", y, at.signal + deviation)
        gain -= observations.where_seen("_signal_terms", y, at.signal)
        return jnp.sum(gain - deviation * (at.slope - at.curvature * deviation / 2))

    def collect(self, function: Callable[[Chunk], Tree]) -> tuple[Tree, Float[Array, " draws"]]:
        """What `function` gives for each draw, draws first, and the log-weights."""

        def run(number: Array | int) -> tuple[Tree, Array]:
            chunk = self.chunk(number)
            return function(chunk), chunk.log_weights.reshape(-1)

        if self.chunks == 1:
            results = run(0)
        else:
            results = map_rows(jax.checkpoint(run), jnp.arange(self.chunks))
            results = jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:]), results)
        return jax.tree.map(lambda x: x[: self.draws], results)

    def average(self, function: Callable[[Chunk, Array], Tree]) -> tuple[Tree, Float[Array, ""]]:
        """Weighted averages, and the effective sample size.

        `function(chunk, weights)` gives weighted sums. Only the running sums are stored.
        """

        def sums(number: Array | int) -> tuple[Array, tuple[Tree, Array, Array]]:
            chunk = self.chunk(number)
            top = lax.stop_gradient(jnp.max(chunk.log_weights))
            top = jnp.maximum(top, jnp.finfo(top.dtype).min)
            weights = jnp.exp(chunk.log_weights - top)
            return top, (function(chunk, weights), jnp.sum(weights), jnp.sum(weights**2))

        def add(carry: tuple[Array, PyTree], number: Array) -> tuple[tuple[Array, PyTree], None]:
            (old_top, old), (new_top, new) = carry, sums(number)
            top = jnp.maximum(old_top, new_top)
            a, b = jnp.exp(old_top - top), jnp.exp(new_top - top)
            totals = jax.tree.map(lambda x, y: a * x + b * y, old[:2], new[:2])
            return (top, (*totals, a**2 * old[2] + b**2 * new[2])), None

        if self.chunks == 1:
            _, (totals, weight, squares) = sums(0)
        else:
            top, nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(sums, 0))
            start = top + jnp.finfo(top.dtype).min, nothing
            (_, (totals, weight, squares)), _ = scan(add, start, jnp.arange(self.chunks))
        return jax.tree.map(lambda x: x / weight, totals), weight**2 / squares


def effective_size(log_weights: Float[Array, "draws *n"]) -> Float[Array, "*n"]:
    """Kish's effective sample size."""
    return 1 / jnp.sum(jax.nn.softmax(log_weights, axis=0) ** 2, axis=0)
