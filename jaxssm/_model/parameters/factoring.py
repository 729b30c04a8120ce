"""What a fit does for a factor model: a survey before the search, and the factors' signs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.linalg import diagonal, outer
from ..._components.component import Component
from ..._components.factors import Factors
from ..._unknowns.roles import DataScale
from ..forms import Form
from ..leaves import leaves, owners
from .plans import ParameterTable


def surveyed(scale: DataScale, model: Form, p: int) -> DataScale:
    """The scale, with what each part finds in its series."""
    estimates_by_part, noise = {}, jnp.zeros_like(scale.spread)
    for part, name, series in owners(model, p):
        if (
            isinstance(part, Component)
            and part._joint
            and (found := part._initial_estimates(scale.of(series)))
        ):
            estimates_by_part[name], noise = found, noise.at[np.array(series)].set(found.noise)
    return (
        scale._replace(estimates_by_part=estimates_by_part, noise=noise)
        if estimates_by_part
        else scale
    )


def with_signs(values: list[Array], model: Form, plan: ParameterTable, p: int) -> list[Array]:
    """The parameters, with each factor turned so that its first loading is positive.

    A bound on that loading would stop the search where it ought to turn the whole factor.
    """
    values, placements = (
        list(values),
        {placement.position: placement.parameters for placement in plan.placements},
    )
    for leaf in leaves(model, p):
        if isinstance(leaf.owner.part, Factors) and leaf.owner.part._may_flip():
            (i,) = placements[leaf.position]
            if leaf.field == "loadings":
                signs = jnp.where(diagonal(values[i][: values[i].shape[1]]) < 0, -1, 1)
            values[i] *= (signs if leaf.field == "loadings" else outer(signs, signs))[None]
    return values
