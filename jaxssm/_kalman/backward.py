"""The backward pass (DK 4.4, 4.5 and 6.4), which is also the adjoint of the filter."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.linalg import dot, matvec, outer, product
from .._jax.loops import at_time, scan_series, scan_time
from .forward import Gains, in_last_column
from .problem import Problem
from .steady import Settling, Steady, everywhere, may_settle, repeats, scan_settling, unchanged
from .transition import Transition


class Sums(NamedTuple):
    """r, the weighted sum of some later innovations, and its covariance N if that is carried."""

    r: Float[Array, "*n m columns"]
    N: Any


class Backward(NamedTuple):
    """The smoothing recursions' results. Whatever was not asked for is None.

    Attributes:
        u: The smoothing errors.
        D: Their variances, or their covariances within each time point.
        Mr: M' r, with r from the observations that follow.
        MNM: Its variance.
        C: The covariance of u[t] with r[t - 1].
        CP: That, times the predicted P.
        kept: What `keep` gave at each time.
        total: The sum over time of what `add` gave.
        first: The sums of all the observations.
    """

    u: Float[Array, "n p columns"]
    D: Any
    Mr: Any
    MNM: Any
    C: Any
    CP: Any
    kept: PyTree
    total: Any
    first: Sums


def keep_sums(later: Sums, *_: PyTree) -> Sums:
    """Keep r[t] and N[t], which sum up the observations after time t."""
    return later


def _unobserve(
    carry: tuple[PyTree, ...], inputs: tuple[Array, ...], precise: bool, signals: bool
) -> tuple[PyTree, PyTree]:
    """Take one observation into r, and into N, C and P if they are carried."""
    r, N, C, P = carry
    z, M, w, weighted, own = inputs
    Mr = dot(M, r)
    u = weighted - w * Mr
    D = CP = MNM = None
    if N is not None:
        MNM = jnp.sum(M * matvec(N, M)) if signals else None
        K = M * w
        NK = matvec(N, K)
        D = w + jnp.sum(K * NK)
        own_row = D * z - NK
        if precise:
            L = np.eye(len(z), dtype=z.dtype) - outer(K, z)
            N = product(L.T, product(N, L)) + outer(w * z, z)
        else:
            N += outer(own_row, z) - outer(z, dot(K, N))
        if C is not None:
            D = jnp.where(own, D, -matvec(C, K))
            C = jnp.where(own[:, None], own_row[None], C + outer(D, z))
        if P is not None:
            P += outer(K, M)
            CP = dot(own_row, P)
    return (r + outer(z, u), N, C, P), (u, D, Mr, MNM, CP)


def backward(
    problem: Problem,
    gains: Gains,
    weighted: Float[Array, "n p columns"],
    keep: Callable[[Sums, Sums, PyTree], PyTree] | None = None,
    extras: PyTree = None,
    *,
    add: Callable[[Sums], Array] | None = None,
    variances: bool = True,
    precise: bool = False,
    cross: bool = False,
    signals: bool = False,
    source: Float[Array, "n m columns"] | None = None,
    filtered: Float[Array, "n m m"] | None = None,
    after: Sums | None = None,
) -> Backward:
    """Run the backward pass on `weighted`, the innovations over their variances.

    Args:
        problem: The problem that was filtered.
        gains: From the forward pass.
        weighted: One column for each right-hand side.
        keep: What to store of (r[t], N[t]), (T' r[t], T' N[t] T) and `extras[t]`.
        extras: Inputs for `keep`.
        add: What to add up of (r[t], N[t]).
        variances: Carry N, and give D.
        precise: Form each L = I - K z' explicitly, at O(m^3) an observation. Rank-one updates
            leave errors in N that P N P magnifies where P is very large, as after a long gap.
        cross: Give C, and all of D instead of its diagonal.
        signals: Give Mr, and with `variances` MNM.
        source: Subtracted from r on reaching each time point.
        filtered: Each filtered P, to give CP in time linear in p. H must be diagonal.
        after: The sums of any observations that follow the last.
    """
    system, (n, p, columns) = problem.system, weighted.shape
    m, dtype = system.a1.shape[0], weighted.dtype
    unobserve = functools.partial(_unobserve, precise=precise, signals=signals)

    def step(carry: tuple[Sums, PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
        later, total = carry
        z, M, w, weighted, T, source, P, extra = inputs
        r = T.left(later.r) if source is None else T.left(later.r) - source
        moved = Sums(r, T.right(T.left(later.N)) if variances else None)
        row = z, M, w, weighted, np.eye(p, dtype=bool) if cross else None
        N = problem.joined(moved.N, square=True) if variances else None
        before = problem.joined(r), N, jnp.zeros(z.shape, dtype) if cross else None, P
        (r, N, C, _), (u, D, Mr, MNM, CP) = scan_series(unobserve, before, row, reverse=True)
        r, N, C = r[:m], None if N is None else N[:m, :m], None if C is None else C[:, :m]
        kept = keep(later, moved, extra) if keep else None
        outputs = u, D, Mr if signals else None, MNM, C, CP, kept
        return (Sums(r, N), total + add(later) if add else None), outputs

    def steady(carry: tuple[Sums, PyTree], last: PyTree) -> Steady:
        """Only the last column of r moves, and the others are 0."""
        ((r, N), total), D, T = carry, last[1], at_time(transposed, jnp.int32(0))
        moved_N = T.right(T.left(N))

        def whole(r: Array, N: Array) -> Sums:
            return Sums(in_last_column(r[:, 0], columns), N)

        def step(carry: tuple[Array, PyTree], inputs: PyTree) -> tuple[PyTree, PyTree]:
            (later, total), (z, M, w, weighted, T, _, _, extra) = carry, inputs
            before = problem.joined(moved := T.left(later)), None, None, None
            row = z, M, w, weighted[:, -1:], None
            (r, *_), (u, *_) = scan_series(unobserve, before, row, reverse=True)
            kept = keep(whole(later, N), whole(moved, moved_N), extra) if keep else None
            outputs = in_last_column(u[:, 0], columns), D, None, None, None, None, kept
            return (r[:m], total + add(Sums(later, N)) if add else None), outputs

        return Steady((r[:, -1:], total), step, lambda less: (whole(less[0], N), less[1]))

    nothing = Sums(jnp.zeros((m, columns), dtype), jnp.zeros((m, m), dtype) if variances else None)
    start = after or nothing, add(nothing) if add else None
    transposed = Transition(system, transposed=True)
    inputs = problem.rows, gains.M, gains.w, weighted, transposed, source, filtered, extras
    plain = variances and not (precise or cross or signals) and source is filtered is None
    if plain and may_settle(system, n):
        same = repeats(gains.M, True) & repeats(gains.w, True)
        same &= jnp.all(weighted[..., :-1] == 0, axis=(1, 2))
        settling = Settling(same, None, _judge, steady)
        (first, total), outputs = scan_settling(step, start, inputs, settling, reverse=True)
    else:
        (first, total), outputs = scan_time(step, start, inputs, n, system.steps, reverse=True)
    u, D, *rest = outputs
    return Backward._make((u, D + jnp.triu(D, 1).mT if cross else D, *rest, total, first))


def _judge(old: PyTree, new: PyTree, *_: PyTree) -> tuple[Array, None]:
    return unchanged(old[0].N, new[0].N) & everywhere(new[0].r[:, :-1] == 0), None
