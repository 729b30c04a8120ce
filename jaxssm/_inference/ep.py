"""Expectation propagation (EP): Gaussian factors that give each signal its mean and variance.

All sites are updated at once from one smoothing pass. The result is a Gaussian model with
pseudo-observations, as it is for Laplace's method.

Profiled coefficients are parameters, so a site's variance is that given them. Each pass puts them
at their least squares estimates. At the fixed point the slopes of the factors are then orthogonal
to their regressors, and that is the condition for a maximum of EP's likelihood.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.linalg import epsilon, safe_divide, safe_sqrt
from .._base.status import Status, first_failure, status_if_not
from .._families.observations import Observations
from .._families.quadrature import Cells, Site, Tilted
from .._jax.control import while_loop
from .._jax.trees import stack
from .._kalman.smoothed_signal import smoothed_signal
from .._model.assembly import Mode
from .approximating_model import (
    ApproximatingModel,
    ApproximationInputs,
    approximating_model,
    linearise,
    min_curvature,
    slope_and_curvature,
)
from .mode import MAX_NEWTON_STEPS, newton_mode

# The slopes of all the factors, stacked on their curvatures.
SiteFactors: TypeAlias = Float[Array, "2 n p"]

# The most passes from the mode, and from the sites of an earlier run, which is a warm start.
_MOST_PASSES = 400
_MAX_WARM_PASSES = 25
# Without concavity, the Newton steps before the first pass only have to shed gross outliers.
_ROUGH_NEWTON_STEPS = 30
# One update shrinks a signal's variance by at most this factor.
MAX_SHRINKAGE = 256
_MIN_DAMPING = 0.05
# After a warm start, the tolerance is this share of the first pass's error.
_WARM_TOLERANCE_SHARE = 0.003
# A small error is accepted once it has failed to fall for more than this many passes.
_MAX_STALLS = 8
# A change counts as rounding error up to this many times eps, relative to the signal.
_ROUNDING_ERRORS = 64
# A site is narrow if its variance, in units of the most precise factor's, is eps to this power.
_NARROW_EXPONENT = 0.4


def model_from_sites(model: ApproximationInputs, sites: Site) -> ApproximatingModel:
    """Return the Gaussian model that has the factors of these sites."""
    return approximating_model(model, sites.mean, sites.slope, sites.curvature)


def match_moments(observations: Observations, site: Site, tilted: Tilted) -> tuple[Cells, Cells]:
    """Return the slope and the curvature of the factor that gives the tilted moments.

    The slope is taken at the tilted mean. The filter cannot take a negative curvature, so where
    one is wanted only the mean is matched.
    """
    precision = safe_divide(1, site.variance)
    slope = site.slope + (precision - site.curvature) * tilted.shift
    curvature = site.curvature + (safe_divide(1, tilted.variance) - precision)
    return slope, _floored(observations, slope, curvature)


def _floored(observations: Observations, slope: Cells, curvature: Cells) -> Cells:
    """Raise a curvature to the least that a factor with this slope may have."""
    floor = min_curvature(slope) if observations.smooth else epsilon(slope) ** 0.25 * slope**2
    return jnp.maximum(curvature, floor)


def updated_factors(model: ApproximationInputs, sites: Site) -> SiteFactors:
    """Return the factors after an undamped update, with their slopes at the sites' means."""
    observations = model.observations
    if not model.has_profiled:
        return _matching_factors(observations, model.y, sites)
    # Given the profiled coefficients a signal may have no variance, as in a GLM, and yet its factor
    # moves them. In that limit the factor is the expansion of the log-density, as in Newton's
    # method. Near the limit the expansion is also more accurate than a ratio of tiny moments.
    peak_curvature = jnp.max(sites.curvature, axis=0, keepdims=True)
    is_narrow = sites.variance * peak_curvature <= epsilon(model.y) ** _NARROW_EXPONENT
    slope, curvature = slope_and_curvature(observations, model.y, sites.mean)
    expansions = stack([slope, _floored(observations, slope, curvature)])
    wide_sites = sites._replace(variance=jnp.where(is_narrow, 0, sites.variance))
    matching = _matching_factors(observations, model.y, wide_sites)
    return jnp.where(is_narrow[None], expansions, matching)


def _matching_factors(observations: Observations, y: Cells, sites: Site) -> SiteFactors:
    """Return the factors that give the tilted moments. One whose signal has no variance stays."""
    tilted = observations.tilted(y, sites)
    tilted = tilted._replace(variance=jnp.maximum(tilted.variance, sites.variance / MAX_SHRINKAGE))
    slope, curvature = match_moments(observations, sites, tilted)
    return stack([slope + curvature * tilted.shift, curvature])


