"""Starting values for the coefficients of an ARIMA process.

Regressions give two starts (Hannan and Rissanen 1982). The likelihood's other optima mostly have
AR and MA roots that nearly cancel, and so shape a narrow peak or notch in the spectrum. Further
starts therefore place such roots at a range of frequencies, whatever the data.

In shapes, p counts the series, and `all` the coefficients of the four polynomials together.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import regress
from .._jax.trees import Tensor, stack
from .._unknowns.partials import to_partial
from .._unknowns.roles import DataScale, StartCounts

# The positions in `Process.polynomials`.
_AR, _MA, _SEASONAL_AR, _SEASONAL_MA = range(4)
# The positions of the two regressions: on the series minus its mean, and on the series itself.
_CENTRED, _UNCENTRED = range(2)

# The default start is 0, apart from the first AR coefficient.
_DEFAULT_AR = 0.3
_MOST_SEARCHES = 12
# The regressions use at most this many time points.
_MOST_ROWS = 2048
# Their inverse MA roots are kept within this radius, by the largest of these factors that will do.
_MA_RADIUS = 0.97
_SHRINKAGE = np.append(1, 1 - np.geomspace(1e-6, 0.99, 24))


class _Moduli(NamedTuple):
    """The moduli of an inverse AR root and an inverse MA root at the same frequency."""

    ar: float
    ma: float


_NOTCH = _Moduli(ar=0.88, ma=0.99)
_PEAK = _Moduli(ar=0.95, ma=0.8)
_WIDE_NOTCH = _Moduli(ar=0.3, ma=0.97)
# The frequencies at which complex roots are placed.
_ANGLES = np.pi * (np.arange(12) + 0.5) / 12
# The real inverse roots of the starts that have no AR part: one repeated, or two of opposite signs.
_REPEATED_MA_ROOT = 0.8
_OPPOSITE_MA_ROOTS = (0.95, -0.5)


class Polynomial(NamedTuple):
    """The structure of a lag polynomial: the lag of each coefficient, and whether it is free."""

    lags: tuple[int, ...]
    free: tuple[bool, ...]


class Process(NamedTuple):
    """The structure of an ARIMA process. It is hashable, so it can be static under `jit`.

    Attributes:
        polynomials: The AR, MA, seasonal AR and seasonal MA polynomials.
        differences: The lag of each difference.
        stationary: Whether the AR polynomials must be stationary.
    """

    polynomials: tuple[Polynomial, ...]
    differences: tuple[int, ...]
    stationary: bool

    @property
    def orders(self) -> tuple[int, ...]:
        """The number of coefficients of each polynomial."""
        return tuple(len(polynomial.lags) for polynomial in self.polynomials)


class _Variants(NamedTuple):
    """Each variant's start, as fixed coefficients plus a weighted sum of the two regressions."""

    fixed: Float[np.ndarray, "variants all"]
    weights: Float[np.ndarray, "variants 2 all"]


def count_starts(process: Process) -> StartCounts:
    """Return the numbers of variants and of searches. Roots that can cancel call for more."""
    p, q, P, Q = process.orders
    searches = 1 + 3 * min(p, q) ** 2 + 2 * min(P, Q)
    if max(q, Q) > 1:
        searches += 2
    return StartCounts(
        variants=len(_variants(process.orders).fixed), searches=min(searches, _MOST_SEARCHES)
    )


def starting_coefficients(
    process: Process, known: Float[Tensor, " all"], scale: DataScale
) -> Float[Array, "#p all"]:
    """Return the wanted variant's coefficients for each series, or one row for all series.

    `known` holds the known coefficients, and 0 in place of the free ones.
    """
    variants = _variants(process.orders)
    fixed = scale.pick(variants.fixed)
    if scale.variant is None:
        return fixed[None]
    weights = scale.pick(variants.weights)
    # The regressions do not depend on the variant, so `vmap` over variants runs them only once.
    estimates = _regression_estimates(process, known, scale._replace(variant=None))
    return fixed[None] + jnp.sum(weights[None] * estimates, axis=1)


