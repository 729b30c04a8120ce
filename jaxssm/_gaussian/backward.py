"""The backward pass (DK 4.4, 4.5 and 6.4), which is also the adjoint of the filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.linalg import diagonal, dot, matvec, outer, product
from .._base.loops import scan_series, scan_time
from .forward import Gains
from .problem import Problem
from .transition import Transition


class Backward(NamedTuple):
    """The smoothing recursions' results. Whatever was not asked for is None.

    r[t] and N[t] sum up the observations after time t; r0 and N0 sum up all of them.

    Attributes:
        u: The smoothing errors.
        D: Their variances, or their covariances within each time point.
        Mr: M' r, with r from the observations that follow.
        C: The covariance of u[t] with r[t - 1].
        score: r r' - N for the disturbed states: its diagonal at each time, if the
            disturbances are independent, and otherwise its sum over time.
    """

    u: Float[Array, "n p columns"]
    D: Any
    Mr: Any
    C: Any
    r: Any
    N: Any
    score: Any
    r0: Float[Array, "m columns"]
    N0: Any


def _unobserve(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
    """Take one observation into r, and into N and C if they are carried."""
    r, N, C = carry
    z, M, w, weighted, own = inputs
    Mr = dot(M, r)
    u = weighted - w * Mr
    D = None
    if N is not None:
        K = M * w
        NK, KN = matvec(N, K), dot(K, N)
        D = w + jnp.sum(K * NK)
        own_row = D * z - NK
        N += outer(own_row, z) - outer(z, KN)
        if C is not None:
            D = jnp.where(own, D, -matvec(C, K))
            C = jnp.where(own[:, None], own_row[None], C + outer(D, z))
    return (r + outer(z, u), N, C), (u, D, Mr)


def backward(
    problem: Problem,
    gains: Gains,
    weighted: Float[Array, "n p columns"],
    *,
    variances: bool = True,
    cross: bool = False,
    keep_r: bool = False,
    keep_N: bool = False,
    score: bool = False,
    signals: bool = False,
    source: Float[Array, "n m columns"] | None = None,
) -> Backward:
    """Run the backward pass on `weighted`, the innovations over their variances.

    Args:
        problem: The problem that was filtered.
        gains: From the forward pass.
        weighted: One column for each right-hand side.
        variances: Carry N, and give D.
        cross: Give C, and all of D instead of its diagonal.
        keep_r: Give r at each time.
        keep_N: Give N at each time.
        score: Give `score`.
        signals: Give Mr.
        source: Subtracted from r on reaching each time point.
    """
    system, (n, p, columns) = problem.system, weighted.shape
    m, dtype = system.a1.shape[0], weighted.dtype
    independent = system.structure.independent
    disturbed = system.structure.disturbed or (0,)
    span = slice(disturbed[0], disturbed[-1] + 1)

    def step(carry: tuple[Any, ...], inputs: Any) -> tuple[Any, Any]:
        r, N, total = carry
        z, M, w, weighted, T, source = inputs
        each = None
        if score and independent:
            each = jnp.sum(r[span] ** 2, axis=1) - diagonal(N[span, span])
        elif score:
            total += product(r[span], r[span].T) - N[span, span]
        before = (
            T.left(r) if source is None else T.left(r) - source,
            T.right(T.left(N)) if variances else None,
            jnp.zeros((p, m), dtype) if cross else None,
        )
        row = z, M, w, weighted, np.eye(p, dtype=bool) if cross else None
        (r0, N0, C), (u, D, Mr) = scan_series(_unobserve, before, row, reverse=True)
        kept = Mr if signals else None, C, r if keep_r else None, N if keep_N else None
        return (r0, N0, total), (u, D, *kept, each)

    width = span.stop - span.start
    start = (
        jnp.zeros((m, columns), dtype),
        jnp.zeros((m, m), dtype) if variances else None,
        jnp.zeros((width, width), dtype) if score and not independent else None,
    )
    inputs = system.Z, gains.M, gains.w, weighted, Transition(system, transposed=True), source
    (r0, N0, total), (u, D, Mr, C, r, N, each) = scan_time(step, start, inputs, n, reverse=True)
    if cross:
        D = D + jnp.triu(D, 1).mT
    scored = None
    if score:
        margin = (span.start, m - span.stop)
        scored = jnp.pad(each, ((0, 0), margin)) if independent else jnp.pad(total, margin)
    return Backward(u, D, Mr, C, r, N, scored, r0, N0)


def precise_N(problem: Problem, gains: Gains) -> Float[Array, "n m m"]:
    """N again, with each L = I - K z' formed explicitly, at O(m^3) an observation.

    The rank-one updates above leave errors in N that P N P magnifies where P is very large,
    as at the end of a long gap.
    """
    system, n = problem.system, len(problem.y)
    identity = np.eye(len(system.a1), dtype=problem.y.dtype)

    def unobserve(N: Array, inputs: tuple[Array, ...]) -> tuple[Array, None]:
        z, M, w = inputs
        L = identity - outer(M * w, z)
        return product(L.T, product(N, L)) + outer(w * z, z), None

    def step(N: Array, inputs: Any) -> tuple[Array, Array]:
        row, T = inputs
        return scan_series(unobserve, T.right(T.left(N)), row, reverse=True)[0], N

    inputs = (system.Z, gains.M, gains.w), Transition(system, transposed=True)
    return scan_time(step, jnp.zeros_like(identity), inputs, n, reverse=True)[1]
