"""Seasonal ARIMA processes in state space form."""

import itertools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.limits import MOST_ORDER, check_limit
from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check_finite
from .._inputs.kinds import Numbers
from .._jax.trees import Tensor, concrete, numpy_unless_traced
from .._unknowns.free import (
    Free,
    FreeCovariance,
    PartlyFree,
    PerSeries,
    StoredValue,
    Unknown,
    Value,
    known_entries,
    to_flag,
    to_parameter,
)
from .._unknowns.part import Converted, Param
from .._unknowns.roles import DataScale, Kind, Role, given_shape, variance_guess
from .arima_starts import Polynomial, Process, count_starts, starting_coefficients
from .component import Block, BlockSizes
from .variances import WithVariance

# The fields that hold coefficients, in the order of `Process.polynomials`.
_POLYNOMIALS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
# The variance starts at this fraction of the data's spread.
_VARIANCE_SHARE = 0.5

Order: TypeAlias = Converted[Sequence[int] | None, tuple[int, ...]]


class _SeasonalOrder(NamedTuple):
    """The seasonal AR order, number of differences, MA order and period."""

    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 0


class ARIMA(WithVariance):
    """A seasonal ARIMA process, as a model of its own or as autocorrelated errors.

    After differencing, x[t] = ar[0] x[t-1] + ... + e[t] + ma[0] e[t-1] + ... The states that
    undo the differences are diffuse. For a pure ARIMA model, pass `Gaussian(variance=0)`.

    Each set of coefficients is estimated if left out. It may be a list that mixes numbers and
    `Free()`, or a matrix with a row for each series.

    Attributes:
        order: `(p, d, q)`: the AR order, the number of differences and the MA order. By default,
            p and q are the lengths of `ar` and `ma`, and d is 0.
        seasonal_order: `(P, D, Q, s)`: the same three for the seasonal part, and its period.
        ar: The p autoregressive coefficients.
        ma: The q moving average coefficients.
        seasonal_ar: The P seasonal autoregressive coefficients.
        seasonal_ma: The Q seasonal moving average coefficients.
        variance: The variance of e. It is estimated if left out.
        stationary: Whether the differenced process starts from its stationary distribution. If
            not, every state is diffuse and the AR coefficients are unconstrained.
    """

    order: Order = eqx.field(
        static=True, default=None, converter=lambda x: _to_order(x, "order", 3)
    )
    seasonal_order: Order = eqx.field(
        static=True, default=None, converter=lambda x: _to_order(x, "seasonal_order", 4)
    )
    ar: Param = eqx.field(default=None)
    ma: Param = eqx.field(default=None)
    seasonal_ar: Param = eqx.field(default=None)
    seasonal_ma: Param = eqx.field(default=None)
    variance: Param = eqx.field(default=None)
    stationary: bool = eqx.field(static=True, default=True)
    _sized_by: ClassVar[str] = "order and seasonal_order"

    def __post_init__(self) -> None:
        self._convert_keywords()
        self._record_series_labels(self.variance, *(getattr(self, field) for field in _POLYNOMIALS))
        given = {field: _to_coefficients(getattr(self, field), field) for field in _POLYNOMIALS}
        default_order = (_length(given["ar"]), 0, _length(given["ma"]))
        # Equinox applies the fields' converters only after this method.
        self._set(
            order=_to_order(self.order, "order", 3) or default_order,
            seasonal_order=_to_order(self.seasonal_order, "seasonal_order", 4),
            stationary=to_flag(self.stationary, "ARIMA's stationary"),
        )
        seasonal = self._seasonal()
        if (seasonal.P or seasonal.D or seasonal.Q) and seasonal.period < 2:
            raise ValueError("ARIMA's seasonal_order (P, D, Q, s) needs a period s of at least 2.")
        self._check_state_count(self._block_sizes(1).states)
        self._set(**{field: self._read_polynomial(field, value) for field, value in given.items()})
        self._set(variance=self._read_variance(self.variance))

    def _read_polynomial(self, field: str, value: StoredValue | None) -> StoredValue | None:
        """Check coefficients against the order, and return what to store: None for order 0."""
        count = self._count(field)
        if value is None or isinstance(value, Free):
            subject = f"The number of estimated coefficients in ARIMA's {field}"
            check_limit(count, MOST_ORDER, subject, "Use a lower order or seasonal_order.")
        if value is None:
            return Free() if count > 0 else None
        if isinstance(value, Free) and count > 0:
            return value
        if _length(value) != count or len(getattr(value, "shape", ())) > 2:
            raise ValueError(
                f"ARIMA's {field} has {_length(value)} coefficients, but its order asks for "
                f"{count}. Change one of them."
            )
        check_finite(known_entries(value), f"ARIMA's {field}")
        if field.endswith("ar") and self.stationary and self.diffuse is not True:
            _check_stationary(value, field)
        if isinstance(value, PartlyFree):
            return _merge_unknowns(value)
        if count == 0:
            return None
        return PerSeries(value) if getattr(value, "ndim", 0) == 2 else value

    def _seasonal(self) -> _SeasonalOrder:
        """Return the seasonal order, which is all 0 if none was given."""
        if not self.seasonal_order:
            return _SeasonalOrder()
        P, D, Q, period = self.seasonal_order
        return _SeasonalOrder(P=P, D=D, Q=Q, period=period)

    def _count(self, field: str) -> int:
        """Return the number of coefficients that the order asks of one polynomial."""
        p, _, q = self.order
        seasonal = self._seasonal()
        return {"ar": p, "ma": q, "seasonal_ar": seasonal.P, "seasonal_ma": seasonal.Q}[field]

    def _coefficients(self, field: str) -> Array | None:
        """Return the coefficients of one polynomial as a vector, or None if it has none."""
        value = getattr(self, field)
        if value is None:
            return None
        xp = numpy_unless_traced(value)
        return xp.broadcast_to(xp.asarray(value), (self._count(field),))

    def _expanded_coefficients(self) -> tuple[Tensor, Tensor]:
        """Return the AR and the MA coefficients, with the seasonal polynomials multiplied in."""
        period = self._seasonal().period
        ar = _multiply(self._coefficients("ar"), self._coefficients("seasonal_ar"), period, sign=-1)
        ma = _multiply(self._coefficients("ma"), self._coefficients("seasonal_ma"), period, sign=1)
        return ar, ma

    def _differences(self) -> tuple[int, ...]:
        """Return the lag of each difference: the ordinary ones first, then the seasonal ones."""
        _, d, _ = self.order
        seasonal = self._seasonal()
        return (1,) * d + (seasonal.period,) * seasonal.D

    def _ar_lags(self) -> tuple[int, ...]:
        """Return the lags at which the multiplied AR coefficients may be other than 0."""
        p, _, _ = self.order
        seasonal = self._seasonal()
        lags = {i + seasonal.period * j for i in range(p + 1) for j in range(seasonal.P + 1)}
        return tuple(sorted(lags - {0}))

    def block(self) -> Block:
        """Return the system matrices for one series.

        The states that undo the differences come first, and the ARMA states follow.
        """
        ar, ma = self._expanded_coefficients()
        differences = self._differences()
        first_arma = sum(differences)
        arma_count = max(len(ar), len(ma) + 1)
        m = first_arma + arma_count
        Z, fixed_T = _fixed_matrices(differences, arma_count)

        # The AR coefficients go down the column of the first ARMA state.
        T: Tensor = fixed_T
        pattern = fixed_T.copy()
        if len(ar) > 0:
            padding = ((first_arma, arma_count - len(ar)), (first_arma, arma_count - 1))
            T = jnp.pad(ar[:, None], padding) + fixed_T
            pattern[first_arma : first_arma + len(ar), first_arma] = np.nan

        # The disturbance enters the ARMA states with the weights 1, ma[0], ma[1], ...
        R: Tensor = np.eye(m, 1, k=-first_arma)
        if len(ma) > 0:
            R = jnp.pad(ma, (first_arma + 1, arma_count - 1 - len(ma)))[:, None] + R

        stationary = (np.arange(m) >= first_arma) & self.stationary
        return Block(
            Z=Z, T=T, R=R, pattern=pattern, variance=self.variance, stationary=stationary.tolist()
        )

    def _block_sizes(self, width: int) -> BlockSizes:
        p, d, q = self.order
        P, D, Q, period = self._seasonal()
        arma_count = max(p + P * period, q + Q * period + 1)
        return BlockSizes(
            states=d + D * period + arma_count,
            disturbances=1,
            stationary=arma_count if self.stationary else 0,
        )

    def _has_level(self) -> bool:
        return bool(self._differences()) and self._starts_diffuse()

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        if field == "variance":
            variance = variance_guess(_VARIANCE_SHARE, copies)
            return Role(field, "variance", variance, copies=copies, wrapped=False)

        polynomials, known = zip(*map(self._polynomial, _POLYNOMIALS), strict=True)
        process = Process(
            polynomials=polynomials, differences=self._differences(), stationary=self.stationary
        )
        first = sum(process.orders[: _POLYNOMIALS.index(field)])
        count = self._count(field)

        def guess(scale: DataScale) -> tuple[Array, float]:
            starts = starting_coefficients(
                process, numpy_unless_traced(known).concatenate(known), scale
            )
            # One set of states for several series takes the first series' start.
            rows = slice(None) if copies > 1 else slice(1)
            return starts[rows, first : first + count], 1.0

        kind: Kind = "ma"
        if field.endswith("ar"):
            kind = "ar" if self.stationary else "real"
        return Role(
            field, kind, guess, shape=(count,), copies=copies, start_counts=count_starts(process)
        )

    def _polynomial(self, field: str) -> tuple[Polynomial, Tensor]:
        """Return the structure of a polynomial, and its coefficients with 0 for the free ones.

        Coefficients that differ between series count as free.
        """
        value = getattr(self, field)
        count = self._count(field)
        step = self._seasonal().period if field.startswith("seasonal") else 1
        lags = tuple(step * lag for lag in range(1, count + 1))
        if getattr(value, "shape", None) != (count,):
            return Polynomial(lags=lags, free=(True,) * count), np.zeros(count)
        if isinstance(value, PartlyFree):
            return Polynomial(lags=lags, free=tuple(value.mask.tolist())), value.values
        return Polynomial(lags=lags, free=(False,) * count), value


