"""Estimate the states and signals from past data, from the start or from an earlier result."""

from typing import Annotated

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.axes import Renamed
from .._base.failures import nan_on_failure
from .._base.gaussians import Normal
from .._base.status import Status
from .._inference.approximations import Method, approximation_for
from .._inference.evaluation import evaluate
from .._inference.execution import run
from .._inference.footprint import Storage
from .._inference.one_step import Resumption, one_step, resumed
from .._inference.routes import Work
from .._inputs.arrays import is_frame
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Series
from .._inputs.series import Data, only_counts, read_after, warn_if_blank
from .._inputs.time.continuing import labels_after
from .._jax.trees import Key, Tensor, replace
from .._kalman.filtering import Checkpoint, Filtered
from .._model.assembly import AssembledModel
from .._model.baselines import Baseline
from .._model.binding import BoundModel, bind
from .._model.continuation import check_same_states, define_states
from .._model.models import AnyModel
from .._model.validation import check_model
from .display.figures import Drawing
from .display.frames import Fields
from .moments import LikeY, Moments, StateMoments, WithMoments, linked, moments
from .options import read_method
from .result import finish
from .result_labels import labels_of


class FilterResult(WithMoments):
    """The moments of the states and signals given the past.

    Attributes:
        predicted: The moments of each state given the data before it. It has n + 1 rows.
        filtered: The moments of each state given the data up to and including it.
        signal: The moments of the signal given the data before it.
        mean: The moments of E[y | signal] given the data before it.
        innovation: y less its prediction, NaN where y is missing, and its covariance.
        sequential: The innovations when the series of a time point are taken one by one, which
            are independent. Gaussian models only.
        diffuse_variance: Finf in Helske (2017), shaped like y. It is positive where an
            observation resolves a diffuse state. Gaussian models only.
        loglik: The log-likelihood of all data so far. Under EP it is that of the forward pass,
            which is less accurate than `loglik`'s.
        diffuse_steps: d in Helske (2017): the last time point, counted from 1, that resolves a
            diffuse state.
        ess: The effective sample size at each time point, if draws were used.
        status: How the computation ended.
    """

    predicted: Annotated[Moments, Renamed(n="n+1", p="m")]
    filtered: StateMoments
    signal: Moments
    mean: Moments
    innovation: Moments
    sequential: Moments | None
    diffuse_variance: LikeY | None
    loglik: Array
    diffuse_steps: Array
    ess: Float[Array, " n"] | None
    status: Status | Array
    _y: LikeY = eqx.field(repr=False)
    _checkpoint: Checkpoint | None = eqx.field(repr=False)
    _baseline: Baseline | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self._labels.model.states

    def _fields(self, rank: int) -> Fields:
        fields = self.filtered._fields(rank)
        for name in ("signal", "mean", "innovation"):
            fields |= getattr(self, name)._fields_as(name, rank)
        return fields

    def _drawing(self, level: Tensor) -> Drawing:
        names = self._labels.series_names
        bands = self.mean._curves(level)
        return self._bands(names, self._y, bands, "one-step mean", level)


