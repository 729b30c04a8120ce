"""`predict`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.gaussians import DiagonalNormal
from .._base.status import Status, first_failure
from .._inference.approximations import ExpectationPropagation
from .._inference.bands import band, from_filter, from_normal
from .._inference.execution import run
from .._inference.footprint import reserve_covariances
from .._inference.one_step import forward_steps, predicted_signal
from .._inference.posterior import Window, before
from .._inference.requests import Band, Request
from .._inference.routes import Work
from .._inputs.checks import read_level
from .._inputs.kinds import Level, Series
from .._jax.loops import map_times
from .._jax.memory import reserve
from .._jax.trees import Key, Tensor, leading, replace
from .._model.assembly import AssembledModel
from .._model.binding import bind
from .._model.models import AnyModel
from .._model.naming import select_states
from .prediction import Prediction, as_prediction, described, read_request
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
    )
    result, _ = run(work, _predict, request, read_level(level), key, bool(filtered))
    labels = ResultLabels(data=bound.labels)
    return finish(result, described(labels, model, request), throw, request.method.draws)


def _predict(
    assembled: AssembledModel, request: Request, level: Tensor, key: Key, filtered: bool
) -> Prediction:
    y, everything = assembled.data, Window(0, len(assembled.y))
    simple = filtered and assembled.gaussian and request.states is None
    if request.method.draws or (filtered and not simple):
        reserve_covariances(assembled, "Predicting", "Use smooth(..., covariances='marginal').")
    if not filtered:
        remedy = "Use fewer draws, or smooth, whose memory does not grow with them."
        reserve(4 * request.method.draws * y.size, assembled.y.dtype, "These intervals", remedy)
        found = band(assembled, request, everything, level, key, ahead=False)
    elif simple:
        signal, status = predicted_signal(assembled)
        found = from_normal(signal, assembled.measured, request, level, None)
        found = found._replace(status=status)
    elif request.method.is_recursive:
        found = from_filter(
            assembled, forward_steps(assembled, request.method), request, everything, level, key
        )
    else:
        found = _from_each_past(assembled, request, level, key)
    return as_prediction(found, request, level, y)


def _from_each_past(assembled: AssembledModel, request: Request, level: Tensor, key: Key) -> Band:
    """One-step predictions of a non-Gaussian model. A past without a mode predicts nothing."""

    def one(t: Array) -> Band:
        now = None if key is None else jax.random.fold_in(key, t)
        return band(before(assembled, t), request, Window(t, 1), level, now, ahead=True)

    each = map_times(one, len(assembled.y), assembled.system.steps)
    lost, zero = each.status == Status.NO_MODE.value, jnp.zeros_like(assembled.y)
    nothing = DiagonalNormal(zero, zero, jnp.ones(zero.shape, bool))
    target = "mean" if request.target == "observation" else request.target
    unknown = from_normal(nothing, assembled.measured, replace(request, target=target), level, None)
    shown = (
        jnp.where(leading(lost, a.ndim), a, b[:, 0])
        for a, b in zip(unknown.arrays, each.arrays, strict=True)
    )
    status = first_failure(assembled.status, jnp.max(jnp.where(lost, 0, each.status)))
    return Band._make((*shown, jnp.where(lost, request.method.draws, each.ess), status))
