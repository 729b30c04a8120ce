"""Measure the data roughly, so that starts and typical sizes follow the units of y."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._components.component import Component
from ..._families.family import Family
from ..._families.gaussian import Gaussian
from ..._families.observations import Observations
from ..._jax.trees import replace, stop_gradient
from ..._unknowns.roles import DataScale
from ..baselines import measured_from_data
from ..forms import Form
from ..leaves import owners

# The mean of a normal's square, over its geometric mean.
_NORMAL_RATIO = 3.562
# Changes within this many rounding errors of the signal count as none.
_ROUNDINGS = 64


def measure_signal(
    signal: Float[Array, "n p"], seen: Bool[Array, "n p"], heavy: np.ndarray | bool = False
) -> DataScale:
    """Find the centre and spread of a rough signal. Padding it with missing rows changes neither.

    The spread of a series that is `heavy` in its tails comes from a geometric mean.
    """

    def mean(x: Array, used: Array) -> Array:
        return jnp.sum(jnp.where(used, x, 0), axis=0) / jnp.maximum(jnp.sum(used, axis=0), 1)

    centre = mean(signal, seen)
    centred = jnp.where(seen, signal - centre[None], 0)
    changes = centred[1:] - centred[:-1]
    both_seen = seen[1:] & seen[:-1]
    spread = mean((changes - mean(changes, both_seen)[None]) ** 2, both_seen)
    if np.any(heavy):
        moved = both_seen & (changes != 0)
        typical = _NORMAL_RATIO * jnp.exp(mean(jnp.log(jnp.where(moved, changes, 1) ** 2), moved))
        spread = jnp.where(heavy, jnp.minimum(spread, typical), spread)

    # Changes that are all rounding error say nothing, so the next best scale stands in.
    variance = mean(centred**2, seen)
    rounding = (_ROUNDINGS * jnp.finfo(signal.dtype).eps) ** 2 * (centre**2 + variance)
    for fallback in (variance, centre**2, 1):
        spread = jnp.where(spread > rounding, spread, fallback)
    # The rounding error of its mean would give a constant series perfect autocorrelations.
    centred = jnp.where((variance > rounding)[None], centred, 0)
    return DataScale(signal=centred, seen=seen, centre=centre, spread=spread)


def measure_data(model: Form, y: Float[Array, "n p"]) -> DataScale:
    """Measure the signal that a model's families read off the data, and ask its components too.

    The model may have unknowns, but none may be a Box-Cox power.
    """
    observations = stop_gradient(_neutral_families(model, y.shape[1]))
    shifts = None
    if observations.transformed:
        # Far from y = 1, the usual transform would have lost the changes that are measured here.
        observations, shifts = measured_from_data(observations, y)
    signal = observations.where_seen("initial_signal", y)
    signal = jnp.where(observations.gaussian, observations.at("_transform", y), signal)
    seen = jnp.isfinite(y) & jnp.isfinite(signal)
    scale = measure_signal(signal, seen, heavy=~observations.concave[0])
    if shifts is not None:
        scale = scale._replace(centre=scale.centre + shifts)
    return _with_initial_estimates(scale, model)


def _neutral_families(model: Form, p: int) -> Observations:
    """Return the families of a model, with 1 for each unknown and for a Gaussian variance."""

    def neutral(family: Family) -> Family:
        if isinstance(family, Gaussian):
            family = replace(Gaussian(1.0), boxcox=family.boxcox)
        return family._with_unknowns_at_one()

    families = model.family or Gaussian(1.0)
    families = jax.tree.map(neutral, families, is_leaf=lambda f: isinstance(f, Family))
    return Observations(families, p)


def _with_initial_estimates(scale: DataScale, model: Form) -> DataScale:
    """Add what each component of several series finds in them, such as principal components."""
    by_part = {}
    noise = jnp.zeros_like(scale.spread)
    for part, name, series in owners(model, len(noise)):
        if isinstance(part, Component) and part._is_multivariate:
            estimates = part._initial_estimates(scale.of(series))
            if estimates:
                by_part[name] = estimates
                noise = noise.at[np.array(series)].set(estimates.noise)
    return scale._replace(estimates_by_part=by_part, noise=noise) if by_part else scale