def filter(
    model: AnyModel,
    y: Series,
    *,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    antithetic: bool = True,
    information: str = "observed",
    start: FilterResult | None = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate the states and signals at each time point from the data up to that point.

    With Laplace's method or with draws, a non-Gaussian model is approximated anew at each time
    point, which costs O(n^2). Under EP it takes one forward pass.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many importance draws. With 0, a non-Gaussian model gets its approximation.
        key: Needed with `draws`.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        start: An earlier result of a forward pass, to go on from. Then y holds only the new rows,
            as do the model's inputs unless they are indexed. Parameters may differ from the
            earlier model's, but the components and the coding of regressors may not.
        throw: When called eagerly, raise on a bad status instead of returning it.

    Returns:
        Their moments, the innovations and the log-likelihood.
    """
    bound = bind_after(model, y, start)
    method, key = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    posteriors = 1 if method.is_recursive else len(bound.y)
    storage = Storage(filter="covariances", remedy="Filter the series in pieces with start=.")
    work = Work("filter", bound.model, bound.y, method, posteriors, storage=storage)
    result, layout = run(work, _filter, method, key, resumption(start, method))
    labels = labels_of(bound, layout)
    labels = labels.replace(model=labels.model.replace(definitions=define_states(bound)))
    return finish(result, labels, throw, method.draws)


def _filter(
    assembled: AssembledModel, method: Method, key: Key, start: Resumption | None
) -> FilterResult:
    """Return the filtered moments of an assembled model, without labels."""
    if start is None:
        steps = one_step(assembled, method, key)
    else:
        assembled, steps = resumed(assembled, method, start)
    y = assembled.data
    single = assembled.single
    kalman = steps.forward_pass
    missing = jnp.isnan(assembled.y).reshape(y.shape)

    def nan_where_missing(errors: Moments) -> Moments:
        return replace(errors, mean=jnp.where(missing, jnp.nan, errors.mean))

    sequential = None
    diffuse_variance = None
    if kalman is not None and assembled.gaussian:
        sequential = nan_where_missing(moments(_sequential_innovations(kalman), single))
        diffuse_variance = kalman.Finf.reshape(y.shape)
    mean = moments(assembled.data_families.restored(steps.mean), single)
    result = FilterResult(
        predicted=moments(assembled.usual_states(steps.predicted)),
        filtered=moments(assembled.usual_states(steps.filtered)),
        signal=moments(assembled.usual_signals(steps.signal), single),
        mean=linked(mean, steps.signal, assembled.data_families),
        innovation=nan_where_missing(moments(steps.innovation(assembled.y), single)),
        sequential=sequential,
        diffuse_variance=diffuse_variance,
        loglik=evaluate(assembled, method, key).value if kalman is None else kalman.loglik,
        diffuse_steps=steps.diffuse_steps,
        ess=steps.ess if method.draws else None,
        status=steps.status,
        _y=y,
        _checkpoint=None if kalman is None else kalman.checkpoint,
        _baseline=assembled.baseline,
    )
    result = nan_on_failure(result, steps.status)
    impossible = steps.status == Status.IMPOSSIBLE_DATA.value
    return replace(result, loglik=jnp.where(impossible, -jnp.inf, result.loglik))


def _sequential_innovations(kalman: Filtered) -> Normal:
    """Return the innovations of the series taken one by one, with a diagonal covariance."""
    mean, variance, undetermined = kalman.sequential
    cov = variance[..., 0] * jnp.eye(mean.shape[1], dtype=variance.dtype)[None]
    return Normal(mean=mean[..., 0], cov=cov, undetermined=undetermined[..., 0])


def resumption(start: FilterResult | None, method: Method) -> Resumption | None:
    """Return what a compiled program needs in order to continue an earlier result."""
    if start is None or start._checkpoint is None:
        return None
    if method.draws:
        raise ValueError("Importance draws depend on all the data. Drop draws= or start=.")
    status = start.status
    if not isinstance(status, jax.Array):
        status = jax.device_put(int(status))
    return Resumption(checkpoint=start._checkpoint, status=status, baseline=start._baseline)


def bind_after(
    model: AnyModel, y: Series, start: FilterResult | None, empty: bool = False
) -> BoundModel:
    """Bind a model to data that follow those of `start`, if that is given.

    With `empty`, the data that follow may have no rows.
    """
    if start is None:
        bound = bind(model, y)
        if empty and not (is_frame(y) or hasattr(y, "name")):
            warn_if_blank(Data(bound.y, bound.labels))
        return bound
    check_model(model)
    has_checkpoint = isinstance(start, FilterResult) and start._checkpoint is not None
    if not (has_checkpoint and approximation_for(model).is_recursive):
        raise ValueError(
            "start must be the result of filter for a Gaussian model, or without draws for one "
            "with approximation='ep'. Laplace's approximation depends on all the data, so pass the "
            "whole series."
        )
    earlier = start._labels.data
    if empty and _stands_for_no_rows(y, earlier):
        data = _no_rows(earlier, start._y.dtype)
    else:
        data = read_after(y, earlier, empty=empty)
    bound = bind(model, data, empty=empty)
    if earlier.series and bound.labels.series not in (None, earlier.series):
        raise ValueError(f"y has the series {bound.labels.series}, but start has {earlier.series}.")
    check_same_states(bound, start._labels.model.definitions, start.state_names)
    labels = bound.labels.replace(offset=earlier.offset + len(start._y))
    past = earlier.index
    if past is not None and only_counts(labels.index):
        # The new rows have no times of their own, so they take those that follow the old ones.
        later = labels_after(past, earlier.calendar, len(past), len(bound.y))
        index = None if isinstance(later, range) else later
        labels = labels.replace(index=index, calendar=earlier.calendar, past=past[-2:])
    return bound._replace(labels=labels)


def _stands_for_no_rows(y: Series, earlier: DataLabels) -> bool:
    """Return whether y is an empty table with the earlier series, or an empty list for several.

    Without rows, neither a table's column of times nor the number of series can be recognised.
    """
    if not is_frame(y):
        return earlier.width > 1 and isinstance(y, list | tuple) and not y
    if len(y) or not earlier.series:
        return False
    names = [name for name in map(str, y.columns) if name in earlier.series]
    return tuple(names) == earlier.series


def _no_rows(earlier: DataLabels, dtype: np.dtype) -> Data:
    """Return data without rows, that have the series and the calendar of earlier data."""
    labels = DataLabels(
        width=earlier.width,
        series=earlier.series,
        index=None if earlier.index is None else earlier.index[:0],
        calendar=earlier.calendar,
    )
    return Data(values=np.empty((0, earlier.width), dtype), labels=labels)
