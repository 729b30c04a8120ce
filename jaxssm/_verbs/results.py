"""What all results have in common, and the moments that most are made of."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from .._base.gaussians import Normal
from .._base.labels import Labels
from .._base.linalg import diagonal, safe_sqrt
from .._base.programs import program
from .._model.observations import Observations
from .._model.part import replace
from .common import read_level


class Result(eqx.Module):
    """Arrays with labels."""

    _labels: Labels = eqx.field(static=True, default=Labels(), kw_only=True, repr=False)

    # For each field of moments, the label that names its columns.
    _columns: ClassVar[dict[str, str]] = {}

    def to_frame(self) -> Any:
        """The result as a pandas data frame, with the index and names of the data."""
        from .._presentation.frames import to_frame

        return to_frame(self)

    def plot(self, *, level: float = 0.95) -> Any:
        """The result as a matplotlib figure. `level` is for bands that it does not hold already."""
        from .._presentation.plots import plot

        return plot(self, level)

    def _labelled(self, labels: Labels) -> Self:
        inner = {}
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), Result):
                columns = labels[self._columns.get(field.name, "series_names")]
                inner[field.name] = value._labelled(labels.updated(columns=columns))
        return replace(self, _labels=labels, **inner)


class Link(eqx.Module):
    """The signal behind a mean, through which its intervals stay within the support."""

    observations: Observations
    mean: Float[Array, "n p"]
    std: Float[Array, "n p"]


class Moments(Result):
    """Means and covariances at each time point.

    What the data do not determine has mean NaN and infinite variance.

    Attributes:
        mean: (n, i), or (n,) for a single series.
        cov: (n, i, i), or (n,) for a single series.
        std: Like `mean`.
    """

    mean: Array
    cov: Any
    std: Any
    _link: Link | None = eqx.field(default=None, kw_only=True, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a central normal interval.

        For the mean of a non-Gaussian series it is the signal's interval, transformed.
        """
        if self.std is None:
            raise ValueError("Intervals need covariances. Smooth with covariances=True.")
        return _interval(self.mean, self.std, self._link, read_level(level))


def normal_interval(mean: Array, std: Array, level: Any) -> tuple[Array, Array]:
    """A central interval, which is unbounded where the standard deviation is infinite."""
    half = special.ndtri((1 + jnp.asarray(level, mean.dtype)) / 2) * std
    centre = jnp.where(jnp.isinf(std), 0, mean)
    return centre - half, centre + half


def transformed(observations: Observations, method: str, ends: Any) -> tuple[Array, Array]:
    """The ends of an interval for the signal, through a monotone method of the families."""
    a, b = (observations.at(method, end) for end in ends)
    return jnp.minimum(a, b), jnp.maximum(a, b)


@program
def _interval(mean: Array, std: Array, link: Link | None, level: Any) -> tuple[Array, Array]:
    if link is None:
        return normal_interval(mean, std, level)

    def ends(link: Link) -> Any:
        if link.mean.ndim > 2:
            return eqx.filter_vmap(ends)(link)
        return transformed(link.observations, "mean", normal_interval(link.mean, link.std, level))

    return jax.tree.map(lambda x: x.reshape(mean.shape), ends(link))


def moments(normal: Normal, single: bool = False, covariances: bool = True) -> Moments:
    """Public moments. With `single`, they lose their axis of length 1."""
    mean, cov = normal.masked()
    variance = diagonal(cov)
    finite = jnp.isfinite(variance)
    std = jnp.where(
        finite, safe_sqrt(jnp.where(finite, variance, 1)), jax.lax.stop_gradient(variance)
    )
    if single:
        mean, cov, std = mean[..., 0], cov[..., 0, 0], std[..., 0]
    return Moments(mean, cov, std) if covariances else Moments(mean, None, None)


def linked(mean: Moments, signal: Normal, observations: Observations) -> Moments:
    """The moments of E[y | signal], tied to the signal's."""
    if observations.gaussian.all() or mean.std is None:
        return mean
    behind = moments(signal)
    return replace(mean, _link=Link(observations, behind.mean, behind.std))
