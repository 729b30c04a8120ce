"""Named arrays as pandas data frames.

A table for one series has one column a statistic. With several series or states, the columns
are (name, statistic). A batch gives a long frame.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._base.extras import Frame, Index, require
from ..._jax.trees import Tensor

# Arrays by statistic, or by name and statistic.
Fields: TypeAlias = dict[str | tuple[str, str], np.ndarray]


def spread(statistics: Mapping[str, Tensor | None], names: Sequence[str], rank: int = 1) -> Fields:
    """A column for each statistic, and for each name if the arrays have more than `rank` axes."""
    arrays = {key: np.asarray(x) for key, x in statistics.items() if x is not None}
    if all(x.ndim == rank for x in arrays.values()):
        return {key: x for key, x in arrays.items()}
    return {(name, key): x[..., j] for j, name in enumerate(names) for key, x in arrays.items()}


def by_level(level: Tensor, **arrays: Tensor) -> dict[str, Tensor]:
    """Arrays with a last axis for several levels, as one for each, named like `lower_95`."""
    if not level.ndim:
        return arrays
    return {
        f"{name}_{100 * each:g}": np.asarray(x)[..., i]
        for i, each in enumerate(level.tolist())
        for name, x in arrays.items()
    }


def frame(columns: Mapping[Any, Collection[object]], index: Index | range | None = None) -> Frame:
    """One row for each entry of the columns."""
    return require("pandas", "to_frame()").DataFrame(columns, index=index)


def records(rows: Sequence[tuple[object, ...]], names: Sequence[str], keys: int = 1) -> Frame:
    """One row for each tuple, indexed by the first `keys` columns."""
    found = require("pandas", "to_frame()").DataFrame(rows, columns=names)
    return found.set_index(list(names[:keys]))


def crossed(fields: Fields, **axes: Index | range) -> Frame:
    """One row for each cell of the arrays, indexed by all their axes."""
    index = require("pandas", "to_frame()").MultiIndex.from_product(
        list(axes.values()), names=list(axes)
    )
    return frame({key: x.reshape(-1) for key, x in fields.items()}, index)


def long(
    fields: Fields,
    ids: Sequence[Hashable],
    indexes: Sequence[Index | range],
    names: tuple[str, str],
) -> Frame:
    """The rows of all series of a batch, each cut to its own index. `names` head those two."""
    pandas = require("pandas", "to_frame()")
    lengths = np.array([len(index) for index in indexes])
    first, *rest = map(pandas.Index, indexes)
    columns = {names[0]: pandas.Index(list(ids)).repeat(lengths), names[1]: first.append(rest)}
    for key, x in fields.items():
        inside = np.arange(x.shape[1]) < lengths[:, None]
        columns[".".join(key) if isinstance(key, tuple) else key] = x[inside]
    return frame(columns)
