"""Maps from the search's coordinates, which have no units or bounds, to one parameter each.

A bound that an estimate may reach is a *fold*: the map is quadratic there, so an optimum on the
bound is an ordinary minimum in the coordinate. With a logarithm it would lie at infinity, on a
plateau that a search mistakes for convergence. A folded map is two-to-one, so it suits a search
and not a sampler.

A `Trainable` stores these coordinates, so no map may change.
"""

import abc
import dataclasses
import math
from typing import NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.linalg import epsilon, gram, ldl, outer, safe_sqrt
from ..._jax.trees import Shape, Tensor
from ..._unknowns.partials import from_partial, to_partial
from .autoregressions import stationary_from, unconstrained_from
from .space import Coordinate

# Below this share of its typical size a variance is quadratic in its coordinate, and above
# it exponential.
_KNEE = 0.3
# A start on a fold has no gradient, so starts keep this far from it.
_OFF_FOLD = 0.05
# A root is on the unit circle where the relative slope of its map is below this.
_FLAT = 0.03


class Boundary(NamedTuple):
    """The coordinates that sit on a bound, and the flattened values that are flagged for it."""

    fixed: Bool[Array, " size"]
    flagged: Bool[Array, " values"]


@dataclasses.dataclass(frozen=True, eq=False)
class Map(abc.ABC):
    """The map of one parameter.

    Attributes:
        shape: The shape of the parameter.
        unit: Its typical size. For a covariance, that of its diagonal.
    """

    shape: Shape
    unit: Array

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.kinds)

    @property
    @abc.abstractmethod
    def kinds(self) -> np.ndarray:
        """What each coordinate stands for, as a `Coordinate`."""

    @property
    @abc.abstractmethod
    def rate(self) -> Array | float:
        """How fast a coordinate swings between its two bounds, or 0 if it has not two."""

    @abc.abstractmethod
    def value(self, x: Float[Array, " size"]) -> Array:
        """Return the parameter at these coordinates."""

    @abc.abstractmethod
    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        """Return the coordinates of a starting value, kept away from the boundary."""

    @abc.abstractmethod
    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        """Find what is on a bound at x, where the parameter has this value."""

    def _all(self, kind: Coordinate) -> np.ndarray:
        return np.full(math.prod(self.shape), kind)

    def _in_shape(self, value: Tensor) -> Array:
        """Broadcast a start. A parameter that rows share may be given one for each of them."""
        array = jnp.asarray(value, self.unit.dtype)
        return jnp.broadcast_to(array if array.ndim <= len(self.shape) else array[0], self.shape)


class _Unbounded(Map):
    """The base of the maps that never reach a bound."""

    rate = 0.0

    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        return Boundary(jnp.zeros(len(x), bool), jnp.zeros(value.size, bool))


@final
@dataclasses.dataclass(frozen=True, eq=False)
class RealMap(_Unbounded):
    """Any number, measured from its start in units of its typical size."""

    centre: Array

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.REAL)

    def value(self, x: Float[Array, " size"]) -> Array:
        return self.centre + self.unit * x.reshape(self.shape)

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return ((self._in_shape(value) - self.centre) / self.unit).reshape(-1)


@final
class PositiveMap(_Unbounded):
    """A number that must stay above 0, by its logarithm."""

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.LOG)

    def value(self, x: Float[Array, " size"]) -> Array:
        return self.unit * jnp.exp(x.reshape(self.shape))

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return jnp.log(self._in_shape(value) / self.unit).reshape(-1)


@final
class VarMap(_Unbounded):
    """The coefficients of a stationary vector autoregression."""

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.REAL)

    def value(self, x: Float[Array, " size"]) -> Array:
        return self.unit * stationary_from(x.reshape(self.shape))

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return unconstrained_from(self._in_shape(value) / self.unit).reshape(-1)


@final
class LoadingsMap(_Unbounded):
    """Factor loadings, which are lower triangular so that the factors are identified."""

    @property
    def kinds(self) -> np.ndarray:
        return np.full(len(_lower_triangle(self.shape)[0]), Coordinate.REAL)

    def value(self, x: Float[Array, " size"]) -> Array:
        return self.unit * _triangular(x, self.shape)

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return (self._in_shape(value) / self.unit)[_lower_triangle(self.shape)]


@final
@dataclasses.dataclass(frozen=True, eq=False)
class OneBoundMap(Map):
    """A number that may reach one bound, such as a variance. `side` is 1 above it and -1 below."""

    bound: Tensor | float
    side: int

    rate = 0.0

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.ONE_BOUND)

    def value(self, x: Float[Array, " size"]) -> Array:
        return self.side * (_KNEE * self.unit) * jnp.sinh(x.reshape(self.shape)) ** 2 + self.bound

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        distance = self.side * (self._in_shape(value) - self.bound)
        x = jnp.arcsinh(safe_sqrt(distance / (_KNEE * self.unit)))
        return jnp.maximum(x, _OFF_FOLD).reshape(-1)

    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        on_bound = abs(x) < epsilon(x) ** 0.5
        return Boundary(on_bound, on_bound)


