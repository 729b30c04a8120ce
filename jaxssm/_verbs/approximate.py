"""Find the Gaussian model that approximates a non-Gaussian one."""

import jax.numpy as jnp
from jaxtyping import Array

from .._base.failures import nan_on_failure
from .._base.status import Status, first_failure
from .._inference.approximations import Method
from .._inference.execution import run
from .._inference.routes import Work
from .._inputs.kinds import Series
from .._jax.trees import Tensor, replace
from .._kalman import smoother
from .._model.assembly import AssembledModel, matrices_of
from .._model.binding import bind
from .._model.models import AnyModel, StateSpace, from_matrices
from .display.figures import Drawing, by_series
from .display.frames import Fields, columns_by_name
from .options import read_method
from .result import Result, finish
from .result_labels import labels_of


class ApproximateResult(Result):
    """The Gaussian model whose smoothed signal is the posterior mode.

    Attributes:
        mode: The mode of the signal, shaped like y. Under EP, its mean.
        pseudo_observations: The data of the Gaussian model, shaped like y.
        model: The Gaussian model.
        iterations: The number of Newton steps, or of passes of EP.
        status: How the search ended.
    """

    mode: Array
    pseudo_observations: Array
    model: StateSpace
    iterations: Array
    status: Status | Array

    def _fields(self, rank: int) -> Fields:
        fields = {"mode": self.mode, "pseudo_observation": self.pseudo_observations}
        return columns_by_name(fields, self._labels.series_names, rank)

    def _level_drawn(self, asked: Tensor) -> None:
        return None

    def _drawing(self, level: Tensor) -> Drawing:
        names = self._labels.series_names
        return self._bands(names, None, by_series(self.mode), "mode of the signal", level)


def approximate(
    model: AnyModel, y: Series, *, information: str = "observed", throw: bool = True
) -> ApproximateResult:
    """Find the posterior mode of the signal, and the Gaussian model that shares it.

    Under EP, that model shares the signal's mean and variances instead.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        information: `"observed"` matches the curvature at the mode. `"expected"` gives the
            standard errors that GLM software reports. The mode is the same.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind(model, y)
    method, _ = read_method(model, information=information)
    work = Work("approximate", bound.model, bound.y, method, paddable=False)
    result, layout = run(work, _approximate, method)
    labels = labels_of(bound, layout)
    result = replace(result, model=replace(result.model, state_names=labels.model.states))
    return finish(result, labels, throw)


def _approximate(assembled: AssembledModel, method: Method) -> ApproximateResult:
    """Return the approximating model and its signal, without labels."""
    gaussian, mode = method.approximation.gaussian_model(assembled)
    system = gaussian.system
    smoothed = smoother.smooth(system, gaussian.filtered(keep=False), covariances=False)
    signal = smoother.signal(smoothed, system.Z)
    centre = signal.mean + system.d if assembled.gaussian else mode.signal
    centre = jnp.where(signal.undetermined | assembled.undefined_signal, jnp.nan, centre)
    status = first_failure(mode.status, smoothed.status)
    shape = assembled.data.shape
    centre, pseudo_observations = nan_on_failure(
        (centre.reshape(shape), gaussian.y.reshape(shape)), status
    )
    return ApproximateResult(
        mode=centre,
        pseudo_observations=pseudo_observations,
        model=from_matrices(nan_on_failure(matrices_of(system), status)),
        iterations=mode.iterations,
        status=status,
    )
