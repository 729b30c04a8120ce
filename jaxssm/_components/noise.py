"""White noise in the signal."""

import equinox as eqx
import numpy as np

from .._unknowns.part import Param
from .component import Block, BlockSizes
from .variances import WithVariance


class Noise(WithVariance):
    """Gaussian white noise in the signal, which makes counts overdispersed.

    Attributes:
        variance: The variance of the noise. It is estimated if left out.
    """

    variance: Param = eqx.field(default=None)

    def __post_init__(self) -> None:
        self._record_series_labels(self.variance)
        self._set(variance=self._read_variance(self.variance))

    def block(self) -> Block:
        """Return the system matrices for one series."""
        return Block(Z=np.ones((1, 1)), T=np.zeros((1, 1)), variance=self.variance, stationary=True)

    def _block_sizes(self, width: int) -> BlockSizes:
        return BlockSizes(states=1, disturbances=1, stationary=1)
