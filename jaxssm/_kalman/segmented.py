"""Smoothed means and variances, without storing a covariance for every time point.

The filter keeps its state only at the start of each of about sqrt(n) segments. The backward pass
filters one segment again when it gets there, and reduces each time point's moments at once.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.gaussians import DiagonalNormal, determined_diagonal
from .._base.linalg import diagonal, gram, matmul, matvec, symmetric
from .._base.system import System
from .._jax.control import cond, scan
from .._jax.trees import Tensor, extend_rows
from .backward import variance_pass
from .backward_scan import KeepSums, Sums
from .diffuse import estimate, is_undetermined, weighted_innovations
from .forward import FilterCarry, Gains, State, forward, initial_carry, keep_all
from .likelihood import filter_status
from .problem import Problem, prepare
from .smoother import average_variances_over_delta, cancels, null_mixture

# The fields of a prepared system that may vary in time.
_OVER_TIME = "Z", "T", "R", "Q", "W", "H", "c"


class SmoothedVariances(NamedTuple):
    """The posterior given all the data, without covariances between the states.

    Attributes:
        drift: How the state moves along the directions that the data do not determine.
        parts: For each series, the covariance of the parts of its signal.
    """

    problem: Problem
    drift: Float[Array, "n m"]
    state: DiagonalNormal
    parts: Float[Array, "n p parts parts"]
    state_noise: DiagonalNormal
    observation_noise: DiagonalNormal
    status: Int[Array, ""]

    def signal(self, Z: Array, d: Array, undefined_signal: Array) -> DiagonalNormal:
        """Return the posterior of d + Z alpha, the sum of d and all the parts.

        Z must equal the system's in the states of the parts, and be 0 in the others.
        """
        mean = matmul(Z, self.state.mean[..., None])[..., 0]
        drift = matmul(Z, self.drift[..., None])
        return DiagonalNormal(
            mean=mean + d,
            variance=jnp.sum(self.parts, axis=(2, 3)),
            undetermined=is_undetermined(drift, jnp.sqrt(self.problem.spread)) | undefined_signal,
        )


class _Segments:
    """A division of n time points into segments of equal length. The last is filled with gaps."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.length = math.isqrt(n - 1) + 1
        self.count = math.ceil(n / self.length)

    def cut(self, x: Array, fill: float | None = None) -> Array:
        """Split the time axis in two, after continuing x by `fill` or else by its last row."""
        whole = extend_rows(x, self.count * self.length, fill)
        return whole.reshape(self.count, self.length, *x.shape[1:])

    def join(self, x: Array) -> Array:
        """Undo `cut`."""
        return x.reshape(self.count * self.length, *x.shape[2:])[: self.n]

    def cut_problem(self, problem: Problem) -> dict[str, Array]:
        """Cut the arrays of a problem and its system that vary in time, and return them by name."""
        arrays = {name: getattr(problem.system, name) for name in _OVER_TIME}
        arrays |= {"noisy": problem.noisy, "fresh": problem.fresh}
        varying = {name: self.cut(x) for name, x in arrays.items() if len(x) > 1}
        data = {name: self.cut(getattr(problem, name), fill=0) for name in ("y", "seen", "size")}
        return varying | data


def _segment_problem(problem: Problem, arrays: dict[str, Any]) -> Problem:
    """Return the problem of one segment, given its share of the arrays from `cut_problem`."""
    matrices = {name: x for name, x in arrays.items() if name in _OVER_TIME}
    others = {name: x for name, x in arrays.items() if name not in _OVER_TIME}
    return problem._replace(system=problem.system._replace(**matrices), **others)


class _Segment(NamedTuple):
    """What the backward pass needs of one segment, or of all along a leading axis."""

    arrays: dict[str, Array]
    start: FilterCarry
    gains: Gains
    weighted: Array


class _ReductionInputs(NamedTuple):
    """What `_reduce` needs of a time point: the filtered state, Z, the diagonal of Q, and Q R'."""

    state: State
    Z: Array
    Q_diagonal: Array
    QR: Array


class _MeanVariance(NamedTuple):
    """A `DiagonalNormal` without its flags, which the loops need not store."""

    mean: Array
    variance: Array


class _Reduced(NamedTuple):
    """What is stored of a time point. `cancelled` says whether its variances have lost digits."""

    state: _MeanVariance
    drift: Array
    parts: Array
    eta: _MeanVariance
    cancelled: Array


