"""Define `predict`, which predicts the time points within the sample."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._base.status import Status, first_failure
from .._inference.approximations import ExpectationPropagation
from .._inference.bands import from_filter, from_normal, from_posterior
from .._inference.execution import run
from .._inference.footprint import Storage, prediction_storage
from .._inference.one_step import forward_steps, predicted_signal
from .._inference.posterior import Window, only_before
from .._inference.requests import Band, Request
from .._inference.routes import Work
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series
from .._jax.loops import map_times
from .._jax.trees import Key, Tensor, replace, with_trailing_axes
from .._model.assembly import AssembledModel
from .._model.binding import bind
from .._model.forms import is_gaussian
from .._model.models import AnyModel
from .._model.naming import select_states
from .partial_signal import check_components
from .prediction import Prediction, as_prediction, prediction_labels, read_request
from .result import finish
from .result_labels import ResultLabels


def predict(
    model: AnyModel,
    y: Series,
    *,
    filtered: bool = False,
    target: str = "observation",
    level: Level = 0.95,
    components: str | Sequence[str] | None = None,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    throw: bool = True,
) -> Prediction:
    """Predict within the sample. An observation is a new one, with noise of its own.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        filtered: Predict each time point from the data before it, instead of from all.
        target: As in `forecast`, like the remaining arguments.

    Returns:
        The mean, median, standard deviation and interval at each time point of y.

    Example:
        ```python
        model = ssm.Model(ssm.Trend(variance=1469.0), ssm.Gaussian(15099.0))
        print(ssm.predict(model, ssm.datasets.nile()["flow"], filtered=True).mean)
        ```
    """
    bound = bind(model, y)
    request, key = read_request(
        model,
        select_states(bound, components),
        target=target,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
    )
    check_components(bound, request)
    method = request.method
    # Only the plain one-step signal can be filtered for each member of a panel.
    needs_whole_filter = filtered and (
        components is not None or isinstance(method.approximation, ExpectationPropagation)
    )
    work = Work(
        "predict",
        bound.model,
        bound.y,
        method,
        posteriors=len(bound.y) if filtered and not method.is_recursive else 1,
        separable=key is None and not needs_whole_filter,
        storage=_storage(request, key, len(bound.y), bool(filtered), is_gaussian(model)),
    )
    result, _ = run(work, _predict, request, read_level(level), key, bool(filtered))
    labels = prediction_labels(ResultLabels(data=bound.labels), model, request)
    return finish(result, labels, throw, method.draws)


def _storage(request: Request, key: Key, n: int, filtered: bool, gaussian: bool) -> Storage:
    """Return what predicting n time points stores."""
    method = request.method
    is_one_at_a_time = filtered and not method.is_recursive
    storage = prediction_storage(request, key, 1 if is_one_at_a_time else n)
    needs_only_signal = gaussian and request.states is None
    if method.draws or (filtered and not needs_only_signal):
        remedy = "Use smooth(..., covariances='marginal')."
        return storage._replace(filter="covariances", remedy=remedy)
    return storage


def _predict(
    assembled: AssembledModel, request: Request, level: Tensor, key: Key, filtered: bool
) -> Prediction:
    """Predict every time point in the cheapest way that the model and the request allow."""
    y = assembled.data
    method = request.method
    window = Window(start=0, size=len(assembled.y))
    needs_only_signal = filtered and assembled.gaussian and request.states is None
    if not filtered:
        band = from_posterior(assembled, request, window, level, key, ahead=False)
    elif needs_only_signal:
        signal, status = predicted_signal(assembled)
        band = from_normal(signal, assembled.data_families, request, level, None)
        band = band._replace(status=status)
    elif method.is_recursive:
        one_step = forward_steps(assembled, method)
        band = from_filter(assembled, one_step, request, window, level, key)
    else:
        band = _from_each_past(assembled, request, level, key)
    band = request.on_usual_scale(band, assembled, window)
    return as_prediction(band, request, level, y)


def _from_each_past(assembled: AssembledModel, request: Request, level: Tensor, key: Key) -> Band:
    """Predict each time point of a non-Gaussian model from a new approximation to its past.

    A past that has no mode is no failure, but leaves that prediction undetermined.
    """

    def predict_at(t: Array) -> Band:
        key_at_t = None if key is None else jax.random.fold_in(key, t)
        window = Window(start=t, size=1)
        return from_posterior(
            only_before(assembled, t), request, window, level, key_at_t, ahead=True
        )

    by_time = map_times(predict_at, len(assembled.y), assembled.system.steps)
    no_mode = by_time.status == Status.NO_MODE.value

    zeros = jnp.zeros_like(assembled.y)
    no_signal = DiagonalNormal(mean=zeros, variance=zeros, undetermined=jnp.ones(zeros.shape, bool))
    # The mean has the range of an observation, and needs no simulation.
    target = "mean" if request.target == "observation" else request.target
    undetermined = from_normal(
        no_signal, assembled.data_families, replace(request, target=target), level, None
    )
    statistics = {
        name: jnp.where(with_trailing_axes(no_mode, x.ndim), x, by_time.statistics[name][:, 0])
        for name, x in undetermined.statistics.items()
    }
    status = first_failure(assembled.status, jnp.max(jnp.where(no_mode, 0, by_time.status)))
    ess = jnp.where(no_mode, request.method.draws, by_time.ess)
    return Band(**statistics, ess=ess, status=status)
