"""`filter`."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._base.status import Status
from .._base.trees import Key, replace
from .._inputs.kinds import Series
from .._model.models import AnyModel
from .._nongaussian.evaluation import Method, evaluate, passes
from .._nongaussian.filtering import OneStep, forward_steps, is_forward, weighted_steps
from .._resolution.memory import reserve_covariances
from .._resolution.naming import labels_of
from .._resolution.resolution import Resolved
from .._results.filtered import FilterResult
from .._results.moments import linked, moments
from .._results.result import finish, void_if_failed
from .options import read_method
from .resuming import (
    CHECKPOINT_AXES,
    Resumption,
    bind_after,
    padded_resumption,
    resumed,
    resumption,
)
from .running import Job, run

_AXES = {"predicted": "Nmm", "filtered": "nmm"}
_AXES |= {f"_checkpoint.{path}": axes for path, axes in CHECKPOINT_AXES.items()}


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
    method, key = read_method(model, draws, key, antithetic, information)
    after, cost = resumption(start, method), passes(model, method, len(bound.y))
    job = Job("filter", _filter, (method, key, after), _AXES, passes=cost)
    job = job._replace(general=lambda sizes: (method, key, padded_resumption(after, sizes)))
    result, layout = run(job, bound)
    return finish(result, labels_of(bound, layout), throw, method.draws)


def one_step(resolved: Resolved, method: Method, key: Key) -> OneStep:
    """The one-step-ahead moments of any model."""
    reserve_covariances(resolved, "Filtering", "Filter the series in pieces with start=.")
    if is_forward(resolved, method):
        return forward_steps(resolved)
    return weighted_steps(resolved.lengthened(1), method, key)


def _filter(resolved: Resolved, method: Method, key: Key, start: Resumption | None) -> FilterResult:
    steps = one_step(resolved, method, key) if start is None else resumed(resolved, start)
    y = resolved.data
    single, exact, missing = resolved.single, steps.exact, jnp.isnan(resolved.y).reshape(y.shape)
    innovation, sequential = moments(steps.innovation(resolved.y), single), None
    if exact is not None and resolved.gaussian:
        mean, cov, flags = exact.sequential
        variance = cov[..., 0] * jnp.eye(mean.shape[1], dtype=cov.dtype)[None]
        sequential = moments(type(exact.sequential)(mean[..., 0], variance, flags[..., 0]), single)
        sequential = replace(sequential, mean=jnp.where(missing, jnp.nan, sequential.mean))
    result = FilterResult(
        predicted=moments(steps.predicted),
        filtered=moments(steps.filtered),
        signal=moments(steps.signal, single),
        mean=linked(
            moments(resolved.measured.restored(steps.mean), single), steps.signal, resolved.measured
        ),
        innovation=replace(innovation, mean=jnp.where(missing, jnp.nan, innovation.mean)),
        sequential=sequential,
        diffuse_variance=None
        if exact is None or sequential is None
        else exact.Finf.reshape(y.shape),
        loglik=evaluate(resolved, method, key).value if exact is None else exact.loglik,
        diffuse_steps=steps.diffuse_steps,
        ess=steps.ess if method.draws else None,
        status=steps.status,
        _y=y,
        _checkpoint=None if exact is None else exact.checkpoint,
    )
    result = void_if_failed(result, steps.status)
    impossible = steps.status == Status.IMPOSSIBLE_DATA.value
    return replace(result, loglik=jnp.where(impossible, -jnp.inf, result.loglik))
