"""The time labels of a result's rows."""

from typing import Any

from .._base.labels import Labels
from .._model.calendar import following


def times(labels: Labels, rows: int) -> Any:
    """The index of the data, continued if there are more rows. Without one, positions."""
    index, offset = labels["index"], labels["offset"] or 0
    if index is None:
        return range(offset, offset + rows)
    if rows <= len(index):
        return index[:rows]
    later = following(index, len(index), rows - len(index))
    return range(rows) if isinstance(later, range) else index.append(later)
