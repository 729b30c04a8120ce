"""Coordinates for an unknown intercept, c or d, that stands beside unknowns in T or Z.

If the states lie far from 0, the intercept must follow those unknowns closely. Its coordinates are
therefore those of the intercept at the states' typical level.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Float

from ..._base.linalg import matmul
from ..._components.matrices import HoldsMatrices, matrix_sizes
from ..._components.matrix_roles import matrix_without_unknowns, typical_state_levels
from ..._unknowns.free import PartlyFree, is_unknown
from ..._unknowns.roles import DataScale
from ..forms import Form
from ..leaves import Leaf, leaves, owners
from .table import ParameterTable

_SLOPES_OF = {"c": "T", "d": "Z"}


class InterceptOffset(NamedTuple):
    """One such intercept, and the positions of its parameters."""

    leaf: Leaf
    parameters: tuple[int, ...]

    def typical_level(self, scale: DataScale) -> Float[Array, " m"]:
        """Estimate where the states lie."""
        return typical_state_levels(self.leaf.owner.part, scale.of(self.leaf.owner.series))

    def offsets(self, filled: Form, p: int, level: Float[Array, " m"]) -> list[Array]:
        """Return what each parameter gains because the slopes have their values in `filled`."""
        owner = self.leaf.owner
        filled_part = next(other.part for other in owners(filled, p) if other.name == owner.name)
        slopes = _SLOPES_OF[self.leaf.field]
        size = matrix_sizes(owner.part, self.leaf.width)
        shape = size["m" if slopes == "T" else "p"], size["m"]
        change = matrix_without_unknowns(owner.part, slopes, shape) - matrix_without_unknowns(
            filled_part, slopes, shape
        )
        offset = matmul(change[0], level)
        if isinstance(self.leaf.value, PartlyFree):
            return [offset[place] for place in self.leaf.value.places]
        return [offset]


def find_intercepts(
    model: Form, table: ParameterTable, p: int, eligible: Sequence[bool]
) -> list[InterceptOffset]:
    """Find those of a model. Only parameters that are `eligible` take part."""
    parameters_at = {placement.position: placement.parameters for placement in table.placements}
    intercepts = []
    for leaf in leaves(model, p):
        part = leaf.owner.part
        parameters = parameters_at.get(leaf.position)
        if leaf.field not in _SLOPES_OF or not parameters or not isinstance(part, HoldsMatrices):
            continue
        has_one_set_of_states = matrix_sizes(part, leaf.width)["p"] == leaf.width
        has_unknown_slopes = is_unknown(getattr(part, _SLOPES_OF[leaf.field]))
        if has_one_set_of_states and has_unknown_slopes and all(eligible[i] for i in parameters):
            intercepts.append(InterceptOffset(leaf, parameters))
    return intercepts
