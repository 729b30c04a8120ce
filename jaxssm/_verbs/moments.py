"""Define `Moments`, the means and covariances over time that most results are made of."""

from typing import Annotated, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._base.axes import EveryArray, Renamed
from .._base.extras import Frame
from .._base.gaussians import DiagonalNormal, Normal
from .._families.family import Family
from .._families.observations import Observations
from .._inference.drawn import normal_interval, transformed_interval
from .._inputs.checks import read_level
from .._inputs.kinds import Level
from .._jax.programs import jit
from .._jax.trees import Tensor, replace
from .display.figures import Drawing, by_series
from .display.frames import Fields, by_level, columns_by_name
from .result import Result

# Arrays with a row for each time point. A single series has no axis of its own.
LikeY: TypeAlias = Float[Array, "n p"] | Float[Array, " n"]
# The arrays of a result from `vmap` or from a batch, which have further axes in front.
_Batched: TypeAlias = Float[Array, "..."]


class Link(eqx.Module):
    """The moments of the signal behind E[y | signal], and the families that map one to the other.

    An interval for the signal, passed through the families, stays within the support of y.
    """

    families: Annotated[tuple[Family, ...], EveryArray(("n", "p"))]
    mean: Float[Array, "n p"]
    std: Float[Array, "n p"]

    @property
    def observations(self) -> Observations:
        """The families, as one object for all series."""
        family = self.families if len(self.families) > 1 else self.families[0]
        return Observations(family, self.mean.shape[-1])


class WithMoments(Result):
    """A result that can give intervals for what it holds."""

    def to_frame(self, *, level: Level | None = None) -> Frame:
        """Return the result as a pandas data frame, with the index and names of the data.

        Args:
            level: Add the ends of intervals with this coverage, or with each of a list.
        """
        if level is None:
            return super().to_frame()
        labels = self._labels.replace(level=np.asarray(read_level(level)))
        return self._labelled(labels).to_frame()


class Moments(WithMoments):
    """Means and covariances at each time point.

    What the data do not determine has mean NaN and infinite variance.

    Attributes:
        mean: The means, of shape (n, i), or (n,) for a single series.
        cov: The covariances, of shape (n, i, i), or (n,) for a single series. It is None unless
            covariances were kept.
        std: The standard deviations, shaped like `mean`.
    """

    mean: LikeY | _Batched
    cov: Float[Array, "n p p"] | Float[Array, " n"] | _Batched | None
    std: LikeY | _Batched | None
    _link: Link | None = eqx.field(default=None, kw_only=True, repr=False)

    def interval(self, level: Level = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper ends of a central normal interval.

        With a list of levels, each has a last axis for them. For the mean of a non-Gaussian
        series it is the signal's interval, transformed.
        """
        if self.std is None:
            raise ValueError("Intervals need covariances. Smooth with covariances='marginal'.")
        return _interval(self.mean, self.std, self._link, read_level(level))

    def _fields(self, rank: int) -> Fields:
        fields: dict[str, Tensor | None] = {"mean": self.mean, "std": self.std}
        level = self._labels.level
        if level is not None:
            lower, upper = self.interval(level)
            fields |= by_level(level, lower=lower, upper=upper)
        return columns_by_name(fields, self._labels.columns, rank)

    def _fields_as(self, name: str, rank: int) -> Fields:
        """Return the columns as they appear in the frame of a larger result, under `name`."""
        fields: Fields = {}
        for heading, column in self._fields(rank).items():
            if isinstance(heading, tuple):
                series, statistic = heading
                fields[f"{name}[{series}]", statistic] = column
            else:
                fields[name, heading] = column
        return fields

    def _curves(self, level: Tensor) -> list[tuple[np.ndarray, ...]]:
        """Return the mean and the ends of the intervals, for each column."""
        if self.std is None:
            return by_series(self.mean)
        lower, upper = self.interval(level)
        return by_series(self.mean, *by_level(level, lower=lower, upper=upper).values())

    def _level_drawn(self, asked: Tensor) -> Tensor | None:
        return None if self.std is None else asked

    def _drawing(self, level: Tensor) -> Drawing:
        return self._bands(self._labels.columns, None, self._curves(level), "mean", level)


@jit
def _interval(mean: Array, std: Array, link: Link | None, level: Tensor) -> tuple[Array, Array]:
    """Return the ends of a normal interval, or with a link those of the signal's, transformed."""
    if link is None:
        return normal_interval(mean, std, level)

    def ends_through(link: Link) -> tuple[Array, Array]:
        is_batch = link.mean.ndim > 2
        if is_batch:
            return eqx.filter_vmap(ends_through)(link)
        signal_ends = normal_interval(link.mean, link.std, level)
        return transformed_interval(link.observations, "mean", signal_ends)

    lower, upper = ends_through(link)
    shape = mean.shape + level.shape
    return lower.reshape(shape), upper.reshape(shape)


def moments(normal: Normal, single: bool = False, covariances: bool = True) -> Moments:
    """Make the public moments of a normal. With `single`, they lose their axes of length 1."""
    mean, std = normal.diagonal.masked()
    _, cov = normal.masked()
    if single:
        mean = mean[..., 0]
        cov = cov[..., 0, 0]
        std = std[..., 0]
    if not covariances:
        return Moments(mean=mean, cov=None, std=None)
    return Moments(mean=mean, cov=cov, std=std)


def marginal_moments(marginal: DiagonalNormal, single: bool = False) -> Moments:
    """Make public moments that have standard deviations but no covariances."""
    mean, std = marginal.masked()
    if single:
        mean = mean[..., 0]
        std = std[..., 0]
    return Moments(mean=mean, cov=None, std=std)


def linked(mean: Moments, signal: Normal | DiagonalNormal, observations: Observations) -> Moments:
    """Give the moments of E[y | signal] the `Link` that their intervals need, if they need one."""
    is_signal = observations.gaussian.all() and not observations.transformed
    if is_signal or mean.std is None:
        return mean
    families = observations.in_full(len(signal.mean)).families
    diagonal = signal.diagonal if isinstance(signal, Normal) else signal
    signal_mean, signal_std = diagonal.masked()
    return replace(mean, _link=Link(families=families, mean=signal_mean, std=signal_std))


# Moments whose columns are the states, or the disturbances, in place of the series.
StateMoments: TypeAlias = Annotated[Moments, Renamed(p="m")]
DisturbanceMoments: TypeAlias = Annotated[Moments, Renamed(p="k")]
