"""The components of structural time series models."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.labels import choose
from .._base.linalg import matmul
from .component import Block, Component, pooled, share
from .unknowns import PerSeries, Role, Scale, to_parameter, to_variance
from .values import Value, check, concrete, is_traced, to_count


class Trend(Component):
    """A polynomial trend whose level, slope and so on are random walks.

    Attributes:
        degree: 1 for a level, 2 for a level and a slope, and so on.
        variance: One for all degrees, or a tuple or list with one each. Estimated if left out.
            So a covariance across series must be an array, not a nested list.
        damping: Multiplies the last state at each step. Below 1, that state starts from its
            stationary distribution unless `diffuse=True`.
    """

    degree: int = eqx.field(static=True, default=1)
    variance: Value = None
    damping: Value = None

    def __post_init__(self) -> None:
        self._remember_order(self.variance, self.damping)
        degree, given = to_count(self.degree, "Trend's degree", 1), self.variance
        if not isinstance(given, list | tuple) and getattr(given, "shape", ()) == (degree,):
            given = given if degree == 1 else tuple(_rows(given))
        if not isinstance(given, list | tuple) or (degree == 1 and len(given) > 1):
            given = (given,) * degree
        if len(given) != degree:
            raise ValueError(
                f"Trend's variance has {len(given)} entries, but degree={degree} needs {degree}: "
                "one for the level, one for the slope, and so on."
            )
        variances = tuple(to_variance(v, "Trend's variance") for v in given)
        damping, damped = _damping(self, 1 if self.damping is None else self.damping)
        self._set(degree=degree, variance=variances if degree > 1 else variances[0])
        self._set(damping=damping if damped else None)

    def block(self) -> Block:
        """The matrices for one series."""
        m = self.degree
        pattern = np.eye(m) + np.eye(m, k=1)
        T: Value = pattern
        last = (np.arange(m) == m - 1) & (self.damping is not None)
        if self.damping is not None:
            T, pattern = (
                jnp.where(np.diag(last), self.damping, T),
                np.where(np.diag(last), np.nan, T),
            )
        return Block(
            Z=np.eye(1, m),
            T=T,
            pattern=pattern,
            variance=self.variance,
            stationary=last.tolist(),
            state_names=[_degree_name(i) for i in range(m)],
        )

    def _has_level(self) -> bool:
        return self._starts_diffuse() and (self.degree > 1 or self.damping is None)

    def _own_role(self, field: str, member: int | None, unknown: Any, copies: int) -> Role:
        if field == "damping":
            return _damping_role(copies)
        i = member or 0
        guess = share(0.3 * 0.01**i, copies)
        return Role(f"{_degree_name(i)}.variance", "variance", guess, (), copies, wrapped=False)


class Seasonal(Component):
    """A pattern that repeats, and sums to zero over a period apart from its noise.

    Attributes:
        period: Its length in time points. A trigonometric period may be fractional.
        variance: One for the whole component. Estimated if left out.
        kind: `"dummy"` or `"trigonometric"`. The default is dummy, unless `harmonics` is given
            or the period is fractional.
        harmonics: How many to keep, or a list of them. By default, all.
    """

    period: float = eqx.field(static=True)
    variance: Value = None
    kind: str | None = eqx.field(static=True, default=None)
    harmonics: Any = eqx.field(static=True, default=None)

    def __post_init__(self) -> None:
        self._remember_order(self.variance)
        try:
            period = float(self.period)
        except TypeError as error:
            raise TypeError(
                "Seasonal's period must be a plain number. To estimate a period, use Cycle."
            ) from error
        if not 2 <= period < math.inf:
            raise ValueError(f"Seasonal's period must be at least 2, but is {period:g}.")
        simple = period.is_integer() and self.harmonics is None
        kind = self.kind or ("dummy" if simple else "trigonometric")
        choose("kind of Seasonal", kind, ("dummy", "trigonometric"))
        if kind == "dummy" and not simple:
            raise ValueError(
                "A dummy Seasonal needs a whole period and takes no harmonics. Use "
                "kind='trigonometric'."
            )
        self._set(period=int(period) if period.is_integer() else period, kind=kind)
        self._set(variance=to_variance(self.variance, "Seasonal's variance"))
        if self.harmonics is not None:
            self._set(harmonics=_harmonics(self.harmonics, period))

    def block(self) -> Block:
        """The matrices for one series."""
        if self.kind == "dummy":
            m = int(self.period) - 1
            T = np.eye(m, k=-1) - np.eye(m, 1)
            return Block(Z=np.eye(1, m), T=T, R=np.eye(m, 1), variance=self.variance)
        harmonics = self.harmonics or range(1, int(self.period // 2) + 1)
        T, names = np.zeros((2 * len(harmonics),) * 2), []
        for i, j in enumerate(harmonics):
            angle = 2 * math.pi * j / self.period
            cos, sin = math.cos(angle), math.sin(angle)
            T[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = [[cos, sin], [-sin, cos]]
            names += [f".cos{j}", f".sin{j}"]
        # The harmonic at half the period only alternates, so it has one state.
        m = len(T) - (2 * harmonics[-1] == self.period)
        Z = 1.0 - np.arange(m) % 2
        return Block(Z=Z, T=T[:m, :m], variance=self.variance, state_names=names[:m])

    def _own_role(self, field: str, member: int | None, unknown: Any, copies: int) -> Role:
        waves = len(self.harmonics) if self.harmonics else self.period / 2
        guess = share(0.03 if self.kind == "dummy" else 0.03 / waves**2, copies)
        return Role(field, "variance", guess, (), copies, wrapped=False)


class Cycle(Component):
    """A stochastic sine wave.

    Attributes:
        period: Its length in time points, at least 2.
        damping: Between 0 and 1. Below 1 the cycle starts from its stationary distribution,
            unless `diffuse=True`.
        variance: Of each of its two disturbances. Estimated if left out.
    """

    period: Value
    damping: Value = 1
    variance: Value = None
    _damped: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._remember_order(self.period, self.damping, self.variance)
        period = to_parameter(self.period, "Cycle's period")
        check(period, "Cycle's period", lambda x: (x >= 2) & (x < np.inf), "at least 2")
        damping, damped = _damping(self, self.damping)
        self._set(period=_each(period), damping=damping, _damped=damped)
        self._set(variance=to_variance(self.variance, "Cycle's variance"))

    def block(self) -> Block:
        """The matrices for one series."""
        angle = 2 * math.pi / self.period
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return Block(
            Z=np.eye(1, 2),
            T=self.damping * jnp.array([[cos, sin], [-sin, cos]]),
            variance=self.variance,
            stationary=self._damped,
            state_names=[".cos", ".sin"],
        )

    def _own_role(self, field: str, member: int | None, unknown: Any, copies: int) -> Role:
        if field == "damping":
            return _damping_role(copies)
        if field == "period":
            return Role(field, "period", lambda s: (_strongest_period(s, copies),) * 2, (), copies)
        return Role(field, "variance", share(0.2, copies), (), copies, wrapped=False)


class Noise(Component):
    """White noise in the signal, which gives counts overdispersion.

    Attributes:
        variance: Estimated if left out.
    """

    variance: Value = None

    def __post_init__(self) -> None:
        self._remember_order(self.variance)
        self._set(variance=to_variance(self.variance, "Noise's variance"))

    def block(self) -> Block:
        """The matrices for one series."""
        return Block(Z=np.ones((1, 1)), T=np.zeros((1, 1)), variance=self.variance, stationary=True)


def _rows(array: Any) -> Any:
    return array if is_traced(array) else np.asarray(array)


def _degree_name(i: int) -> str:
    return ("level", "slope", "curvature")[i] if i < 3 else f"degree{i + 1}"


def _each(value: Any) -> Any:
    return PerSeries(value) if getattr(value, "ndim", 0) > 0 else value


def _damping(component: Component, given: Value) -> tuple[Any, bool]:
    """A checked damping factor, and whether it may be below 1."""
    name = f"{type(component).__name__}'s damping"
    damping = to_parameter(given, name)
    check(damping, name, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
    known = concrete(damping)
    return _each(damping), known is None or bool(np.any(known < 1))


def _damping_role(copies: int) -> Role:
    return Role("damping", "damping", lambda _: (0.85, 1.0), (), copies)


def _harmonics(given: Any, period: float) -> tuple[int, ...]:
    if np.ndim(given) == 0:
        given = range(1, to_count(given, "Seasonal's harmonics", 1) + 1)
    harmonics = sorted(to_count(j, "Seasonal's harmonics", 1) for j in given)
    if not harmonics or len(set(harmonics)) < len(harmonics) or harmonics[-1] > period / 2:
        raise ValueError(
            f"Seasonal's harmonics must be distinct, and from 1 to {int(period // 2)} (half the "
            f"period), but are {harmonics}."
        )
    return tuple(harmonics)


def _strongest_period(scale: Scale, copies: int) -> Any:
    """The peak of the periodogram, once most of the first autocorrelation is removed."""
    x, seen = scale.signal[:2048], scale.seen[:2048]
    both = seen[1:] & seen[:-1]
    now, before = jnp.where(both, x[1:], 0), jnp.where(both, x[:-1], 0)
    tiny = jnp.finfo(x.dtype).tiny
    slope = jnp.sum(now * before, axis=0) / (jnp.sum(before**2, axis=0) + tiny)
    rest = (now - slope[None] * before) / jnp.sqrt(scale.spread)[None]
    rest -= both * (jnp.sum(rest, axis=0) / jnp.maximum(jnp.sum(both, axis=0), 1))[None]
    periods = jnp.asarray(np.geomspace(2.5, 500, 600), x.dtype)
    angles = 2 * math.pi * jnp.arange(len(rest), dtype=x.dtype)[None] / periods[:, None]
    power = matmul(jnp.cos(angles), rest) ** 2 + matmul(jnp.sin(angles), rest) ** 2
    power = jnp.where(periods[:, None] <= jnp.sum(seen, axis=0)[None] / 2, power, 0)
    if copies == 1:
        power = jnp.sum(power, axis=1, keepdims=True)
    return pooled(periods[jnp.argmax(power, axis=0)], copies)
