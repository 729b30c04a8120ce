"""Importance sampling from the approximating model (DK 11), in chunks of bounded size.

Each run of the simulation smoother gives one *base* deviation from the mean. With antithetics, it
is multiplied by several factors to give a *group* of draws. Without them a group is one draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._jax.control import map_rows, scan
from .._jax.trees import Tree, with_trailing_axes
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

# About how many numbers the states and signals of one chunk may hold.
_NUMBERS_A_CHUNK = 2**20


class Chunk(NamedTuple):
    """Some of the draws. Each is the mean plus a base deviation times one of its factors.

    Attributes:
        deviations: The base deviations, along the last axis.
        factors: The antithetic factors of each base deviation.
        numbers: The index of each draw among all the draws.
        log_weights: The log-weight of each draw, relative to that of the mode. It is minus infinity
            for a draw beyond the number asked for.
    """

    deviations: Paths
    factors: Float[Array, "base group"]
    numbers: Int[Array, "base group"]
    log_weights: Float[Array, "base group"]

    def spread(self, deviations: Float[Array, "*shape base"]) -> Float[Array, "draws *shape"]:
        """Expand base deviations to the deviation of every draw, with the draws first."""
        base_first = jnp.moveaxis(deviations, -1, 0)[:, None]
        scaled = base_first * with_trailing_axes(self.factors, base_first.ndim)
        return scaled.reshape(self.factors.size, *deviations.shape[:-1])


class _WeightedSums(NamedTuple):
    """Sums over draws, in which every weight is divided by exp(`log_scale`) against overflow.

    Attributes:
        log_scale: The largest log-weight.
        values: The weighted sums of whatever is being averaged.
        weights: The sum of the weights.
        squared_weights: The sum of their squares.
    """

    log_scale: Float[Array, ""]
    values: PyTree
    weights: Float[Array, ""]
    squared_weights: Float[Array, ""]


def _merge(first: _WeightedSums, second: _WeightedSums) -> _WeightedSums:
    """Add two sets of sums, on the larger of their scales."""
    log_scale = jnp.maximum(first.log_scale, second.log_scale)
    a = jnp.exp(first.log_scale - log_scale)
    b = jnp.exp(second.log_scale - log_scale)
    return _WeightedSums(
        log_scale=log_scale,
        values=jax.tree.map(lambda x, y: a * x + b * y, first.values, second.values),
        weights=a * first.weights + b * second.weights,
        squared_weights=a**2 * first.squared_weights + b**2 * second.squared_weights,
    )


def _ceil_divide(a: int, b: int) -> int:
    return -(-a // b)


class Sampler:
    """Weighted draws given the data, which all share one covariance pass of the filter.

    Args:
        assembled: The model and its data.
        at: The approximating model, which is the model itself if that is Gaussian.
        key: The random key. The same key gives the same underlying normals, whatever the
            parameters.
        draws: The number of draws, antithetic ones included.
        antithetic: Whether to balance the draws in location and scale.
        factors: The filter's pass over the approximating model, if it has already been run.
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
        self.assembled = assembled
        self.approximation = at
        self.key = key
        self.draws = draws
        self.problem = prepare(at.system, at.y)
        self.factorised = factors or factorise(lax.stop_gradient(self.problem))

        n, p = at.y.shape
        m = at.system.a1.shape[0]
        if steps is None:
            steps = at.system.steps
        self.steps = n if steps is None else steps

        self.group_size = ANTITHETIC_GROUP if antithetic else 1
        groups = _ceil_divide(draws, self.group_size)
        self.chunk_count = min(groups, _ceil_divide(groups * n * (m + p), _NUMBERS_A_CHUNK))
        self.groups_per_chunk = _ceil_divide(groups, self.chunk_count)

    def mean(self) -> Paths:
        """Return the mean of the draws before weighting, without an axis for the draws."""
        paths = mean_path(self.approximation.system, self.problem, self.factorised)
        return jax.tree.map(lambda x: x[..., 0], paths)

    def chunk(self, index: Array | int) -> Chunk:
        """Draw the chunk that has this index."""
        system = self.approximation.system
        groups = index * self.groups_per_chunk + jnp.arange(self.groups_per_chunk)
        noise = draw_noise(system, len(self.approximation.y), self.key, groups, self.steps)
        if self.group_size > 1:
            factors = antithetic_factors(noise)
        else:
            factors = jnp.ones_like(noise.squares)[:, None]
        chunk = Chunk(
            deviations=deviations(system, self.problem, self.factorised, noise),
            factors=lax.stop_gradient(factors),
            numbers=groups[:, None] * self.group_size + jnp.arange(self.group_size)[None],
            log_weights=jnp.zeros_like(factors),
        )

        log_weights = chunk.log_weights
        if not self.assembled.gaussian:
            signal_deviations = chunk.spread(chunk.deviations.signal)
            log_weights = jax.vmap(self._log_weight)(signal_deviations).reshape(factors.shape)
        # All chunks have one size, so there may be more draws than were asked for.
        is_wanted = chunk.numbers < self.draws
        return chunk._replace(log_weights=jnp.where(is_wanted, log_weights, -jnp.inf))

    def _log_weight(self, deviation: Float[Array, "n p"]) -> Float[Array, ""]:
        """Return the change in the log-density from the mode, less that in the factors' logs."""
        approximation = self.approximation

        def log_density(signal: Array) -> Array:
            return self.assembled.observations.where_seen("_signal_terms", self.assembled.y, signal)

        change = log_density(approximation.signal + deviation) - log_density(approximation.signal)
        factor_change = deviation * (approximation.slope - approximation.curvature * deviation / 2)
        return jnp.sum(change - factor_change)

    def collect(self, function: Callable[[Chunk], Tree]) -> tuple[Tree, Float[Array, " draws"]]:
        """Return what `function` gives for every draw, and the log-weights.

        `function(chunk)` must return arrays with the chunk's draws along their first axis.
        """

        def run(index: Array | int) -> tuple[Tree, Array]:
            chunk = self.chunk(index)
            return function(chunk), chunk.log_weights.reshape(-1)

        def join_chunks(x: Array) -> Array:
            return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])

        if self.chunk_count == 1:
            results = run(0)
        else:
            # Reverse mode draws each chunk again, so that its memory stays bounded too.
            by_chunk = map_rows(jax.checkpoint(run), jnp.arange(self.chunk_count))
            results = jax.tree.map(join_chunks, by_chunk)
        return jax.tree.map(lambda x: x[: self.draws], results)

    def average(self, function: Callable[[Chunk, Array], Tree]) -> tuple[Tree, Float[Array, ""]]:
        """Return weighted averages over the draws, and the effective sample size.

        `function(chunk, weights)` must return weighted sums over the chunk's draws. Only the
        running sums are stored.
        """

        def chunk_sums(index: Array | int) -> _WeightedSums:
            chunk = self.chunk(index)
            log_scale = lax.stop_gradient(jnp.max(chunk.log_weights))
            # A finite scale keeps NaN out of a chunk whose weights are all 0.
            log_scale = jnp.maximum(log_scale, jnp.finfo(log_scale.dtype).min)
            weights = jnp.exp(chunk.log_weights - log_scale)
            return _WeightedSums(
                log_scale=log_scale,
                values=function(chunk, weights),
                weights=jnp.sum(weights),
                squared_weights=jnp.sum(weights**2),
            )

        def add_chunk(sums: _WeightedSums, index: Array) -> tuple[_WeightedSums, None]:
            return _merge(sums, chunk_sums(index)), None

        if self.chunk_count == 1:
            sums = chunk_sums(0)
        else:
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(chunk_sums, 0))
            lowest_scale = zeros.log_scale + jnp.finfo(zeros.log_scale.dtype).min
            empty = zeros._replace(log_scale=lowest_scale)
            sums, _ = scan(add_chunk, empty, jnp.arange(self.chunk_count))
        averages = jax.tree.map(lambda x: x / sums.weights, sums.values)
        return averages, sums.weights**2 / sums.squared_weights


def effective_sample_size(log_weights: Float[Array, "draws *n"]) -> Float[Array, "*n"]:
    """Return Kish's effective sample size."""
    return 1 / jnp.sum(jax.nn.softmax(log_weights, axis=0) ** 2, axis=0)
