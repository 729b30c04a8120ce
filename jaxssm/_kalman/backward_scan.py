"""The one scan behind the passes in `backward` (DK 4.4, 4.5 and 6.4).

It always carries r. Whatever else it carries or stores is optional, and is None unless a pass
asks for it, so that no pass traces the work of another.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import dot, matvec, outer, product
from .._jax.loops import at_time, scan_series, scan_time
from .forward import Gains, in_last_column
from .problem import Problem
from .steady import Settling, Steady, everywhere, may_settle, repeats, scan_settling, unchanged
from .transition import Transition

# An array in the passes that ask for it, and None in the others. Each pass knows which it has.
IfAsked: TypeAlias = Array | Any


class Sums(NamedTuple):
    """r, the weighted sum of some later innovations, and its covariance N given delta."""

    r: Float[Array, "*n m columns"]
    N: IfAsked


# Returns what to store at time t, given (r[t], N[t]), (T' r[t], T' N[t] T) and an extra input.
# r[t] and N[t] sum up the observations after time t.
KeepSums: TypeAlias = Callable[[Sums, Sums, PyTree], PyTree]


class PassOptions(NamedTuple):
    """What a pass computes besides r and u.

    Attributes:
        variances: Carry N, and store D.
        precise: Update N by the product L' N L instead of by rank-one terms.
        cross: Store C, and all of D instead of its diagonal.
        signals: Store Mr, and with `variances` MNM.
        keep: What to store of the sums.
        add: What to add up over time of (r[t], N[t]).
    """

    variances: bool
    precise: bool = False
    cross: bool = False
    signals: bool = False
    keep: KeepSums | None = None
    add: Callable[[Sums], Array] | None = None


class StepOutputs(NamedTuple):
    """What the scan stores for each time point.

    Attributes:
        u: The smoothing errors.
        D: Their variances, or their covariances within each time point.
        Mr: M' r, with r from the observations that follow.
        MNM: Its variance.
        C: The covariance of u[t] with r[t - 1].
        CP: That, times the predicted P.
        kept: What `PassOptions.keep` returned.
    """

    u: Array
    D: IfAsked = None
    Mr: IfAsked = None
    MNM: IfAsked = None
    C: IfAsked = None
    CP: IfAsked = None
    kept: PyTree = None


class BackwardCarry(NamedTuple):
    """The sums of the observations so far, and the total of what `PassOptions.add` has returned."""

    sums: Sums
    total: IfAsked


class _BackwardInputs(NamedTuple):
    """The inputs of a step, with T transposed. They have a time axis until the scan removes it."""

    z: Array
    M: Array
    w: Array
    weighted: Array
    T: Transition
    source: IfAsked
    filtered_P: IfAsked
    extra: PyTree


class _SeriesCarry(NamedTuple):
    """The carry from one series of a time point to the one before it."""

    r: Array
    N: IfAsked = None
    C: IfAsked = None
    P: IfAsked = None


class _SeriesInputs(NamedTuple):
    """The inputs of one observation. `unit` is true at its own series, and is needed for C."""

    z: Array
    M: Array
    w: Array
    weighted: Array
    unit: IfAsked = None


def scan_backward(
    problem: Problem,
    gains: Gains,
    weighted: Float[Array, "n p columns"],
    options: PassOptions,
    *,
    extras: PyTree = None,
    source: Float[Array, "n m columns"] | None = None,
    filtered_P: Float[Array, "n m m"] | None = None,
    after: Sums | None = None,
) -> tuple[BackwardCarry, StepOutputs]:
    """Run the recursions from the last time point to the first.

    Args:
        problem: The problem that was filtered.
        gains: The gains of the forward pass.
        weighted: The innovations over their variances, one column for each right-hand side.
        options: What to compute.
        extras: Inputs for `options.keep`, with a time axis.
        source: What to subtract from r on reaching each time point.
        filtered_P: Each filtered P, to store CP in time linear in p. H must be diagonal.
        after: The sums of any observations that follow the last.
    """
    system = problem.system
    n, _, columns = weighted.shape
    m = len(system.a1)
    zeros = Sums(
        r=jnp.zeros((m, columns), weighted.dtype),
        N=jnp.zeros((m, m), weighted.dtype) if options.variances else None,
    )
    start = BackwardCarry(sums=after or zeros, total=options.add(zeros) if options.add else None)
    T = Transition(system, transposed=True)
    inputs = _BackwardInputs(
        z=problem.rows,
        M=gains.M,
        w=gains.w,
        weighted=weighted,
        T=T,
        source=source,
        filtered_P=filtered_P,
        extra=extras,
    )
    step = functools.partial(_step, problem, options)

    # The steady step gives only r, N, u and the diagonal of D.
    needs_more = options.precise or options.cross or options.signals
    has_steady_step = options.variances and not needs_more and source is None and filtered_P is None
    if has_steady_step and may_settle(system, n):
        same = repeats(gains.M, reverse=True) & repeats(gains.w, reverse=True)
        same &= jnp.all(weighted[..., :-1] == 0, axis=(1, 2))
        steady = functools.partial(_steady, problem, options, T)
        settling = Settling(same=same, is_calm=_is_calm, memory=None, steady=steady)
        return scan_settling(step, start, inputs, settling, reverse=True)

    end, stored = scan_time(step, start, inputs, n, system.steps, reverse=True)
    if options.cross:
        # Each observation has stored its covariances with the later ones only.
        stored = stored._replace(D=stored.D + jnp.triu(stored.D, 1).mT)
    return end, stored


def _step(
    problem: Problem, options: PassOptions, carry: BackwardCarry, now: _BackwardInputs
) -> tuple[BackwardCarry, StepOutputs]:
    """Move r and N back through T, and take in the observations of one time point."""
    later = carry.sums
    m = len(later.r)
    r = now.T.left(later.r)
    if now.source is not None:
        r -= now.source
    moved = Sums(r=r, N=now.T.right(now.T.left(later.N)) if options.variances else None)

    start = _SeriesCarry(
        r=problem.joined(moved.r),
        N=problem.joined(moved.N, square=True) if options.variances else None,
        C=jnp.zeros(now.z.shape, now.weighted.dtype) if options.cross else None,
        P=now.filtered_P,
    )
    unit = np.eye(len(now.z), dtype=bool) if options.cross else None
    series = _SeriesInputs(z=now.z, M=now.M, w=now.w, weighted=now.weighted, unit=unit)
    end, stored = scan_series(functools.partial(_take_in, options), start, series, reverse=True)

    # The noises of a full H leave the state again.
    sums = Sums(r=end.r[:m], N=end.N[:m, :m] if options.variances else None)
    stored = stored._replace(
        C=end.C[:, :m] if options.cross else None,
        kept=options.keep(later, moved, now.extra) if options.keep else None,
    )
    total = carry.total + options.add(later) if options.add else None
    return BackwardCarry(sums=sums, total=total), stored


def _take_in(
    options: PassOptions, carry: _SeriesCarry, observation: _SeriesInputs
) -> tuple[_SeriesCarry, StepOutputs]:
    """Take one observation into r, and into N, C and P if they are carried (DK 6.4)."""
    r, N, C, P = carry
    z, M, w, weighted, unit = observation
    Mr = dot(M, r)
    u = weighted - w * Mr
    D = MNM = CP = None
    if N is not None:
        if options.signals:
            MNM = jnp.sum(M * matvec(N, M))
        K = M * w
        NK = matvec(N, K)
        D = w + jnp.sum(K * NK)
        # This is the covariance of u with the updated r, and so this observation's row of C.
        c = D * z - NK
        if options.precise:
            L = np.eye(len(z), dtype=z.dtype) - outer(K, z)
            N = product(L.T, product(N, L)) + outer(w * z, z)
        else:
            N += outer(c, z) - outer(z, dot(K, N))
        if C is not None:
            D = jnp.where(unit, D, -matvec(C, K))
            C = jnp.where(unit[:, None], c[None], C + outer(D, z))
        if P is not None:
            P += outer(K, M)
            CP = dot(c, P)
    stored = StepOutputs(u=u, D=D, Mr=Mr if options.signals else None, MNM=MNM, CP=CP)
    return _SeriesCarry(r=r + outer(z, u), N=N, C=C, P=P), stored


def _is_calm(
    before: BackwardCarry, after: BackwardCarry, _last_output: StepOutputs, _memory: None
) -> tuple[Bool[Array, ""], None]:
    """Return whether N is unchanged and r is 0 in the columns of delta, and no memory."""
    return unchanged(before.sums.N, after.sums.N) & everywhere(after.sums.r[:, :-1] == 0), None


def _steady(
    problem: Problem,
    options: PassOptions,
    transposed: Transition,
    settled: BackwardCarry,
    last: StepOutputs,
) -> Steady:
    """Return the settled recursion, which carries only the last column of r, and the total."""
    N = settled.sums.N
    m, columns = settled.sums.r.shape
    T = at_time(transposed, jnp.int32(0))
    moved_N = T.right(T.left(N))

    def widened(r: Array, N: Array) -> Sums:
        return Sums(r=in_last_column(r[:, 0], columns), N=N)

    def step(
        carry: tuple[Array, IfAsked], now: _BackwardInputs
    ) -> tuple[tuple[Array, IfAsked], StepOutputs]:
        later_r, total = carry
        moved_r = now.T.left(later_r)
        start = _SeriesCarry(r=problem.joined(moved_r))
        series = _SeriesInputs(z=now.z, M=now.M, w=now.w, weighted=now.weighted[:, -1:])
        end, stored = scan_series(functools.partial(_take_in, options), start, series, reverse=True)
        kept = None
        if options.keep:
            kept = options.keep(widened(later_r, N), widened(moved_r, moved_N), now.extra)
        u = in_last_column(stored.u[:, 0], columns)
        if options.add:
            total += options.add(Sums(r=later_r, N=N))
        return (end.r[:m], total), StepOutputs(u=u, D=last.D, kept=kept)

    def restore(carry: tuple[Array, IfAsked]) -> BackwardCarry:
        r, total = carry
        return BackwardCarry(sums=widened(r, N), total=total)

    return Steady(carry=(settled.sums.r[:, -1:], settled.total), step=step, restore=restore)
