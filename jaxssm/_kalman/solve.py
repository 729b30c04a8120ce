"""Smoothed means as the solution of one symmetric linear system.

The smoothing errors u, the sums r, the states alpha and the diffuse states delta solve

    H[t] u[t] + Z[t] alpha[t]                        = y[t]
    W[t-1] r[t] + T[t-1] alpha[t-1] - alpha[t]       = -shock[t]
    Z[t]' u[t] + T[t]' r[t+1] - r[t]                 = 0
    E' r[0]                                          = 0

where the second equation begins with P1 r[0] + E delta - alpha[0], and E selects the diffuse
states. Filter and smoother are a factorisation of this system. Telling JAX so makes every
derivative one more solve with the same gains: no covariance recursion is differentiated.

In a panel, a common diffuse state is the mean of the members' copies of it. Their last equations
are averaged, and hold each copy to that mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._base.linalg import dot, einsum, matmul, outer
from .._base.system import System
from .._jax.control import linear_solve, varying
from .._jax.loops import scan_series, scan_time
from .backward import backward, keep_sums
from .diffuse import Estimate, estimate, weighted_innovations
from .forward import Gains, State, forward, keep_all
from .problem import Problem
from .transition import Transition


class Factorised(NamedTuple):
    """The part of smoothing that does not depend on the data, shared by all draws."""

    problem: Problem
    gains: Gains
    filtered: State
    delta: Estimate


class Solution(NamedTuple):
    """The unknowns above, one column for each right-hand side. r[t] includes time t."""

    u: Float[Array, "n p draws"]
    r: Float[Array, "n m draws"]
    alpha: Float[Array, "n m draws"]
    delta: Float[Array, "q draws"]


def factorise(problem: Problem, keep: bool = True) -> Factorised:
    """Run the filter. `solve` and the smoother need it to `keep` every filtered state."""
    gains, filtered, *_ = forward(problem, keep_all if keep else None)
    return Factorised(problem, gains, filtered, estimate(problem, gains))


def intercepts(problem: Problem) -> Float[Array, "n m"]:
    """The shocks under which the solution is the smoothed mean: a1, then c."""
    system, n = problem.system, problem.y.shape[0]
    c = jnp.broadcast_to(system.c, (n, system.a1.shape[0]))
    return jnp.concatenate([system.a1[None], c[:-1]])


def solve(
    problem: Problem,
    factors: Factorised,
    y: Float[Array, "n p draws"],
    shocks: Float[Array, "n m draws"],
) -> Solution:
    """Solve the system above, differentiably in `problem`, `y` and `shocks`."""
    system, factors = varying((problem.system, lax.stop_gradient(factors)))
    used = (factors.gains.w > 0)[..., None]
    E = system.selection

    def multiply(x: Solution) -> Solution:
        u, later = jnp.where(used, x.u, 0), jnp.concatenate([x.r[1:], jnp.zeros_like(x.r[:1])])
        delta = _averaged(system, x.delta)
        first = matmul(system.P1, x.r[0]) + matmul(E, delta)
        moved = apply(system.W, later) + apply(system.T, x.alpha)
        return Solution(
            jnp.where(used, times_H(system, u) + apply(system.Z, x.alpha), x.u),
            jnp.concatenate([first[None], moved[:-1]]) - x.alpha,
            apply(system.Z.mT, u) + apply(system.T.mT, later) - x.r,
            _averaged(system, matmul(E.T, x.r[0])) + (x.delta - delta if system.panel else 0),
        )

    nothing = jnp.zeros((E.shape[1], y.shape[2]), y.dtype)
    target = Solution(jnp.where(used, y, 0), -shocks, jnp.zeros_like(shocks), nothing)

    # JAX can transpose the solve only if all of its right-hand side varies, so that is one array.
    def pack(x: Solution) -> Array:
        return jnp.concatenate([part.reshape(-1, y.shape[2]) for part in x])

    def unpack(x: Array) -> Solution:
        parts = jnp.split(x, np.cumsum([part.size // y.shape[2] for part in target[:-1]]))
        return Solution(*(a.reshape(b.shape) for a, b in zip(parts, target, strict=True)))

    return unpack(
        linear_solve(
            lambda x: pack(multiply(unpack(x))),
            pack(target),
            lambda b: pack(_substitute(factors, unpack(b))),
        )
    )


def _averaged(system: System, delta: Float[Array, "q draws"]) -> Float[Array, "q draws"]:
    """The diffuse states, with the mean over a panel's members for the common ones."""
    if not (panel := system.panel):
        return delta
    shares = panel.shares(len(delta), delta.dtype)[:, None]
    return panel.joined(delta * shares, panel.common(len(delta))[:, None])


def apply(matrices: Float[Array, "#n i j"], X: Float[Array, "n j k"]) -> Float[Array, "n i k"]:
    """matrices[t] @ X[t], without repeating a matrix that is constant."""
    if matrices.shape[0] == 1:
        return einsum("ij,tjk->tik", matrices[0], X)
    return matmul(matrices, X)


def times_H(system: System, u: Float[Array, "n p k"]) -> Float[Array, "n p k"]:
    """H u, however H is stored."""
    return apply(system.H, u) if system.correlated else system.H[..., None] * u


def _substitute(factors: Factorised, b: Solution) -> Solution:
    """One forward and one backward pass over the means, for any right-hand side."""
    problem, gains, (A, P), delta = factors
    system, n = problem.system, b.u.shape[0]

    def observe(a: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        z, K, y = inputs
        v = y - dot(z, a)
        return a + outer(K, v), v

    def step(a: Array, inputs: PyTree) -> tuple[Array, tuple[Array, Array]]:
        z, K, y, shift, pull, T = inputs
        a, v = scan_series(observe, problem.joined(a - shift), (z, K, y))
        a = a[: len(pull)] - pull
        return T.left(a), (a, v)

    K = gains.M * gains.w[..., None]
    inputs = problem.rows, K, b.u, b.r, matmul(P, b.alpha), Transition(system)
    _, (a, v) = scan_time(step, jnp.zeros_like(b.r[0]), inputs, n, system.steps)

    # delta = root @ gamma, in which coordinates its information is the identity.
    root, wV = delta.basis[:, :-1], weighted_innovations(gains, delta)[..., :-1]
    loadings = matmul(A, root[None])
    gamma = -einsum("tiq,tik->qk", wV, v) - einsum("tjq,tjk->qk", loadings, b.alpha)
    gamma -= matmul(root[:-1].T, b.delta)
    gamma = system.panel.joined(gamma, system.panel.common(len(gamma))[:, None])
    weighted = gains.w[..., None] * v + einsum("tiq,qk->tik", wV, gamma)
    back = backward(problem, gains, weighted, keep_sums, variances=False, source=b.alpha)
    alpha = a + einsum("tjq,qk->tjk", loadings, gamma) + matmul(P, apply(system.T.mT, back.kept.r))
    return Solution(
        jnp.where((gains.w > 0)[..., None], back.u, b.u),
        jnp.concatenate([back.first.r[None], back.kept.r[:-1]]),
        alpha,
        matmul(root[:-1], gamma) + (b.delta - _averaged(system, b.delta) if system.panel else 0),
    )
