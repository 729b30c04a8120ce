"""Compute the residuals of a model, and the leverage of each observation."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.failures import nan_on_failure
from .._base.labels import choose
from .._base.linalg import diagonal, matmul
from .._base.notices import warn
from .._base.status import check_status
from .._inference.approximations import ExpectationPropagation, Method
from .._inference.execution import run
from .._inference.footprint import Storage
from .._inference.posterior import posterior
from .._inference.routes import Work
from .._inputs.kinds import Series
from .._jax.trees import Key
from .._kalman.smoother import full_H
from .._model.assembly import AssembledModel
from .._model.binding import bind
from .._model.forms import is_gaussian
from .._model.models import AnyModel
from .moments import LikeY
from .options import read_key, read_method
from .standardising import (
    SERIES_BY_SERIES,
    auxiliary_errors,
    one_step_errors,
    smoothed_errors,
    t_statistics,
)

_KINDS = ("recursive", "quantile", "pearson", "response", "observation", "state")
_WAYS = ("marginal", "cholesky", "quadratic", "raw")


class _BySeries(NamedTuple):
    """Values shaped like y. The annotations tell a padded or panel program which axes they have."""

    values: LikeY
    status: Int[Array, ""]


class _ByDisturbance(NamedTuple):
    """Values for each disturbance, or their sum of squares at each time point."""

    values: Float[Array, "n k"] | Float[Array, " n"]
    status: Int[Array, ""]


def residuals(
    model: AnyModel,
    y: Series,
    *,
    kind: str = "recursive",
    standardize: str | None = "marginal",
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    information: str = "observed",
    throw: bool = True,
) -> Array:
    """Compute residuals, to check a model or to find outliers and breaks.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        kind: `"recursive"`: y less its one-step prediction. `"quantile"`: the normal score of y
            in its one-step distribution, randomised for counts. `"response"`: y less its
            smoothed mean. `"pearson"`: that, over the standard deviation of y given the
            signal. `"observation"` and `"state"`: the smoothed disturbances, which when
            standardised are the t statistics of an outlier at t, and of a break between t
            and t + 1. State residuals are `(n, k)`.
        standardize: `"marginal"` divides each by its own standard deviation. `"cholesky"` also
            makes them uncorrelated across series. `"quadratic"` gives the sum of squares of
            those, `(n,)`. `"raw"` or None does nothing. Response and quantile residuals are
            always given as they are.
        draws: How many importance draws for the moments of a non-Gaussian model. Observation
            and state residuals are always those of the approximating model.
        key: Needed with `draws`, and for quantile residuals of a non-Gaussian model.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise on a bad status instead of returning NaN.

    Returns:
        An array shaped like y, unless said otherwise above. It is NaN where a residual does not
        exist.
    """
    way = standardize or "raw"
    choose("kind of residual", kind, _KINDS)
    choose("way to standardize", way, _WAYS)
    bound = bind(model, y)
    method, checked_key = read_method(model, draws=draws, key=key, information=information)
    _warn_of_unused(kind, way, method.draws)
    if kind == "quantile" and not is_gaussian(model):
        checked_key = read_key(key, "A randomised quantile residual")
    is_one_step = kind in ("recursive", "quantile")
    needs_whole_filter = is_one_step and isinstance(method.approximation, ExpectationPropagation)
    work = Work(
        "residuals",
        bound.model,
        bound.y,
        method,
        posteriors=len(bound.y) if is_one_step and not method.is_recursive else 1,
        separable=checked_key is None and way in SERIES_BY_SERIES and not needs_whole_filter,
        storage=_storage(kind, way, is_gaussian(model)),
    )
    result, _ = run(work, _residuals, kind, way, method, checked_key)
    check_status(result.status, throw)
    return result.values


def _warn_of_unused(kind: str, way: str, draws: int) -> None:
    """Warn of an option that has no effect on this kind of residual."""
    if kind in ("response", "quantile") and way in ("cholesky", "quadratic"):
        other = "pearson" if kind == "response" else "recursive"
        warn(
            f"standardize={way!r} has no effect on {kind} residuals. Drop it, or use "
            f"kind={other!r}."
        )
    if kind in ("observation", "state") and draws:
        warn(
            f"draws has no effect on {kind} residuals, which are those of the approximating "
            "model. Drop it, or see the disturbances of smooth(..., draws=)."
        )


def _storage(kind: str, way: str, gaussian: bool) -> Storage:
    """Return what residuals store. Some kinds need only the variance of each series."""
    if kind in ("recursive", "quantile"):
        variances_suffice = gaussian and (kind == "quantile" or way in SERIES_BY_SERIES)
    else:
        variances_suffice = kind in ("observation", "state") and way == "marginal"
    if variances_suffice:
        return Storage()
    return Storage(filter="covariances", remedy="Use smooth(..., covariances=False).")


def _residuals(
    assembled: AssembledModel, kind: str, way: str, method: Method, key: Key
) -> _BySeries | _ByDisturbance:
    """Return the residuals of one kind, and their status."""
    if kind in ("recursive", "quantile"):
        result, status = one_step_errors(assembled, kind, way, method, key)
    elif kind in ("observation", "state") and way == "marginal":
        statistics = t_statistics(assembled, method)
        result = statistics.state if kind == "state" else statistics.observation
        status = statistics.status
    else:
        auxiliary = kind in ("observation", "state")
        given_data = posterior(assembled, method.without_draws() if auxiliary else method, key)
        if auxiliary:
            result = auxiliary_errors(assembled, method, given_data, kind, way)
        else:
            result = smoothed_errors(assembled, given_data, kind, way)
        status = given_data.status
    if assembled.single and result.ndim == 2 and kind != "state":
        result = result[:, 0]
    record = _ByDisturbance if kind == "state" else _BySeries
    return record(values=nan_on_failure(result, status), status=status)


def hat_values(
    model: AnyModel, y: Series, *, information: str = "observed", throw: bool = True
) -> Array:
    """Compute the leverage of each observation on its own smoothed signal, shaped like y.

    For a non-Gaussian model they are those of its approximating model. A missing observation
    has none, and gets NaN.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise on a bad status instead of returning NaN.
    """
    bound = bind(model, y)
    method, _ = read_method(model, information=information)
    storage = Storage(filter="covariances")
    work = Work("hat_values", bound.model, bound.y, method, separable=True, storage=storage)
    result, _ = run(work, _hat_values, method)
    check_status(result.status, throw)
    return result.values


def _hat_values(assembled: AssembledModel, method: Method) -> _BySeries:
    """Return the diagonal of I - H D, where D is the variance of the smoothing error u."""
    given_data = posterior(assembled, method, None)
    leverage = 1 - diagonal(matmul(full_H(given_data.approximating.system), given_data.smoothed.D))
    leverage = jnp.where(jnp.isnan(assembled.y), jnp.nan, leverage).reshape(assembled.data.shape)
    return _BySeries(values=nan_on_failure(leverage, given_data.status), status=given_data.status)
