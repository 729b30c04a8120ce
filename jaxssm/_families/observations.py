"""The families of all series of a model, as one object that works on (n, p) arrays."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .._base.gaussians import DiagonalNormal, Normal
from .._jax.trees import replace, rows_of
from .concavity import is_log_concave, is_smooth
from .family import Family
from .gaussian import Gaussian, has_boxcox
from .quadrature import Cells, Site, Tilted

SomeNormal = TypeVar("SomeNormal", Normal, DiagonalNormal)


class Observations(eqx.Module):
    """One family for all series, or one for each, with parameters that broadcast against y.

    Attributes:
        families: The families, in the order of the series.
        width: The number of series that each family covers, which is p or 1.
    """

    families: tuple[Family, ...]
    width: int = eqx.field(static=True)

    def __init__(self, family: Family | tuple[Family, ...], p: int) -> None:
        families = family if isinstance(family, tuple) else (family,)
        self.width = 1 if isinstance(family, tuple) else p
        self.families = tuple(f._broadcastable(self.width) for f in families)

    @property
    def gaussian(self) -> Bool[np.ndarray, "1 p"]:
        """A row that marks the Gaussian series."""
        return self.marks(lambda family: isinstance(family, Gaussian))

    @property
    def noise_can_vanish(self) -> Bool[np.ndarray, "1 p"]:
        """A row that marks the series whose density has no upper bound."""
        return self.marks(lambda family: family._noise_can_vanish)

    @property
    def concave(self) -> Bool[np.ndarray, "1 p"]:
        """A row that marks the series whose family is log-concave."""
        return self.marks(is_log_concave)

    @property
    def smooth(self) -> bool:
        """Whether every family is Gaussian, or is built in and log-concave."""
        return all(isinstance(f, Gaussian) or is_smooth(f) for f in self.families)

    @property
    def transformed(self) -> bool:
        """Whether any series has a Box-Cox transform."""
        return has_boxcox(self.families)

    def marks(self, test: Callable[[Family], bool]) -> Bool[np.ndarray, "1 p"]:
        """Return a row that marks the series whose family passes a test."""
        return np.repeat([test(family) for family in self.families], self.width)[None]

    def without_transform(self) -> "Observations":
        """Return the families of the transformed data, which have no Box-Cox power."""
        if not self.transformed:
            return self
        families = tuple(
            replace(f, boxcox=None, _baseline=None) if has_boxcox(f) else f for f in self.families
        )
        return replace(self, families=families)

    def measured_from(self, baselines: Float[Array, " p"] | None) -> "Observations":
        """Return the families with each Box-Cox transform measured from its series' baseline.

        None gives the usual transform, which is measured from 1.
        """
        families = list(self.families)
        for i, family in enumerate(families):
            if has_boxcox(family):
                columns = None if baselines is None else baselines[None, self._series_of(i)]
                families[i] = replace(family, _baseline=columns)
        return replace(self, families=tuple(families))

    def defines(self, method: str) -> bool:
        """Return whether every family implements an optional method."""
        return all(getattr(type(f), method) is not getattr(Family, method) for f in self.families)

    def by_family(self, function: Callable[..., PyTree], *arrays: Cells) -> PyTree:
        """Call `function(family, *columns)` for every family, and join the results by series.

        `columns` are the family's own columns of `arrays`, and each result is broadcast to their
        shape.
        """

        def of_family(i: int) -> PyTree:
            columns = [x[:, self._series_of(i)] for x in arrays]
            result = function(self.families[i], *columns)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, columns[0].shape), result)

        results = [of_family(i) for i in range(len(self.families))]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *results)

    def _series_of(self, i: int) -> slice:
        """Return the columns of y that the i-th family covers."""
        return slice(i * self.width, (i + 1) * self.width)

    def at(self, method: str, *arrays: Cells) -> PyTree:
        """Call the method of this name of every family, and join the results by series."""
        return self.by_family(lambda family, *columns: getattr(family, method)(*columns), *arrays)

    def where_seen(self, method: str, y: Cells, *signal: Cells) -> Cells:
        """Call a method of (y, signal) on the observed cells of the non-Gaussian series.

        The other cells get 0. What stands in them reaches neither the result nor its derivatives.
        """

        def masked(family: Family, y: Array, *signal: Array) -> Array:
            if isinstance(family, Gaussian):
                return jnp.zeros_like(y)
            seen = ~jnp.isnan(y)
            arguments = [jnp.where(seen, x, 0) for x in signal]
            # The expected information is a function of the signal alone.
            if method != "expected_information":
                arguments.insert(0, jnp.where(seen, y, 1))
            values = getattr(_with_ones_elsewhere(family, seen), method)(*arguments)
            return jnp.where(seen, values, 0).astype(y.dtype)

        return self.by_family(masked, y, *signal)

    def tilted(self, y: Cells, site: Site) -> Tilted:
        """Return EP's tilted distribution in each observed cell of the non-Gaussian series.

        In the other cells it is the site's own distribution, so that the site does not change.
        """

        def masked(
            family: Family, y: Array, mean: Array, variance: Array, slope: Array, curvature: Array
        ) -> Tilted:
            zeros = jnp.zeros_like(y)
            unchanged = Tilted(gain=zeros, shift=zeros, variance=variance)
            if isinstance(family, Gaussian):
                return unchanged
            # A signal that is known exactly has nothing to learn.
            learns = ~jnp.isnan(y) & (variance > 0)
            changed = _with_ones_elsewhere(family, learns)._tilted(
                y=jnp.where(learns, y, 1),
                mean=jnp.where(learns, mean, 0),
                variance=jnp.where(learns, variance, 1),
                slope=jnp.where(learns, slope, 0),
                curvature=jnp.where(learns, curvature, 0),
            )
            return jax.tree.map(
                lambda new, old: jnp.where(learns, new, old).astype(y.dtype), changed, unchanged
            )

        return self.by_family(masked, y, site.mean, site.variance, site.slope, site.curvature)

    def through(self, method: str, signal: SomeNormal, averaged: bool) -> SomeNormal:
        """Return the moments of a method of the signal, such as `"mean"` or `"rate"`.

        With `averaged` they are integrals over the signal, and otherwise the delta method's.
        """

        def line(family: Family, mean: Cells, variance: Cells) -> tuple[Cells, Cells]:
            return family._linearised(method, averaged, mean, variance)

        return self._along_lines(line, signal)

    def restored(self, mean: SomeNormal) -> SomeNormal:
        """Return the moments of E[y | signal] on the scale of y, from those of transformed data."""
        if not self.transformed:
            return mean

        def line(family: Family, mean: Cells, variance: Cells) -> tuple[Cells, Cells]:
            if has_boxcox(family):
                return family._linearised("mean", True, mean, variance)
            return mean, jnp.ones_like(mean)

        return self._along_lines(line, mean)

    def _along_lines(
        self, line: Callable[[Family, Cells, Cells], tuple[Cells, Cells]], normal: SomeNormal
    ) -> SomeNormal:
        """Map each cell along the line whose value and slope are `line(family, mean, variance)`."""
        undetermined = normal.undetermined
        value, slope = self.by_family(
            line, normal.mean, jnp.where(undetermined, 0, normal.variance)
        )
        # The square of a slope can overflow where the variance that it gives does not.
        if isinstance(normal, Normal):
            cov = slope[:, :, None] * normal.cov * slope[:, None, :]
            return Normal(mean=value, cov=cov, undetermined=undetermined)
        variance = slope * normal.variance * slope
        return DiagonalNormal(mean=value, variance=variance, undetermined=undetermined)

    def sample(self, key: PRNGKeyArray, signal: Cells) -> Cells:
        """Draw one observation for each signal, and give NaN for a signal that is NaN."""
        keys = iter(jax.random.split(key, len(self.families)))
        drawn = self.by_family(
            lambda family, x: family.sample(next(keys), x), jnp.nan_to_num(signal)
        )
        return jnp.where(jnp.isnan(signal), jnp.nan, drawn.astype(signal.dtype))

    def nan_parameters(self, like: Cells) -> Bool[Array, "n p"]:
        """Return where a parameter is NaN, in the shape of `like`."""

        def has_nan(family: Family, _: Array) -> Array:
            nan = jnp.zeros((), bool)
            for field in family._input_fields():
                value = getattr(family, field)
                # A covariance has three axes, and does not belong to single cells.
                if isinstance(value, jax.Array | np.ndarray) and value.ndim == 2:
                    nan |= jnp.isnan(value)
            return nan

        return self.by_family(has_nan, like)

    def map(self, function: Callable[[Array], Array]) -> "Observations":
        """Return the families with `function(array)` in place of each of their arrays."""
        families = tuple(f._map_arrays(lambda _, x: function(x)) for f in self.families)
        return replace(self, families=families)

    def in_full(self, n: int | None = None) -> "Observations":
        """Broadcast the arrays of the families over their series, and over n rows if given."""

        def broadcast(x: Array) -> Array:
            rows = n or len(x)
            series_axes = (self.width,) * (x.ndim - 1)
            return jnp.broadcast_to(x, (rows, *series_axes)).astype(x.dtype)

        return self.map(broadcast)

    def rows(self, start: Array | np.integer | int, size: int) -> "Observations":
        """Return the families over `size` time points from `start`."""
        return self.map(lambda x: x if len(x) == 1 else rows_of(x, start, size))

    def noise(self, dtype: np.dtype) -> Float[Array, "#n p"] | Float[Array, "#n p p"]:
        """Return H, or only its diagonal if it has no covariances. A non-Gaussian series gets 1."""
        diagonals = []
        for family in self.families:
            H = jnp.ones((1, 1), dtype)
            if isinstance(family, Gaussian):
                H = family.variance if family.cov is None else family.cov
            if H.ndim == 3 and self.width > 1:
                # This family covers all series, so there is no other.
                return (H + H.mT) / 2
            H = H.reshape(len(H), -1)
            # A variance may be NaN where y is missing.
            diagonals.append(jnp.where(jnp.isnan(H), 0, H))
        shape = (max(len(H) for H in diagonals), self.width)
        return jnp.concatenate([jnp.broadcast_to(H, shape) for H in diagonals], axis=1)


def _with_ones_elsewhere(family: Family, cells: Bool[Array, "n p"]) -> Family:
    """Return the family with every parameter at 1, which is always valid, outside these cells."""
    return family._map_arrays(lambda _, value: jnp.where(cells, value, 1))
