"""The likelihood of expectation propagation (EP), and the derivatives of its fixed point.

A change of the model moves the factors f and the moments s of the signals by df and ds, where

    df = (the model's direct effect on the update)   + A df + B ds
    ds = (the model's direct effect on the smoother) + S df

A and B are the Jacobians of the update, and act on each cell alone. S is the Jacobian of the
smoother. It is symmetric, because the moments are the gradient of a log-likelihood in the factors.
So the transposed equations, which reverse mode needs, also take only JVPs of the smoother.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._families.quadrature import Site
from .._jax.collectives import Membership
from .._jax.control import in_any_mode, linear_solve, varying
from .._jax.kernel import fused_jvp
from .._jax.trees import stack, stop_gradient
from .._kalman.likelihood import Likelihood, likelihood
from .approximating_model import ApproximationInputs
from .conjugate_residuals import conjugate_residuals
from .ep import factor_units, model_from_sites, smoothed_sites, updated_factors
from .mode import log_density_ratio

# Either f or s, which have two numbers for each cell.
Pair: TypeAlias = Float[Array, "2 n p"]
# f stacked on s, and the rows of each.
Stacked: TypeAlias = Float[Array, "4 n p"]
_F = slice(None, 2)
_S = slice(2, None)


def ep_likelihood(model: ApproximationInputs, sites: Site) -> Likelihood:
    """Return the likelihood at a fixed point that has been found, differentiable in the model.

    Where all moments are matched, and by accurate integrals, the likelihood is stationary in the
    sites. Its gradient then does not need theirs.
    """
    if model.observations.smooth:
        return _stationary_likelihood(model, sites=sites)
    return _likelihood(model, differentiable_sites(model, sites=sites))


def _likelihood(model: ApproximationInputs, sites: Site) -> Likelihood:
    """Return Laplace's formula at the sites' means, plus the log-masses of the tilted sites."""
    approximation = model_from_sites(model, sites)
    gaussian = likelihood(approximation.system, approximation.y)
    correction = log_density_ratio(model, approximation)
    correction += model.observations.tilted(model.y, sites).gain
    return gaussian._replace(value=gaussian.value + jnp.sum(correction))


@eqx.filter_custom_jvp
def _stationary_likelihood(model: ApproximationInputs, *, sites: Site) -> Likelihood:
    """Return the likelihood, with a first derivative that holds the sites fixed."""
    return _likelihood(model, sites)


@_stationary_likelihood.def_jvp
@in_any_mode
def _stationary_likelihood_jvp(
    primals: tuple[ApproximationInputs], tangents: PyTree, *, sites: Site
) -> tuple[Likelihood, PyTree]:
    # The gradient is not stationary in the sites, so second derivatives do need theirs.
    sites = differentiable_sites(*primals, sites=sites)
    return eqx.filter_jvp(lambda model: _likelihood(model, sites), primals, tangents)


class _Coordinates(NamedTuple):
    """The coordinates f and s, which are free of units and make S symmetric.

    f is a factor's slope at `centre` and its curvature. s is the signal's first moment about
    `centre` and minus half its second.

    Attributes:
        centre: The signal's mean at the fixed point, as a constant.
        varies: The cells whose factors can change. A signal that is known exactly has none.
        factor_scale: What a slope and a curvature are multiplied by to give f.
        moment_scale: What the two moments are multiplied by to give s.
    """

    centre: Float[Array, "n p"]
    varies: Bool[Array, "1 n p"]
    factor_scale: Pair
    moment_scale: Pair

    def factors(self, sites: Site) -> Pair:
        """Return the f of these sites."""
        slope_at_centre = sites.slope + sites.curvature * (sites.mean - self.centre)
        return stack([slope_at_centre, sites.curvature]) * self.factor_scale

    def moments(self, sites: Site) -> Pair:
        """Return the s of these sites."""
        shift = sites.mean - self.centre
        return stack([shift, sites.variance + shift**2]) * self.moment_scale

    def sites(self, factors: Pair, moments: Pair) -> Site:
        """Return the sites that have this f and s."""
        slope_at_centre, curvature = factors / self.factor_scale
        shift, square = moments / self.moment_scale
        return Site(
            mean=self.centre + shift,
            variance=square - shift**2,
            slope=slope_at_centre - curvature * shift,
            curvature=curvature,
        )


def _coordinates_at(model: ApproximationInputs, sites: Site) -> _Coordinates:
    units = factor_units(model, stop_gradient(sites))
    varies = model.active[None] & (units[1:] > 0)
    units = jnp.where(varies, units, 1)
    return _Coordinates(
        centre=stop_gradient(sites.mean),
        varies=varies,
        factor_scale=units,
        moment_scale=jnp.asarray([1, -0.5], sites.mean.dtype)[:, None, None] / units,
    )


def _update(
    model: ApproximationInputs, coordinates: _Coordinates, factors: Pair, moments: Pair
) -> Pair:
    """Return f after one EP update. Its Jacobians in f and s are A and B."""
    sites = coordinates.sites(factors, moments)
    slope, curvature = updated_factors(model, sites)
    new_factors = coordinates.factors(sites._replace(slope=slope, curvature=curvature))
    return jnp.where(coordinates.varies, new_factors, 0)


def _update_jacobian(
    model: ApproximationInputs, coordinates: _Coordinates, factors: Pair, moments: Pair
) -> Float[Array, "2 4 n p"]:
    """Return [A B] for each cell. Cells do not interact, so four JVPs give all of them."""
    update = functools.partial(_update, model, coordinates)
    centre = coordinates.centre

    def column(unit_vector: Float[Array, "4"]) -> Pair:
        tangent = varying(jnp.broadcast_to(unit_vector[:, None, None], (4, *centre.shape)))
        return jax.jvp(update, (factors, moments), (tangent[_F], tangent[_S]))[1]

    return jax.vmap(column, out_axes=1)(jnp.eye(4, dtype=centre.dtype))


@eqx.filter_custom_jvp
def differentiable_sites(model: ApproximationInputs, *, sites: Site) -> Site:
    """Return `sites`, which must be the fixed point, as a differentiable function of the model."""
    return sites


@differentiable_sites.def_jvp
@in_any_mode
def _differentiable_sites_jvp(
    primals: tuple[ApproximationInputs], tangents: PyTree, *, sites: Site
) -> tuple[Site, Site]:
    """Solve the equations at the top of this file, and convert df and ds to sites."""
    (model,) = primals
    # Calling the custom function again makes higher derivatives implicit too.
    sites = differentiable_sites(model, sites=sites)
    coordinates = _coordinates_at(model, sites)
    factors = coordinates.factors(sites)
    moments = coordinates.moments(sites)
    fixed_factors = factors / coordinates.factor_scale
    jacobian = _update_jacobian(model, coordinates, factors, moments)
    # `linear_solve` needs this of every array that its functions close over.
    model, coordinates, factors, fixed_factors, jacobian = varying(
        (model, coordinates, factors, fixed_factors, jacobian)
    )

    def smooth(model: ApproximationInputs, factors: Pair) -> Pair:
        """Return s after one smoothing pass. Its Jacobian in f is S."""
        unscaled = jnp.where(coordinates.varies, factors / coordinates.factor_scale, fixed_factors)
        return coordinates.moments(smoothed_sites(model, coordinates.centre, unscaled))

    def update_and_smooth(model: ApproximationInputs) -> Stacked:
        new_factors = _update(model, coordinates, factors, moments)
        return jnp.concatenate([new_factors, smooth(model, factors)])

    _, direct_effect = eqx.filter_jvp(update_and_smooth, primals, tangents)
    change = _total_effect(
        functools.partial(smooth, model), factors, jacobian, direct_effect, model.system.panel
    )
    _, sites_tangent = jax.jvp(coordinates.sites, (factors, moments), (change[_F], change[_S]))
    return sites, sites_tangent


def _total_effect(
    smooth: Callable[[Pair], Pair],
    factors: Pair,
    update_jacobian: Float[Array, "2 4 n p"],
    direct_effect: Stacked,
    panel: Membership,
) -> Stacked:
    """Return df stacked on ds, from the model's direct effect on each.

    Each solve eliminates the rows of s, and iterates on those of f alone.
    """

    def times_S(v: Pair) -> Pair:
        return fused_jvp(smooth, factors, v)

    def times_AB(x: Stacked) -> Pair:
        return jnp.sum(update_jacobian * x[None], axis=1)

    def times_AB_transposed(v: Pair) -> Stacked:
        return jnp.sum(update_jacobian * v[:, None], axis=0)

    def multiply(x: Stacked) -> Stacked:
        # JAX transposes this function, which it cannot do to `fused_jvp`.
        _, moments_tangent = jax.jvp(smooth, (factors,), (x[_F],))
        return x - jnp.concatenate([times_AB(x), moments_tangent])

    def solve(b: Stacked) -> Stacked:
        """Solve (I - A - B S) x_f = b_f + B b_s. Then x_s = b_s + S x_f."""

        def operator(v: Pair) -> tuple[Pair, Pair]:
            Sv = times_S(v)
            return v - times_AB(jnp.concatenate([v, Sv])), Sv

        x, Sx = conjugate_residuals(operator, b[_F] + times_AB(b.at[_F].set(0)), panel)
        return jnp.concatenate([x, b[_S] + Sx])

    def solve_transposed(b: Stacked) -> Stacked:
        """Solve (I - A' - S B') x_f = b_f + S b_s. Then x_s = b_s + B' x_f."""

        def operator(v: Pair) -> tuple[Pair, Pair]:
            product = times_AB_transposed(v)
            return v - product[_F] - times_S(product[_S]), product[_S]

        x, Btx = conjugate_residuals(operator, b[_F] + times_S(b[_S]), panel)
        return jnp.concatenate([x, b[_S] + Btx])

    return linear_solve(multiply, direct_effect, solve, solve_transposed)
