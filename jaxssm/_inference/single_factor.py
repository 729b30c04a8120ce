"""Match the Gaussian factor of one observation to a normal prior for its signal.

This is the step that assumed density filtering takes for each observation. It starts with no site
to put quadrature nodes around, so it first finds the peak of the tilted density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon, safe_divide
from .._families.observations import Observations
from .._families.quadrature import Cells, Site
from .._jax.control import while_loop
from .._jax.trees import stack, stop_gradient
from .approximating_model import is_informative, log_factor, min_curvature, slope_and_curvature
from .ep import MAX_SHRINKAGE, match_moments

_MAX_NEWTON_STEPS = 40
# Each Newton step tries this many lengths at once, 1, 1/2, 1/4, ..., and also 0.
_STEP_LENGTHS = 12
# The peak is reached when a step's square is below this many variances.
_SQUARED_STEP_TOLERANCE = 1e-4


class _Climb(NamedTuple):
    """A signal on the way to the peak, with the Newton step and the curvature there."""

    signal: Cells
    step: Cells
    curvature: Cells
    iterations: Int[Array, ""]


def _find_peak(
    observations: Observations, y: Cells, mean: Cells, precision: Cells
) -> tuple[Cells, Cells, Bool[Array, "*cells"]]:
    """Return the mode of a signal given its y, the curvature there, and whether there is a mode.

    The signal's prior has this `mean` and `precision`, which is 0 if the prior is flat.
    """
    lengths = jnp.append(0.5 ** jnp.arange(_STEP_LENGTHS, dtype=y.dtype), 0)[:, None, None]

    def log_posterior(signal: Cells) -> Cells:
        log_density = observations.where_seen("_signal_terms", y, signal)
        value = log_density - precision * (signal - mean) ** 2 / 2
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def climb_at(signal: Cells, iterations: Array) -> _Climb:
        slope, curvature = slope_and_curvature(observations, y, signal)
        curvature = precision + jnp.maximum(abs(curvature), min_curvature(slope))
        step = safe_divide(slope - precision * (signal - mean), curvature)
        return _Climb(signal=signal, step=step, curvature=curvature, iterations=iterations)

    def take_best_step(climb: _Climb) -> _Climb:
        candidates = climb.signal[None] + lengths * climb.step[None]
        best = jnp.argmax(jax.vmap(log_posterior)(candidates), axis=0)
        signal = jnp.take_along_axis(candidates, best[None], axis=0)[0]
        return climb_at(signal, climb.iterations + 1)

    from_data = observations.where_seen("initial_signal", y)
    prior_is_better = (precision > 0) & (log_posterior(mean) > log_posterior(from_data))
    first = climb_at(jnp.where(prior_is_better, mean, from_data), jnp.int32(0))

    def is_far(climb: _Climb) -> Bool[Array, "*cells"]:
        # Under a flat prior, a density that levels off loses its curvature. That must not pass for
        # a peak, so steps are then measured against the first curvature at least.
        curvature = jnp.maximum(climb.curvature, first.curvature * (precision == 0))
        return climb.step**2 * curvature > _SQUARED_STEP_TOLERANCE

    def should_continue(climb: _Climb) -> Bool[Array, ""]:
        return is_far(climb).any() & (climb.iterations < _MAX_NEWTON_STEPS)

    last = while_loop(should_continue, take_best_step, first)
    has_peak = ~is_far(last) & (last.curvature > epsilon(y) ** 0.5 * first.curvature)
    return last.signal, last.curvature, has_peak


def match_factor(
    observations: Observations, y: Cells, mean: Cells, variance: Cells, diffuse: Array
) -> Float[Array, "4 *cells"]:
    """Return the factor that gives a signal its mean and variance given y.

    There may be no moments to match. The factor is then the second-order expansion of the
    log-density: at the signal itself if that is known exactly, and at the initial signal if it is
    diffuse and the density has no peak, as for a count of 0.

    Args:
        observations: The family of y.
        y: The observation.
        mean: The signal's prior mean.
        variance: The signal's prior variance.
        diffuse: Whether the signal is still undetermined, so that its prior is flat.

    Returns:
        Four stacked arrays: a signal, the factor's slope there, its curvature, and what the factor
        leaves out of the log-likelihood.
    """
    precision = jnp.where(diffuse, 0, safe_divide(1, variance))
    peak, peak_curvature, has_peak = _find_peak(*stop_gradient((observations, y, mean, precision)))
    has_moments = jnp.where(diffuse, has_peak, variance > 0) & (peak_curvature > 0)

    def site_with(site_mean: Cells, site_variance: Cells) -> Site:
        """Return the site that has these moments, and the prior for its cavity distribution."""
        return Site(
            mean=site_mean,
            variance=site_variance,
            slope=precision * (site_mean - mean),
            curvature=1 / site_variance - precision,
        )

    # Integrate twice: around the peak to place the nodes, and then around the moments so found.
    rough_site = site_with(
        jnp.where(has_moments, peak, mean), 1 / jnp.where(has_moments, peak_curvature, 1)
    )
    rough_site, rough = stop_gradient((rough_site, observations.tilted(y, rough_site)))
    site = site_with(
        rough_site.mean + rough.shift,
        jnp.maximum(rough.variance, rough_site.variance / MAX_SHRINKAGE),
    )
    tilted = observations.tilted(y, site)
    slope, curvature = match_moments(observations, site, tilted)

    # The log-mass of prior times density, less that of prior times factor. The density is scaled
    # to 1 at the site's mean and the factor at the tilted mean, which is undone at the end.
    posterior_precision = precision + curvature
    variance_ratio = site.variance * jnp.where(posterior_precision > 0, posterior_precision, 1)
    correction = tilted.gain + jnp.log(variance_ratio) / 2
    correction += precision * tilted.shift * (site.mean - mean + tilted.shift / 2)
    matched = stack([site.mean + tilted.shift, slope, curvature, correction])

    point = jnp.where(diffuse, observations.where_seen("initial_signal", y), mean)
    point_slope, point_curvature = slope_and_curvature(observations, y, point)
    point_curvature = jnp.maximum(abs(point_curvature), min_curvature(point_slope))
    expanded = stack([point, point_slope, point_curvature, 0 * point])

    signal, slope, curvature, correction = jnp.where(has_moments[None], matched, expanded)
    curvature = jnp.where(is_informative(curvature), curvature, 0)
    density_scaled_at = jnp.where(has_moments, site.mean, point)
    correction += observations.where_seen("log_density", y, density_scaled_at)
    return stack([signal, slope, curvature, correction - log_factor(slope, curvature)])
