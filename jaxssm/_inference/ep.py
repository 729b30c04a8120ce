"""Expectation propagation: Gaussian factors that give each signal its right mean and variance.

All sites are updated at once from one smoothing pass. The result is a Gaussian model with
pseudo-observations, like Laplace's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.linalg import epsilon, safe_divide, safe_sqrt
from .._base.status import Status, first_failure, status_if_not
from .._families.observations import Observations
from .._families.quadrature import Cells, Site, Tilted
from .._jax.control import while_loop
from .._jax.trees import stack
from .._kalman.errors import smoothed_signal
from .._model.assembly import Mode
from .approximating_model import (
    ApproximatingModel,
    Inputs,
    approximating_model,
    linearise,
    min_curvature,
)
from .mode import newton

# The most passes from an earlier result, and from the mode.
_MOST_WARM, _MOST_PASSES = 25, 400
# The most Newton steps for a start. Without concavity they only have to shed gross outliers.
_MOST_STEPS, _ROUGH_STEPS = 200, 30
# One update shrinks a signal's variance by at most this factor.
_SHRINKING = 16
_LEAST_DAMPING, _WARM_SHARE = 0.05, 0.003


def of_sites(model: Inputs, sites: Site) -> ApproximatingModel:
    """The Gaussian model that has these factors."""
    return approximating_model(model, sites.mean, sites.slope, sites.curvature)


def match_moments(observations: Observations, site: Site, tilted: Tilted) -> tuple[Cells, Cells]:
    """The factor that gives the tilted moments: its slope at the tilted mean, and its curvature.

    The filter cannot take a negative curvature. Where that is wanted, only the mean is matched.
    """
    precision = safe_divide(1, site.variance)
    slope = site.slope + (precision - site.curvature) * tilted.shift
    curvature = site.curvature + (safe_divide(1, tilted.variance) - precision)
    least = min_curvature(slope) if observations.smooth else epsilon(slope) ** 0.25 * slope**2
    return slope, jnp.maximum(curvature, least)


def updated_factors(observations: Observations, y: Cells, site: Site) -> Float[Array, "2 n p"]:
    """The slope of each new factor at the site's mean, and its curvature."""
    tilted = observations.tilted(y, site)
    tilted = tilted._replace(variance=jnp.maximum(tilted.variance, site.variance / _SHRINKING**2))
    slope, curvature = match_moments(observations, site, tilted)
    return stack([slope + curvature * tilted.shift, curvature])


def smoothed_sites(model: Inputs, centre: Cells, factors: Float[Array, "2 n p"]) -> Site:
    """The sites of the factors that have these slopes at `centre`, and these curvatures."""
    at = approximating_model(model, centre, *factors)
    mean, variance = smoothed_signal(at.system, at.y)
    return Site(mean, variance, factors[0] - factors[1] * (mean - centre), factors[1])


def factor_units(sites: Site) -> Float[Array, "2 n p"]:
    """What makes slopes and curvatures free of units, and divides means and variances."""
    return stack([safe_sqrt(sites.variance), sites.variance])


class _Passes(NamedTuple):
    """The state between two passes.

    Attributes:
        change: What the last update asked of each slope and curvature.
        error: The largest such change, without units.
        stalls: For how many passes that has not fallen below its `least`.
    """

    sites: Site
    change: Float[Array, "2 n p"]
    damping: Float[Array, ""]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    least: Float[Array, ""]
    stalls: Array
    done: Array

    @property
    def settled(self) -> Array:
        """Rounding in a hard model can keep the error from falling all the way."""
        stalled = (self.stalls > 8) & (self.error <= epsilon(self.error) ** 0.3)
        return (self.error <= self.tolerance) | stalled