def smooth_variances(
    system: System, y: Float[Array, "n p"], groups: Bool[Tensor, "parts m"]
) -> SmoothedVariances:
    """Filter and smooth `y` in segments. `groups` marks the states of each part of the signal."""
    problem = prepare(system, y)
    segments = _Segments(len(y))
    arrays = segments.cut_problem(problem)

    def filter_segment(
        start: FilterCarry, arrays: dict[str, Array]
    ) -> tuple[FilterCarry, tuple[FilterCarry, Gains]]:
        filtered = forward(_segment_problem(problem, arrays), start=start)
        return FilterCarry(state=filtered.last, peaks=filtered.peaks), (start, filtered.gains)

    first = initial_carry(problem)
    _, (starts, cut_gains) = scan(filter_segment, first, arrays)
    gains = jax.tree.map(segments.join, cut_gains)
    delta = estimate(problem, gains)
    weighted = segments.cut(weighted_innovations(gains, delta), fill=0)
    inputs = _Segment(arrays=arrays, start=starts, gains=cut_gains, weighted=weighted)
    keep = functools.partial(_reduce, problem, groups, delta.basis, null_mixture(problem, delta))

    def run(precise: bool) -> tuple[_Reduced, _MeanVariance]:
        step = functools.partial(_smooth_segment, problem, keep, precise)
        zeros = Sums(r=jnp.zeros_like(first.state.A), N=jnp.zeros_like(first.state.P))
        _, outputs = scan(step, zeros, inputs, reverse=True)
        return jax.tree.map(segments.join, outputs)

    rough, rough_noise = run(precise=False)
    reduced, noise = cond(
        rough.cancelled.any(), lambda: run(precise=True), lambda: (rough, rough_noise)
    )
    state = DiagonalNormal(
        mean=reduced.state.mean,
        variance=reduced.state.variance,
        undetermined=is_undetermined(reduced.drift[..., None], problem.state_units),
    )
    return SmoothedVariances(
        problem=problem,
        drift=reduced.drift,
        state=state,
        parts=reduced.parts,
        state_noise=determined_diagonal(reduced.eta.mean, reduced.eta.variance),
        observation_noise=determined_diagonal(noise.mean, noise.variance),
        status=filter_status(problem, gains, delta.basis),
    )


def _smooth_segment(
    whole: Problem, keep: KeepSums, precise: bool, after: Sums, segment: _Segment
) -> tuple[Sums, tuple[_Reduced, _MeanVariance]]:
    """Filter one segment again and smooth it, given the sums of the observations `after` it.

    Returns:
        The sums that include this segment, what `keep` stored, and the observation noise.
    """
    problem = _segment_problem(whole, segment.arrays)
    system = problem.system
    extras = _ReductionInputs(
        state=forward(problem, keep_all, start=segment.start).kept,
        Z=system.Z,
        Q_diagonal=diagonal(system.Q),
        QR=matmul(system.Q, system.R[:, system.structure.span].mT),
    )
    back = variance_pass(
        problem,
        segment.gains,
        segment.weighted,
        keep,
        extras,
        cross=system.correlated,
        precise=precise,
        after=after,
    )
    H = system.H
    if system.correlated:
        noise = _disturbance(H, diagonal(H), back.u, back.D)
    else:
        noise = _mean_and_variance(H[..., None] * back.u, H - H**2 * back.D)
    return back.first, (back.kept, noise)


def _reduce(
    problem: Problem,
    groups: Bool[Tensor, "parts m"],
    basis: Float[Array, "columns columns"],
    mixture: Float[Array, " columns"],
    later: Sums,
    moved: Sums,
    now: _ReductionInputs,
) -> _Reduced:
    """Return the smoothed moments of one time point, without forming the state's covariance."""
    A, P = now.state
    columns = matmul(A, basis) + matmul(P, moved.r)
    PN = matmul(P, moved.N)
    state = _mean_and_variance(columns, diagonal(P) - jnp.sum(PN * P.T, axis=1))

    # G has the loadings of each part of each series' signal.
    G = jnp.where(groups[None], now.Z[:, None], 0)
    GP = matmul(G, P[None])
    GPN = matmul(G, PN[None])
    from_delta = matmul(G, columns[:, :-1][None])
    parts = symmetric(matmul(GP, G.mT) - matmul(GPN, GP.mT) + gram(from_delta))

    span = problem.system.structure.span
    eta = _disturbance(now.QR, now.Q_diagonal, later.r[span], later.N[span, span])
    return _Reduced(
        state=state,
        drift=matvec(A, mixture),
        parts=parts,
        eta=eta,
        cancelled=cancels(problem, now.state, state.variance),
    )


def _disturbance(loadings: Array, prior: Array, errors: Array, cov: Array) -> _MeanVariance:
    """Return a disturbance's posterior, from its loadings on the smoothing errors (DK 4.5)."""
    columns = matmul(loadings, errors)
    explained = jnp.sum(matmul(loadings, cov) * loadings, axis=-1)
    return _mean_and_variance(columns, prior - explained)


def _mean_and_variance(columns: Array, variance: Array) -> _MeanVariance:
    """Return a mean and variance, from the loadings @ basis and the variance given delta."""
    moments = average_variances_over_delta(columns, variance)
    return _MeanVariance(mean=moments.mean, variance=moments.variance)
