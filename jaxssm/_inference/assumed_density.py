"""Assumed density filtering: expectation propagation in one forward pass.

Each observation gets the factor that is right given those before it. The Kalman filter on the
resulting pseudo-observations is then the filter of the model.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._base.linalg import diagonal, dot, epsilon, matmul, matvec, safe_divide, safe_sqrt
from .._families.observations import Observations
from .._families.quadrature import Cells, Site
from .._jax.control import while_loop
from .._jax.loops import scan_series, scan_time
from .._jax.trees import replace, stack, stop_gradient
from .._kalman.diffuse import drifts, unit_null
from .._kalman.filtering import Checkpoint, Knowledge, beginning, learn
from .._kalman.forward import State, floors, in_last_column, innovations, observe
from .._kalman.problem import prepare
from .._kalman.transition import Transition
from .approximating_model import (
    ApproximatingModel,
    Inputs,
    approximating_model,
    is_informative,
    linearise,
    log_factor,
    min_curvature,
    slope_and_curvature,
)
from .ep import match_moments

_MOST_STEPS, _HALVINGS = 40, 12


def _peak(
    observations: Observations, y: Cells, mean: Cells, precision: Cells
) -> tuple[Cells, Cells, Bool[Array, "*cells"]]:
    """The mode of one observation's signal, the curvature there, and whether there is a mode."""
    lengths = jnp.append(0.5 ** jnp.arange(_HALVINGS, dtype=y.dtype), 0)[:, None, None]

    def height(x: Cells) -> Cells:
        found = observations.where_seen("_signal_terms", y, x) - precision * (x - mean) ** 2 / 2
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def newton(x: Cells) -> tuple[Cells, Cells]:
        slope, curvature = slope_and_curvature(observations, y, x)
        curvature = precision + jnp.maximum(abs(curvature), min_curvature(slope))
        return safe_divide(slope - precision * (x - mean), curvature), curvature

    def climb(carry: PyTree) -> PyTree:
        x, step, _, count = carry
        tried = x[None] + lengths * step[None]
        x = jnp.take_along_axis(tried, jnp.argmax(jax.vmap(height)(tried), axis=0)[None], 0)[0]
        return x, *newton(x), count + 1

    def is_far(carry: PyTree) -> Bool[Array, "*cells"]:
        """A density that levels off loses its curvature, and that must not pass for a peak."""
        return carry[1] ** 2 * jnp.maximum(carry[2], first[2] * (precision == 0)) > 1e-4

    x = observations.where_seen("initial_signal", y)
    x = jnp.where((precision > 0) & (height(mean) > height(x)), mean, x)
    first = x, *newton(x), jnp.int32(0)
    last = while_loop(lambda carry: is_far(carry).any() & (carry[3] < _MOST_STEPS), climb, first)
    return last[0], last[2], ~is_far(last) & (last[2] > epsilon(y) ** 0.5 * first[2])


def _factor(
    observations: Observations, y: Cells, mean: Cells, variance: Cells, flat: Array
) -> Float[Array, "4 *cells"]:
    """The signal, slope and curvature of a factor, and what it leaves out of the likelihood.

    A signal that is still diffuse is `flat`. If its observation has no peak either, as a count of 0
    has not, the factor is the expansion at the initial signal. For a known signal it is that there.
    """
    precision = jnp.where(flat, 0, safe_divide(1, variance))
    centre, curvature, peaked = _peak(*stop_gradient((observations, y, mean, precision)))
    proper = jnp.where(flat, peaked, variance > 0) & (curvature > 0)

    def tilt(centre: Cells, spread: Cells) -> tuple[Site, PyTree]:
        site = Site(centre, spread, precision * (centre - mean), 1 / spread - precision)
        return site, observations.tilted(y, site)

    site, rough = stop_gradient(
        tilt(jnp.where(proper, centre, mean), 1 / jnp.where(proper, curvature, 1))
    )
    site, tilted = tilt(site.mean + rough.shift, jnp.maximum(rough.variance, site.variance / 256))
    slope, curvature = match_moments(observations, site, tilted)
    signal, whole = site.mean + tilted.shift, precision + curvature
    rest = tilted.gain + jnp.log(site.variance * jnp.where(whole > 0, whole, 1)) / 2
    rest += precision * tilted.shift * (site.mean - mean + tilted.shift / 2)

    point = jnp.where(flat, observations.where_seen("initial_signal", y), mean)
    local = slope_and_curvature(observations, y, point)
    expansion = point, local[0], jnp.maximum(abs(local[1]), min_curvature(local[0])), 0 * point
    signal, slope, curvature, rest = jnp.where(
        proper[None], stack([signal, slope, curvature, rest]), stack(expansion)
    )
    rest += observations.where_seen("log_density", y, jnp.where(proper, site.mean, point))
    curvature = jnp.where(is_informative(curvature), curvature, 0)
    return stack([signal, slope, curvature, rest - log_factor(slope, curvature)])


