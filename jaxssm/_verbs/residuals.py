"""`residuals` and `hat_values`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.control import scan
from .._base.gaussians import Normal
from .._base.labels import choose
from .._base.linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    outer,
    safe_sqrt,
    sandwich,
)
from .._base.notices import tell
from .._base.status import first_failure, settle
from .._base.trees import Key, stack
from .._binding.binding import bind
from .._gaussian.smoother import full_H, smooth
from .._inputs.kinds import Series
from .._model.models import AnyModel
from .._nongaussian.filtering import OneStep
from .._nongaussian.laplace import Method, passes
from .._nongaussian.posterior import Posterior, posterior
from .._resolution.memory import reserve_covariances
from .._resolution.resolution import Resolved
from .._results.result import void_if_failed
from .._structure.forms import is_gaussian
from .filtering import one_step
from .options import read_key, read_method
from .running import Job, run

_KINDS = ("recursive", "quantile", "pearson", "response", "observation", "state")
_WAYS = ("marginal", "cholesky", "quadratic", "raw")
_NODES = np.linspace(-6, 6, 401)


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
    """Residuals like y, with NaN where one does not exist.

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
    """
    choose("kind of residual", kind, _KINDS)
    choose("way to standardize", way := standardize or "raw", _WAYS)
    bound = bind(model, y)
    method, used = read_method(model, draws, key, information=information)
    _warn_of_unused(kind, way, method.draws)
    if kind == "quantile" and not is_gaussian(model):
        used = read_key(key, "A randomised quantile residual")
    cost = passes(model, method, len(bound.y) if kind in ("recursive", "quantile") else 1)
    axes = {"0": "nk"} if kind == "state" else {}
    job = Job("residuals", _residuals, (kind, way, method, used), axes, passes=cost)
    (result, status), _ = run(job, bound)
    settle(status, throw)
    return result


def _warn_of_unused(kind: str, way: str, draws: int) -> None:
    if kind in ("response", "quantile") and way in ("cholesky", "quadratic"):
        other = "pearson" if kind == "response" else "recursive"
        tell(
            f"standardize={way!r} has no effect on {kind} residuals. Drop it, or use "
            f"kind={other!r}."
        )
    if kind in ("observation", "state") and draws:
        tell(
            f"draws has no effect on {kind} residuals, which are those of the approximating "
            "model. Drop it, or see the disturbances of smooth(..., draws=)."
        )


def _residuals(
    resolved: Resolved, kind: str, way: str, method: Method, key: Key
) -> tuple[Array, Array]:
    """The residuals of one kind, and their status."""
    if kind in ("recursive", "quantile"):
        steps = one_step(resolved, method, key)
        result, status = _recursive(resolved, steps, kind, way, key), steps.status
    else:
        reserve_covariances(resolved, "Residuals", "Use smooth(..., covariances=False).")
        auxiliary = kind in ("observation", "state")
        found = posterior(resolved, Method(expected=method.expected) if auxiliary else method, key)
        result = (_auxiliary if auxiliary else _smoothed)(resolved, found, kind, way)
        status = found.status
    if resolved.single and result.ndim == 2 and kind != "state":
        result = result[:, 0]
    return void_if_failed(result, status), status


class Checks(NamedTuple):
    """The standardised residuals that `diagnose` looks at.

    Attributes:
        fixed: The disturbances whose variance is always 0.
        reached: The series that each disturbance moves.
    """

    one_step: Float[Array, "n p"]
    observation: Float[Array, "n p"]
    state: Float[Array, "n k"]
    fixed: Bool[Array, " k"]
    reached: Bool[Array, "k p"]
    status: Int[Array, ""]


def checks(resolved: Resolved, method: Method, key: Key) -> Checks:
    """With a key, the one-step residuals are quantile residuals."""
    steps, found = one_step(resolved, method, key), posterior(resolved, method, None)
    system = resolved.system
    return Checks(
        _recursive(resolved, steps, "recursive" if key is None else "quantile", "marginal", key),
        _auxiliary(resolved, found, "observation", "marginal"),
        _auxiliary(resolved, found, "state", "marginal"),
        jnp.all(diagonal(system.Q) == 0, axis=0),
        matmul(system.reach, jnp.max(abs(system.R), axis=0)).T > 0,
        first_failure(steps.status, found.status),
    )


def _standardised(errors: Normal, way: str) -> Array:
    """Here `undetermined` marks the residuals that do not exist."""
    error, cov, absent = errors
    if way == "raw":
        return jnp.where(absent, jnp.nan, error)
    variance = diagonal(cov)
    if way != "marginal":
        _, unmix, variance = ldl(jnp.where(outer(~absent, ~absent), cov, 0))
        error = matmul(unmix, jnp.where(absent, 0, error)[..., None])[..., 0]
    absent |= ~(variance > 0)
    scores = jnp.where(absent, 0, error) / jnp.sqrt(jnp.where(absent, 1, variance))
    if way == "quadratic":
        return jnp.where(absent.all(axis=1), jnp.nan, jnp.sum(scores**2, axis=1))
    return jnp.where(absent, jnp.nan, scores)


def _recursive(resolved: Resolved, steps: OneStep, kind: str, way: str, key: Key) -> Array:
    missing, errors = jnp.isnan(resolved.y), steps.innovation(resolved.y)
    if kind == "quantile" and steps.exact is None and key is not None:
        scores = _normal_scores(resolved, steps.signal, key)
        return jnp.where(missing | errors.undetermined, jnp.nan, scores)
    way = "marginal" if kind == "quantile" else way
    if steps.exact is not None and way in ("cholesky", "quadratic"):
        mean, cov, flags = steps.exact.sequential
        errors = Normal(mean[..., 0], diagonal_matrix(cov[..., 0, 0]), flags[..., 0])
    return _standardised(errors._replace(undetermined=errors.undetermined | missing), way)


def _normal_scores(resolved: Resolved, signal: Normal, key: PRNGKeyArray) -> Array:
    """Dunn and Smyth's residuals, with the signal integrated out on a grid."""
    y, std = jnp.nan_to_num(resolved.y, nan=1), safe_sqrt(signal.variance)
    weights = np.exp(-(_NODES**2) / 2)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        bounds = resolved.observations.at("cdf", y, signal.mean + node[0] * std)
        return total + node[1] * stack(bounds), None

    nodes = jnp.asarray(np.stack([_NODES, weights / weights.sum()], axis=1), y.dtype)
    (below, upto), _ = scan(add, jnp.zeros((2, *y.shape), y.dtype), nodes)
    share = jax.random.uniform(jax.random.fold_in(key, 2**31), y.shape, y.dtype)
    return special.ndtri(jnp.clip(below + share * (upto - below), epsilon(y), 1 - epsilon(y)))


