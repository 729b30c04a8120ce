"""Maps from the search's coordinates, which have no units or bounds, to the parameters.

A bound that an estimate may reach is a fold: the map is quadratic there, so an optimum on the
bound is an ordinary minimum in the coordinate. With a logarithm it would lie at infinity, on
a plateau that a search mistakes for convergence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._base.linalg import gram, ldl, outer, safe_sqrt
from ..._families.observations import Observations
from ..._jax.trees import Tensor
from ..._unknowns.free import Limit, tighter
from ..._unknowns.partials import from_partial, to_partial
from ..._unknowns.roles import RANGES, DataScale
from .autoregressions import stationary_from, unconstrained_from
from .places import Parameter
from .plans import ParameterTable
from .space import AR, FACTOR, FOLD, LOG, MA, PIVOT, REAL, SINE

# Below this share of its typical size a variance is quadratic in its coordinate, and above
# it exponential.
_KNEE = 0.3
# A start on a fold has no gradient, so starts keep this far from it.
_OFF_FOLD = 0.05
# The mean of a normal's square, over its geometric mean.
_NORMAL_RATIO = 3.562


def measure(
    signal: Float[Array, "n p"], seen: Bool[Array, "n p"], heavy: np.ndarray | bool = False
) -> DataScale:
    """The centre and spread of a rough signal. Padding it with missing rows changes neither.

    The spread of a series that is `heavy` in its tails comes from a geometric mean.
    """

    def mean(x: Array, used: Array) -> Array:
        return jnp.sum(jnp.where(used, x, 0), axis=0) / jnp.maximum(jnp.sum(used, axis=0), 1)

    centre = mean(signal, seen)
    signal = jnp.where(seen, signal - centre[None], 0)
    steps, both = signal[1:] - signal[:-1], seen[1:] & seen[:-1]
    spread = mean((steps - mean(steps, both)[None]) ** 2, both)
    if np.any(heavy):
        moved = both & (steps != 0)
        typical = _NORMAL_RATIO * jnp.exp(mean(jnp.log(jnp.where(moved, steps, 1) ** 2), moved))
        spread = jnp.where(heavy, jnp.minimum(spread, typical), spread)
    noise = (64 * jnp.finfo(signal.dtype).eps) ** 2 * (centre**2 + mean(signal**2, seen))
    for fallback in (mean(signal**2, seen), centre**2, 1):
        spread = jnp.where(spread > noise, spread, fallback)
    return DataScale(signal, seen, centre, spread)


def scale_of(observations: Observations, y: Array) -> DataScale:
    """`measure` of the signal that the families read off the data."""
    signal = observations.where_seen("initial_signal", y)
    signal = jnp.where(observations.gaussian, observations.at("_transformed", y), signal)
    return measure(signal, jnp.isfinite(y) & jnp.isfinite(signal), ~observations.concave[0])


class Map(NamedTuple):
    """The map for one parameter, given its typical size and its bounds."""

    parameter: Parameter
    unit: Array
    centre: Array
    lower: Limit
    upper: Limit

    @property
    def form(self) -> str:
        """Which kind of map it is."""
        kind, unknown = self.parameter.kind, self.parameter.free
        if kind == "covariance":
            return "factor"
        bounded = unknown.lower is not None or unknown.upper is not None
        if kind in ("ar", "ma", "var", "loadings", "positive", "real") and not bounded:
            return kind
        return "fold"

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """The free entries of a covariance's factor, or of loadings."""
        shape = self.parameter.shape
        return np.tril_indices(
            shape[0], 0, self.parameter.rank if self.form == "factor" else shape[1]
        )

    def _triangular(self, x: Float[Array, " size"]) -> Array:
        where = np.zeros((self.parameter.shape[0], self.places[1].max() + 1), int)
        where[self.places] = 1 + np.arange(len(x))
        return jnp.pad(x, (1, 0))[where]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return (
            len(self.places[0])
            if self.form in ("factor", "loadings")
            else math.prod(self.parameter.shape)
        )

    @property
    def folded(self) -> np.ndarray:
        """The coordinates whose 0 puts the parameter on its boundary."""
        if self.form == "factor":
            return self.places[0] == self.places[1]
        return np.full(self.size, self.form == "fold")

    @property
    def forms(self) -> np.ndarray:
        """The form of each coordinate, as a `SearchSpace` names it."""
        if self.form == "factor":
            return np.where(self.folded, PIVOT, FACTOR)
        fold = FOLD if self.width is None else SINE
        named = {"positive": LOG, "ar": AR, "ma": MA, "fold": fold}
        return np.full(self.size, named.get(self.form, REAL))

    @property
    def rate(self) -> Array | float:
        """As in `SearchSpace`."""
        if self.form == "fold" and self.width is not None:
            return jnp.sqrt(self._knee / self.width)
        return {"ar": 1 / math.atanh(_short_of_one(self.unit)), "ma": 1.0}.get(self.form, 0.0)

    def value(self, x: Float[Array, " size"]) -> Array:
        """The parameter."""
        form, shape = self.form, self.parameter.shape
        if form == "factor":
            return gram(self._triangular(x) * jnp.sqrt(self.unit)[:, None])
        if form == "loadings":
            return self.unit * self._triangular(x)
        x = x.reshape(shape)
        if form == "var":
            return self.unit * stationary_from(x)
        if form == "real":
            return self.centre + self.unit * x
        if form == "positive":
            return self.unit * jnp.exp(x)
        if form == "ar":
            return from_partial(jnp.tanh(jnp.sin(self.rate * x) / self.rate))
        if form == "ma":
            return -from_partial(_short_of_one(x) * jnp.sin(x))
        (bound, sign), width = self._fold, self.width
        if width is None:
            return sign * self._knee * jnp.sinh(x) ** 2 + bound
        return jnp.sin(self.rate * jnp.sinh(x)) ** 2 * width + bound

    @property
    def width(self) -> Limit:
        """The distance between the bounds, if there are two."""
        return None if self.lower is None or self.upper is None else self.upper - self.lower

    @property
    def _fold(self) -> tuple[Tensor | float, int]:
        """The bound at a coordinate of 0, and the side of it on which the parameter lies."""
        return (cast(Tensor, self.upper), -1) if self.lower is None else (self.lower, 1)

    @property
    def _knee(self) -> Array:
        width = self.width
        return _KNEE * (self.unit if width is None else jnp.minimum(self.unit, width))

    def coordinates(self, value: Array) -> Float[Array, " size"]:
        """The coordinates of a starting value, kept away from the boundary."""
        form, shape = self.form, self.parameter.shape
        value = jnp.asarray(value, self.unit.dtype)
        if form == "factor":
            return self._factor(value)
        value = jnp.broadcast_to(value if value.ndim <= len(shape) else value[0], shape)
        if form == "loadings":
            return (value / self.unit)[self.places]
        if form == "var":
            return unconstrained_from(value / self.unit).reshape(-1)
        if form == "real":
            return ((value - self.centre) / self.unit).reshape(-1)
        if form == "positive":
            return jnp.log(value / self.unit).reshape(-1)
        if form in ("ar", "ma"):
            partial = jnp.clip(jnp.nan_to_num(to_partial(value if form == "ar" else -value)), -1, 1)
            sine = (
                self.rate * jnp.arctanh(partial) if form == "ar" else partial / _short_of_one(value)
            )
            limit = 1 - _OFF_FOLD**2
            return (jnp.arcsin(jnp.clip(sine, -limit, limit)) / self.rate).reshape(-1)
        (bound, sign), width = self._fold, self.width
        distance = sign * (value - bound)
        root = safe_sqrt(distance / self._knee)
        if width is not None:
            angle = jnp.arcsin(safe_sqrt(jnp.minimum(distance / width, 1 - _OFF_FOLD**2)))
            root = angle / self.rate
        return jnp.maximum(jnp.arcsinh(root), _OFF_FOLD).reshape(-1)

    def _factor(self, value: Array) -> Array:
        (rows, columns), size = self.places, self.parameter.shape[0]
        if value.ndim < 2:
            # Rows beyond the rank need a start too, and columns must differ.
            rank = self.parameter.rank
            unit = np.where(rows < rank, rows == columns, rank**-0.5)
            return jnp.sqrt(jnp.broadcast_to(value, (size,)) / self.unit)[rows] * unit.astype(
                value.dtype
            )
        L, _, pivots = ldl(value / outer(jnp.sqrt(self.unit), jnp.sqrt(self.unit)))
        x = (L * safe_sqrt(pivots)[None])[rows, columns]
        return jnp.where(self.folded, jnp.maximum(x, _OFF_FOLD), x)


