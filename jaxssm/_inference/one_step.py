"""Compute the moments of any model at each time point, given the data before it.

With Laplace's method or with draws, a model is smoothed once for each length of its past, which
costs O(n^2). Every other method takes one forward pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.gaussians import DiagonalNormal, Normal
from .._base.linalg import diagonal_matrix
from .._base.status import Status, first_failure
from .._jax.loops import map_times
from .._jax.trees import Key, Tree
from .._kalman.filtering import Checkpoint, Filtered
from .._kalman.predicted_signal import one_step_signal
from .._kalman.smoother import full_H
from .._model.assembly import AssembledModel
from .._model.baselines import Baseline
from .approximations import Method
from .padding import Sizes, with_padding
from .posterior import Window, only_before, posterior


class OneStep(NamedTuple):
    """The moments at each time point, given the data before it.

    Attributes:
        predicted: The moments of the state, also for the time point after the last.
        filtered: Those of the state given the data of its own time point too.
        signal: Those of the signal.
        mean: Those of E[y | signal].
        noise: The expectation of Cov[y | signal].
        diffuse_steps: The number of time points until the diffuse states are determined.
        ess: The effective sample size at each time point, or None after a forward pass.
        forward_pass: The Kalman filter's own output, or None if there was no forward pass.
        status: How the computation ended.
    """

    predicted: Normal
    filtered: Normal
    signal: Normal
    mean: Normal
    noise: Float[Array, "#n p p"]
    diffuse_steps: Int[Array, ""]
    ess: Float[Array, " n"] | None
    forward_pass: Filtered | None
    status: Int[Array, ""]

    def innovation(self, y: Float[Array, "n p"]) -> Normal:
        """Return y less its prediction, with its covariance. It is 0 where y is missing."""
        return Normal(
            mean=jnp.where(jnp.isnan(y), 0, y - self.mean.mean),
            cov=self.mean.cov + self.noise,
            undetermined=self.mean.undetermined,
        )


def one_step(assembled: AssembledModel, method: Method, key: Key) -> OneStep:
    """Return the one-step-ahead moments of any model, by a forward pass if the method has one."""
    if method.is_recursive:
        return forward_steps(assembled, method)
    return _smooth_each_past(assembled.lengthened(1), method, key)


def forward_steps(
    assembled: AssembledModel, method: Method, start: Checkpoint | None = None
) -> OneStep:
    """Run the Kalman filter, from the beginning or from a checkpoint.

    A non-Gaussian model is filtered on the factors of assumed density filtering.
    """
    run = method.approximation.filter(assembled, start)
    if assembled.data_families.transformed:
        run = run.plus_loglik(jnp.sum(assembled.log_jacobians))
    signal = run.signal._replace(undetermined=run.signal.undetermined | assembled.undefined_signal)

    if assembled.gaussian:
        mean = signal
        noise = full_H(assembled.system)
    else:
        observations = assembled.observations
        averages = method.approximation.averages
        mean = observations.through("mean", signal, averages)
        variance = observations.through("conditional_variance", signal.diagonal, averages)
        noise = diagonal_matrix(variance.mean)

    return OneStep(
        predicted=run.predicted,
        filtered=run.filtered,
        signal=signal,
        mean=mean,
        noise=noise,
        diffuse_steps=run.checkpoint.diffuse_steps,
        ess=None,
        forward_pass=run,
        status=first_failure(assembled.status, run.status),
    )


def predicted_signal(assembled: AssembledModel) -> tuple[DiagonalNormal, Int[Array, ""]]:
    """Return a Gaussian model's one-step signal and its status, without storing any state."""
    signal, status = one_step_signal(assembled.system, assembled.y)
    signal = signal._replace(undetermined=signal.undetermined | assembled.undefined_signal)
    return signal, first_failure(assembled.status, status)


class _GivenPast(NamedTuple):
    """The moments given the data before a time point. All but `previous_state` are at that point.

    The fields that a `Posterior` has too mean the same as there.
    """

    state: Normal
    previous_state: Normal
    signal: Normal
    mean: Normal
    variance: Float[Array, "*n p"]
    ess: Float[Array, "*n"]
    status: Int[Array, "*n"]


def _smooth_each_past(
    extended: AssembledModel, method: Method, key: PRNGKeyArray | None
) -> OneStep:
    """Filter a model that has one missing row appended, by smoothing each of its pasts.

    While the past has no mode, nothing is determined. Only the whole sample must have one.
    """
    n = len(extended.y) - 1
    steps = extended.system.steps

    def given_past(t: Array) -> _GivenPast:
        # The window holds t - 1 and t, except that at t = 0 it starts with t.
        window = Window(start=jnp.maximum(t - 1, 0), size=2)
        moments = posterior(only_before(extended, t), method, key, window)
        now = jnp.minimum(t, 1)
        return _GivenPast(
            state=_take_rows(moments.state, now),
            previous_state=_take_rows(moments.state, 0),
            signal=_take_rows(moments.signal, now),
            mean=_take_rows(moments.mean, now),
            variance=moments.variance[now],
            ess=moments.ess,
            status=moments.status,
        )

    pasts = map_times(given_past, n + 1, steps)
    no_mode = pasts.status == Status.NO_MODE.value

    def flag_without_mode(moments: Normal) -> Normal:
        return moments._replace(undetermined=moments.undetermined | no_mode[:, None])

    is_diffuse = jnp.any(pasts.signal.undetermined & ~jnp.isnan(extended.y), axis=1) & ~no_mode
    steps_so_far = jnp.arange(1, n + 2, dtype=jnp.int32)
    whole_sample_status = pasts.status[-1 if steps is None else steps - 1]
    other_failure = jnp.max(jnp.where(no_mode, 0, pasts.status))
    return OneStep(
        predicted=flag_without_mode(pasts.state),
        filtered=_take_rows(flag_without_mode(pasts.previous_state), slice(1, None)),
        signal=_take_rows(flag_without_mode(pasts.signal), slice(n)),
        mean=_take_rows(flag_without_mode(pasts.mean), slice(n)),
        noise=diagonal_matrix(pasts.variance[:n]),
        diffuse_steps=jnp.max(jnp.where(is_diffuse, steps_so_far, 0)),
        ess=jnp.where(no_mode, method.draws, pasts.ess)[:n],
        forward_pass=None,
        status=first_failure(whole_sample_status, other_failure),
    )


def _take_rows(tree: Tree, rows: Array | int | slice) -> Tree:
    """Index the first axis of every array."""
    return jax.tree.map(lambda x: x[rows], tree)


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
        """Return the checkpoint with its states padded to the model's size class."""
        self.check_states(sizes.m, sizes.q)
        return with_padding(self, sizes)


def resumed(
    assembled: AssembledModel, method: Method, start: Resumption
) -> tuple[AssembledModel, OneStep]:
    """Run the forward pass from where an earlier run ended, measured from that run's baseline.

    The model is returned too, since the moments are on its scale and not on that of `assembled`.
    """
    m, q = assembled.system.selection.shape
    start.check_states(m, q)
    checkpoint = start.checkpoint
    baseline = None
    if start.baseline is not None:
        # The power may have changed, and with it the shift that a baseline stands for.
        baseline = start.baseline.for_families(assembled.data_families)
        A = checkpoint.state.A.at[:, -1].add(start.baseline.state_change_to(baseline))
        checkpoint = checkpoint._replace(state=checkpoint.state._replace(A=A))
    assembled = assembled.measured_from(baseline)
    steps = forward_steps(assembled, method, checkpoint)
    status = first_failure(start.status.astype(jnp.int32), steps.status)
    return assembled, steps._replace(status=status)
