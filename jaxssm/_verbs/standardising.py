"""Compute the errors behind residuals and diagnostics, and standardise them.

Throughout, `kind` is the argument of `residuals`, and `way` is its argument `standardize`.
"""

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

# The grid on which a signal is integrated out, in standard deviations from its mean.
_NODES = np.linspace(-6, 6, 401)
# The ways to standardise that take each series alone.
SERIES_BY_SERIES = ("marginal", "raw")
# Folded into a key, this gives a stream apart from those of the numbered draws.
_SEPARATE_STREAM = 2**31


class Checks(NamedTuple):
    """The standardised residuals that `diagnose` looks at.

    Attributes:
        one_step: The recursive or quantile residuals.
        observation: The t statistics of outliers.
        state: The t statistics of breaks.
        fixed: The disturbances whose variance is always 0.
        reached: The series that each disturbance moves.
    """

    one_step: Float[Tensor, "n p"]
    observation: Float[Tensor, "n p"]
    state: Float[Tensor, "n k"]
    fixed: Bool[Tensor, " k"]
    reached: Bool[Tensor, "k p"]
    status: Int[Tensor, ""]


class TStatistics(NamedTuple):
    """The t statistics of an outlier in each observation, and of a break in each disturbance."""

    observation: Array
    state: Array
    status: Array


def checks(assembled: AssembledModel, method: Method, key: Key) -> Checks:
    """Return the residuals for `diagnose`. With a key, the one-step ones are quantile residuals."""
    system = assembled.system
    kind = "recursive" if key is None else "quantile"
    errors, status = one_step_errors(assembled, kind, "marginal", method, key)
    statistics = t_statistics(assembled, method)
    return Checks(
        one_step=errors,
        observation=statistics.observation,
        state=statistics.state,
        fixed=jnp.all(diagonal(system.Q) == 0, axis=0),
        reached=matmul(system.reach, jnp.max(abs(system.R), axis=0)).T > 0,
        status=first_failure(status, statistics.status),
    )


def one_step_errors(
    assembled: AssembledModel, kind: str, way: str, method: Method, key: Key
) -> tuple[Array, Array]:
    """Return recursive or quantile residuals, and the status."""
    if not assembled.gaussian or (kind == "recursive" and way not in SERIES_BY_SERIES):
        steps = one_step(assembled, method, key)
        return _errors_from_filter(assembled, steps, kind, way, key), steps.status
    # What remains needs only the predicted signal. A Gaussian quantile residual is a scaled error.
    signal, status = predicted_signal(assembled)
    missing = jnp.isnan(assembled.y)
    error = jnp.where(missing, 0, assembled.y - signal.mean)
    absent = missing | signal.undetermined
    if kind == "recursive" and way == "raw":
        return jnp.where(absent, jnp.nan, error), status
    H = diagonal(assembled.system.H) if assembled.system.correlated else assembled.system.H
    return _scale(DiagonalNormal(error, signal.variance + H, absent)), status


def t_statistics(assembled: AssembledModel, method: Method) -> TStatistics:
    """Return the t statistics of outliers and of breaks."""
    gaussian, mode = method.approximation.gaussian_model(assembled)
    observation, state, status = smoothing_errors(gaussian.filtered(keep=False))
    observation = observation._replace(undetermined=jnp.isnan(assembled.y))
    concave = assembled.observations.concave
    if mode.sites is not None and not concave.all():
        # A family that is not log-concave can have a flat site, whose smoothing error says nothing.
        left_out = _leave_one_out_errors(assembled, mode.sites)
        observation = jax.tree.map(lambda a, b: jnp.where(concave, a, b), observation, left_out)
    return TStatistics(
        observation=_scale(observation),
        state=_scale(state),
        status=first_failure(mode.status, status),
    )


def _leave_one_out_errors(assembled: AssembledModel, sites: Site) -> DiagonalNormal:
    """Return each y less its prediction from all the others, which EP's cavity gives."""
    observations = assembled.observations
    variance = safe_divide(1, sites.cavity)
    others_say_nothing = sites.cavity * sites.variance < epsilon(variance) ** 0.5
    signal = DiagonalNormal(
        mean=sites.mean - sites.slope * variance,
        variance=variance,
        undetermined=jnp.isnan(assembled.y) | others_say_nothing,
    )
    prediction = observations.through("mean", signal, True)
    noise_variance = observations.through("_typical_variance", signal, True)
    return DiagonalNormal(
        mean=jnp.nan_to_num(assembled.y) - prediction.mean,
        variance=prediction.variance + noise_variance.mean,
        undetermined=prediction.undetermined,
    )


def _scale(errors: DiagonalNormal) -> Array:
    """Divide each error by its standard deviation, giving NaN where it has none."""
    absent = errors.undetermined | ~(errors.variance > 0) | jnp.isinf(errors.variance)
    scores = jnp.where(absent, 0, errors.mean) / jnp.sqrt(jnp.where(absent, 1, errors.variance))
    return jnp.where(absent, jnp.nan, scores)


