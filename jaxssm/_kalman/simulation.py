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

# With antithetics, each draw x gives x, -x, s x and -s x.
ANTITHETIC_GROUP = 4
# The number of cells in the table of the chi-square distribution.
_CELLS = 2048
# This keeps the logarithm of a tail finite where its mass underflows.
_LEAST_MASS = 1e-30


class Randomness(NamedTuple):
    """Draws of the model's random inputs, with draws last.

    Attributes:
        start: The first state, less its mean.
        eta: The state disturbances.
        epsilon: The observation noise.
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
    """Return the noise of the draws numbered `index`.

    A draw's numbers depend only on its index and run in time order, so they stay the same
    when draws are taken in chunks, or the series or the system is padded.
    """
    _, p, m = system.Z.shape
    k = system.Q.shape[1]
    dtype = system.a1.dtype
    unpadded = system.unpadded

    def draw_normals(i: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, i), (m + n * (k + p),), dtype)

    # Each draw spends its normals on the start, and then on eta and epsilon of each time point.
    normals = jax.vmap(draw_normals, out_axes=1)(index)
    for_start = m if unpadded is None else unpadded.states
    per_step = k + p if unpadded is None else unpadded.disturbances + p
    count = jnp.asarray(for_start + steps * per_step)
    counted = jnp.arange(len(normals))[:, None] < count
    squares = jnp.sum(jnp.where(counted, normals**2, 0), axis=0)
    if unpadded is None:
        rows = normals[m:].reshape(n, k + p, len(index))
    else:
        column = jnp.arange(k + p)
        column = jnp.where(column < k, column, column - k + unpadded.disturbances)
        positions = for_start + per_step * jnp.arange(n)[:, None] + column[None]
        rows = normals.at[positions].get(mode="clip")

    if system.correlated:
        epsilon = apply(square_root(system.H), rows[:, k:])
    else:
        epsilon = safe_sqrt(system.H)[..., None] * rows[:, k:]
    if system.structure.independent_eta:
        eta = safe_sqrt(diagonal(system.Q))[..., None] * rows[:, :k]
    else:
        eta = apply(square_root(system.Q), rows[:, :k])
    start = jnp.zeros_like(normals[:m])
    if unpadded is not None or not all(system.structure.diffuse):
        start = matmul(square_root(system.P1), normals[:m])
    return Randomness(
        start=start, eta=eta, epsilon=epsilon, squares=squares, freedom=count.astype(dtype)
    )


def _shocks(system: System, noise: Randomness) -> Float[Array, "n m draws"]:
    """Return what the noise adds to the state of each time point."""
    return jnp.concatenate([noise.start[None], apply(system.R, noise.eta)[:-1]])


def prior_paths(system: System, noise: Randomness) -> Paths:
    """Return draws from the model, without conditioning on any data."""

    def step(alpha: Array, inputs: tuple[Transition, Array, Array]) -> tuple[Array, Array]:
        T, c, shock = inputs
        return T.left(alpha) + c[:, None] + shock, alpha

    inputs = Transition(system), system.c, apply(system.R, noise.eta)
    _, alpha = scan_time(step, system.a1[:, None] + noise.start, inputs, len(noise.eta))
    return Paths(
        state=alpha,
        signal=apply(system.Z, alpha) + system.d[..., None],
        state_noise=noise.eta,
        observation_noise=noise.epsilon,
    )


def _smoothed_paths(
    system: System,
    problem: Problem,
    factors: Factorised,
    y: Float[Array, "n p draws"],
    shocks: Float[Array, "n m draws"],
) -> Paths:
    """Return the smoothed means for each column of data and shocks. The signal lacks d."""
    solution = solve(problem, factors, y, shocks)
    later_r = jnp.concatenate([solution.r[1:], jnp.zeros_like(solution.r[:1])])
    eta = apply(matmul(system.Q, system.R.mT), later_r)
    return Paths(
        state=solution.alpha,
        signal=apply(system.Z, solution.alpha),
        state_noise=eta,
        observation_noise=times_H(system, solution.u),
    )


def mean_path(system: System, problem: Problem, factors: Factorised) -> Paths:
    """Return the posterior mean, shaped as a single draw."""
    y = problem.y[..., None]
    paths = _smoothed_paths(system, problem, factors, y, intercepts(problem)[..., None])
    return paths._replace(signal=paths.signal + system.d[..., None])


def deviations(system: System, problem: Problem, factors: Factorised, noise: Randomness) -> Paths:
    """Return draws from the posterior, less its mean."""
    y = jnp.where(problem.seen[..., None], -noise.epsilon, 0)
    paths = _smoothed_paths(system, problem, factors, y, _shocks(system, noise))
    return paths._replace(
        state_noise=paths.state_noise + noise.eta,
        observation_noise=paths.observation_noise + noise.epsilon,
    )


def antithetic_factors(noise: Randomness) -> Float[Array, "draws 4"]:
    """Return the multiples of each deviation that balance it in location and in scale."""
    scale = jnp.sqrt(mirror_chi_square(noise.squares, noise.freedom) / noise.squares)
    one = jnp.ones_like(scale)
    return jnp.stack([one, -one, scale, -scale], axis=1)


def mirror_chi_square(x: Float[Array, " draws"], freedom: Array) -> Float[Array, " draws"]:
    """Return the chi-square quantile whose upper tail equals the lower tail of x.

    The cube root of a chi-square is nearly normal (Wilson and Hilferty 1931). Its log-odds are
    tabulated on a grid, which compiles far faster than inverting the incomplete gamma function.
    """
    a = freedom / 2
    # The table is of u, where (1 + u)^3 = x / freedom. It spans 9 standard deviations each way.
    low = jnp.maximum(-1, -3 / jnp.sqrt(a))
    width = (3 / jnp.sqrt(a) - low) / _CELLS
    u = low + width * (jnp.arange(_CELLS, dtype=x.dtype) + 0.5)
    mass = jnp.exp((3 * a - 1) * jnp.log1p(u) - a * u * (3 + u * (3 + u)))

    def accumulate(total: Array, more: Array) -> tuple[Array, Array]:
        return total + more, total + more

    # Each tail is summed from its own end, so that it keeps its digits where it is small.
    from_both_ends = jnp.stack([mass, mass[::-1]], axis=1)[:-1]
    _, tails = scan_time(accumulate, jnp.zeros(2, x.dtype), from_both_ends, _CELLS - 1)
    log_tails = jnp.log(tails + _LEAST_MASS)
    log_odds = log_tails[:, 0] - log_tails[::-1, 1]
    edges = u[:-1] + width / 2

    # Interpolate the log-odds of x, staying just short of the last edge, and negate them.
    position = jnp.clip((jnp.cbrt(x / freedom) - 1 - edges[0]) / width, 0, _CELLS - 2.001)
    cell = position.astype(jnp.int32)
    target = -(log_odds[cell] + (position - cell) * (log_odds[cell + 1] - log_odds[cell]))

    # Interpolate back to the point that has those log-odds.
    cell = jnp.clip(jnp.sum(log_odds[None] <= target[:, None], axis=1) - 1, 0, _CELLS - 3)
    fraction = safe_divide(target - log_odds[cell], log_odds[cell + 1] - log_odds[cell])
    return freedom * (1 + edges[cell] + width * jnp.clip(fraction, 0, 1)) ** 3