def smoothed_sites(model: ApproximationInputs, centre: Cells, factors: SiteFactors) -> Site:
    """Smooth the model that has these factors, with slopes at `centre`, and return its sites."""
    slope, curvature = factors
    approximation = approximating_model(model, centre, slope, curvature)
    mean, variance = smoothed_signal(approximation.system, approximation.y)
    slope_at_mean = slope - curvature * (mean - centre)
    return Site(mean=mean, variance=variance, slope=slope_at_mean, curvature=curvature)


def factor_units(model: ApproximationInputs, sites: Site) -> Float[Array, "2 n p"]:
    """Return the standard deviation of each signal, stacked on its variance.

    Multiplying the factors by this frees them of units, and so does dividing the moments by it.
    """
    variance = sites.variance
    if model.has_profiled:
        # A factor also moves the signal through the coefficients, roughly as it would a mean.
        variance += safe_divide(1, jnp.sum(sites.curvature, axis=0, keepdims=True))
    return stack([safe_sqrt(variance), variance])


def _factors_of(sites: Site) -> SiteFactors:
    return stack([sites.slope, sites.curvature])


class _EPState(NamedTuple):
    """The state between two passes.

    Attributes:
        sites: The sites that the last pass smoothed.
        change: What an undamped update would add to their factors.
        damping: The share of `change` that the next pass takes.
        error: The size of the largest change, without units.
        tolerance: The error at which to stop.
        best_error: The smallest error so far.
        stalls: The number of passes since the error was at its smallest.
        passes: The number of passes so far.
    """

    sites: Site
    change: SiteFactors
    damping: Float[Array, ""]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    best_error: Float[Array, ""]
    stalls: Int[Array, ""]
    passes: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the error is within the tolerance, or is small and has stopped falling."""
        # Rounding in a hard model can keep the error from falling all the way.
        stalled = (self.stalls > _MAX_STALLS) & (self.error <= epsilon(self.error) ** 0.3)
        return (self.error <= self.tolerance) | stalled

    def as_mode(self, status: Int[Array, ""]) -> Mode:
        """Return the sites as the result of a search that ended with this status."""
        return Mode(signal=self.sites.mean, iterations=self.passes, status=status, sites=self.sites)


def _iterate(
    model: ApproximationInputs, start: Site, warm: Bool[Array, ""], max_passes: Int[Array, ""]
) -> _EPState:
    """Update all the sites until they converge, turn NaN or have had `max_passes`.

    If the start is `warm`, the tolerance is loosened according to the error of the first pass.
    """
    y = model.y
    eps = epsilon(y)
    panel = model.system.panel
    active = model.active
    active_count = panel.total(jnp.sum(active)).astype(y.dtype)

    def aitken_damping(state: _EPState, change: SiteFactors, units: Array) -> Float[Array, ""]:
        """Return Aitken's step length, from how the last step altered the change that is wanted."""
        difference = (state.change - change) * units
        overlap = panel.total(jnp.sum(state.change * units * difference))
        squared_norm = panel.total(jnp.sum(difference * difference))
        rescaled = state.damping * safe_divide(overlap, squared_norm)
        return jnp.clip(jnp.where(overlap > 0, rescaled, state.damping), _MIN_DAMPING, 1)

    def error_of(sites: Site, change: SiteFactors, units: Array) -> Float[Array, ""]:
        """Return the largest change beyond rounding, without units, over the mean leverage."""
        std, variance = units
        rounding = _ROUNDING_ERRORS * eps * (1 + safe_divide(abs(sites.mean), std))
        errors = jnp.maximum(abs(change * units) - rounding[None], 0)
        # Where each observation says little, the changes of many add up in every signal.
        leverage = safe_divide(panel.total(jnp.sum(sites.curvature * variance)), active_count)
        return panel.total(jnp.max(errors)) / jnp.maximum(leverage, 1 / (active_count + 1))

    def one_pass(state: _EPState) -> _EPState:
        factors = _factors_of(state.sites) + state.damping * state.change
        sites = smoothed_sites(model, state.sites.mean, factors)
        change = updated_factors(model, sites) - _factors_of(sites)
        change = jnp.where(active[None], change, 0)
        units = jnp.where(active[None], factor_units(model, sites), 0)
        error = error_of(sites, change, units)
        # Within a search, the step that led here sets the accuracy that is of any use.
        warm_tolerance = jnp.clip(_WARM_TOLERANCE_SHARE * error, eps**0.5, eps**0.3)
        return _EPState(
            sites=sites,
            change=change,
            damping=aitken_damping(state, change, units),
            error=error,
            tolerance=jnp.where(warm & (state.passes == 0), warm_tolerance, state.tolerance),
            best_error=jnp.minimum(state.best_error, error),
            stalls=jnp.where(error < state.best_error, 0, state.stalls + 1),
            passes=state.passes + 1,
        )

    def should_continue(state: _EPState) -> Bool[Array, ""]:
        return ~state.converged & ~jnp.isnan(state.error) & (state.passes < max_passes)

    one = jnp.ones((), y.dtype)
    infinity = one * jnp.inf
    first = _EPState(
        sites=start,
        change=jnp.zeros((2, *y.shape), y.dtype),
        damping=one,
        error=infinity,
        tolerance=one * eps**0.5,
        best_error=infinity,
        stalls=jnp.int32(0),
        passes=jnp.int32(0),
    )
    return while_loop(should_continue, one_pass, first)