def _standardise(errors: Normal, way: str) -> Array:
    """Standardise errors in one way. Their `undetermined` marks those that do not exist."""
    error, cov, absent = errors
    if way == "raw":
        return jnp.where(absent, jnp.nan, error)
    variance = diagonal(cov)
    if way != "marginal":
        _, L_inverse, variance = ldl(jnp.where(outer(~absent, ~absent), cov, 0))
        error = matmul(L_inverse, jnp.where(absent, 0, error)[..., None])[..., 0]
    scores = _scale(DiagonalNormal(error, variance, absent))
    if way == "quadratic":
        absent = absent | ~(variance > 0)
        squares = jnp.sum(jnp.where(absent, 0, scores) ** 2, axis=1)
        return jnp.where(absent.all(axis=1), jnp.nan, squares)
    return scores


def _errors_from_filter(
    assembled: AssembledModel, steps: OneStep, kind: str, way: str, key: Key
) -> Array:
    """Return recursive or quantile residuals from the filter's full one-step moments."""
    missing = jnp.isnan(assembled.y)
    errors = steps.innovation(assembled.y)
    if kind == "quantile" and key is not None:
        scores = _normal_scores(assembled, steps.signal, key)
        return jnp.where(missing | errors.undetermined, jnp.nan, scores)
    if steps.forward_pass is not None and assembled.gaussian:
        # The filter takes the series one by one, so its innovations are already uncorrelated.
        mean, cov, undetermined = steps.forward_pass.sequential
        errors = Normal(mean[..., 0], diagonal_matrix(cov[..., 0, 0]), undetermined[..., 0])
    return _standardise(errors._replace(undetermined=errors.undetermined | missing), way)


def _normal_scores(assembled: AssembledModel, signal: Normal, key: PRNGKeyArray) -> Array:
    """Return Dunn and Smyth's randomised residuals, with the signal integrated out on a grid."""
    y = jnp.nan_to_num(assembled.y, nan=1)
    std = safe_sqrt(signal.variance)
    weights = np.exp(-(_NODES**2) / 2)

    def add_node(total: Array, node_and_weight: Array) -> tuple[Array, None]:
        node = node_and_weight[0]
        weight = node_and_weight[1]
        bounds = assembled.observations.at("cdf", y, signal.mean + node * std)
        return total + weight * stack(bounds), None

    grid = jnp.asarray(np.stack([_NODES, weights / weights.sum()], axis=1), y.dtype)
    # These are P(Y < y) and P(Y <= y). The residual is the normal score of a point between them.
    (below, up_to), _ = scan(add_node, jnp.zeros((2, *y.shape), y.dtype), grid)
    share = jax.random.uniform(jax.random.fold_in(key, _SEPARATE_STREAM), y.shape, y.dtype)
    return special.ndtri(jnp.clip(below + share * (up_to - below), epsilon(y), 1 - epsilon(y)))


def smoothed_errors(assembled: AssembledModel, posterior: Posterior, kind: str, way: str) -> Array:
    """Return response or Pearson residuals."""
    missing = jnp.isnan(assembled.y)
    error = jnp.where(missing, 0, assembled.y - posterior.mean.mean)
    if kind == "response":
        mean = assembled.data_families.restored(posterior.mean.diagonal).mean
        return jnp.where(missing, jnp.nan, as_columns(assembled.data) - mean)
    if way == "raw":
        return _standardise(Normal(error, diagonal_matrix(posterior.variance), missing), "marginal")
    if assembled.gaussian:
        H = full_H(assembled.system)
        error = matmul(H, posterior.smoothed.u[..., None])[..., 0]
        cov = sandwich(H, posterior.smoothed.D)
    else:
        # The approximating model gives the share of each variance that the fit leaves.
        gaussian = posterior.approximating
        scale = safe_sqrt(gaussian.system.H * posterior.variance)
        cov = smooth(gaussian.system, gaussian.filtered()).D * outer(scale, scale)
    return _standardise(Normal(error, cov, missing), way)


def auxiliary_errors(
    assembled: AssembledModel, method: Method, posterior: Posterior, kind: str, way: str
) -> Array:
    """Return the smoothed disturbances of the observations or of the states."""
    smoothed = posterior.smoothed
    system = posterior.approximating.system
    if kind == "observation" and not assembled.observations.concave.all():
        if way == "raw":
            return assembled.y - posterior.mean.mean
        scores = t_statistics(assembled, Method(method.approximation)).observation
        inverse_std = safe_divide(1, safe_sqrt(diagonal(smoothed.D)))
        correlation = smoothed.D * outer(inverse_std, inverse_std)
        return _standardise(Normal(jnp.nan_to_num(scores), correlation, jnp.isnan(scores)), way)
    if kind == "observation":
        errors = Normal(smoothed.u, smoothed.D, jnp.isnan(assembled.y))
        noise_cov = full_H(system)
    else:
        errors = Normal(smoothed.r, smoothed.N, jnp.zeros(smoothed.r.shape, bool))
        noise_cov = system.Q
    if way == "raw":
        errors = errors._replace(mean=matmul(noise_cov, errors.mean[..., None])[..., 0])
    return _standardise(errors, way)
