"""The log-likelihood of an assembled model, with all its corrections."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base.linalg import epsilon, matmul, safe_divide
from .._base.status import Status, first_failure
from .._inputs.series import as_columns
from .._jax.trees import Key, Tensor, array_module
from .._kalman.forward import ROUNDINGS
from .._kalman.likelihood import Likelihood, marginal_correction
from .._kalman.pole_correction import pole_correction
from .._model.assembly import AssembledModel
from .approximations import Method, ModeStart, likelihood_at_mode
from .importance import Sampler, effective_sample_size


class Evaluation(NamedTuple):
    """A log-likelihood, with what a fit needs to know of it.

    Attributes:
        mode: Where the next search for the mode can start.
        ess: The effective sample size of the importance draws.
        residual_dof: The number of informative observations beyond those the diffuse states use.
        rank: The number that they use.
        misfit: The largest innovation of each series, relative to the size of its data. It is
            infinite for counts, whose likelihood is bounded however well they are fitted.
        marginal_correction: What `value` holds beyond the diffuse log-likelihood.
        boxcox_correction: What a search adds, so that the best Box-Cox power has no units.
    """

    value: Float[Array, ""]
    status: Int[Array, ""]
    mode: ModeStart | None
    ess: Float[Array, ""]
    residual_dof: Int[Array, ""]
    rank: Int[Array, ""]
    misfit: Float[Array, " p"]
    marginal_correction: Float[Array, ""]
    boxcox_correction: Float[Array, ""]

    @property
    def exact(self) -> Bool[Array, " p"]:
        """The series that the model reproduces up to rounding, whatever its variances."""
        return self.misfit <= ROUNDINGS * epsilon(self.misfit)


def blank_evaluation(y: Float[Tensor, "n p"], method: Method) -> Evaluation:
    """Return zeros of the types that `evaluate` gives, with a mode that says nothing."""
    xp = array_module(y)
    zero = xp.zeros((), y.dtype)
    count = xp.zeros((), np.int32)
    return Evaluation(
        value=zero,
        status=count,
        mode=jax.tree.map(xp.asarray, method.approximation.fresh_start(y.shape, y.dtype)),
        ess=zero,
        residual_dof=count,
        rank=count,
        misfit=xp.full(y.shape[1], np.inf, y.dtype),
        marginal_correction=zero,
        boxcox_correction=zero,
    )


def evaluate(
    assembled: AssembledModel,
    method: Method,
    key: Key,
    start: ModeStart | None = None,
    steps: Array | None = None,
) -> Evaluation:
    """Compute the log-likelihood.

    Args:
        assembled: The model and its data.
        method: Which likelihood it is, and how it is approximated.
        key: For the importance draws, if there are any.
        start: Where the search for the mode begins.
        steps: The real length of a series that was padded for a batch.
    """
    n = len(assembled.y)
    if steps is None:
        steps = assembled.system.steps

    mode: ModeStart | None
    if method.draws and key is not None:
        base, mode, ess = _by_importance_sampling(assembled, method, key, start, steps)
    else:
        base, mode = method.approximation.likelihood(assembled, start)
        ess = jnp.full_like(base.value, method.draws)

    value = base.value
    for_marginal = for_boxcox = jnp.zeros_like(value)
    if assembled.data_families.transformed:
        value += jnp.sum(assembled.log_jacobians)
        for_boxcox = _boxcox_correction(assembled, base.rank)
    if method.marginal and method.whitened:
        seen = ~jnp.isnan(assembled.y)
        for_marginal = pole_correction(assembled.system, as_columns(assembled.data), seen)
        value += for_marginal
    elif method.marginal:
        is_real = jnp.arange(n) < (n if steps is None else steps)
        for_marginal = marginal_correction(assembled.system, is_real)
        value += for_marginal

    status = first_failure(assembled.status, base.status)
    return Evaluation(
        value=loglik_or_nan(value, status),
        status=status,
        mode=mode,
        ess=ess,
        residual_dof=base.residual_dof,
        rank=base.rank,
        misfit=jnp.where(assembled.data_families.noise_can_vanish[0], base.misfit, jnp.inf),
        marginal_correction=for_marginal,
        boxcox_correction=for_boxcox,
    )


def _by_importance_sampling(
    assembled: AssembledModel,
    method: Method,
    key: PRNGKeyArray,
    start: ModeStart | None,
    steps: Array | None,
) -> tuple[Likelihood, ModeStart, Float[Array, ""]]:
    """Return the likelihood corrected by the mean weight (DK 11.6), the mode and the ESS."""
    gaussian, mode = method.approximation.gaussian_model(assembled, start)
    at_mode = likelihood_at_mode(assembled, gaussian, mode)
    proposal = gaussian._replace(system=gaussian.system.given_profiled())
    sampler = Sampler(assembled, proposal, key, method.draws, method.antithetic, steps=steps)
    _, log_weights = sampler.collect(lambda _: None)
    log_mean_weight = jax.nn.logsumexp(log_weights) - math.log(method.draws)
    corrected = at_mode._replace(value=at_mode.value + log_mean_weight)
    return corrected, mode.start, effective_sample_size(log_weights)


def _boxcox_correction(assembled: AssembledModel, rank: Int[Array, ""]) -> Float[Array, ""]:
    """Return minus the log-Jacobian of as many average observations as the diffuse states use.

    Those observations have no density. If their Jacobian counted, the best power would follow the
    units of y.
    """
    system = assembled.system
    panel = system.panel
    dtype = assembled.y.dtype
    counts = jnp.sum(~jnp.isnan(assembled.y), axis=0).astype(dtype)

    # Each state is shared equally among the observed series that it reaches.
    reached = ((system.reach > 0) & (counts > 0)[:, None]).astype(dtype)
    common = np.isin(np.arange(reached.shape[1]), system.structure.common)[None]
    shares = safe_divide(reached, panel.joined(jnp.sum(reached, axis=0, keepdims=True), common))
    diffuse = matmul(shares, system.selection.sum(axis=1))
    integrated = matmul(shares, system.given_profiled().selection.sum(axis=1))

    # A diffuse state that the data do not determine uses no observation.
    undetermined = panel.total(jnp.sum(diffuse) - rank.astype(dtype))
    used = integrated * (1 - safe_divide(undetermined, panel.total(jnp.sum(integrated))))
    mean_log_jacobians = safe_divide(jnp.sum(assembled.log_jacobians, axis=0), counts)
    return -jnp.sum(used * mean_log_jacobians)


def loglik_or_nan(value: Float[Array, ""], status: Int[Array, ""]) -> Float[Array, ""]:
    """Return the log-likelihood, or minus infinity for impossible data and NaN for any failure."""
    # Multiplying makes the gradient of a failure NaN too.
    value *= jnp.where(status == 0, 1, jnp.nan)
    return jnp.where(status == Status.IMPOSSIBLE_DATA.value, -jnp.inf, value)
