"""`filter`."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base.labels import Labels
from .._base.programs import program
from .._base.status import Status, first_failure
from .._gaussian.filtering import Checkpoint
from .._model.binding import Bound, bind
from .._model.calendar import following, has_step, show
from .._model.conversion import as_columns
from .._model.models import AnyModel
from .._model.part import replace
from .._model.patches import splice
from .._model.resolution import Layout, Resolved, resolve
from .._model.values import index_of
from .._nongaussian.filtering import OneStep, gaussian_steps, weighted_steps
from .._nongaussian.laplace import Method, evaluate
from .common import (
    finish,
    is_gaussian,
    labels_of,
    read_method,
    reserve_covariances,
    void_if_failed,
)
from .results import Moments, Result, linked, moments


class FilterResult(Result):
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
        loglik: The log-likelihood of all data so far.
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


def filter(
    model: AnyModel,
    y: Any,
    *,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    start: FilterResult | None = None,
    throw: bool = True,
) -> FilterResult:
    """The states and signals given the past.

    A non-Gaussian model is approximated anew at each time point, which costs O(n^2).

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many importance draws. With 0, a non-Gaussian model gets the Laplace
            approximation.
        key: Needed with `draws`.
        antithetic: Balance the draws in location and scale.
        start: An earlier result for a Gaussian model, to go on from. Then y holds only the new
            rows, as do the model's inputs unless they are indexed.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind_after(model, y, start)
    method, key = read_method(model, draws, key, antithetic)
    result, layout = _filter(bound.model, bound.y, method, key, resumption(start))
    return finish(result, labels_of(bound, layout), throw, method.draws)


def resumption(start: FilterResult | None) -> tuple[Checkpoint, Array] | None:
    """What a compiled program needs of an earlier result."""
    if start is None or start._checkpoint is None:
        return None
    return start._checkpoint, start.status if isinstance(
        start.status, jax.Array
    ) else jax.device_put(int(start.status))


def bind_after(model: AnyModel, y: Any, start: FilterResult | None, empty: bool = False) -> Bound:
    """`bind`, for data that follow those of an earlier result."""
    if start is None:
        return bind(model, y)
    if not isinstance(start, FilterResult) or start._checkpoint is None or not is_gaussian(model):
        raise ValueError(
            "start must be the result of filter for a Gaussian model. A non-Gaussian "
            "approximation depends on all the data, so pass the whole series."
        )
    past, index = start._labels["index"], index_of(y)
    # Integers from 0 only count the new rows.
    if index is not None and len(index) and index.dtype.kind in "iu" and index[0] == 0:
        index = None
    if index is not None and len(index) and has_step(past):
        y = y.reindex(_continuation(past, index))
    bound = bind(model, y, empty=empty)
    if start._labels["series"] and bound.labels["series"] not in (None, start._labels["series"]):
        raise ValueError(
            f"y has the series {bound.labels['series']}, but start has {start._labels['series']}."
        )
    labels: Labels = bound.labels.updated(offset=(start._labels["offset"] or 0) + len(start._y))
    if past is not None and (index is None or not len(index)):
        later = following(past, len(past), len(bound.y))
        labels = labels.updated(index=None if isinstance(later, range) else later, past=past[-2:])
    return bound._replace(labels=labels)


def _continuation(past: Any, index: Any) -> Any:
    """The dates from just after `past` to the end of `index`."""
    count = len(index)
    while (dates := following(past, len(past), count))[-1] < index.max():
        count *= 2
    stray = index[~index.isin(dates) | index.duplicated()]
    if len(stray):
        raise ValueError(
            f"y must follow the data of start, which end at {show(past[-1])}, but has the date "
            f"{show(stray[0])}. Pass only the new rows, each once."
        )
    return dates[: dates.get_loc(index.max()) + 1]


def resumed(resolved: Resolved, start: tuple[Checkpoint, Array] | None) -> OneStep:
    """The Kalman filter, from the beginning or from a `resumption`."""
    if start is None:
        return gaussian_steps(resolved)
    shape = len(resolved.system.a1), sum(resolved.system.structure.diffuse) + 1
    if start[0].state.A.shape != shape:
        raise ValueError("start comes from a model with other states. Pass the same model.")
    steps = gaussian_steps(resolved, start[0])
    return steps._replace(status=first_failure(start[1].astype(jnp.int32), steps.status))


def lengthened(model: AnyModel, y: Array, steps: int) -> Resolved:
    """A model resolved over more time points, at which y is missing and inputs repeat."""
    y = jnp.pad(as_columns(y), ((0, steps), (0, 0)), constant_values=jnp.nan)
    return resolve(splice(model, y.shape[1], {}, 0, len(y)), y)


def one_step(model: AnyModel, y: Array, method: Method, key: Any) -> tuple[Resolved, OneStep]:
    """The one-step-ahead moments of any model."""
    resolved = resolve(model, as_columns(y))
    reserve_covariances(resolved, "Filtering", "Filter the series in pieces with start=.")
    if resolved.gaussian:
        return resolved, gaussian_steps(resolved)
    return resolved, weighted_steps(lengthened(model, y, 1), method, key)


@program
def _filter(
    model: AnyModel, y: Array, method: Method, key: Any, start: Any
) -> tuple[FilterResult, Layout]:
    if start is None:
        resolved, steps = one_step(model, y, method, key)
    else:
        resolved = resolve(model, as_columns(y))
        steps = resumed(resolved, start)
    single, exact, missing = y.ndim == 1, steps.exact, jnp.isnan(resolved.y).reshape(y.shape)
    innovation, sequential = moments(steps.innovation(resolved.y), single), None
    if exact is not None:
        mean, cov, flags = exact.sequential
        variance = cov[..., 0] * jnp.eye(mean.shape[1], dtype=cov.dtype)[None]
        sequential = moments(type(exact.sequential)(mean[..., 0], variance, flags[..., 0]), single)
        sequential = replace(sequential, mean=jnp.where(missing, jnp.nan, sequential.mean))
    result = FilterResult(
        predicted=moments(steps.predicted),
        filtered=moments(steps.filtered),
        signal=moments(steps.signal, single),
        mean=linked(moments(steps.mean, single), steps.signal, resolved.observations),
        innovation=replace(innovation, mean=jnp.where(missing, jnp.nan, innovation.mean)),
        sequential=sequential,
        diffuse_variance=None if exact is None else exact.Finf.reshape(y.shape),
        loglik=evaluate(resolved, method, key).value if exact is None else exact.loglik,
        diffuse_steps=steps.diffuse_steps,
        ess=steps.ess if method.draws else None,
        status=steps.status,
        _y=y,
        _checkpoint=None if exact is None else exact.checkpoint,
    )
    result = void_if_failed(result, steps.status)
    impossible = steps.status == Status.IMPOSSIBLE_DATA.value
    return replace(result, loglik=jnp.where(impossible, -jnp.inf, result.loglik)), resolved.layout
