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

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.linalg import dot, einsum, matmul, outer
from .._base.system import System
from .._jax.control import linear_solve, varying
from .._jax.loops import scan_series, scan_time
from .backward import mean_pass
from .diffuse import Estimate, estimate, weighted_innovations
from .forward import Gains, State, forward, keep_all
from .problem import Problem
from .transition import Transition


class Factorised(NamedTuple):
    """A forward pass and its estimate of delta, which serve every right-hand side and every draw.

    `filtered` is None unless the filter was asked to keep its states.
    """

    problem: Problem
    gains: Gains
    filtered: State
    delta: Estimate


class Solution(NamedTuple):
    """The unknowns of the linear system, with one column for each right-hand side.

    r[t] includes the observations of time t. A right-hand side has the same form, with the
    module's four equations in the places of u, r, alpha and delta.
    """

    u: Float[Array, "n p draws"]
    r: Float[Array, "n m draws"]
    alpha: Float[Array, "n m draws"]
    delta: Float[Array, "q draws"]


def factorise(problem: Problem, keep: bool = True) -> Factorised:
    """Run the filter. `solve` and smoothed covariances need it to `keep` every filtered state."""
    filtered = forward(problem, keep_all if keep else None)
    delta = estimate(problem, filtered.gains)
    return Factorised(problem=problem, gains=filtered.gains, filtered=filtered.kept, delta=delta)


def intercepts(problem: Problem) -> Float[Array, "n m"]:
    """Return the shocks under which the solution is the smoothed mean: a1, and then c."""
    system = problem.system
    c = jnp.broadcast_to(system.c, (len(problem.y), len(system.a1)))
    return jnp.concatenate([system.a1[None], c[:-1]])