def _iterate(model: Inputs, start: Site, warm: Array, most: Array) -> _Passes:
    (system, observations, y), eps = model, epsilon(model.y)
    active, panel = ~jnp.isnan(y) & ~observations.gaussian, system.panel
    count = panel.total(jnp.sum(active)).astype(y.dtype)

    def one(old: _Passes) -> _Passes:
        factors = stack(old.sites[2:]) + old.damping * old.change
        sites = smoothed_sites(model, old.sites.mean, factors)
        change = jnp.where(
            active[None], updated_factors(observations, y, sites) - stack(sites[2:]), 0
        )
        units = jnp.where(active[None], factor_units(sites), 0)
        # Aitken's step length, from how the last step changed what the update asks for.
        before, difference = old.change * units, (old.change - change) * units
        along, size = (panel.total(jnp.sum(x * difference)) for x in (before, difference))
        damping = jnp.where(along > 0, old.damping * safe_divide(along, size), old.damping)
        # Where each observation says little, the changes of many add up in every signal.
        leverage = safe_divide(panel.total(jnp.sum(sites.curvature * units[1])), count)
        rounding = 64 * eps * (1 + safe_divide(abs(sites.mean), units[0]))
        errors = jnp.maximum(abs(change * units) - rounding[None], 0)
        error = panel.total(jnp.max(errors)) / jnp.maximum(leverage, 1 / (count + 1))
        # Within a search, the step that led here sets the accuracy that is of any use.
        enough = jnp.clip(_WARM_SHARE * error, eps**0.5, eps**0.3)
        return _Passes(
            sites,
            change,
            jnp.clip(damping, _LEAST_DAMPING, 1),
            error,
            jnp.where(warm & (old.done == 0), enough, old.tolerance),
            jnp.minimum(old.least, error),
            jnp.where(error < old.least, 0, old.stalls + 1),
            old.done + 1,
        )

    def going(passes: _Passes) -> Array:
        return ~passes.settled & ~jnp.isnan(passes.error) & (passes.done < most)

    unit, none, nothing = jnp.ones((), y.dtype), jnp.int32(0), jnp.zeros((2, *y.shape), y.dtype)
    far = unit * jnp.inf
    return while_loop(
        going, one, _Passes(start, nothing, unit, far, unit * eps**0.5, far, none, none)
    )


def _at_mode(model: Inputs, mode: Mode) -> Site:
    at = linearise(model, mode.signal)
    return Site(at.signal, jnp.zeros_like(at.signal), at.slope, at.curvature)


def refined(model: Inputs, mode: Mode) -> Mode:
    """The fixed point near a mode, as accurately as a likelihood needs it."""
    passes = _iterate(model, _at_mode(model, mode), jnp.array(True), jnp.int32(_MOST_PASSES))
    status = first_failure(mode.status, status_if_not(passes.settled, Status.EP_NOT_CONVERGED))
    return Mode(passes.sites.mean, passes.done, status, passes.sites)


def find_fixed_point(model: Inputs, start: Float[Array, "n p 4"] | None) -> Mode:
    """The fixed point, from earlier sites unless they are NaN or fail, and else from the mode.

    A family that is not log-concave may have several, so it never starts from earlier sites.
    """
    concave, panel = model.observations.concave.all(), model.system.panel
    given = start if start is not None and concave else jnp.full((*model.y.shape, 4), jnp.nan)
    earlier = Site(*jnp.moveaxis(given.astype(model.y.dtype), -1, 0))

    def attempt(carry: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
        warm = carry[1]
        mode = newton(model, None, jnp.where(warm, 0, _MOST_STEPS if concave else _ROUGH_STEPS))
        lost = ~warm & (mode.status == Status.NO_MODE.value) & concave
        passes = _iterate(
            model,
            jax.tree.map(lambda a, b: jnp.where(warm, a, b), earlier, _at_mode(model, mode)),
            warm,
            jnp.where(warm, _MOST_WARM, jnp.where(lost, 0, _MOST_PASSES)),
        )
        status = first_failure(
            status_if_not(~lost, Status.NO_MODE),
            status_if_not(warm | (mode.status != Status.OVERFLOW.value), Status.OVERFLOW),
            status_if_not(passes.settled, Status.EP_NOT_CONVERGED),
        )
        found = Mode(passes.sites.mean, passes.done, status, passes.sites)
        return found, jnp.array(False), warm & (status != 0)

    blank = Mode(earlier.mean, jnp.int32(0), jnp.int32(0), earlier)
    first = blank, panel.all(jnp.isfinite(given)), jnp.array(True)
    if start is None or not concave:
        return attempt(first)[0]
    return while_loop(lambda carry: carry[2], attempt, first)[0]
