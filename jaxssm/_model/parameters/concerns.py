"""Find which series each coordinate of a search concerns, so that one can be set aside."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Int

from ..._components.factors import Factors
from ..._components.var import VAR
from ..forms import Form
from ..leaves import Leaf, leaves
from .maps import CovarianceMap, LoadingsMap, Map, VarMap
from .parameter import Parameter
from .space import Coordinate
from .table import ParameterTable


def find_concerns(
    model: Form, table: ParameterTable, maps: Sequence[Map], p: int
) -> Bool[np.ndarray, "p size"]:
    """Mark, for each series, the coordinates that would be of no use without it.

    A coordinate is left unmarked if it serves several series, or if the structure does not say.
    """
    leaf_at = {leaf.position: leaf for leaf in leaves(model, p)}
    places: list[list[Leaf]] = [[] for _ in maps]
    for placement in table.placements:
        for i in placement.parameters:
            places[i].append(leaf_at[placement.position])

    blocks = [np.zeros((p, 0), bool)]
    for parameter, its_map, its_leaves in zip(table.parameters, maps, places, strict=True):
        block = np.zeros((p, its_map.size), bool)
        series = sorted({i for leaf in its_leaves for i in leaf.owner.series})
        if len(series) == 1:
            block[series] = True
        elif len(its_leaves) == 1:
            leaf = its_leaves[0]
            for rows in _series_indexes(leaf, parameter, its_map):
                block[np.array(leaf.owner.series)[rows], np.arange(its_map.size)] = True
        blocks.append(block)
    return np.hstack(blocks)


def _series_indexes(
    leaf: Leaf, parameter: Parameter, its_map: Map
) -> Sequence[Int[np.ndarray, " size"]]:
    """Return each coordinate's index along those axes of a parameter that run over series."""
    part = leaf.owner.part
    shape = parameter.shape
    if not shape:
        return []
    if isinstance(its_map, LoadingsMap):
        rows, _ = np.tril_indices(shape[0], 0, shape[1])
        return [rows]

    role = part._role(leaf.field, leaf.entry, leaf.value, leaf.width)
    if isinstance(its_map, CovarianceMap):
        is_across_series = not role.shape and not role.wrapped and shape[0] == leaf.width
        if not (is_across_series or isinstance(part, VAR)):
            return []
        rows, columns = np.tril_indices(shape[0], 0, its_map.rank)
        # With a lower rank, the other series need every column of the factor.
        return [rows, columns] if its_map.rank == shape[0] else [rows]

    indexes = list(np.indices(shape).reshape(len(shape), -1))
    if isinstance(part, VAR):
        # The coefficients have a first axis over lags.
        return indexes[-2:]
    has_copies = role.copies == leaf.width and not parameter.free.shared
    is_loadings = isinstance(part, Factors) and leaf.field == "loadings"
    return indexes[:1] if has_copies or is_loadings else []


def find_links(maps: Sequence[Map]) -> Bool[np.ndarray, " size"]:
    """Mark the coordinates of loadings, correlations and VAR coefficients that are 0 at 0."""
    marks = [
        (its_map.kinds == Coordinate.FACTOR) | isinstance(its_map, LoadingsMap | VarMap)
        for its_map in maps
    ]
    return np.concatenate([np.zeros(0, bool), *marks])
