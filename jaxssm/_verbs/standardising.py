"""The errors behind residuals and diagnostics, and the ways to standardise them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import (
    diagonal,
    diagonal_matrix,
    epsilon,
    ldl,
    matmul,
    outer,
    safe_divide,
    safe_sqrt,
    sandwich,
)
from .._base.status import first_failure
from .._families.quadrature import Site
from .._inference.approximations import Method
from .._inference.one_step import OneStep, one_step, predicted_signal
from .._inference.posterior import Posterior
from .._inputs.series import as_columns
from .._jax.control import scan
from .._jax.trees import Key, Tensor, stack
from .._kalman.errors import smoothing_errors
from .._kalman.smoother import full_H, smooth
from .._model.assembly import AssembledModel

_NODES = np.linspace(-6, 6, 401)
# The ways that take each series alone.
MARGINAL_WAYS = ("marginal", "raw")


class Checks(NamedTuple):
    """The standardised residuals that `diagnose` looks at.

    Attributes:
        fixed: The disturbances whose variance is always 0.
        reached: The series that each disturbance moves.
    """

    one_step: Float[Tensor, "n p"]
    observation: Float[Tensor, "n p"]
    state: Float[Tensor, "n k"]
    fixed: Bool[Tensor, " k"]
    reached: Bool[Tensor, "k p"]
    status: Int[Tensor, ""]


def checks(assembled: AssembledModel, method: Method, key: Key) -> Checks:
    """With a key, the one-step residuals are quantile residuals."""
    kind, system = "recursive" if key is None else "quantile", assembled.system
    errors, status = one_step_errors(assembled, kind, "marginal", method, key)
    observation, state, other = t_statistics(assembled, method)
    return Checks(
        errors,
        observation,
        state,
        jnp.all(diagonal(system.Q) == 0, axis=0),
        matmul(system.reach, jnp.max(abs(system.R), axis=0)).T > 0,
        first_failure(status, other),
    )


def one_step_errors(
    assembled: AssembledModel, kind: str, way: str, method: Method, key: Key
) -> tuple[Array, Array]:
    """Recursive or quantile residuals, and the status."""
    if not assembled.gaussian or (kind == "recursive" and way not in MARGINAL_WAYS):
        steps = one_step(assembled, method, key)
        return _recursive(assembled, steps, kind, way, key), steps.status
    (signal, status), missing = predicted_signal(assembled), jnp.isnan(assembled.y)
    error, absent = jnp.where(missing, 0, assembled.y - signal.mean), missing | signal.undetermined
    if kind == "recursive" and way == "raw":
        return jnp.where(absent, jnp.nan, error), status
    H = diagonal(assembled.system.H) if assembled.system.correlated else assembled.system.H
    return _scaled(DiagonalNormal(error, signal.variance + H, absent)), status


def t_statistics(assembled: AssembledModel, method: Method) -> tuple[Array, Array, Array]:
    """The t statistics of outliers and of breaks, and the status."""
    at, mode = method.approximation.gaussian_model(assembled)
    observation, state, status = smoothing_errors(at.filtered(keep=False))
    observation = observation._replace(undetermined=jnp.isnan(assembled.y))
    if mode.sites is not None and not (concave := assembled.observations.concave).all():
        pairs = zip(observation, _left_out(assembled, mode.sites), strict=True)
        observation = DiagonalNormal(*(jnp.where(concave, *pair) for pair in pairs))
    return _scaled(observation), _scaled(state), first_failure(mode.status, status)


def _left_out(assembled: AssembledModel, sites: Site) -> DiagonalNormal:
    """Each y less its prediction from all the others. A factor that is flat cannot tell that."""
    observations, variance = assembled.observations, safe_divide(1, sites.cavity)
    alone = sites.cavity * sites.variance < epsilon(variance) ** 0.5
    signal = DiagonalNormal(
        sites.mean - sites.slope * variance, variance, jnp.isnan(assembled.y) | alone
    )
    mean, noise = (observations.through(x, signal, True) for x in ("mean", "_typical_variance"))
    return DiagonalNormal(
        jnp.nan_to_num(assembled.y) - mean.mean, mean.variance + noise.mean, mean.undetermined
    )


def _scaled(errors: DiagonalNormal) -> Array:
    """Each error over its standard deviation, and NaN where it has none."""
    absent = errors.undetermined | ~(errors.variance > 0) | jnp.isinf(errors.variance)
    scores = jnp.where(absent, 0, errors.mean) / jnp.sqrt(jnp.where(absent, 1, errors.variance))
    return jnp.where(absent, jnp.nan, scores)


def _standardised(errors: Normal, way: str) -> Array:
    """Here `undetermined` marks the residuals that do not exist."""
    error, cov, absent = errors
    if way == "raw":
        return jnp.where(absent, jnp.nan, error)
    variance = diagonal(cov)
    if way != "marginal":
        _, unmix, variance = ldl(jnp.where(outer(~absent, ~absent), cov, 0))
        error = matmul(unmix, jnp.where(absent, 0, error)[..., None])[..., 0]
    scores, absent = _scaled(DiagonalNormal(error, variance, absent)), absent | ~(variance > 0)
    if way == "quadratic":
        squares = jnp.sum(jnp.where(absent, 0, scores) ** 2, axis=1)
        return jnp.where(absent.all(axis=1), jnp.nan, squares)
    return scores


def _recursive(assembled: AssembledModel, steps: OneStep, kind: str, way: str, key: Key) -> Array:
    missing, errors = jnp.isnan(assembled.y), steps.innovation(assembled.y)
    if kind == "quantile" and key is not None:
        scores = _normal_scores(assembled, steps.signal, key)
        return jnp.where(missing | errors.undetermined, jnp.nan, scores)
    if steps.exact is not None and assembled.gaussian:
        mean, cov, flags = steps.exact.sequential
        errors = Normal(mean[..., 0], diagonal_matrix(cov[..., 0, 0]), flags[..., 0])
    return _standardised(errors._replace(undetermined=errors.undetermined | missing), way)


def _normal_scores(assembled: AssembledModel, signal: Normal, key: PRNGKeyArray) -> Array:
    """Dunn and Smyth's residuals, with the signal integrated out on a grid."""
    y, std = jnp.nan_to_num(assembled.y, nan=1), safe_sqrt(signal.variance)
    weights = np.exp(-(_NODES**2) / 2)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        bounds = assembled.observations.at("cdf", y, signal.mean + node[0] * std)
        return total + node[1] * stack(bounds), None

    nodes = jnp.asarray(np.stack([_NODES, weights / weights.sum()], axis=1), y.dtype)
    (below, upto), _ = scan(add, jnp.zeros((2, *y.shape), y.dtype), nodes)
    share = jax.random.uniform(jax.random.fold_in(key, 2**31), y.shape, y.dtype)
    return special.ndtri(jnp.clip(below + share * (upto - below), epsilon(y), 1 - epsilon(y)))


