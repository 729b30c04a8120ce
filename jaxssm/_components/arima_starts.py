"""Where the search for the coefficients of an ARIMA process may start.

Regressions give two starts (Hannan and Rissanen 1982). The likelihood's other optima mostly have
AR and MA roots that nearly cancel, and so shape a narrow peak or notch in the spectrum.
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

_MOST_ROWS = 2048
_ANGLES = np.pi * (np.arange(12) + 0.5) / 12
# The moduli of the inverse AR and MA roots in a notch, and in a peak.
_PAIRS = ((0.88, 0.99), (0.95, 0.8))
_REAL = (*_PAIRS, (0.3, 0.97))
_SHRINKAGE = np.append(1, 1 - np.geomspace(1e-6, 0.99, 24))


class Polynomial(NamedTuple):
    """The lag of each coefficient, and which are free."""

    lags: tuple[int, ...]
    free: tuple[bool, ...]


class Process(NamedTuple):
    """An ARIMA process. Its polynomials are AR, MA, seasonal AR and seasonal MA."""

    polynomials: tuple[Polynomial, ...]
    differences: tuple[int, ...]
    stationary: bool

    @property
    def orders(self) -> tuple[int, ...]:
        """The length of each polynomial."""
        return tuple(len(each.lags) for each in self.polynomials)


@functools.cache
def _variants(*orders: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variant its fixed coefficients, and their weights on the two regressions.

    A variant that sets a pair of polynomials takes the other pair from the first regression.
    """
    plain, ends = 0.3 * np.eye(1, sum(orders))[0] * (orders[0] > 0), np.cumsum([0, *orders])
    fixed, regressed = [plain, 0 * plain, 0 * plain], [0 * plain, 1 + 0 * plain, 0 * plain]
    for i in (0, 2):
        for ar, ma in _shapes(*orders[i : i + 2]):
            fixed.append(np.zeros_like(plain))
            fixed[-1][ends[i] : ends[i] + len(ar)] = ar
            fixed[-1][ends[i + 1] : ends[i + 1] + len(ma)] = ma
            regressed.append(np.repeat([i, i, 2 - i, 2 - i], orders) / 2)
    second = np.broadcast_to(np.arange(len(fixed))[:, None] == 2, np.shape(fixed))
    return np.array(fixed), np.stack([regressed, second], axis=1)


def _shapes(p: int, q: int) -> Iterator[tuple[Sequence[float], Sequence[float]]]:
    """The leading AR and MA coefficients of starts that do not depend on the data."""
    if p and q:
        for (a, b), sign in itertools.product(_REAL, (1, -1)):
            yield [sign * a], [-sign * b]
    if q >= 2:
        for (a, b), cos in itertools.product(_PAIRS[: 1 + (p >= 2)], np.cos(_ANGLES)):
            yield [2 * a * cos, -a * a] * (p >= 2), [-2 * b * cos, b * b]
        for roots, sign in itertools.product(([0.8] * q, [0.95, -0.5]), (1, -1)):
            yield [], np.poly(sign * np.array(roots))[1:].tolist()


def start_counts(process: Process) -> StartCounts:
    """How many starts there are for these orders."""
    p, q, P, Q = process.orders
    searches = 1 + 3 * min(p, q) ** 2 + 2 * min(P, Q) + 2 * (max(q, Q) > 1)
    return StartCounts(len(_variants(p, q, P, Q)[0]), min(searches, 12))


def starts(
    process: Process, known: Float[Tensor, " all"], scale: DataScale
) -> Float[Array, "#p all"]:
    """The coefficients of all polynomials, for each series. `known` is 0 where they are free."""
    fixed, weights = map(scale.pick, _variants(*process.orders))
    if scale.variant is None:
        return fixed[None]
    return fixed[None] + jnp.sum(
        weights[None] * _estimates(process, known, scale._replace(variant=None)), axis=1
    )


@functools.partial(jax.jit, static_argnums=0)
def _estimates(process: Process, known: Array, scale: DataScale) -> Float[Array, "p 2 all"]:
    """The regressions with the mean removed, and with it left in."""
    x, seen = ((scale.signal + scale.centre[None]) / jnp.sqrt(scale.spread)[None]).T, scale.seen.T
    x = jnp.where(seen, x, jnp.nan)[:, :_MOST_ROWS]
    for lag in process.differences:
        x -= _lagged(x, [lag], np.nan)[:, 0]
    x = stack([x - jnp.nanmean(x, axis=1, keepdims=True), x], axis=1)
    found = _regressed(process, known.astype(x.dtype), x)
    parts = jnp.split(found, np.cumsum(process.orders[:-1]), axis=-1)
    for i, part in enumerate(parts):
        if part.size and (i % 2 or process.stationary):
            parts[i] = -_within(-part, 0.97) if i % 2 else _within(part, 1)
    return jnp.concatenate(parts, axis=-1)


def _lagged(
    x: Float[Array, "*batch n"], lags: Sequence[int], fill: float = 0
) -> Float[Array, "*batch lags n"]:
    most, n = max(lags), x.shape[-1]
    padded = lax.pad(x, np.array(fill, x.dtype), [(0, 0, 0)] * (x.ndim - 1) + [(most, 0, 0)])
    return stack(
        [lax.slice_in_dim(padded, most - lag, most - lag + n, axis=-1) for lag in lags], axis=-2
    )


def _regressed(
    process: Process, known: Float[Array, " all"], x: Float[Array, "p 2 n"]
) -> Float[Array, "p 2 all"]:
    """Regress x on its own past, and on the past errors of a longer autoregression."""
    ar, ma, seasonal_ar, seasonal_ma = (each.lags for each in process.polynomials)
    errors = zeroed = jnp.where(jnp.isnan(x), 0, x)
    if ma or seasonal_ma:
        period = min((*seasonal_ar, *seasonal_ma), default=0)
        years = period * np.arange(1 + len(seasonal_ar) + 2 * len(seasonal_ma))
        lags = np.unique(np.add.outer(years, np.arange(1 + len(ar) + 2 * len(ma))))[1:]
        past = jnp.where(jnp.isnan(x)[:, :, None], 0, _lagged(zeroed, lags.tolist()))
        errors = zeroed - jnp.sum(regress(past, zeroed)[..., None] * past, axis=2)
    pasts = zip((x, errors) * 2, process.polynomials, strict=True)
    X = jnp.concatenate(
        [_lagged(a, b.lags, np.nan if a is x else 0) for a, b in pasts if b.lags], axis=2
    )
    rest = x - jnp.sum(known[None, None, :, None] * X, axis=2)
    free = np.concatenate([each.free for each in process.polynomials]) > 0
    used = ~jnp.isnan(rest)
    X = jnp.where(used[:, :, None] & free[None, None, :, None], X, 0)
    return known[None, None] + regress(X, jnp.where(used, rest, 0))


def _within(ar: Float[Array, "p 2 order"], radius: float) -> Float[Array, "p 2 order"]:
    """Coefficients with their inverse roots shrunk, as little as may be, to within a radius."""
    powers = np.arange(1, ar.shape[-1] + 1)
    factors = (_SHRINKAGE[:, None, None, None] ** powers).astype(ar.dtype)
    partial = to_partial(ar[None] * (factors / radius**powers).astype(ar.dtype))
    return ar * jnp.max(jnp.where(jnp.all(abs(partial) < 1, -1, keepdims=True), factors, 0), axis=0)
