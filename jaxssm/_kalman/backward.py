"""The backward passes of the smoother, which are also the adjoint of the filter.

Each takes the problem that was filtered, its gains, and the `weighted` innovations: those over
their variances, with one column for each right-hand side. Each gives the smoothing errors u, and
computes only what else its callers need. All variances are given delta.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.linalg import diagonal, product
from .._base.system import System
from .backward_scan import IfAsked, KeepSums, PassOptions, Sums, scan_backward
from .forward import Forward, Gains
from .problem import Problem


class MeanPass(NamedTuple):
    """The result of `mean_pass`.

    Attributes:
        kept: What `keep` returned at each time point.
        first_r: r for all the observations.
    """

    u: Float[Array, "n p columns"]
    kept: PyTree
    first_r: Float[Array, "m columns"]


def mean_pass(
    problem: Problem,
    gains: Gains,
    weighted: Float[Array, "n p columns"],
    keep: KeepSums,
    *,
    source: Float[Array, "n m columns"] | None = None,
) -> MeanPass:
    """Run the recursion for r alone, which is all that smoothed means need.

    `keep` gets sums whose N is None. `source[t]` is subtracted from r on reaching time t.
    """
    options = PassOptions(variances=False, keep=keep)
    end, stored = scan_backward(problem, gains, weighted, options, source=source)
    return MeanPass(u=stored.u, kept=stored.kept, first_r=end.sums.r)


class VariancePass(NamedTuple):
    """The result of `variance_pass`.

    Attributes:
        D: The variances of u, or with `cross` its covariances within each time point.
        kept: What `keep` returned at each time point.
        first: r and N for all the observations.
    """

    u: Float[Array, "n p columns"]
    D: Float[Array, "n p"] | Float[Array, "n p p"]
    kept: PyTree
    first: Sums


def variance_pass(
    problem: Problem,
    gains: Gains,
    weighted: Float[Array, "n p columns"],
    keep: KeepSums,
    extras: PyTree,
    *,
    cross: bool = False,
    precise: bool = False,
    after: Sums | None = None,
) -> VariancePass:
    """Run the recursions for r and N, which smoothed variances need.

    Args:
        problem: The problem that was filtered.
        gains: The gains of the forward pass.
        weighted: The innovations over their variances.
        keep: Returns what to store of (r[t], N[t]), (T' r[t], T' N[t] T) and `extras[t]`.
        extras: Inputs for `keep`, with a time axis.
        cross: Give all of D instead of its diagonal.
        precise: Form each L = I - K z' explicitly, at O(m^3) an observation. Rank-one updates
            leave errors in N that P N P magnifies where P is very large, as after a long gap.
        after: The sums of any observations that follow the last.
    """
    options = PassOptions(variances=True, precise=precise, cross=cross, keep=keep)
    end, stored = scan_backward(problem, gains, weighted, options, extras=extras, after=after)
    return VariancePass(u=stored.u, D=stored.D, kept=stored.kept, first=end.sums)


class SignalPass(NamedTuple):
    """The result of `signal_pass`. The smoothed signal is z' A + f u + M' r.

    Attributes:
        Mr: M' r, with r from the observations that follow.
        MNM: Its variance, if `variances` was set.
    """

    u: Float[Array, "n p columns"]
    Mr: Float[Array, "n p columns"]
    MNM: IfAsked


def signal_pass(
    problem: Problem, gains: Gains, weighted: Float[Array, "n p columns"], *, variances: bool
) -> SignalPass:
    """Run the recursions for the smoothed signal, which needs no stored state."""
    _, stored = scan_backward(
        problem, gains, weighted, PassOptions(variances=variances, signals=True)
    )
    return SignalPass(u=stored.u, Mr=stored.Mr, MNM=stored.MNM)


class ScorePass(NamedTuple):
    """The result of `score_pass`. What the gradients that were asked for do not need is None.

    Attributes:
        D: The variances of u, or its covariances within each time point if there is a C.
        C: The covariance of u[t] with r[t - 1].
        CP: C times the predicted P, which takes the place of C if there are many series.
        r, N: r[t] and N[t], which sum up the observations after time t.
        W_scores: r r' - N over the disturbed states, or its diagonal if W is diagonal. It has
            the time axis of W, so it is summed over time if W is constant.
        first: r and N for all the observations.
    """

    u: Float[Array, "n p columns"]
    D: Float[Array, "n p"] | Float[Array, "n p p"]
    C: IfAsked
    CP: IfAsked
    r: IfAsked
    N: IfAsked
    W_scores: IfAsked
    first: Sums


def score_pass(
    system: System,
    problem: Problem,
    filtered: Forward,
    weighted: Float[Array, "n p columns"],
    names: set[str],
) -> ScorePass:
    """Run the recursions for the gradient of the likelihood in the named arrays of `system`.

    `problem` is that system, prepared. For the gradient in Z, the filter must have kept its states.
    """
    span = system.structure.span
    store_W_scores = "W" in names and len(system.W) > 1
    add_W_scores = "W" in names and not store_W_scores

    def W_score(later: Sums) -> Array:
        r = later.r[span]
        N = later.N[span, span]
        if system.structure.independent:
            return jnp.sum(r**2, axis=1) - diagonal(N)
        return product(r, r.T) - N

    def keep(later: Sums, _moved: Sums, _extra: None) -> tuple[IfAsked, IfAsked, IfAsked]:
        r = later.r if names & {"T", "Z", "c"} else None
        N = later.N if "T" in names else None
        return r, N, W_score(later) if store_W_scores else None

    store_CP = "Z" in names and _has_many_series(system)
    cross = ("Z" in names and not store_CP) or ("H" in names and system.correlated)
    options = PassOptions(
        variances=True, cross=cross, keep=keep, add=W_score if add_W_scores else None
    )
    filtered_P = filtered.kept.P if store_CP else None
    end, stored = scan_backward(problem, filtered.gains, weighted, options, filtered_P=filtered_P)
    r, N, W_scores = stored.kept
    return ScorePass(
        u=stored.u,
        D=stored.D,
        C=stored.C,
        CP=stored.CP,
        r=r,
        N=N,
        W_scores=end.total[None] if add_W_scores else W_scores,
        first=end.sums,
    )


def _has_many_series(system: System) -> bool:
    """Return whether to store C P, at O(p m^2) a time point, instead of C, at O(p^2 m)."""
    _, p, m = system.Z.shape
    return not system.correlated and p > m
