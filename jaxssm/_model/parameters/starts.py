"""The starts that a model's parts offer, and coordinates for intercepts that follow the slopes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._base.linalg import matmul
from ..._components.matrices import HoldsMatrices, sizes
from ..._components.matrix_roles import location, stand_in
from ..._unknowns.free import PartlyFree, is_unknown
from ..._unknowns.roles import DataScale
from ..forms import Form
from ..leaves import Leaf, leaves, owners
from .plans import ParameterTable


def variants(plan: ParameterTable, guessed: Sequence[bool]) -> np.ndarray:
    """For each candidate, the variant of each parameter. One part at a time leaves its default."""
    pairs = list(zip(plan.parameters, guessed, strict=True))
    counts = {
        p.part: p.start_counts.variants for p, free in pairs if free and p.start_counts.variants > 1
    }
    rows = [[0] * len(pairs)]
    for part, count in counts.items():
        own = np.array(
            [free and p.part == part and p.start_counts.variants > 1 for p, free in pairs]
        )
        rows += [list(own * variant) for variant in range(1, count)]
    return np.array(rows, np.int32)


def searches(plan: ParameterTable) -> int:
    """How many of the best candidates deserve a search."""
    counts = {
        p.part: p.start_counts.searches for p in plan.parameters if p.start_counts.variants > 1
    }
    return 1 + sum(count - 1 for count in counts.values())


class InterceptOffset(NamedTuple):
    """An unknown intercept, c or d, beside unknowns in T or Z.

    If the states lie far from 0, the intercept must follow those unknowns closely. Its
    coordinates are therefore those of the intercept at the states' typical `level`.
    """

    leaf: Leaf
    parameters: tuple[int, ...]
    level: Float[Array, " m"]

    def offsets(self, filled: Form, p: int) -> list[Array]:
        """What the unknown slopes add to each of the parameters."""
        part, slopes = self.leaf.owner.part, "T" if self.leaf.field == "c" else "Z"
        names = [owner.name for owner in owners(filled, p)]
        moved = owners(filled, p)[names.index(self.leaf.owner.name)].part
        size = sizes(part, self.leaf.width)
        shape = size["m" if slopes == "T" else "p"], size["m"]
        offset = matmul(
            (stand_in(part, slopes, shape) - stand_in(moved, slopes, shape))[0], self.level
        )
        if isinstance(self.leaf.value, PartlyFree):
            return [offset[place] for place in self.leaf.value.places]
        return [offset]


def shears(
    model: Form, plan: ParameterTable, p: int, scale: Callable[[], DataScale], plain: Sequence[bool]
) -> list[InterceptOffset]:
    """The model's shears. Only `plain` parameters, which have no bounds or ties, take part."""
    found, placements = (
        [],
        {placement.position: placement.parameters for placement in plan.placements},
    )
    for leaf in leaves(model, p):
        part, slopes = leaf.owner.part, {"c": "T", "d": "Z"}.get(leaf.field)
        if slopes is None or leaf.position not in placements or not isinstance(part, HoldsMatrices):
            continue
        own = placements[leaf.position]
        single = sizes(part, leaf.width)["p"] == leaf.width
        if single and is_unknown(getattr(part, slopes)) and all(plain[i] for i in own):
            found.append(InterceptOffset(leaf, own, location(part, scale().of(leaf.owner.series))))
    return found
