"""Smoothed means and variances, without storing a covariance for every time point.

The filter keeps its state only at the start of each of about sqrt(n) segments. The backward pass
filters one segment again when it gets there, and reduces each time point's moments at once.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.gaussians import DiagonalNormal, certain
from .._base.linalg import diagonal, gram, matmul, matvec, symmetric
from .._base.system import System
from .._jax.control import cond, scan
from .._jax.trees import Tensor, extended
from .backward import Sums, backward
from .diffuse import drifts, estimate, weighted_innovations
from .forward import State, forward, initial_state, keep_all
from .likelihood import pass_status
from .problem import Problem, prepare
from .smoother import cancels, each_alone, null_mixture

_OVER_TIME = "ZTRQWHc"


class SmoothedVariances(NamedTuple):
    """The posterior given all the data.

    Attributes:
        parts: For each series, the covariance of the parts of its signal.
        drift: As in `Smoothed`.
    """

    problem: Problem
    drift: Float[Array, "n m"]
    state: DiagonalNormal
    parts: Float[Array, "n p parts parts"]
    state_noise: DiagonalNormal
    observation_noise: DiagonalNormal
    status: Int[Array, ""]

    def signal(self, Z: Array, d: Array, undefined_signal: Array) -> DiagonalNormal:
        """d + Z alpha, where Z is the system's in the states of the groups, and 0 elsewhere."""
        mean, drift = (matmul(Z, x[..., None]) for x in (self.state.mean, self.drift))
        open_ = drifts(drift, jnp.sqrt(self.problem.spread)) | undefined_signal
        return DiagonalNormal(mean[..., 0] + d, jnp.sum(self.parts, axis=(2, 3)), open_)


class _Segments:
    """Cuts arrays over time into segments of one length. The last is filled up with gaps."""

    def __init__(self, n: int) -> None:
        self.n, self.length = n, math.isqrt(n - 1) + 1
        self.count = -(-n // self.length)

    def cut(self, x: Array, fill: float | None = None) -> Array:
        whole = extended(x, self.count * self.length, fill)
        return whole.reshape(self.count, self.length, *x.shape[1:])

    def join(self, x: Array) -> Array:
        return x.reshape(self.count * self.length, *x.shape[2:])[: self.n]

    def of(self, problem: Problem) -> dict[str, Array]:
        """The arrays of a problem that vary in time."""
        arrays = {name: getattr(problem.system, name) for name in _OVER_TIME}
        arrays |= {"noisy": problem.noisy, "fresh": problem.fresh}
        varying = {name: self.cut(x) for name, x in arrays.items() if len(x) > 1}
        return varying | {
            name: self.cut(getattr(problem, name), 0) for name in ("y", "seen", "size")
        }


def _within(problem: Problem, arrays: PyTree) -> Problem:
    """The problem of one segment."""
    own = {name: x for name, x in arrays.items() if name in Problem._fields}
    matrices = {name: x for name, x in arrays.items() if name not in own}
    return problem._replace(system=problem.system._replace(**matrices), **own)


def _noise(loadings: Array, prior: Array, errors: Array, cov: Array) -> tuple[Array, Array]:
    """The mean and variances of a disturbance, from how it loads on smoothing errors (DK 4.5)."""
    columns, explained = matmul(loadings, errors), jnp.sum(matmul(loadings, cov) * loadings, -1)
    return each_alone(columns, prior - explained)[:2]


def smooth_variances(
    system: System, y: Float[Array, "n p"], groups: Bool[Tensor, "parts m"]
) -> SmoothedVariances:
    """Filter and smooth. `groups` marks the states of each part of the signal."""
    problem, segments = prepare(system, y), _Segments(len(y))
    arrays, span = segments.of(problem), system.structure.span

    def filtered(start: PyTree, arrays: PyTree) -> tuple[PyTree, PyTree]:
        passed = forward(_within(problem, arrays), start=start)
        return (passed.last, passed.peaks), (start, passed.gains)

    starts, gains = scan(filtered, initial_state(problem), arrays)[1]
    whole = jax.tree.map(segments.join, gains)
    delta = estimate(problem, whole)
    weighted, mixture = (
        segments.cut(weighted_innovations(whole, delta), 0),
        null_mixture(problem, delta),
    )

    def moments(later: Sums, moved: Sums, now: tuple[State, Array, Array, Array]) -> PyTree:
        (A, P), Z, Q, QR = now
        columns, PN = matmul(A, delta.basis) + matmul(P, moved.r), matmul(P, moved.N)
        state = each_alone(columns, diagonal(P) - jnp.sum(PN * P.T, axis=1))
        G = jnp.where(groups[None], Z[:, None], 0)
        GP, GPN, spread = (matmul(G, x[None]) for x in (P, PN, columns[:, :-1]))
        parts = symmetric(matmul(GP, G.mT) - matmul(GPN, GP.mT) + gram(spread))
        noise = _noise(QR, Q, later.r[span], later.N[span, span])
        return state[:2], matvec(A, mixture), parts, noise, cancels(problem, now[0], state.variance)

    def run(precise: bool) -> PyTree:
        def segment(after: Sums, inputs: PyTree) -> tuple[Sums, PyTree]:
            own, (start, gains, weighted) = _within(problem, inputs[0]), inputs[1:]
            (Z, _, R, Q, _, H, *_), cross = own.system, own.system.correlated
            states = forward(own, keep_all, start=start).kept
            extras = states, Z, diagonal(Q), matmul(Q, R[:, span].mT)
            back = backward(
                own, gains, weighted, moments, extras, cross=cross, precise=precise, after=after
            )
            if cross:
                return back.first, (back.kept, _noise(H, diagonal(H), back.u, back.D))
            return back.first, (back.kept, each_alone(H[..., None] * back.u, H - H**2 * back.D)[:2])

        A, P = initial_state(problem)[0]
        nothing, inputs = (
            Sums(jnp.zeros_like(A), jnp.zeros_like(P)),
            (arrays, starts, gains, weighted),
        )
        return jax.tree.map(segments.join, scan(segment, nothing, inputs, reverse=True)[1])

    found = run(False)
    (state, drift, parts, eta, _), epsilon = cond(
        found[0][-1].any(), lambda: run(True), lambda: found
    )
    return SmoothedVariances(
        problem,
        drift,
        DiagonalNormal._make((*state, drifts(drift[..., None], problem.state_units))),
        parts,
        certain(*eta),
        certain(*epsilon),
        pass_status(problem, whole, delta.basis),
    )
