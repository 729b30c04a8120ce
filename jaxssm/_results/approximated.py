"""The result of `approximate`."""

from jaxtyping import Array

from .._base.status import Status
from .._base.trees import Tensor
from .._display.figures import Drawing, by_series
from .._display.frames import Fields, spread
from .._model.models import StateSpace
from .result import Result


class ApproximateResult(Result):
    """The Gaussian model whose smoothed signal is the posterior mode.

    Attributes:
        mode: The mode of the signal, like y. Under expectation propagation, its mean.
        pseudo_observations: The data of the Gaussian model, like y.
        model: The Gaussian model.
        iterations: The number of Newton steps, or of passes of propagation.
        status: How the search ended.
    """

    mode: Array
    pseudo_observations: Array
    model: StateSpace
    iterations: Array
    status: Status | Array

    def _fields(self, rank: int) -> Fields:
        fields = {"mode": self.mode, "pseudo_observation": self.pseudo_observations}
        return spread(fields, self._labels["series_names"], rank)

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _drawing(self, level: Tensor) -> Drawing:
        names = self._labels["series_names"]
        return self._bands(names, None, by_series(self.mode), "mode of the signal", level)
