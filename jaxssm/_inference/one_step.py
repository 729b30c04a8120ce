"""One-step-ahead distributions of any model.

With Laplace's method or draws, a model is smoothed once for each length of its past, which costs
O(n^2). All else takes a forward pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import diagonal_matrix
from .._base.status import Status, first_failure
from .._jax.loops import map_times
from .._jax.trees import Key
from .._kalman.errors import one_step_signal
from .._kalman.filtering import Checkpoint, Filtered
from .._kalman.smoother import full_H
from .._model.assembly import AssembledModel
from .._model.baselines import Baseline
from .approximations import Method
from .padding import Sizes, with_padding
from .posterior import Window, before, posterior


class OneStep(NamedTuple):
    """Moments given the past.

    Attributes:
        mean: Of E[y | signal].
        noise: The expectation of Cov[y | signal].
        ess: At each time point.
        exact: The Kalman filter's own output, if it took a forward pass.
    """

    predicted: Normal
    filtered: Normal
    signal: Normal
    mean: Normal
    noise: Float[Array, "#n p p"]
    diffuse_steps: Int[Array, ""]
    ess: Float[Array, " n"] | None
    exact: Filtered | None
    status: Int[Array, ""]

    def innovation(self, y: Float[Array, "n p"]) -> Normal:
        """y less its prediction, which is 0 where y is missing, and the covariance of that."""
        error = jnp.where(jnp.isnan(y), 0, y - self.mean.mean)
        return Normal(error, self.mean.cov + self.noise, self.mean.undetermined)


def forward_steps(
    assembled: AssembledModel, method: Method, start: Checkpoint | None = None
) -> OneStep:
    """The Kalman filter, on the factors of assumed density filtering unless it is Gaussian."""
    system, observations = assembled.system, assembled.observations
    run = method.approximation.filter(assembled, start)
    averages = method.approximation.averages
    if assembled.measured.transformed:
        run = run.plus_loglik(jnp.sum(assembled.log_jacobians))
    signal = run.signal._replace(undetermined=run.signal.undetermined | assembled.undefined_signal)
    mean, noise = signal, full_H(system)
    if not assembled.gaussian:
        mean = observations.through("mean", signal, averages)
        noise = diagonal_matrix(
            observations.through("conditional_variance", signal.diagonal, averages).mean
        )
    status, steps = first_failure(assembled.status, run.status), run.checkpoint.diffuse_steps
    return OneStep(run.predicted, run.filtered, signal, mean, noise, steps, None, run, status)


def predicted_signal(assembled: AssembledModel) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """The one-step signal of a Gaussian model and its status, without any state's covariance."""
    signal, status = one_step_signal(assembled.system, assembled.y)
    signal = signal._replace(undetermined=signal.undetermined | assembled.undefined_signal)
    return signal, first_failure(assembled.status, status)


def weighted_steps(extended: AssembledModel, method: Method, key: PRNGKeyArray | None) -> OneStep:
    """The filter of a non-Gaussian model, given with one missing row appended.

    While the past has no mode, nothing is determined. Only the whole sample must have one.
    """
    n, steps = len(extended.y) - 1, extended.system.steps

    def given_past(t: Array) -> tuple[PyTree, Normal, Array, Array]:
        window = Window(jnp.maximum(t - 1, 0), 2)
        found = posterior(before(extended, t), method, key, window)
        parts = found.state, found.signal, found.mean, found.variance
        now = jax.tree.map(lambda x: x[jnp.minimum(t, 1)], parts)
        return now, jax.tree.map(lambda x: x[0], found.state), found.ess, found.status

    (predicted, signal, mean, variance), filtered, ess, status = map_times(given_past, n + 1, steps)
    lost = status == Status.NO_MODE.value
    open_ = jnp.any(signal.undetermined & ~jnp.isnan(extended.y), axis=1)
    diffuse_steps = jnp.max(jnp.where(open_ & ~lost, jnp.arange(1, n + 2, dtype=jnp.int32), 0))

    def usable(moments: Normal, times: slice) -> Normal:
        flagged = moments._replace(undetermined=moments.undetermined | lost[:, None])
        return jax.tree.map(lambda x: x[times], flagged)

    return OneStep(
        predicted=usable(predicted, slice(None)),
        filtered=usable(filtered, slice(1, None)),
        signal=usable(signal, slice(n)),
        mean=usable(mean, slice(n)),
        noise=diagonal_matrix(variance[:n]),
        diffuse_steps=diffuse_steps,
        ess=jnp.where(lost, method.draws, ess)[:n],
        exact=None,
        status=first_failure(
            status[-1 if steps is None else steps - 1], jnp.max(jnp.where(lost, 0, status))
        ),
    )


def one_step(assembled: AssembledModel, method: Method, key: Key) -> OneStep:
    """The one-step-ahead moments of any model."""
    if method.is_recursive:
        return forward_steps(assembled, method)
    return weighted_steps(assembled.lengthened(1), method, key)


class Resumption(NamedTuple):
    """Where an earlier run of the filter ended, its status, and its Box-Cox baseline."""

    checkpoint: Checkpoint
    status: Int[Array, ""]
    baseline: Baseline | None = None

    def check_states(self, m: int, q: int) -> None:
        """Raise unless the earlier run had m states, q of them diffuse."""
        if self.checkpoint.state.A.shape != (m, q + 1):
            raise ValueError("start comes from a model with other states. Pass the same model.")

    def padded(self, sizes: Sizes) -> "Resumption":
        """Return the same for the model's size class."""
        self.check_states(sizes.m, sizes.q)
        return with_padding(self, sizes)


def resumed(
    assembled: AssembledModel, method: Method, start: Resumption
) -> tuple[AssembledModel, OneStep]:
    """Run the forward pass from where an earlier run ended, measured from that run's baseline.

    The model is returned too, since the moments are on its scale and not on that of `assembled`.
    """
    start.check_states(*assembled.system.selection.shape)
    checkpoint = start.checkpoint
    baseline = None
    if start.baseline is not None:
        # The power may have changed, and with it the shift that a baseline stands for.
        baseline = start.baseline.for_families(assembled.measured)
        A = checkpoint.state.A.at[:, -1].add(start.baseline.state_change_to(baseline))
        checkpoint = checkpoint._replace(state=checkpoint.state._replace(A=A))
    assembled = assembled.measured_from(baseline)
    steps = forward_steps(assembled, method, checkpoint)
    status = first_failure(start.status.astype(jnp.int32), steps.status)
    return assembled, steps._replace(status=status)