def assume(model: Inputs, start: Checkpoint | None) -> tuple[ApproximatingModel, Float[Array, ""]]:
    """The Gaussian model of the factors, and what its log-likelihood lacks."""
    system, observations, y = model
    rough = linearise(model, observations.where_seen("initial_signal", y))
    problem = prepare(rough.system, rough.y)
    start = start or beginning(problem)
    problem = problem._replace(reach=jnp.maximum(problem.reach, start.reach))
    (n, p), rounding = y.shape, 64 * epsilon(y)
    active = ~jnp.isnan(y) & ~observations.gaussian

    def factor(row: Observations, j: Array, *cell: Array) -> Array:
        if len(row.families) == 1:
            own = replace(row.map(lambda x: x[jnp.minimum(j, len(x) - 1)].reshape(1, 1)), width=1)
            return _factor(own, *(x.reshape(1, 1) for x in cell))[:, 0, 0]
        cells = [jnp.broadcast_to(x, (1, p)) for x in cell]
        cells[0] = jnp.where(jnp.arange(p)[None] == j, cells[0], jnp.nan)
        return _factor(row.map(lambda x: x.reshape(1, 1)), *cells)[:, 0, j]

    def step(carry: tuple[State, Knowledge, Array], inputs: PyTree) -> tuple[PyTree, Array]:
        row, (cells, T, W, c) = eqx.combine(inputs[0], others), inputs[1:]
        peaks = jnp.maximum(carry[2], lax.stop_gradient(abs(diagonal(carry[0].P))))

        def take(carry: tuple[State, Knowledge], cell: PyTree) -> tuple[PyTree, Array]:
            (state, known), (j, z, d, h, data, y, active, least, most, unit) = carry, cell
            fitted = dot(z, state.A)
            columns = dot(fitted, known.basis)
            variance = jnp.sum(z * matvec(state.P, z)) + jnp.sum(columns[:-1] ** 2)
            flat = drifts(matmul(fitted[None], unit_null(known.null, problem)), unit[None])[0]
            found = factor(row, j, y, columns[-1] + d, variance, flat)
            signal, slope, curvature, _ = found = jnp.where(active, found, 0)
            h = jnp.where(active, safe_divide(1, curvature, 1), h)
            data = jnp.where(active, signal + slope * h - d, data)
            least += jnp.minimum(rounding * jnp.sum(z**2 * peaks), most)
            least = jnp.where(active, jnp.where(curvature > 0, 0, jnp.inf), least)
            state, gains = observe(state, (z, h, data, least))
            known = learn(known, innovations(data, gains.fitted) * safe_sqrt(gains.w))[0]
            return (state, known), found

        ((A, P), known), found = scan_series(take, carry[:2], cells)
        ahead = State(T.left(A) + in_last_column(c, A.shape[1]), T.right(T.left(P)) + W)
        return (ahead, known, peaks), found

    order, units = jnp.arange(p)[None], jnp.sqrt(problem.spread)[None]
    cells = (
        order,
        system.Z,
        system.d,
        system.H,
        problem.y,
        y,
        active,
        *stop_gradient(floors(problem)),
        units,
    )
    arrays, others = eqx.partition(observations, eqx.is_array)
    inputs = arrays, cells, Transition(system), system.W, system.c
    first = start.state, start.knowledge, start.peaks
    *factors, rest = jnp.moveaxis(scan_time(step, first, inputs, n, system.steps)[1], -1, 0)
    return approximating_model(model, *factors), jnp.sum(rest)
