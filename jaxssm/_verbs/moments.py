"""The moments that most results are made of."""

from typing import Annotated, TypeAlias

import equinox as eqx
import jax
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


class Link(eqx.Module):
    """The signal behind a mean, through which its intervals stay within the support."""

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
        """The result as a pandas data frame, with the index and names of the data.

        Args:
            level: Add the ends of intervals with this coverage, or with each of a list.
        """
        if level is None:
            return super().to_frame()
        return self._labelled(self._labels.replace(level=np.asarray(read_level(level)))).to_frame()


class Moments(WithMoments):
    """Means and covariances at each time point.

    What the data do not determine has mean NaN and infinite variance.

    Attributes:
        mean: (n, i), or (n,) for a single series.
        cov: (n, i, i), or (n,) for a single series. None unless covariances were kept.
        std: Like `mean`.
    """

    mean: LikeY
    cov: Float[Array, "n p p"] | Float[Array, " n"] | None
    std: LikeY | None
    _link: Link | None = eqx.field(default=None, kw_only=True, repr=False)

    def interval(self, level: Level = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a central normal interval.

        With a list of levels, each has a last axis for them. For the mean of a non-Gaussian
        series it is the signal's interval, transformed.
        """
        if self.std is None:
            raise ValueError("Intervals need covariances. Smooth with covariances='marginal'.")
        return _interval(self.mean, self.std, self._link, read_level(level))

    def _fields(self, rank: int) -> Fields:
        fields: dict[str, Tensor | None] = {"mean": self.mean, "std": self.std}
        if (level := self._labels.level) is not None:
            lower, upper = self.interval(level)
            fields |= by_level(level, lower=lower, upper=upper)
        return columns_by_name(fields, self._labels.columns, rank)

    def _fields_as(self, name: str, rank: int) -> Fields:
        """Its columns as a field of a larger result, over the series."""
        return {
            (f"{name}[{key[0]}]", key[1]) if isinstance(key, tuple) else (name, key): x
            for key, x in self._fields(rank).items()
        }

    def _curves(self, level: Tensor) -> list[tuple[np.ndarray, ...]]:
        """For each column, the mean and the ends of its intervals."""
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
    if link is None:
        return normal_interval(mean, std, level)

    def ends(link: Link) -> tuple[Array, Array]:
        if link.mean.ndim > 2:
            return eqx.filter_vmap(ends)(link)
        return transformed_interval(
            link.observations, "mean", normal_interval(link.mean, link.std, level)
        )

    return jax.tree.map(lambda x: x.reshape(mean.shape + level.shape), ends(link))


def moments(normal: Normal, single: bool = False, covariances: bool = True) -> Moments:
    """Public moments. With `single`, they lose their axis of length 1."""
    (mean, std), cov = normal.diagonal.masked(), normal.masked()[1]
    if single:
        mean, cov, std = mean[..., 0], cov[..., 0, 0], std[..., 0]
    return Moments(mean, cov, std) if covariances else Moments(mean, None, None)


def marginal_moments(marginal: DiagonalNormal, single: bool = False) -> Moments:
    """`moments`, without covariances."""
    mean, std = (x[..., 0] if single else x for x in marginal.masked())
    return Moments(mean, None, std)


def linked(mean: Moments, signal: Normal | DiagonalNormal, observations: Observations) -> Moments:
    """The moments of E[y | signal], tied to the signal's."""
    if (observations.gaussian.all() and not observations.transformed) or mean.std is None:
        return mean
    cells = observations.in_full(len(signal.mean))
    shown = DiagonalNormal(signal.mean, signal.variance, signal.undetermined).masked()
    return replace(mean, _link=Link(cells.families, *shown))


# Moments whose columns are the states, or the disturbances, in place of the series.
StateMoments: TypeAlias = Annotated[Moments, Renamed(p="m")]
DisturbanceMoments: TypeAlias = Annotated[Moments, Renamed(p="k")]
