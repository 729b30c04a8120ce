"""Where the search for the coefficients of an ARIMA process may start.

Regressions give two starts (Hannan and Rissanen 1982). The likelihood's other optima mostly have
AR and MA roots that nearly cancel, and so shape a narrow peak or notch in the spectrum.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import matmul, regress
from .._base.trees import Tensor
from .._unknowns.partials import to_partial
from .._unknowns.roles import Breadth, Scale

_MOST_ROWS = 2048
_ANGLES = np.pi * (np.arange(12) + 0.5) / 12
# The moduli of the inverse AR and MA roots in a notch, and in a peak.
_PAIRS = ((0.88, 0.99), (0.95, 0.8))
_REAL = (*_PAIRS, (0.3, 0.97))
_SHRINKAGE = np.append(1, 1 - np.geomspace(1e-6, 0.99, 24))


class Polynomial(NamedTuple):
    """The lag of each coefficient, and the values of those that are not free."""

    lags: np.ndarray
    free: np.ndarray
    known: Tensor


@functools.cache
def _patterns(p: int, q: int, P: int, Q: int) -> tuple[dict[str, Sequence[float]], ...]:
    """The starts that do not depend on the data. They keep the regression's other polynomials."""
    found: list[dict[str, Sequence[float]]] = []
    for prefix, (ar, ma) in (("", (p, q)), ("seasonal_", (P, Q))):
        shapes = []
        if ar and ma:
            shapes += [([s * a], [-s * b]) for (a, b), s in itertools.product(_REAL, (1, -1))]
        if ma >= 2:
            for (a, b), cos in itertools.product(_PAIRS[: 1 + (ar >= 2)], np.cos(_ANGLES)):
                shapes += [([2 * a * cos, -a * a] if ar >= 2 else [0], [-2 * b * cos, b * b])]
            for roots, s in itertools.product(([0.8] * ma, [0.95, -0.5]), (1, -1)):
                shapes += [([0], np.poly(s * np.array(roots))[1:].tolist())]
        found += [{f"{prefix}ar": a, f"{prefix}ma": b} for a, b in shapes]
    return tuple(found)


def breadth(polynomials: Mapping[str, Polynomial]) -> Breadth:
    """How many starts there are for these orders."""
    p, q, P, Q = (len(each.lags) for each in polynomials.values())
    searches = 1 + 3 * min(p, q) ** 2 + 2 * min(P, Q) + 2 * (max(q, Q) > 1)
    return Breadth(3 + len(_patterns(p, q, P, Q)), min(searches, 12))


def starts(
    field: str,
    polynomials: Mapping[str, Polynomial],
    differences: Sequence[int],
    stationary: bool,
    scale: Scale,
) -> Float[Array, "#p order"]:
    """One polynomial's start for each series. The default is weak dependence at lag 1."""
    order = len(polynomials[field].lags)
    plain = 0.3 * np.eye(1, order, dtype=scale.spread.dtype) * (field == "ar")
    if scale.variant is None:
        return jnp.asarray(plain)

    def estimate(x: Array, seen: Array, centred: Array) -> Array:
        for lag in differences:
            x, seen = x - _lagged(x, [lag])[0], seen & _lagged(seen, [lag])[0]
        mean = jnp.sum(x * seen) / jnp.maximum(jnp.sum(seen), 1).astype(x.dtype)
        found = _regressed(jnp.where(seen, x - centred * mean, 0), seen, polynomials)[field]
        if field.endswith("ma"):
            return -_within(-found, 0.97)
        return _within(found, 1) if stationary else found

    x = (scale.signal + scale.centre[None]) / jnp.sqrt(scale.spread)[None]
    each = jax.vmap(jax.vmap(estimate, (1, 1, None)), (None, None, 0))
    found = each(x[:_MOST_ROWS], scale.seen[:_MOST_ROWS], jnp.array([1, 0], x.dtype))
    patterns = _patterns(*(len(each.lags) for each in polynomials.values()))
    table = [plain[0], 0 * plain[0], 0 * plain[0]]
    table += [np.append(shape.get(field, []), np.zeros(order))[:order] for shape in patterns]
    weights = [[0, 0], [1, 0], [0, 1], *([field not in shape, 0] for shape in patterns)]
    chosen = scale.pick(np.array(weights, float))[:, None, None]
    return scale.pick(np.array(table))[None] + jnp.sum(chosen * found, axis=0)


def _lagged(x: Array, lags: Sequence[int] | np.ndarray) -> Array:
    most = int(max(lags, default=0))
    return jnp.pad(x, (most, 0))[most + np.arange(len(x))[None] - np.array(lags, int)[:, None]]


def _regressed(
    x: Float[Array, " n"], seen: Bool[Array, " n"], polynomials: Mapping[str, Polynomial]
) -> dict[str, Array]:
    """Regress x on its own past, and on the past errors of a longer autoregression."""
    ar, ma, seasonal_ar, seasonal_ma = (each.lags for each in polynomials.values())
    errors = x
    if len(ma) + len(seasonal_ma):
        period = min([*seasonal_ar, *seasonal_ma, len(x)])
        years = period * np.arange(1 + len(seasonal_ar) + 2 * len(seasonal_ma))
        lags = np.add.outer(years, np.arange(1 + len(ar) + 2 * len(ma)))
        past = _lagged(x, np.unique(lags)[1:]) * seen[None]
        errors = x - matmul(regress(past, x), past)
    used = seen & _lagged(seen, np.append(ar, seasonal_ar)).all(axis=0)
    pasts = [
        _lagged(errors if "ma" in name else x, each.lags) for name, each in polynomials.items()
    ]
    X, free = jnp.concatenate(pasts), np.concatenate([each.free for each in polynomials.values()])
    known = jnp.concatenate([each.known for each in polynomials.values()]).astype(x.dtype)
    found = known + regress(X * (free[:, None] & used[None]), x - matmul(known, X))
    ends = np.cumsum([len(each.lags) for each in polynomials.values()])
    return dict(zip(polynomials, jnp.split(found, ends[:-1]), strict=True))


def _within(ar: Float[Array, " order"], radius: float) -> Float[Array, " order"]:
    """Coefficients with their inverse roots shrunk, as little as may be, to within a radius."""
    powers = np.arange(1, len(ar) + 1)[None]
    shrunk = ar[None] * (_SHRINKAGE[:, None] ** powers).astype(ar.dtype)
    inside = jnp.all(abs(to_partial(shrunk / (radius**powers).astype(ar.dtype))) < 1, axis=1)
    return shrunk[jnp.argmax(inside)]