def _smoothed(resolved: Resolved, found: Posterior, kind: str, way: str) -> Array:
    missing = jnp.isnan(resolved.y)
    error = jnp.where(missing, 0, resolved.y - found.mean.mean)
    if kind == "response":
        return jnp.where(missing, jnp.nan, error)
    if way == "raw":
        return _standardised(Normal(error, diagonal_matrix(found.variance), missing), "marginal")
    if resolved.gaussian:
        H, smoothed = full_H(resolved.system), found.smoothed
        error, cov = matmul(H, smoothed.u[..., None])[..., 0], sandwich(H, smoothed.D)
    else:
        # The approximating model gives the share of each variance that the fit leaves.
        scale = safe_sqrt(found.at.system.H * found.variance)
        cov = smooth(found.at.system, found.at.filtered()).D * outer(scale, scale)
    return _standardised(Normal(error, cov, missing), way)


def _auxiliary(resolved: Resolved, found: Posterior, kind: str, way: str) -> Array:
    smoothed, system = found.smoothed, found.at.system
    if kind == "observation":
        error, cov, absent, scale = smoothed.u, smoothed.D, jnp.isnan(resolved.y), full_H(system)
    else:
        error, cov = smoothed.r, smoothed.N
        absent, scale = jnp.zeros(error.shape, bool), system.Q
    if way == "raw":
        error = matmul(scale, error[..., None])[..., 0]
    return _standardised(Normal(error, cov, absent), way)


def hat_values(
    model: AnyModel, y: Series, *, information: str = "observed", throw: bool = True
) -> Array:
    """The leverage of each observation on its own smoothed signal, like y.

    For a non-Gaussian model they are those of its approximating model. A missing observation
    has none, and gets NaN.

    Args:
        model: A model without unknowns.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        information: `"observed"` or `"expected"`, for the approximating model.
        throw: When called eagerly, raise on a bad status instead of returning NaN.
    """
    bound = bind(model, y)
    method, _ = read_method(model, 0, None, information=information)
    job = Job("hat_values", _hat_values, (method,), passes=passes(model, method))
    (result, status), _ = run(job, bound)
    settle(status, throw)
    return result


def _hat_values(resolved: Resolved, method: Method) -> tuple[Array, Array]:
    reserve_covariances(resolved, "Hat values", "Use fewer states or a shorter series.")
    found = posterior(resolved, method, None)
    leverage = 1 - diagonal(matmul(full_H(found.at.system), found.smoothed.D))
    leverage = jnp.where(jnp.isnan(resolved.y), jnp.nan, leverage).reshape(resolved.data.shape)
    return void_if_failed(leverage, found.status), found.status
