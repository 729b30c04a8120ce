"""What a fit does for a factor model: a survey before the search, and the factors' signs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.linalg import diagonal, outer
from ..._components.component import Component
from ..._components.factors import Factors
from ..._unknowns.roles import Scale
from ..forms import Form
from ..leaves import leaves, owners
from .plans import Plan


def surveyed(scale: Scale, model: Form, p: int) -> Scale:
    """The scale, with what each part finds in its series."""
    surveys, noise = {}, jnp.zeros_like(scale.spread)
    for part, name, series in owners(model, p):
        if (
            isinstance(part, Component)
            and part._joint
            and (found := part._survey(scale.of(series)))
        ):
            surveys[name], noise = found, noise.at[np.array(series)].set(found.noise)
    return scale._replace(surveys=surveys, noise=noise) if surveys else scale


def with_signs(values: list[Array], model: Form, plan: Plan, p: int) -> list[Array]:
    """The parameters, with each factor turned so that its first loading is positive.

    A bound on that loading would stop the search where it ought to turn the whole factor.
    """
    values, sites = list(values), {site.position: site.parameters for site in plan.sites}
    for leaf in leaves(model, p):
        if isinstance(leaf.owner.part, Factors) and leaf.owner.part._may_flip():
            (i,) = sites[leaf.position]
            if leaf.field == "loadings":
                signs = jnp.where(diagonal(values[i][: values[i].shape[1]]) < 0, -1, 1)
            values[i] *= (signs if leaf.field == "loadings" else outer(signs, signs))[None]
    return values
