"""The result of `filter`."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Array

from .._base.status import Status
from .._base.trees import Tensor
from .._display.figures import Drawing
from .._display.frames import Fields
from .._gaussian.filtering import Checkpoint
from .moments import Moments, WithMoments


class FilterResult(WithMoments):
    """Moments given the past.

    Attributes:
        predicted: Of each state given the data before it. It has n + 1 rows.
        filtered: Of each state given the data up to and including it.
        signal: Of the signal given the data before it.
        mean: Of E[y | signal], likewise.
        innovation: y less its prediction, NaN where y is missing, and its covariance.
        sequential: The innovations when the series of a time point are taken one by one, which
            are independent. Gaussian models only.
        diffuse_variance: The paper's Finf, like y: positive where an observation resolves a
            diffuse state. Gaussian models only.
        loglik: The log-likelihood of all data so far. Under expectation propagation it is that of
            the forward pass, which is less accurate than `loglik`'s.
        diffuse_steps: The paper's d: the last time point, counted from 1, that resolves a
            diffuse state.
        ess: The effective sample size at each time point, if draws were used.
        status: How the computation ended.
    """

    predicted: Moments
    filtered: Moments
    signal: Moments
    mean: Moments
    innovation: Moments
    sequential: Moments | None
    diffuse_variance: Array | None
    loglik: Array
    diffuse_steps: Array
    ess: Array | None
    status: Status | Array
    _y: Array = eqx.field(repr=False)
    _checkpoint: Checkpoint | None = eqx.field(repr=False)
    _columns: ClassVar[dict[str, str]] = {"predicted": "states", "filtered": "states"}

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._labels["states"]

    def _fields(self, rank: int) -> Fields:
        fields = self.filtered._fields(rank)
        for name in ("signal", "mean", "innovation"):
            fields |= getattr(self, name)._fields_as(name, rank)
        return fields

    def _drawing(self, level: Tensor) -> Drawing:
        names, bands = self._labels["series_names"], self.mean._curves(level)
        return self._bands(names, self._y, bands, "one-step mean", level)