def solve(
    problem: Problem,
    factors: Factorised,
    y: Float[Array, "n p draws"],
    shocks: Float[Array, "n m draws"],
) -> Solution:
    """Solve the linear system, differentiably in `problem`, `y` and `shocks`."""
    system, factors = varying((problem.system, lax.stop_gradient(factors)))
    used = (factors.gains.w > 0)[..., None]
    E = system.selection

    def multiply(x: Solution) -> Solution:
        """Return the left-hand sides. The equation of an unused observation is u = 0."""
        u = jnp.where(used, x.u, 0)
        later_r = jnp.concatenate([x.r[1:], jnp.zeros_like(x.r[:1])])
        delta = _average_common(system, x.delta)
        first = matmul(system.P1, x.r[0]) + matmul(E, delta)
        moved = apply(system.W, later_r) + apply(system.T, x.alpha)
        off_average = x.delta - delta if system.panel else 0
        return Solution(
            u=jnp.where(used, times_H(system, u) + apply(system.Z, x.alpha), x.u),
            r=jnp.concatenate([first[None], moved[:-1]]) - x.alpha,
            alpha=apply(system.Z.mT, u) + apply(system.T.mT, later_r) - x.r,
            delta=_average_common(system, matmul(E.T, x.r[0])) + off_average,
        )

    draws = y.shape[2]
    target = Solution(
        u=jnp.where(used, y, 0),
        r=-shocks,
        alpha=jnp.zeros_like(shocks),
        delta=jnp.zeros((E.shape[1], draws), y.dtype),
    )

    # JAX can transpose the solve only if all of its right-hand side varies, so that is one array.
    def pack(x: Solution) -> Array:
        return jnp.concatenate([part.reshape(-1, draws) for part in x])

    def unpack(x: Array) -> Solution:
        ends = np.cumsum([part.size // draws for part in target])
        u, r, alpha, delta = jnp.split(x, ends[:-1])
        flat = Solution(u=u, r=r, alpha=alpha, delta=delta)
        return jax.tree.map(lambda part, like: part.reshape(like.shape), flat, target)

    packed = linear_solve(
        lambda x: pack(multiply(unpack(x))),
        pack(target),
        lambda b: pack(_substitute(factors, unpack(b))),
    )
    return unpack(packed)


def apply(matrices: Float[Array, "#n i j"], X: Float[Array, "n j k"]) -> Float[Array, "n i k"]:
    """Return matrices[t] @ X[t] for each t, without repeating a matrix that is constant."""
    if matrices.shape[0] == 1:
        return einsum("ij,tjk->tik", matrices[0], X)
    return matmul(matrices, X)


def times_H(system: System, u: Float[Array, "n p k"]) -> Float[Array, "n p k"]:
    """Return H u, whether H is stored in full or as its diagonal."""
    return apply(system.H, u) if system.correlated else system.H[..., None] * u


def _average_common(system: System, delta: Float[Array, "q draws"]) -> Float[Array, "q draws"]:
    """Return the diffuse states, with each common one averaged over the panel members."""
    panel = system.panel
    if not panel:
        return delta
    shares = panel.shares(len(delta), delta.dtype)[:, None]
    return panel.joined(delta * shares, panel.common(len(delta))[:, None])


class _MeanInputs(NamedTuple):
    """The inputs of a step of `_filter_means`, with a time axis until the scan removes it.

    Attributes:
        before, after: What the right-hand side takes from the mean before the observations of
            a time point, and after them.
    """

    z: Array
    K: Array
    y: Array
    before: Array
    after: Array
    T: Transition


def _filter_means(
    factors: Factorised, b: Solution
) -> tuple[Float[Array, "n m draws"], Float[Array, "n p draws"]]:
    """Return the filtered means and the innovations of a right-hand side, with delta at 0."""
    problem = factors.problem
    gains = factors.gains
    n, m, _ = b.r.shape

    def observe(a: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        z, K, y = inputs
        v = y - dot(z, a)
        return a + outer(K, v), v

    def step(a: Array, now: _MeanInputs) -> tuple[Array, tuple[Array, Array]]:
        a, v = scan_series(observe, problem.joined(a - now.before), (now.z, now.K, now.y))
        a = a[:m] - now.after
        return now.T.left(a), (a, v)

    inputs = _MeanInputs(
        z=problem.rows,
        K=gains.M * gains.w[..., None],
        y=b.u,
        before=b.r,
        after=matmul(factors.filtered.P, b.alpha),
        T=Transition(problem.system),
    )
    _, (a, v) = scan_time(step, jnp.zeros_like(b.r[0]), inputs, n, problem.system.steps)
    return a, v


def _substitute(factors: Factorised, b: Solution) -> Solution:
    """Solve for any right-hand side, by one forward and one backward pass over the means."""
    problem, gains, filtered, delta = factors
    system = problem.system
    a, v = _filter_means(factors, b)

    # delta = root @ gamma, in which coordinates its information is the identity.
    root = delta.basis[:, :-1]
    wV = weighted_innovations(gains, delta)[..., :-1]
    loadings = matmul(filtered.A, root[None])
    gamma = -einsum("tiq,tik->qk", wV, v) - einsum("tjq,tjk->qk", loadings, b.alpha)
    gamma -= matmul(root[:-1].T, b.delta)
    gamma = system.panel.joined(gamma, system.panel.common(len(gamma))[:, None])

    weighted = gains.w[..., None] * v + einsum("tiq,qk->tik", wV, gamma)
    back = mean_pass(problem, gains, weighted, lambda later, *_: later.r, source=b.alpha)
    later_r = back.kept
    filtered_mean = a + einsum("tjq,qk->tjk", loadings, gamma)
    alpha = filtered_mean + matmul(filtered.P, apply(system.T.mT, later_r))
    off_average = b.delta - _average_common(system, b.delta) if system.panel else 0
    return Solution(
        u=jnp.where((gains.w > 0)[..., None], back.u, b.u),
        r=jnp.concatenate([back.first_r[None], later_r[:-1]]),
        alpha=alpha,
        delta=matmul(root[:-1], gamma) + off_average,
    )