@functools.cache
def _variants(orders: tuple[int, ...]) -> _Variants:
    """Tabulate the variants: the default, the two regressions, and then those with fixed roots."""
    size = sum(orders)
    offsets = np.cumsum([0, *orders])
    fixed_rows = []
    weight_rows = []

    default = np.zeros(size)
    if orders[_AR] > 0:
        default[0] = _DEFAULT_AR
    fixed_rows.append(default)
    weight_rows.append(np.zeros((2, size)))

    for regression in (_CENTRED, _UNCENTRED):
        weights = np.zeros((2, size))
        weights[regression] = 1
        fixed_rows.append(np.zeros(size))
        weight_rows.append(weights)

    # A variant that fixes one pair of polynomials takes the other from the centred regression.
    for ar_index, ma_index in ((_AR, _MA), (_SEASONAL_AR, _SEASONAL_MA)):
        ar_offset = offsets[ar_index]
        ma_offset = offsets[ma_index]
        weights = np.zeros((2, size))
        weights[_CENTRED] = 1
        weights[_CENTRED, ar_offset : ma_offset + orders[ma_index]] = 0
        for ar, ma in _fixed_root_starts(orders[ar_index], orders[ma_index]):
            fixed = np.zeros(size)
            fixed[ar_offset : ar_offset + len(ar)] = ar
            fixed[ma_offset : ma_offset + len(ma)] = ma
            fixed_rows.append(fixed)
            weight_rows.append(weights)
    return _Variants(fixed=np.array(fixed_rows), weights=np.array(weight_rows))


def _fixed_root_starts(p: int, q: int) -> Iterator[tuple[Sequence[float], Sequence[float]]]:
    """Yield the leading AR and MA coefficients of the starts that do not depend on the data."""
    if p >= 1 and q >= 1:
        # One real root on each side, at frequency 0 or pi.
        for moduli, sign in itertools.product((_NOTCH, _PEAK, _WIDE_NOTCH), (1, -1)):
            yield [sign * moduli.ar], [-sign * moduli.ma]
    if q < 2:
        return
    # A pair of complex roots on each side. Without two AR roots, only a notch is possible.
    features = (_NOTCH, _PEAK) if p >= 2 else (_NOTCH,)
    for moduli, cos in itertools.product(features, np.cos(_ANGLES)):
        ar = [2 * moduli.ar * cos, -moduli.ar * moduli.ar] if p >= 2 else []
        ma = [-2 * moduli.ma * cos, moduli.ma * moduli.ma]
        yield ar, ma
    for roots, sign in itertools.product(([_REPEATED_MA_ROOT] * q, _OPPOSITE_MA_ROOTS), (1, -1)):
        yield [], np.poly(sign * np.array(roots))[1:].tolist()


@functools.partial(jax.jit, static_argnums=0)
def _regression_estimates(
    process: Process, known: Float[Array, " all"], scale: DataScale
) -> Float[Array, "p 2 all"]:
    """Return the centred and uncentred regressions' estimates, made stationary and invertible."""
    # Differences remove the centre, and adding one that is far from the data would cost digits.
    signal = scale.signal if process.differences else scale.signal + scale.centre[None]
    x = (signal / jnp.sqrt(scale.spread)[None]).T
    x = jnp.where(scale.seen.T, x, jnp.nan)[:, :_MOST_ROWS]
    for lag in process.differences:
        x -= _lagged(x, [lag], fill=np.nan)[:, 0]
    centred = x - jnp.nanmean(x, axis=1, keepdims=True)
    estimates = _hannan_rissanen(process, known.astype(x.dtype), stack([centred, x], axis=1))

    polynomials = jnp.split(estimates, np.cumsum(process.orders[:-1]), axis=-1)
    for i, coefficients in enumerate(polynomials):
        if coefficients.size == 0:
            continue
        if i in (_MA, _SEASONAL_MA):
            polynomials[i] = -_shrink_roots(-coefficients, _MA_RADIUS)
        elif process.stationary:
            polynomials[i] = _shrink_roots(coefficients, 1)
    return jnp.concatenate(polynomials, axis=-1)


