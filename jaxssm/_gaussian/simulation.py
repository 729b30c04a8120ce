"""The simulation smoother of Durbin and Koopman (2002), with their two antithetics.

A draw's deviation from the posterior mean is the smoothed state of a model whose data and
intercepts are pure noise. That needs no unconditional path, so nothing large cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.linalg import diagonal, epsilon, matmul, safe_sqrt, square_root
from .._base.loops import scan_time
from .._base.system import System
from .problem import Problem
from .solve import Factors, apply, intercepts, solve
from .transition import Transition

ANTITHETIC_GROUP = 4


class Noise(NamedTuple):
    """Draws of the model's random inputs, with draws last.

    Attributes:
        squares: The sum of squares of the standard normals behind each draw, over the start
            and the first `steps` time points.
        count: How many normals that is.
    """

    start: Float[Array, "m draws"]
    eta: Float[Array, "n k draws"]
    epsilon: Float[Array, "n p draws"]
    squares: Float[Array, " draws"]
    count: Float[Array, ""]


class Paths(NamedTuple):
    """Joint draws, or their mean, or their deviations from it, with draws last."""

    state: Float[Array, "n m draws"]
    signal: Float[Array, "n p draws"]
    state_noise: Float[Array, "n k draws"]
    observation_noise: Float[Array, "n p draws"]


def draw_noise(
    system: System, n: int, key: PRNGKeyArray, index: Int[Array, " draws"], steps: Array | int
) -> Noise:
    """The noise of the draws numbered `index`.

    A draw's numbers depend only on its index and run in time order, so they stay the same
    when draws are taken in chunks or a series is padded at its end.
    """
    (_, p, m), k, dtype = system.Z.shape, system.Q.shape[1], system.a1.dtype

    def normals(i: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, i), (m + n * (k + p),), dtype)

    z = jax.vmap(normals, out_axes=1)(index)
    count = jnp.asarray(m + steps * (k + p))
    squares = jnp.sum(jnp.where(jnp.arange(len(z))[:, None] < count, z**2, 0), axis=0)
    rows = z[m:].reshape(n, k + p, len(index))
    if system.correlated:
        epsilon = apply(square_root(system.H), rows[:, k:])
    else:
        epsilon = safe_sqrt(system.H)[..., None] * rows[:, k:]
    if system.structure.independent_eta:
        eta = safe_sqrt(diagonal(system.Q))[..., None] * rows[:, :k]
    else:
        eta = apply(square_root(system.Q), rows[:, :k])
    start = jnp.zeros_like(z[:m])
    if not all(system.structure.diffuse):
        start = matmul(square_root(system.P1), z[:m])
    return Noise(start, eta, epsilon, squares, count.astype(dtype))


def shocks(system: System, noise: Noise) -> Float[Array, "n m draws"]:
    """What the noise adds to each state."""
    return jnp.concatenate([noise.start[None], apply(system.R, noise.eta)[:-1]])


def prior_paths(system: System, noise: Noise) -> Paths:
    """Draws from the model alone."""

    def step(alpha: Array, inputs: Any) -> tuple[Array, Array]:
        T, c, shock = inputs
        return T.left(alpha) + c[:, None] + shock, alpha

    inputs = Transition(system), system.c, apply(system.R, noise.eta)
    _, alpha = scan_time(step, system.a1[:, None] + noise.start, inputs, len(noise.eta))
    return Paths(alpha, apply(system.Z, alpha) + system.d[..., None], noise.eta, noise.epsilon)


def _paths(system: System, problem: Problem, factors: Factors, y: Array, pushed: Array) -> Paths:
    u, r, alpha, _ = solve(problem, factors, y, pushed)
    later = jnp.concatenate([r[1:], jnp.zeros_like(r[:1])])
    if problem.unmix is None:
        epsilon = system.H[..., None] * u
    else:
        epsilon = apply(system.H, matmul(problem.unmix.mT, u))
    eta = apply(matmul(system.Q, system.R.mT), later)
    return Paths(alpha, apply(system.Z, alpha), eta, epsilon)


def mean_path(system: System, problem: Problem, factors: Factors) -> Paths:
    """The posterior mean, as a single draw."""
    paths = _paths(system, problem, factors, problem.y[..., None], intercepts(problem)[..., None])
    return paths._replace(signal=paths.signal + system.d[..., None])


def deviations(system: System, problem: Problem, factors: Factors, noise: Noise) -> Paths:
    """Draws from the posterior, less its mean."""
    y = jnp.where(problem.seen[..., None], -noise.epsilon, 0)
    if problem.unmix is not None:
        y = matmul(problem.unmix, y)
    paths = _paths(system, problem, factors, y, shocks(system, noise))
    return paths._replace(
        state_noise=paths.state_noise + noise.eta,
        observation_noise=paths.observation_noise + noise.epsilon,
    )


def antithetic_factors(noise: Noise) -> Float[Array, "draws 4"]:
    """The multiples of each deviation that balance it in location and in scale."""
    scale = jnp.sqrt(mirror_chi_square(noise.squares, noise.count) / noise.squares)
    one = jnp.ones_like(scale)
    return jnp.stack([one, -one, scale, -scale], axis=1)


def mirror_chi_square(x: Float[Array, " draws"], freedom: Array) -> Float[Array, " draws"]:
    """The chi-square quantile whose upper tail equals the lower tail of x."""
    a, tiny = freedom / 2, epsilon(x)
    # Wilson and Hilferty: the cube root is nearly normal, so reflect that for a start.
    root = 2 * (1 - 1 / (9 * a)) - jnp.cbrt(x / freedom)
    guess = jnp.log(a) + 3 * jnp.log(jnp.maximum(root, 0.05))

    def newton(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A step in log(x / 2) on the log-odds. The first call only finds the target."""
        at, target = carry
        lower = jnp.clip(special.gammainc(a, jnp.exp(at)), tiny, 1 - tiny)
        odds = jnp.log(lower) - jnp.log1p(-lower)
        slope = jnp.exp(a * at - jnp.exp(at) - special.gammaln(a)) / (lower * (1 - lower))
        bound = 8 / jnp.sqrt(a)
        moved = at + jnp.clip((target - odds) / slope, -bound, bound / 8)
        return jnp.where(i == 0, guess, moved), jnp.where(i == 0, -odds, target)

    at, _ = lax.fori_loop(0, 7, newton, (jnp.log(x / 2), jnp.zeros_like(x)))
    return 2 * jnp.exp(at)