def smoothed_errors(assembled: AssembledModel, found: Posterior, kind: str, way: str) -> Array:
    """Response or Pearson residuals."""
    missing = jnp.isnan(assembled.y)
    error = jnp.where(missing, 0, assembled.y - found.mean.mean)
    if kind == "response":
        mean = assembled.measured.restored(found.mean.diagonal).mean
        return jnp.where(missing, jnp.nan, as_columns(assembled.data) - mean)
    if way == "raw":
        return _standardised(Normal(error, diagonal_matrix(found.variance), missing), "marginal")
    if assembled.gaussian:
        H, smoothed = full_H(assembled.system), found.smoothed
        error, cov = matmul(H, smoothed.u[..., None])[..., 0], sandwich(H, smoothed.D)
    else:
        # The approximating model gives the share of each variance that the fit leaves.
        scale = safe_sqrt(found.at.system.H * found.variance)
        cov = smooth(found.at.system, found.at.filtered()).D * outer(scale, scale)
    return _standardised(Normal(error, cov, missing), way)


def auxiliary_errors(
    assembled: AssembledModel, method: Method, found: Posterior, kind: str, way: str
) -> Array:
    """The smoothed disturbances of the observations or of the states."""
    smoothed, system = found.smoothed, found.at.system
    if kind == "observation" and not assembled.observations.concave.all():
        if way == "raw":
            return assembled.y - found.mean.mean
        scores = t_statistics(assembled, Method(method.approximation))[0]
        cov = smoothed.D * outer(*(safe_divide(1, safe_sqrt(diagonal(smoothed.D))),) * 2)
        return _standardised(Normal(jnp.nan_to_num(scores), cov, jnp.isnan(scores)), way)
    if kind == "observation":
        error, cov, absent, scale = smoothed.u, smoothed.D, jnp.isnan(assembled.y), full_H(system)
    else:
        error, cov = smoothed.r, smoothed.N
        absent, scale = jnp.zeros(error.shape, bool), system.Q
    if way == "raw":
        error = matmul(scale, error[..., None])[..., 0]
    return _standardised(Normal(error, cov, absent), way)
