"""The likelihood of expectation propagation, and the derivatives of its fixed point.

A change of the model moves the factors f and the moments s of the signals by df and ds, where

    ds = (what the model does to s) + S df
    df = (what it does to the update) + A df + B ds

A and B act on each cell alone. S is the response of the smoother, and is symmetric, because the
moments are the gradient of a log-likelihood in the factors. So the transposed equations, which
reverse mode needs, also take only forward derivatives of the smoother.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._families.quadrature import Site
from .._jax.collectives import Membership
from .._jax.control import in_any_mode, linear_solve, varying
from .._jax.kernel import fused_jvp
from .._jax.trees import stack, stop_gradient
from .._kalman.likelihood import Likelihood, likelihood
from .approximating_model import Inputs
from .conjugate_residuals import Pair, conjugate_residuals
from .ep import factor_units, of_sites, smoothed_sites, updated_factors
from .mode import density_ratio


@eqx.filter_custom_jvp
def differentiable_sites(model: Inputs, *, sites: Site) -> Site:
    """The fixed point, which has been found, as a function of the model."""
    return sites


@differentiable_sites.def_jvp
@in_any_mode
def _sites_jvp(primals: tuple[Inputs], tangents: PyTree, *, sites: Site) -> tuple[Site, Site]:
    (model,), sites = primals, differentiable_sites(*primals, sites=sites)
    centre, active = stop_gradient(sites.mean), ~jnp.isnan(model.y) & ~model.observations.gaussian
    used = (active & (sites.variance > 0))[None]
    units = stop_gradient(jnp.where(used, factor_units(sites), 1))
    # In these units, and with minus half the variance for the second moment, S is symmetric.
    signs = jnp.asarray([1, -0.5], centre.dtype)[:, None, None] / units
    factors = (
        stack([sites.slope + sites.curvature * (sites.mean - centre), sites.curvature]) * units
    )
    moments = stack([sites.mean - centre, sites.variance + (sites.mean - centre) ** 2]) * signs

    def smoothed(model: Inputs, factors: Pair) -> Pair:
        mean, variance, *_ = smoothed_sites(model, centre, jnp.where(used, factors / units, fixed))
        return stack([mean - centre, variance + (mean - centre) ** 2]) * signs

    def as_sites(factors: Pair, moments: Pair) -> Site:
        (at_centre, curvature), (shift, square) = factors / units, moments / signs
        return Site(centre + shift, square - shift**2, at_centre - curvature * shift, curvature)

    def update(model: Inputs, factors: Pair, moments: Pair) -> Pair:
        site = as_sites(factors, moments)
        at_mean, curvature = updated_factors(model.observations, model.y, site)
        new = stack([at_mean + curvature * (site.mean - centre), curvature])
        return jnp.where(used, new * units, 0)

    def direct(model: Inputs) -> Float[Array, "4 n p"]:
        return jnp.concatenate([update(model, factors, moments), smoothed(model, factors)])

    def column(direction: Array) -> Pair:
        along = varying(jnp.broadcast_to(direction[:, None, None], (4, *centre.shape)))
        return jax.jvp(lambda *x: update(model, *x), (factors, moments), (along[:2], along[2:]))[1]

    fixed = factors / units
    local = jax.vmap(column, out_axes=1)(jnp.eye(4, dtype=centre.dtype))
    model, factors, local, centre, used, units, signs, fixed = varying(
        (model, factors, local, centre, used, units, signs, fixed)
    )
    pushed = eqx.filter_jvp(direct, primals, tangents)[1]
    change = _solve(lambda x: smoothed(model, x), factors, local, pushed, model.system.panel)
    return sites, jax.jvp(as_sites, (factors, moments), (change[:2], change[2:]))[1]


def _solve(
    smoothed: Callable[[Pair], Pair],
    factors: Pair,
    local: Float[Array, "2 4 n p"],
    pushed: Float[Array, "4 n p"],
    panel: Membership,
) -> Float[Array, "4 n p"]:
    """(df, ds) from the equations above, where `local` is (A, B)."""

    def response(v: Pair) -> Pair:
        return fused_jvp(smoothed, factors, v)

    def ahead(both: Array) -> Pair:
        return jnp.sum(local * both[None], axis=1)

    def back(v: Pair) -> Float[Array, "4 n p"]:
        return jnp.sum(local * v[:, None], axis=0)

    def multiply(x: Array) -> Array:
        return x - jnp.concatenate([ahead(x), jax.jvp(smoothed, (factors,), (x[:2],))[1]])

    def solve(b: Array) -> Array:
        def operator(v: Pair) -> tuple[Pair, Pair]:
            return v - ahead(jnp.concatenate([v, moved := response(v)])), moved

        target = b[:2] + ahead(b.at[:2].set(0))
        found, moved = conjugate_residuals(operator, target, panel)
        return jnp.concatenate([found, b[2:] + moved])

    def transposed(b: Array) -> Array:
        def operator(v: Pair) -> tuple[Pair, Pair]:
            pulled = back(v)
            return v - pulled[:2] - response(pulled[2:]), pulled[2:]

        found, pulled = conjugate_residuals(operator, b[:2] + response(b[2:]), panel)
        return jnp.concatenate([found, b[2:] + pulled])

    return linear_solve(multiply, pushed, solve, transposed)


def _likelihood(model: Inputs, sites: Site) -> Likelihood:
    at = of_sites(model, sites)
    found = likelihood(at.system, at.y)
    rest = density_ratio(model, at) + model.observations.tilted(model.y, sites).gain
    return found._replace(value=found.value + jnp.sum(rest))


@eqx.filter_custom_jvp
def _stationary(model: Inputs, *, sites: Site) -> Likelihood:
    return _likelihood(model, sites)


@_stationary.def_jvp
@in_any_mode
def _stationary_jvp(primals: tuple[Inputs], tangents: PyTree, *, sites: Site) -> PyTree:
    sites = differentiable_sites(*primals, sites=sites)
    return eqx.filter_jvp(lambda model: _likelihood(model, sites), primals, tangents)


def ep_likelihood(model: Inputs, sites: Site) -> Likelihood:
    """The likelihood at a fixed point that has been found.

    Where all moments are matched, and by accurate integrals, it is stationary in the sites. Its
    gradient then needs none of theirs.
    """
    if model.observations.smooth:
        return _stationary(model, sites=sites)
    return _likelihood(model, differentiable_sites(model, sites=sites))
