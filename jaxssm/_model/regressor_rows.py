"""Read new rows of a regression's design matrix from values that are given by name."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from .._base.extras import Frame
from .._inputs.arrays import collect, is_frame, to_numbers
from .._inputs.columns import Columns
from .._inputs.encoding import refuse_traced
from .._inputs.formulas import frame_like_sample, recode
from .._inputs.kinds import Numbers
from .._inputs.regressors import is_listed
from .._inputs.tables import with_date_index
from .._inputs.time.clock import pandas
from .._jax.trees import Tensor, numpy_unless_traced, stack
from .leaves import Leaf, design_of
from .patches import Patch
from .rows import ValueReader, select_columns


def read_regressors(reader: ValueReader, leaf: Leaf, given: Mapping[str, Any]) -> Patch | None:
    """Return the patch for one design matrix, or None if `given` does not mention it.

    Each variable is given under its own name. Under the regression's name there may instead be
    the whole matrix, a table of the variables, or a list with one of those for each series.
    """
    design = design_of(leaf)
    component = leaf.owner.name
    nested = given.get(component)
    if nested is not None and component not in design.variables:
        if leaf.entry is not None and isinstance(nested, list | tuple):
            nested = collect(nested[leaf.entry])
        if is_frame(nested):
            columns = select_columns(nested, design.variables)
            nested = {name: reader.on_rows(column, name) for name, column in columns.items()}
        if not isinstance(nested, Mapping):
            return Patch(values=_from_matrix(reader, nested, component, len(design.names)))
        given = {**given, **{name: collect(value) for name, value in nested.items()}}

    present = [name for name in design.variables if name in given]
    missing = [name for name in design.variables if name not in (*present, *design.constant)]
    has_formula = design.coding is not None
    # A formula may mix its variables, so it takes all of them or none.
    if missing and (reader.complete or (present and has_formula)):
        raise reader.missing_error(missing)
    if not present:
        return None
    variables = {name: _for_one_series(reader, leaf, given[name], name) for name in present}
    if has_formula:
        return Patch(values=_from_formula(reader, design, variables))
    return _from_columns(reader, design, variables)


def _for_one_series(reader: ValueReader, leaf: Leaf, value: Numbers, name: str) -> Numbers:
    """Select a variable's values for one series, if each series has a design matrix of its own.

    The values may have a column or a list entry for each series, or be the same for all.
    """
    if leaf.entry is None:
        return value
    if is_listed(value) and len(value) == leaf.width:
        return collect(value[leaf.entry])
    if is_frame(value):
        ordered = cast(Frame, reader.in_series_order(with_date_index(value), leaf.owner.series))
        return ordered[ordered.columns[leaf.entry]]
    shape = np.shape(cast(Tensor, value))
    if len(shape) != 2:
        return value
    if shape[1] != leaf.width:
        raise reader.shape_error(name, shape, (leaf.width,))
    return to_numbers(value, name)[:, leaf.entry]


def _from_matrix(reader: ValueReader, value: Numbers, name: str, columns: int) -> Tensor:
    """Return the design matrix from an array of all its columns, or from one number."""
    array = reader.numbers(value, name)
    if array.ndim == 1 and columns == 1:
        array = array[:, None]
    shape = (reader.rows, columns)
    if array.shape not in ((), shape):
        raise reader.shape_error(name, array.shape, (columns,))
    return array + np.zeros(shape, array.dtype)


def _from_columns(reader: ValueReader, design: Columns, variables: Mapping[str, Numbers]) -> Patch:
    """Return the patch that replaces these columns of the design matrix, and keeps any others."""
    arrays = {name: reader.numbers(value, name) for name, value in variables.items()}
    _check_lengths(reader, arrays)
    xp = numpy_unless_traced(arrays)
    # The filler is never read. As float32, it does not raise the precision of the other columns.
    filler = np.float32(0)
    columns = [xp.broadcast_to(arrays.get(name, filler), (reader.rows,)) for name in design.names]
    is_partial = any(name not in arrays for name in design.names)
    given = np.isin(design.names, list(arrays)) if is_partial else None
    return Patch(values=stack(columns, axis=1), given=given)


def _from_formula(
    reader: ValueReader, design: Columns, variables: dict[str, Numbers]
) -> np.ndarray:
    """Return the design matrix that a formula makes of new values of its variables."""
    refuse_traced(variables)
    arrays = {name: np.asarray(reader.on_rows(value, name)) for name, value in variables.items()}
    _check_lengths(reader, arrays)
    if not reader.complete:
        # These rows replace the formula's sample, whereas those of a forecast continue it.
        design = design._replace(seen=None)
    columns = {name: np.broadcast_to(array, reader.rows) for name, array in arrays.items()}
    frame = frame_like_sample(design, columns, reader.rows, reader.title)
    try:
        matrix = recode(design, frame)
    except ValueError as error:
        if reader.series is None:
            raise
        raise ValueError(f"Series {reader.series.id!r}: {error}") from None
    if reader.complete and not np.isfinite(matrix).all():
        row = int(np.argmin(np.isfinite(matrix).all(axis=1)))
        raise _incomplete_row_error(reader, columns, row)
    return matrix


def _incomplete_row_error(
    reader: ValueReader, columns: Mapping[str, np.ndarray], row: int
) -> ValueError:
    """Return the error for a row in which a formula gives no finite numbers."""
    where = reader.describe_row(row)
    for name, column in columns.items():
        if pandas().isna(column[row]):
            return ValueError(f"{reader.title(name)} has a missing value in {where}.")
    cells = ", ".join(f"{reader.title(name)} is {column[row]}" for name, column in columns.items())
    return ValueError(f"The formula gives an infinite or missing value in {where}, where {cells}.")


def _check_lengths(reader: ValueReader, arrays: Mapping[str, Tensor]) -> None:
    """Raise unless each variable is a single value or has one value for each row."""
    for name, array in arrays.items():
        if array.shape not in ((), (reader.rows,)):
            raise reader.shape_error(name, array.shape)