def _short_of_one(like: Array) -> float:
    """The largest partial autocorrelation or damping: stationary, but not by rounding alone."""
    return 1 - float(jnp.finfo(like.dtype).eps) ** 0.5


class Maps(NamedTuple):
    """The maps of all parameters, and the default start."""

    maps: tuple[Map, ...]
    starts: tuple[Array, ...]

    @property
    def forms(self) -> np.ndarray:
        """As in `Map`."""
        return np.concatenate([np.zeros(0, int), *(m.forms for m in self.maps)])

    def rates(self, dtype: np.dtype) -> Float[Array, " size"]:
        """As in `SearchSpace`."""
        each = (jnp.broadcast_to(jnp.ravel(m.rate).astype(dtype), (m.size,)) for m in self.maps)
        return jnp.concatenate([jnp.zeros(0, dtype), *each])

    def spread(self, flags: Sequence[bool]) -> np.ndarray:
        """A flag of each parameter, for each of its coordinates."""
        return np.repeat(np.array(flags, bool), [m.size for m in self.maps])

    @property
    def variances(self) -> np.ndarray:
        """The coordinates of variances and covariances."""
        return self.spread([m.parameter.kind in ("variance", "covariance") for m in self.maps])

    def sharing_count(self, p: int) -> np.ndarray:
        """As in `SearchSpace`."""
        return np.repeat(
            np.array([min(m.size, p) for m in self.maps], int), [m.size for m in self.maps]
        )

    def values(self, x: Float[Array, " size"]) -> list[Array]:
        """The parameters."""
        ends = np.cumsum([m.size for m in self.maps], dtype=int)
        return [m.value(x[end - m.size : end]) for m, end in zip(self.maps, ends, strict=True)]

    def coordinates(self, values: Sequence[Array], dtype: np.dtype) -> Float[Array, " size"]:
        """The coordinates of starting values."""
        parts = [m.coordinates(value) for m, value in zip(self.maps, values, strict=True)]
        return jnp.concatenate([jnp.zeros(0, dtype), *parts])