def _laplace_sites(model: ApproximationInputs, mode: Mode) -> Site:
    """Return sites with Laplace's factors. Their variances are 0 until the first pass."""
    approximation = linearise(model, mode.signal)
    return Site(
        mean=approximation.signal,
        variance=jnp.zeros_like(approximation.signal),
        slope=approximation.slope,
        curvature=approximation.curvature,
    )


def ep_from_mode(model: ApproximationInputs, mode: Mode) -> Mode:
    """Run EP from a mode that has been found, as accurately as a likelihood needs it."""
    start = _laplace_sites(model, mode)
    state = _iterate(model, start, warm=jnp.array(True), max_passes=jnp.int32(_MOST_PASSES))
    status = first_failure(mode.status, status_if_not(state.converged, Status.EP_NOT_CONVERGED))
    return state.as_mode(status)


class _Attempts(NamedTuple):
    """The state between two attempts at the fixed point.

    Attributes:
        result: What the last attempt found.
        warm: Whether the next attempt starts from the earlier sites instead of the mode.
        pending: Whether there is a next attempt.
    """

    result: Mode
    warm: Bool[Array, ""]
    pending: Bool[Array, ""]


def find_fixed_point(model: ApproximationInputs, start: Float[Array, "n p 4"] | None) -> Mode:
    """Find EP's fixed point, from the earlier sites in `start` or else from the mode.

    The last axis of `start` holds the fields of a `Site`. If it contains NaN, or EP fails from it,
    EP starts from the mode. So it always does for a family that is not log-concave, which may have
    several fixed points.
    """
    concave = model.observations.concave.all()
    may_start_warm = start is not None and concave
    if start is None or not concave:
        start = jnp.full((*model.y.shape, len(Site._fields)), jnp.nan)
    mean, variance, slope, curvature = jnp.moveaxis(start.astype(model.y.dtype), -1, 0)
    earlier = Site(mean=mean, variance=variance, slope=slope, curvature=curvature)
    newton_steps = MAX_NEWTON_STEPS if concave else _ROUGH_NEWTON_STEPS

    def attempt(attempts: _Attempts) -> _Attempts:
        # Warm and cold attempts share this code, so that it is compiled once. A loop that an
        # attempt does not need is given 0 steps.
        warm = attempts.warm
        mode = newton_mode(model, None, jnp.where(warm, 0, newton_steps))
        no_mode = ~warm & (mode.status == Status.NO_MODE.value) & concave
        laplace = _laplace_sites(model, mode)
        sites = jax.tree.map(lambda a, b: jnp.where(warm, a, b), earlier, laplace)
        cold_passes = jnp.where(no_mode, 0, _MOST_PASSES)
        state = _iterate(model, sites, warm, jnp.where(warm, _MAX_WARM_PASSES, cold_passes))
        status = first_failure(
            status_if_not(~no_mode, Status.NO_MODE),
            status_if_not(warm | (mode.status != Status.OVERFLOW.value), Status.OVERFLOW),
            status_if_not(state.converged, Status.EP_NOT_CONVERGED),
        )
        retry = warm & (status != Status.OK.value)
        return _Attempts(result=state.as_mode(status), warm=jnp.array(False), pending=retry)

    first = _Attempts(
        result=Mode(signal=mean, iterations=jnp.int32(0), status=jnp.int32(0), sites=earlier),
        warm=model.system.panel.all(jnp.isfinite(start)),
        pending=jnp.array(True),
    )
    if not may_start_warm:
        return attempt(first).result
    return while_loop(lambda attempts: attempts.pending, attempt, first).result
