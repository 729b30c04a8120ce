"""Seasonal ARIMA processes."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check_finite
from .._inputs.kinds import Numbers
from .._jax.trees import Tensor, concrete, namespace
from .._unknowns.free import Free, PartlyFree, PerSeries, StoredValue, Unknown, Value, to_parameter
from .._unknowns.part import Converted, Param
from .._unknowns.roles import DataScale, Kind, Role, given_shape, share
from .arima_starts import Polynomial, Process, start_counts, starts
from .component import Block
from .variances import WithVariance

_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
Order: TypeAlias = Converted[Sequence[int] | None, tuple[int, ...]]


class ARIMA(WithVariance):
    """A seasonal ARIMA process.

    After differencing, x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ... The states that
    undo the differences are diffuse. For a pure ARIMA model pass `Gaussian(variance=0)`.

    Attributes:
        order: (p, d, q). By default, from the lengths of `ar` and `ma`.
        seasonal_order: (P, D, Q, s).
        ar: p coefficients, or one row of them a series. Estimated if left out, as are the
            other three sets. A list can mix numbers and `Free()`.
        ma: q coefficients.
        seasonal_ar: P coefficients.
        seasonal_ma: Q coefficients.
        variance: Of e. Estimated if left out.
        stationary: Start from the stationary distribution. If false, every state is diffuse
            and the AR coefficients are unconstrained.
    """

    order: Order = eqx.field(static=True, default=None, converter=lambda x: _order(x, "order", 3))
    seasonal_order: Order = eqx.field(
        static=True, default=None, converter=lambda x: _order(x, "seasonal_order", 4)
    )
    ar: Param = eqx.field(default=None)
    ma: Param = eqx.field(default=None)
    seasonal_ar: Param = eqx.field(default=None)
    seasonal_ma: Param = eqx.field(default=None)
    variance: Param = eqx.field(default=None)
    stationary: bool = eqx.field(static=True, default=True)

    def __post_init__(self) -> None:
        self._remember_order(self.variance, *(getattr(self, field) for field in _POLYNOMIALS))
        given = {field: _vector(getattr(self, field), field) for field in _POLYNOMIALS}
        lengths = _length(given["ar"]), 0, _length(given["ma"])
        self._set(order=_order(self.order, "order", 3) or lengths)
        self._set(seasonal_order=_order(self.seasonal_order, "seasonal_order", 4))
        if self.seasonal_order and any(self.seasonal_order[:3]) and self.seasonal_order[3] < 2:
            raise ValueError("ARIMA's seasonal_order (P, D, Q, s) needs a period s of at least 2.")
        for field, value in given.items():
            self._set(**{field: self._checked(field, value)})
        self._set(variance=self._read_variances([self.variance])[0])

    def _count(self, field: str) -> int:
        order = (self.seasonal_order or (0,) * 4) if "seasonal" in field else self.order
        return order[0] if field.endswith("ar") else order[2]

    def _checked(self, field: str, value: StoredValue | None) -> StoredValue | None:
        count = self._count(field)
        if value is None or (isinstance(value, Free) and count):
            return (value or Free()) if count else None
        if _length(value) != count or len(getattr(value, "shape", ())) > 2:
            raise ValueError(
                f"ARIMA's {field} has {_length(value)} coefficients, but its order asks for "
                f"{count}. Change one of them."
            )
        check_finite(value, f"ARIMA's {field}")
        known = concrete(value)
        if known is not None and field.endswith("ar") and self._starts_stationary():
            for row in np.atleast_2d(known):
                if np.any(abs(np.roots([1, *-row])) >= 1):
                    raise ValueError(
                        f"ARIMA's {field} {row.tolist()} is not stationary. Difference the "
                        "series through the order, or pass stationary=False."
                    )
        if isinstance(value, PartlyFree):
            return _merged(value)
        return (PerSeries(value) if getattr(value, "ndim", 0) == 2 else value) if count else None

    def _starts_stationary(self) -> bool:
        return self.stationary and self.diffuse is not True

    def _coefficients(self, field: str) -> Array | None:
        value = getattr(self, field)
        return None if value is None else jnp.broadcast_to(value, (self._count(field),))

    def _multiplied(self) -> tuple[Tensor, Tensor]:
        """The AR and MA coefficients, with the seasonal ones multiplied in."""
        s = (self.seasonal_order or (0,))[-1]
        ar = _multiply(self._coefficients("ar"), self._coefficients("seasonal_ar"), s, -1)
        return ar, _multiply(self._coefficients("ma"), self._coefficients("seasonal_ma"), s, 1)

    def _differences(self) -> tuple[int, ...]:
        """The lag of each difference."""
        _, D, _, s = self.seasonal_order or (0,) * 4
        return (1,) * self.order[1] + (s,) * D

    def _lags(self) -> tuple[int, ...]:
        """The lags at which the multiplied AR coefficients may be other than 0."""
        P, _, _, s = self.seasonal_order or (0,) * 4
        return tuple(sorted({i + s * j for i in range(self.order[0] + 1) for j in range(P + 1)}))[
            1:
        ]

    def block(self) -> Block:
        """The matrices for one series: the differences first, then the ARMA states."""
        s = (self.seasonal_order or (0,))[-1]
        ar, ma = self._multiplied()
        first = sum(self._differences())
        m = first + max(len(ar), len(ma) + 1)
        # Each row of `sums` adds up a partly differenced series from the states after it.
        sums = [(i, i) for i in range(self.order[1])]
        sums += [(i, i + s - 1) for i in range(self.order[1], first, s or 1)]
        Z = np.isin(np.arange(m), [first] + [last for _, last in sums]).astype(float)
        T = np.zeros((m, m))
        T[:first, :first], T[first:, first:] = np.eye(first, k=-1), np.eye(m - first, k=1)
        for row, _ in sums:
            T[row] = Z * (np.arange(m) >= row)
        R: Tensor = np.eye(m, 1, -first)
        pattern = T.copy()
        pattern[first : first + len(ar), first] = np.nan
        padding = (first, m - first - len(ar)), (first, m - first - 1)
        transition = jnp.pad(ar[:, None], padding) + T if len(ar) else T
        if len(ma):
            R = jnp.pad(ma, (first + 1, m - first - 1 - len(ma)))[:, None] + R
        stationary = ((np.arange(m) >= first) & self.stationary).tolist()
        return Block(
            Z=Z, T=transition, R=R, pattern=pattern, variance=self.variance, stationary=stationary
        )

    def _has_level(self) -> bool:
        differenced = self.order[1] or (self.seasonal_order and self.seasonal_order[1])
        return bool(differenced) and self._starts_diffuse()

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        if field == "variance":
            return Role(field, "variance", share(0.5, copies), (), copies, wrapped=False)
        polynomials, known = zip(*map(self._polynomial, _POLYNOMIALS), strict=True)
        process = Process(polynomials, self._differences(), self.stationary)
        first, count = sum(process.orders[: _POLYNOMIALS.index(field)]), self._count(field)

        def guess(scale: DataScale) -> tuple[Array, float]:
            found = starts(process, namespace(known).concatenate(known), scale)
            return found[: None if copies > 1 else 1, first : first + count], 1.0

        kind: Kind = "ma" if field.endswith("ma") else "ar" if self.stationary else "real"
        return Role(field, kind, guess, (count,), copies, start_counts=start_counts(process))

    def _polynomial(self, field: str) -> tuple[Polynomial, Tensor]:
        """A polynomial and its known coefficients. Those that differ by series count as free."""
        value, count = getattr(self, field), self._count(field)
        step = self.seasonal_order[3] if count and "seasonal" in field else 1
        lags = tuple(step * lag for lag in range(1, count + 1))
        if getattr(value, "shape", None) != (count,):
            return Polynomial(lags, (True,) * count), np.zeros(count)
        free = getattr(value, "mask", np.zeros(count, bool))
        return Polynomial(lags, tuple(free.tolist())), getattr(value, "values", value)


def _order(given: Sequence[int] | None, name: str, size: int) -> tuple[int, ...] | None:
    if given is None:
        return None
    if np.shape(given) != (size,):
        letters = "(p, d, q)" if size == 3 else "(P, D, Q, s)"
        raise ValueError(f"ARIMA's {name} must be {letters}, but is {given!r}.")
    return tuple(to_count(x, f"ARIMA's {name}") for x in given)


def _vector(given: Value, field: str) -> StoredValue | None:
    if given is None:
        return None
    value = to_parameter(given, f"ARIMA's {field}")
    return (
        to_leaf([cast(Numbers, given)], f"ARIMA's {field}")
        if getattr(value, "ndim", 1) == 0
        else value
    )


def _length(value: StoredValue | None) -> int:
    if isinstance(value, Free):
        return 1 if value.start is None or value.start.ndim == 0 else value.start.shape[-1]
    return 0 if value is None else given_shape(value)[-1]


def _merged(value: PartlyFree) -> Free | PartlyFree:
    """A list of plain unknowns as one, which can be kept stationary by construction."""
    plain = all(
        u.name is None and u.lower is None and u.upper is None and not (u.shared or u.affine)
        for u in value.unknowns
    )
    if value.shape == (1,):
        return value.unknowns[0]
    if not (plain and value.mask.all() and len(value.shape) == 1):
        return value
    starts = [u.start for u in value.unknowns]
    if all(start is None for start in starts):
        return Free()
    return Free([0.0 if start is None else start for start in starts])


def _multiply(plain: Array | None, seasonal: Array | None, period: int, sign: int) -> Tensor:
    """The coefficients of (1 + sign plain(B)) (1 + sign seasonal(B^period)), in the same form."""
    if seasonal is None:
        return np.zeros(0) if plain is None else plain
    factor = jnp.ones(1, seasonal.dtype)
    if plain is not None:
        factor = jnp.concatenate([factor, sign * plain])
    span = len(seasonal) * period
    product = jnp.pad(factor, (0, span))
    for j, coefficient in enumerate(seasonal, 1):
        product += sign * coefficient * jnp.pad(factor, (j * period, span - j * period))
    return sign * product[1:]
