"""Fix the signs of factors, which the likelihood leaves open."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.linalg import diagonal, outer
from ..._components.factors import Factors
from ..forms import Form
from ..leaves import leaves
from .table import ParameterTable


def with_positive_loadings(
    values: Sequence[Array], model: Form, table: ParameterTable, p: int
) -> list[Array]:
    """Turn each factor so that its first loading is positive.

    A bound on that loading would stop the search where it ought to turn the whole factor.
    """
    turned = list(values)
    parameters_at = {placement.position: placement.parameters for placement in table.placements}
    for leaf in leaves(model, p):
        if not (isinstance(leaf.owner.part, Factors) and leaf.owner.part._can_flip_signs()):
            continue
        (i,) = parameters_at[leaf.position]
        # The loadings are the first leaf, so the signs are known when the coefficients come.
        if leaf.field == "loadings":
            signs = jnp.where(diagonal(values[i][: values[i].shape[1]]) < 0, -1, 1)
            turned[i] *= signs[None]
        else:
            turned[i] *= outer(signs, signs)[None]
    return turned