@final
@dataclasses.dataclass(frozen=True, eq=False)
class TwoBoundsMap(Map):
    """A number that may reach either of two bounds. Near the lower it is like `OneBoundMap`."""

    lower: Tensor | float
    upper: Tensor | float

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.TWO_BOUNDS)

    @property
    def rate(self) -> Array:
        width = self.upper - self.lower
        return jnp.sqrt(_KNEE * jnp.minimum(self.unit, width) / width)

    def value(self, x: Float[Array, " size"]) -> Array:
        share = jnp.sin(self.rate * jnp.sinh(x.reshape(self.shape))) ** 2
        return share * (self.upper - self.lower) + self.lower

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        share = (self._in_shape(value) - self.lower) / (self.upper - self.lower)
        angle = jnp.arcsin(safe_sqrt(jnp.minimum(share, 1 - _OFF_FOLD**2)))
        return jnp.maximum(jnp.arcsinh(angle / self.rate), _OFF_FOLD).reshape(-1)

    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        distance = jnp.minimum(value - self.lower, self.upper - value)
        scale = jnp.minimum(self.unit, self.upper - self.lower)
        on_bound = (distance < epsilon(x) ** 0.5 * scale).reshape(-1)
        return Boundary(on_bound, on_bound)


class _Polynomial(Map):
    """The base of the maps to a lag polynomial, through the sine of each coordinate."""

    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        on_circle = abs(jnp.cos(self.rate * x)) < _FLAT
        return Boundary(on_circle, jnp.full(value.size, on_circle.any()))

    def _from_sines(self, sines: Array) -> Float[Array, " size"]:
        limit = 1 - _OFF_FOLD**2
        return (jnp.arcsin(jnp.clip(sines, -limit, limit)) / self.rate).reshape(-1)


@final
class ArMap(_Polynomial):
    """Stationary AR coefficients. A partial autocorrelation is tanh(x) until that is nearly 1."""

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.AR)

    @property
    def rate(self) -> float:
        return 1 / math.atanh(short_of_one(self.unit))

    def value(self, x: Float[Array, " size"]) -> Array:
        return from_partial(jnp.tanh(jnp.sin(self.rate * x.reshape(self.shape)) / self.rate))

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return self._from_sines(self.rate * jnp.arctanh(_partials(self._in_shape(value))))


@final
class MaMap(_Polynomial):
    """Invertible MA coefficients, whose roots may all but reach the unit circle."""

    rate = 1.0

    @property
    def kinds(self) -> np.ndarray:
        return self._all(Coordinate.MA)

    def value(self, x: Float[Array, " size"]) -> Array:
        return -from_partial(short_of_one(x) * jnp.sin(x.reshape(self.shape)))

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        return self._from_sines(_partials(-self._in_shape(value)) / short_of_one(self.unit))


@final
@dataclasses.dataclass(frozen=True, eq=False)
class CovarianceMap(Map):
    """A covariance of at most this rank, by its lower triangular factor. It may be singular."""

    rank: int

    rate = 0.0

    @property
    def kinds(self) -> np.ndarray:
        rows, columns = _lower_triangle((self.shape[0], self.rank))
        return np.where(rows == columns, Coordinate.PIVOT, Coordinate.FACTOR)

    def value(self, x: Float[Array, " size"]) -> Array:
        return gram(_triangular(x, (self.shape[0], self.rank)) * jnp.sqrt(self.unit)[:, None])

    def coordinates(self, value: Tensor) -> Float[Array, " size"]:
        start = jnp.asarray(value, self.unit.dtype)
        rows, columns = _lower_triangle((self.shape[0], self.rank))
        if start.ndim < 2:
            # The start is a diagonal. The rows beyond the rank spread theirs over all columns.
            pattern = np.where(rows < self.rank, rows == columns, self.rank**-0.5)
            deviations = jnp.sqrt(jnp.broadcast_to(start, self.shape[:1]) / self.unit)
            return deviations[rows] * pattern.astype(start.dtype)
        L, _, pivots = ldl(start / outer(jnp.sqrt(self.unit), jnp.sqrt(self.unit)))
        x = (L * safe_sqrt(pivots)[None])[rows, columns]
        return jnp.where(rows == columns, jnp.maximum(x, _OFF_FOLD), x)

    def boundary(self, x: Float[Array, " size"], value: Array) -> Boundary:
        singular = jnp.any((self.kinds == Coordinate.PIVOT) & (abs(x) < epsilon(x) ** 0.125))
        return Boundary(jnp.zeros(len(x), bool), jnp.full(value.size, singular))


def short_of_one(like: Array) -> float:
    """Return the largest partial autocorrelation or damping that is stationary beyond rounding."""
    return 1 - epsilon(like) ** 0.5


def _partials(ar: Array) -> Array:
    """Return the partial autocorrelations of a start, which need not be stationary."""
    return jnp.clip(jnp.nan_to_num(to_partial(ar)), -1, 1)


def _lower_triangle(shape: Shape) -> tuple[np.ndarray, ...]:
    return np.tril_indices(shape[0], 0, shape[1])


def _triangular(x: Float[Array, " size"], shape: Shape) -> Array:
    """Fill the lower triangle of a matrix with x, row by row."""
    source = np.zeros(shape, int)
    source[_lower_triangle(shape)] = 1 + np.arange(len(x))
    return jnp.pad(x, (1, 0))[source]
