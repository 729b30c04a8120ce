"""The simulation smoother of Durbin and Koopman (2002), with their two antithetics.

A draw's deviation from the posterior mean is the smoothed state of a model whose data and
intercepts are pure noise. That needs no unconditional path, so nothing large cancels.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.linalg import diagonal, matmul, safe_divide, safe_sqrt, square_root
from .._base.system import System
from .._jax.loops import scan_time
from .problem import Problem
from .solve import Factorised, apply, intercepts, solve, times_H
from .transition import Transition

ANTITHETIC_GROUP = 4
_CELLS = 2048


class Randomness(NamedTuple):
    """Draws of the model's random inputs, with draws last.

    Attributes:
        squares: The sum of squares of the standard normals behind each draw, over the start
            and the first `steps` time points.
        freedom: How many normals that is.
    """

    start: Float[Array, "m draws"]
    eta: Float[Array, "n k draws"]
    epsilon: Float[Array, "n p draws"]
    squares: Float[Array, " draws"]
    freedom: Float[Array, ""]


class Paths(NamedTuple):
    """Joint draws, or their mean, or their deviations from it, with draws last."""

    state: Float[Array, "n m *draws"]
    signal: Float[Array, "n p *draws"]
    state_noise: Float[Array, "n k *draws"]
    observation_noise: Float[Array, "n p *draws"]


def draw_noise(
    system: System, n: int, key: PRNGKeyArray, index: Int[Array, " draws"], steps: Array | int
) -> Randomness:
    """The noise of the draws numbered `index`.

    A draw's numbers depend only on its index and run in time order, so they stay the same
    when draws are taken in chunks, or the series or the system is padded.
    """
    (_, p, m), k, dtype = system.Z.shape, system.Q.shape[1], system.a1.dtype

    def normals(i: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, i), (m + n * (k + p),), dtype)

    z = jax.vmap(normals, out_axes=1)(index)
    unpadded = system.unpadded
    used, width = (m, k + p) if unpadded is None else (unpadded.states, unpadded.disturbances + p)
    count = jnp.asarray(used + steps * width)
    squares = jnp.sum(jnp.where(jnp.arange(len(z))[:, None] < count, z**2, 0), axis=0)
    if unpadded is None:
        rows = z[m:].reshape(n, k + p, len(index))
    else:
        column = jnp.arange(k + p)
        column = jnp.where(column < k, column, column - k + unpadded.disturbances)
        rows = z.at[used + width * jnp.arange(n)[:, None] + column[None]].get(mode="clip")
    if system.correlated:
        epsilon = apply(square_root(system.H), rows[:, k:])
    else:
        epsilon = safe_sqrt(system.H)[..., None] * rows[:, k:]
    if system.structure.independent_eta:
        eta = safe_sqrt(diagonal(system.Q))[..., None] * rows[:, :k]
    else:
        eta = apply(square_root(system.Q), rows[:, :k])
    start = jnp.zeros_like(z[:m])
    if unpadded is not None or not all(system.structure.diffuse):
        start = matmul(square_root(system.P1), z[:m])
    return Randomness(start, eta, epsilon, squares, count.astype(dtype))


def shocks(system: System, noise: Randomness) -> Float[Array, "n m draws"]:
    """What the noise adds to each state."""
    return jnp.concatenate([noise.start[None], apply(system.R, noise.eta)[:-1]])


def prior_paths(system: System, noise: Randomness) -> Paths:
    """Draws from the model alone."""

    def step(alpha: Array, inputs: tuple[Transition, Array, Array]) -> tuple[Array, Array]:
        T, c, shock = inputs
        return T.left(alpha) + c[:, None] + shock, alpha

    inputs = Transition(system), system.c, apply(system.R, noise.eta)
    _, alpha = scan_time(step, system.a1[:, None] + noise.start, inputs, len(noise.eta))
    return Paths(alpha, apply(system.Z, alpha) + system.d[..., None], noise.eta, noise.epsilon)


def _paths(system: System, problem: Problem, factors: Factorised, y: Array, pushed: Array) -> Paths:
    u, r, alpha, _ = solve(problem, factors, y, pushed)
    later = jnp.concatenate([r[1:], jnp.zeros_like(r[:1])])
    eta = apply(matmul(system.Q, system.R.mT), later)
    return Paths(alpha, apply(system.Z, alpha), eta, times_H(system, u))


def mean_path(system: System, problem: Problem, factors: Factorised) -> Paths:
    """The posterior mean, as a single draw."""
    paths = _paths(system, problem, factors, problem.y[..., None], intercepts(problem)[..., None])
    return paths._replace(signal=paths.signal + system.d[..., None])


def deviations(system: System, problem: Problem, factors: Factorised, noise: Randomness) -> Paths:
    """Draws from the posterior, less its mean."""
    y = jnp.where(problem.seen[..., None], -noise.epsilon, 0)
    paths = _paths(system, problem, factors, y, shocks(system, noise))
    return paths._replace(
        state_noise=paths.state_noise + noise.eta,
        observation_noise=paths.observation_noise + noise.epsilon,
    )


def antithetic_factors(noise: Randomness) -> Float[Array, "draws 4"]:
    """The multiples of each deviation that balance it in location and in scale."""
    scale = jnp.sqrt(mirror_chi_square(noise.squares, noise.freedom) / noise.squares)
    one = jnp.ones_like(scale)
    return jnp.stack([one, -one, scale, -scale], axis=1)


def mirror_chi_square(x: Float[Array, " draws"], freedom: Array) -> Float[Array, " draws"]:
    """The chi-square quantile whose upper tail equals the lower tail of x.

    The cube root of a chi-square is nearly normal (Wilson and Hilferty 1931). Its log-odds are
    tabulated on a grid, which compiles far faster than inverting the incomplete gamma function.
    """
    a = freedom / 2
    low = jnp.maximum(-1, -3 / jnp.sqrt(a))
    width = (3 / jnp.sqrt(a) - low) / _CELLS
    # The table is of u, where (1 + u)^3 = x / freedom.
    u = low + width * (jnp.arange(_CELLS, dtype=x.dtype) + 0.5)
    mass = jnp.exp((3 * a - 1) * jnp.log1p(u) - a * u * (3 + u * (3 + u)))

    def accumulate(total: Array, more: Array) -> tuple[Array, Array]:
        return total + more, total + more

    both = jnp.stack([mass, mass[::-1]], axis=1)[:-1]
    tails = jnp.log(scan_time(accumulate, jnp.zeros(2, x.dtype), both, _CELLS - 1)[1] + 1e-30)
    odds, edges = tails[:, 0] - tails[::-1, 1], u[:-1] + width / 2
    place = jnp.clip((jnp.cbrt(x / freedom) - 1 - edges[0]) / width, 0, _CELLS - 2.001)
    cell = place.astype(jnp.int32)
    target = -(odds[cell] + (place - cell) * (odds[cell + 1] - odds[cell]))
    cell = jnp.clip(jnp.sum(odds[None] <= target[:, None], axis=1) - 1, 0, _CELLS - 3)
    beyond = jnp.clip(safe_divide(target - odds[cell], odds[cell + 1] - odds[cell]), 0, 1)
    return freedom * (1 + edges[cell] + width * beyond) ** 3
