"""Turn named arrays into pandas data frames.

A frame for one series has a column for each statistic. With several series or states, the columns
are (name, statistic) pairs. A batch gives a long frame.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._base.extras import Frame, Index, require
from ..._jax.trees import Tensor

# The columns of a frame, keyed by statistic or by (name, statistic).
Fields: TypeAlias = dict[str | tuple[str, str], np.ndarray]


def columns_by_name(
    statistics: Mapping[str, Tensor | None], names: Sequence[str], rank: int = 1
) -> Fields:
    """Return a column for each statistic that is not None.

    A column has `rank` axes. If the arrays have one more, it runs over `names`, and there is a
    column for each name and statistic.
    """
    arrays = {key: np.asarray(x) for key, x in statistics.items() if x is not None}
    if all(x.ndim == rank for x in arrays.values()):
        return {key: x for key, x in arrays.items()}
    return {(name, key): x[..., j] for j, name in enumerate(names) for key, x in arrays.items()}


def by_level(level: Tensor, **arrays: Tensor) -> dict[str, Tensor]:
    """Split arrays whose last axis runs over several levels, under names such as `lower_95`."""
    if level.ndim == 0:
        return arrays
    return {
        f"{name}_{100 * coverage:g}": np.asarray(x)[..., i]
        for i, coverage in enumerate(level.tolist())
        for name, x in arrays.items()
    }


def data_frame(
    columns: Mapping[Any, Collection[object]], index: Index | range | None = None
) -> Frame:
    """Return a data frame with these columns."""
    return require("pandas", "to_frame()").DataFrame(columns, index=index)


def frame_of_rows(rows: Sequence[tuple[object, ...]], names: Sequence[str], keys: int = 1) -> Frame:
    """Return a data frame with these rows and column names, indexed by its first `keys` columns."""
    table = require("pandas", "to_frame()").DataFrame(rows, columns=names)
    return table.set_index(list(names[:keys]))


def product_frame(fields: Fields, **axes: Index | range) -> Frame:
    """Return a data frame with a row for each cell of the arrays, indexed by the named axes."""
    pandas = require("pandas", "to_frame()")
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return data_frame({key: x.reshape(-1) for key, x in fields.items()}, index)


def long_frame(
    fields: Fields,
    ids: Sequence[Hashable],
    indexes: Sequence[Index | range],
    names: tuple[str, str],
) -> Frame:
    """Return a long data frame with the rows of every series of a batch.

    Args:
        fields: Arrays with axes (series, time), padded at the end to one length.
        ids: The name of each series.
        indexes: The time points of each series, which also give its length.
        names: The headings of the columns of ids and of times.
    """
    pandas = require("pandas", "to_frame()")
    id_heading, time_heading = names
    lengths = np.array([len(index) for index in indexes])
    first, *others = map(pandas.Index, indexes)
    columns = {
        id_heading: pandas.Index(list(ids)).repeat(lengths),
        time_heading: first.append(others),
    }
    for key, x in fields.items():
        heading = ".".join(key) if isinstance(key, tuple) else key
        within_series = np.arange(x.shape[1]) < lengths[:, None]
        columns[heading] = x[within_series]
    return data_frame(columns)