def _fixed_matrices(differences: Sequence[int], arma_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Z, and T without its AR coefficients.

    A difference at lag L has L states, which hold the last L values of the series before that
    difference is taken. The current value of that series is the oldest of these, plus the
    oldest state of each later difference, plus the first ARMA state.
    """
    first_arma = sum(differences)
    m = first_arma + arma_count
    ends = list(itertools.accumulate(differences))

    Z = np.zeros(m)
    Z[[end - 1 for end in ends]] = 1
    Z[first_arma] = 1

    T = np.zeros((m, m))
    T[:first_arma, :first_arma] = np.eye(first_arma, k=-1)
    T[first_arma:, first_arma:] = np.eye(arma_count, k=1)
    for end, lag in zip(ends, differences, strict=True):
        newest = end - lag
        T[newest] = np.where(np.arange(m) >= newest, Z, 0)
    return Z, T


def _multiply(ordinary: Array | None, seasonal: Array | None, period: int, sign: int) -> Tensor:
    """Multiply an ordinary and a seasonal polynomial in the lag operator B.

    Return the coefficients of c, where 1 + sign c(B) is the product of 1 + sign ordinary(B) and
    1 + sign seasonal(B^period). The sign is -1 for AR polynomials, and 1 for MA polynomials.
    """
    if seasonal is None:
        return np.zeros(0) if ordinary is None else ordinary
    xp = numpy_unless_traced(ordinary, seasonal)
    factor = xp.ones(1, seasonal.dtype)
    if ordinary is not None:
        factor = xp.concatenate([factor, sign * ordinary])
    span = len(seasonal) * period
    product = xp.pad(factor, (0, span))
    for j, coefficient in enumerate(seasonal, 1):
        product = product + sign * coefficient * xp.pad(factor, (j * period, span - j * period))
    return sign * product[1:]


def _to_order(value: Sequence[int] | None, name: str, size: int) -> tuple[int, ...] | None:
    """Convert `order` or `seasonal_order` to a tuple of `size` Python integers."""
    if value is None:
        return None
    if np.shape(value) != (size,):
        letters = "(p, d, q)" if size == 3 else "(P, D, Q, s)"
        raise ValueError(f"ARIMA's {name} must be {letters}, but is {value!r}.")
    return tuple(to_count(x, f"ARIMA's {name}") for x in value)


def _to_coefficients(value: Value, field: str) -> StoredValue | None:
    """Convert the coefficients of a polynomial. A number becomes a vector of length 1."""
    if value is None:
        return None
    name = f"ARIMA's {field}"
    coefficients = to_parameter(value, name)
    if isinstance(coefficients, FreeCovariance):
        raise ValueError(f"{name} is not a variance, so it cannot be FreeCovariance(). Use Free().")
    if getattr(coefficients, "ndim", None) == 0:
        return to_leaf([cast(Numbers, value)], name)
    return coefficients


def _length(value: StoredValue | None) -> int:
    """Return the number of coefficients given. A `Free` counts as 1 unless its start has more."""
    if value is None:
        return 0
    shape = given_shape(value)
    if isinstance(value, Free) and not shape:
        return 1
    return shape[-1]


def _check_stationary(ar: StoredValue, field: str) -> None:
    """Raise if AR coefficients are concrete, and are not stationary for some series."""
    known = concrete(ar)
    if known is None:
        return
    for row in np.atleast_2d(known):
        inverse_roots = np.roots([1, *-row])
        if np.any(abs(inverse_roots) >= 1):
            raise ValueError(
                f"ARIMA's {field} {row.tolist()} is not stationary. Difference the "
                "series through the order, or pass stationary=False."
            )


def _merge_unknowns(value: PartlyFree) -> Free | PartlyFree:
    """Replace a list of unrestricted unknowns by one `Free`, and leave any other list alone.

    Only a polynomial that is estimated as a whole can be kept stationary by construction.
    """
    if value.shape == (1,):
        return value.unknowns[0]
    is_vector_of_unknowns = len(value.shape) == 1 and value.mask.all()
    if not is_vector_of_unknowns or any(map(_is_restricted, value.unknowns)):
        return value
    starts = [unknown.start for unknown in value.unknowns]
    if all(start is None for start in starts):
        return Free()
    return Free([0.0 if start is None else start for start in starts])


def _is_restricted(unknown: Free) -> bool:
    """Return whether an unknown has any option other than a start, which a merge would lose."""
    options = (unknown.name, unknown.lower, unknown.upper, unknown.affine)
    return unknown.shared or any(option is not None for option in options)