def _hannan_rissanen(
    process: Process, known: Float[Array, " all"], x: Float[Array, "p 2 n"]
) -> Float[Array, "p 2 all"]:
    """Regress x on its own past, and on past innovations. NaN marks a missing value of x."""
    innovations = _innovations(process, x)
    regressors = []
    for i, polynomial in enumerate(process.polynomials):
        if not polynomial.lags:
            continue
        if i in (_MA, _SEASONAL_MA):
            regressors.append(_lagged(innovations, polynomial.lags, fill=0))
        else:
            regressors.append(_lagged(x, polynomial.lags, fill=np.nan))
    X = jnp.concatenate(regressors, axis=2)

    target = x - jnp.sum(known[None, None, :, None] * X, axis=2)
    is_complete = ~jnp.isnan(target)
    is_free = np.concatenate([polynomial.free for polynomial in process.polynomials]).astype(bool)
    X = jnp.where(is_complete[:, :, None] & is_free[None, None, :, None], X, 0)
    return known[None, None] + regress(X, jnp.where(is_complete, target, 0))


def _innovations(process: Process, x: Float[Array, "p 2 n"]) -> Float[Array, "p 2 n"]:
    """Estimate the innovations by the residuals of a longer autoregression, 0 where x is NaN."""
    ar, ma, seasonal_ar, seasonal_ma = (polynomial.lags for polynomial in process.polynomials)
    zeroed = jnp.where(jnp.isnan(x), 0, x)
    if not ma and not seasonal_ma:
        # Only MA terms need the innovations, so the regression can be skipped.
        return zeroed
    period = min((*seasonal_ar, *seasonal_ma), default=0)
    seasonal_lags = period * np.arange(1 + len(seasonal_ar) + 2 * len(seasonal_ma))
    ordinary_lags = np.arange(1 + len(ar) + 2 * len(ma))
    lags = np.setdiff1d(np.add.outer(seasonal_lags, ordinary_lags), [0])
    past = jnp.where(jnp.isnan(x)[:, :, None], 0, _lagged(zeroed, lags.tolist(), fill=0))
    return zeroed - jnp.sum(regress(past, zeroed)[..., None] * past, axis=2)


def _lagged(
    x: Float[Array, "*batch n"], lags: Sequence[int], fill: float
) -> Float[Array, "*batch lags n"]:
    """Return x delayed by each of the lags, with `fill` before its first value."""
    longest = max(lags)
    n = x.shape[-1]
    padding = [(0, 0, 0)] * (x.ndim - 1) + [(longest, 0, 0)]
    padded = lax.pad(x, np.array(fill, x.dtype), padding)
    delayed = [lax.slice_in_dim(padded, longest - lag, longest - lag + n, axis=-1) for lag in lags]
    return stack(delayed, axis=-2)


def _shrink_roots(ar: Float[Array, "p 2 order"], radius: float) -> Float[Array, "p 2 order"]:
    """Shrink the inverse roots of AR coefficients just enough to bring them within `radius`.

    Multiplying the k-th coefficient by f^k multiplies every inverse root by f. All the factors in
    `_SHRINKAGE` are tried at once, and partial autocorrelations tell which of them suffice.
    """
    powers = np.arange(1, ar.shape[-1] + 1)
    factors = (_SHRINKAGE[:, None, None, None] ** powers).astype(ar.dtype)
    partial = to_partial(ar[None] * (factors / radius**powers).astype(ar.dtype))
    suffices = jnp.all(abs(partial) < 1, axis=-1, keepdims=True)
    return ar * jnp.max(jnp.where(suffices, factors, 0), axis=0)