def build_maps(plan: ParameterTable, guesses: Sequence[tuple[ArrayLike, ArrayLike]]) -> Maps:
    """The maps for a model's parameters given a start and a typical size for each."""
    maps, starts = [], []
    for parameter, guess in zip(plan.parameters, guesses, strict=True):
        unknown, kind = parameter.free, parameter.kind
        shape = parameter.shape[:1] if kind == "covariance" else parameter.shape
        start, unit = (jnp.broadcast_to(x, shape) for x in guess)
        lower: Limit
        upper: Limit
        lower, upper = RANGES.get(kind, (None, None))
        if kind in ("ar", "ma"):
            lower, upper = -_short_of_one(unit), 1
        upper = None if upper is None else _short_of_one(unit)
        if kind != "covariance":
            lower, upper = (
                tighter(lower, unknown.lower, "maximum"),
                tighter(upper, unknown.upper, "minimum"),
            )
            start = _inside(start, unit, lower, upper)
        if unknown.start is not None:
            if unknown.start.shape not in (parameter.shape, shape, shape[1:], ()):
                raise ValueError(
                    f"The start of {parameter.name} has shape {unknown.start.shape}, but the "
                    f"parameter has {parameter.shape}."
                )
            given = jnp.asarray(unknown.start, unit.dtype)
            start = (
                given
                if given.ndim == 2 and kind == "covariance"
                else jnp.broadcast_to(given, shape)
            )
        maps.append(Map(parameter, unit, start, lower, upper))
        starts.append(start)
    return Maps(tuple(maps), tuple(starts))


def _inside(start: Array, unit: Array, lower: Limit, upper: Limit) -> Array:
    """The default start, moved within the bounds if it is not."""
    step = unit if lower is None or upper is None else jnp.minimum(unit, (upper - lower) / 2)
    if lower is not None:
        start = jnp.where(start <= lower, lower + step, start)
    return start if upper is None else jnp.where(start >= upper, upper - step, start)
