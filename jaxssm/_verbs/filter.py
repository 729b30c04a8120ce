"""`filter`, its result, and going on from an earlier one."""

from typing import Annotated

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.axes import Renamed
from .._base.failures import nan_on_failure
from .._base.status import Status
from .._inference.approximations import Method, approximation_for
from .._inference.evaluation import evaluate
from .._inference.execution import run
from .._inference.one_step import Resumption, one_step, resumed
from .._inference.routes import Work
from .._inputs.arrays import is_frame
from .._inputs.kinds import Series
from .._inputs.series import Data, only_counts, read_after, warn_if_blank
from .._inputs.time.continuing import labels_after
from .._jax.trees import Key, Tensor, replace
from .._kalman.filtering import Checkpoint
from .._model.assembly import AssembledModel
from .._model.binding import BoundModel, bind
from .._model.models import AnyModel
from .._model.validation import check_model
from .display.figures import Drawing
from .display.frames import Fields
from .moments import LikeY, Moments, StateMoments, WithMoments, linked, moments
from .options import read_method
from .result import finish
from .result_labels import labels_of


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
        names, bands = self._labels.series_names, self.mean._curves(level)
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
    """The states and signals given the past.

    With Laplace's method or with draws, a non-Gaussian model is approximated anew at each time
    point, which costs O(n^2). Under expectation propagation it takes one forward pass.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        draws: How many importance draws. With 0, a non-Gaussian model gets its approximation.
        key: Needed with `draws`.
        antithetic: Balance the draws in location and scale.
        information: `"observed"` or `"expected"`, for the approximating model.
        start: An earlier result of a forward pass, to go on from. Then y holds only the new rows,
            as do the model's inputs unless they are indexed.
        throw: When called eagerly, raise on a bad status instead of returning it.
    """
    bound = bind_after(model, y, start)
    method, key = read_method(
        model, draws=draws, key=key, antithetic=antithetic, information=information
    )
    posteriors = 1 if method.is_recursive else len(bound.y)
    work = Work("filter", bound.model, bound.y, method, posteriors)
    result, layout = run(work, _filter, method, key, resumption(start, method))
    return finish(result, labels_of(bound, layout), throw, method.draws)


def _filter(
    assembled: AssembledModel, method: Method, key: Key, start: Resumption | None
) -> FilterResult:
    steps = one_step(assembled, method, key) if start is None else resumed(assembled, method, start)
    y = assembled.data
    single, exact, missing = assembled.single, steps.exact, jnp.isnan(assembled.y).reshape(y.shape)
    innovation, sequential = moments(steps.innovation(assembled.y), single), None
    if exact is not None and assembled.gaussian:
        mean, cov, flags = exact.sequential
        variance = cov[..., 0] * jnp.eye(mean.shape[1], dtype=cov.dtype)[None]
        sequential = moments(type(exact.sequential)(mean[..., 0], variance, flags[..., 0]), single)
        sequential = replace(sequential, mean=jnp.where(missing, jnp.nan, sequential.mean))
    result = FilterResult(
        predicted=moments(steps.predicted),
        filtered=moments(steps.filtered),
        signal=moments(steps.signal, single),
        mean=linked(
            moments(assembled.measured.restored(steps.mean), single),
            steps.signal,
            assembled.measured,
        ),
        innovation=replace(innovation, mean=jnp.where(missing, jnp.nan, innovation.mean)),
        sequential=sequential,
        diffuse_variance=None
        if exact is None or sequential is None
        else exact.Finf.reshape(y.shape),
        loglik=evaluate(assembled, method, key).value if exact is None else exact.loglik,
        diffuse_steps=steps.diffuse_steps,
        ess=steps.ess if method.draws else None,
        status=steps.status,
        _y=y,
        _checkpoint=None if exact is None else exact.checkpoint,
    )
    result = nan_on_failure(result, steps.status)
    impossible = steps.status == Status.IMPOSSIBLE_DATA.value
    return replace(result, loglik=jnp.where(impossible, -jnp.inf, result.loglik))


def resumption(start: FilterResult | None, method: Method) -> Resumption | None:
    """What a compiled program needs of an earlier result."""
    if start is None or start._checkpoint is None:
        return None
    if method.draws:
        raise ValueError("Importance draws depend on all the data. Drop draws= or start=.")
    status = start.status
    if not isinstance(status, jax.Array):
        status = jax.device_put(int(status))
    return Resumption(start._checkpoint, status)


def bind_after(
    model: AnyModel, y: Series, start: FilterResult | None, empty: bool = False
) -> BoundModel:
    """`bind`, for data that follow those of an earlier result."""
    if start is None:
        bound = bind(model, y)
        if empty and not (is_frame(y) or hasattr(y, "name")):
            warn_if_blank(Data(bound.y, bound.labels))
        return bound
    check_model(model)
    forward = isinstance(start, FilterResult) and start._checkpoint is not None
    if not (forward and approximation_for(model).is_recursive):
        raise ValueError(
            "start must be the result of filter for a Gaussian model, or without draws for one "
            "with approximation='ep'. Laplace's approximation depends on all the data, so pass the "
            "whole series."
        )
    earlier = start._labels.data
    bound = bind(model, read_after(y, earlier, empty=empty), empty=empty)
    if earlier.series and bound.labels.series not in (None, earlier.series):
        raise ValueError(f"y has the series {bound.labels.series}, but start has {earlier.series}.")
    labels = bound.labels.replace(offset=earlier.offset + len(start._y))
    if (past := earlier.index) is not None and only_counts(labels.index):
        later = labels_after(past, earlier.calendar, len(past), len(bound.y))
        index = None if isinstance(later, range) else later
        labels = labels.replace(index=index, calendar=earlier.calendar, past=past[-2:])
    return bound._replace(labels=labels)
