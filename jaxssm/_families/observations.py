"""The families of all series of a model, as one object that works on (n, p) arrays."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import outer
from .._jax.trees import Tensor, replace, rows_of
from .concavity import is_log_concave, is_smooth
from .family import Family
from .gaussian import Gaussian, has_boxcox
from .quadrature import Cells, Site, Tilted

Spread = TypeVar("Spread", Normal, DiagonalNormal)


class Observations(eqx.Module):
    """One family for all series, or one each, with parameters that broadcast against y."""

    families: tuple[Family, ...]
    width: int = eqx.field(static=True)

    def __init__(self, family: Family | tuple[Family, ...], p: int) -> None:
        families = family if isinstance(family, tuple) else (family,)
        self.width = 1 if isinstance(family, tuple) else p
        self.families = tuple(f._broadcastable(self.width) for f in families)

    @property
    def gaussian(self) -> np.ndarray:
        """A row that marks the Gaussian series."""
        return np.repeat([isinstance(f, Gaussian) for f in self.families], self.width)[None]

    @property
    def concave(self) -> np.ndarray:
        """A row that marks the series whose family is log-concave."""
        return np.repeat(list(map(is_log_concave, self.families)), self.width)[None]

    @property
    def smooth(self) -> bool:
        """Whether every family is Gaussian, or is built in and log-concave."""
        return all(isinstance(f, Gaussian) or is_smooth(f) for f in self.families)

    @property
    def transformed(self) -> bool:
        """Whether any series has a Box-Cox transform."""
        return has_boxcox(self.families)

    def plain(self) -> "Observations":
        """The families of the transformed data."""
        if not self.transformed:
            return self
        return replace(
            self,
            families=tuple(replace(f, boxcox=None) if has_boxcox(f) else f for f in self.families),
        )

    def defines(self, method: str) -> bool:
        """Whether every family implements an optional method."""
        return all(getattr(type(f), method) is not getattr(Family, method) for f in self.families)

    def each(self, function: Callable[..., PyTree], *arrays: Cells) -> PyTree:
        """`function(family, *columns)` for every family, joined along the series."""
        results = []
        for i, family in enumerate(self.families):
            columns = [x[:, i * self.width : (i + 1) * self.width] for x in arrays]
            result = function(family, *columns)
            results.append(jax.tree.map(lambda x: jnp.broadcast_to(x, columns[0].shape), result))  # noqa: B023
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *results)

    def at(self, method: str, *arrays: Cells) -> PyTree:
        """A method of every family, by name."""
        return self.each(lambda family, *columns: getattr(family, method)(*columns), *arrays)

    def where_seen(self, method: str, y: Cells, *signal: Cells) -> Cells:
        """A method of (y, signal) on the observed cells of the non-Gaussian series, else 0.

        Whatever stands in the other cells reaches neither the result nor its derivatives.
        """

        def masked(family: Family, y: Array, *signal: Array) -> Array:
            if isinstance(family, Gaussian):
                return jnp.zeros_like(y)
            seen = ~jnp.isnan(y)
            arguments = [jnp.where(seen, y, 1), *(jnp.where(seen, x, 0) for x in signal)]
            arguments = arguments[1:] if method == "expected_information" else arguments
            found = getattr(_within(family, seen), method)(*arguments)
            return jnp.where(seen, found, 0).astype(y.dtype)

        return self.each(masked, y, *signal)

    def tilted(self, y: Cells, site: Site) -> Tilted:
        """Likewise each site with the true density, which elsewhere changes nothing."""

        def masked(family: Family, y: Array, *cells: Array) -> Tilted:
            same = Tilted(jnp.zeros_like(y), jnp.zeros_like(y), cells[1])
            if isinstance(family, Gaussian):
                return same
            # A signal that is known exactly has nothing to learn.
            seen = ~jnp.isnan(y) & (cells[1] > 0)
            arguments = (
                jnp.where(seen, *x) for x in zip((y, *cells), (1, 0, 1, 0, 0), strict=True)
            )
            found = _within(family, seen)._tilted(*arguments)
            return jax.tree.map(lambda a, b: jnp.where(seen, a, b).astype(y.dtype), found, same)

        return self.each(masked, y, *site)

    def through(self, method: str, signal: Spread, averaged: bool) -> Spread:
        """A function of the signal: `averaged` over its distribution, or else at its mean."""
        return self._mapped(lambda f, *x: f._linearised(method, averaged, *x), signal)

    def restored(self, mean: Spread) -> Spread:
        """The moments of E[y | signal], from those under the `plain` families."""

        def own(family: Family, mean: Cells, variance: Cells) -> tuple[Cells, Cells]:
            if has_boxcox(family):
                return family._linearised("mean", True, mean, variance)
            return mean, jnp.ones_like(mean)

        return self._mapped(own, mean) if self.transformed else mean

    def _mapped(self, function: Callable[..., tuple[Cells, Cells]], signal: Spread) -> Spread:
        value, slope = self.each(
            function, signal.mean, jnp.where(signal.undetermined, 0, signal.variance)
        )
        factor = outer(slope, slope) if isinstance(signal, Normal) else slope**2
        return type(signal)(value, signal[1] * factor, signal.undetermined)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """One observation for each signal, and NaN for a signal that is NaN."""
        keys = iter(jax.random.split(key, len(self.families)))
        drawn = self.each(lambda f, x: f.sample(next(keys), x), jnp.nan_to_num(signal))
        return jnp.where(jnp.isnan(signal), jnp.nan, drawn.astype(signal.dtype))

    def absent(self, like: Array) -> Bool[Array, "n p"]:
        """Where a parameter is NaN."""

        def any_nan(family: Family, _: Array) -> Array:
            masks = [jnp.isnan(x) for x in _arrays(family) if x.ndim == 2]
            return sum(masks, jnp.zeros((), int)) > 0

        return self.each(any_nan, like)

    def map(self, function: Callable[[Array], Array]) -> "Observations":
        """The families with `function` of each of their arrays."""
        return replace(
            self, families=tuple(f._map_arrays(lambda _, x: function(x)) for f in self.families)
        )

    def in_full(self, n: int | None = None) -> "Observations":
        """The families with a value in every column of their arrays, and in n rows if given."""

        def full(x: Array) -> Array:
            shape = (n or len(x), *(self.width,) * (x.ndim - 1))
            return jnp.broadcast_to(x, shape).astype(x.dtype)

        return self.map(full)

    def rows(self, start: Array | np.integer | int, size: int) -> "Observations":
        """The families over `size` time points from `start`."""
        return self.map(lambda x: x if len(x) == 1 else rows_of(x, start, size))

    def noise(self, dtype: np.dtype) -> Array:
        """H, with a time axis: a diagonal, or matrices. It is 1 for non-Gaussian series."""
        parts = []
        for family in self.families:
            H = jnp.ones((1, 1), dtype)
            if isinstance(family, Gaussian):
                H = family.variance if family.cov is None else family.cov
                if H.ndim == 3 and self.width > 1:
                    return (H + H.mT) / 2
            H = H.reshape(len(H), -1)
            parts.append(jnp.broadcast_to(jnp.where(jnp.isnan(H), 0, H), (len(H), self.width)))
        n = max(map(len, parts))
        return jnp.concatenate([jnp.broadcast_to(H, (n, self.width)) for H in parts], axis=1)


def _within(family: Family, seen: Bool[Array, "n p"]) -> Family:
    return family._map_arrays(lambda _, value: jnp.where(seen, value, 1))


def _arrays(family: Family) -> list[Tensor]:
    values = (getattr(family, field) for field in family._input_fields())
    return [x for x in values if isinstance(x, jax.Array | np.ndarray)]
