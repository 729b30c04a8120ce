"""Match values that are given by name, as in `future=` and `each=`, to a model's inputs."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.labels import unknown_name
from .._base.notices import warn
from .._components.variances import as_covariance, check_varying_variance, to_standard_shape
from .._inputs.arrays import collect, is_frame
from .._inputs.checks import check, check_variance
from .._inputs.kinds import Names, Numbers, Table
from .._inputs.tables import with_date_index
from .._inputs.time.matching import WantedTimes
from .._jax.trees import Shape, Tensor, concrete, numpy_unless_traced, replace
from .._unknowns.free import Free
from .forms import Form
from .leaves import (
    Leaf,
    design_of,
    full_name,
    inputs,
    is_state_variance,
    leaf_title,
    varies,
    with_time_axis,
)
from .patches import Patch
from .regressor_rows import read_regressors
from .rows import DatedColumn, SeriesOfBatch, ValueReader, select_columns

# A column whose name is this similar to an input's, by difflib's ratio, is taken for a misspelling.
_MISSPELLING_SIMILARITY = 0.85


class Reader:
    """Turns named values into patches for the inputs of a model.

    Args:
        model: A model that still has its labels.
        p: The number of series.
        names: Their names.
        argument: The name of the mapping in the user's call, such as "future".
        complete: Whether every input that varies in time needs values.
    """

    def __init__(self, model: Form, p: int, names: Names, argument: str, *, complete: bool) -> None:
        self.series_names = names
        self.argument = argument
        self.complete = complete
        self.inputs = list(inputs(model, p, names))
        designs = [leaf for leaf in self.inputs if leaf.field == "x"]
        if not all(leaf.owner.part._labels["columns"] for leaf in designs):
            raise ValueError(
                "The model's regressors have no names, as in the .model of a batch, which is for "
                "jax.vmap. The model of one series is fits[i].model."
            )
        self.known_keys = [key for leaf in self.inputs for key in _keys(leaf)]
        self.regressor_keys = {key for leaf in designs for key in _keys(leaf)}

    def by_name(self, given: Table | None) -> dict[str, Any]:
        """Return `given` as a dictionary. Of a frame, keep only the columns that name an input."""
        given = collect(given)
        if is_frame(given):
            self._warn_of_spelling([str(name) for name in given.columns])
            return select_columns(given, self.known_keys)
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{self.argument} must map names to values, such as {{'law': 1}}.")
        return {name: collect(value) for name, value in (given or {}).items()}

    def read(
        self,
        given: Table | None,
        rows: int,
        index: WantedTimes | None = None,
        series: SeriesOfBatch | None = None,
    ) -> dict[int, Patch]:
        """Return a patch for each input that `given` mentions, keyed by the input's position.

        Args:
            given: The values, by name.
            rows: The number of rows in each patch.
            index: The time points of those rows, to which values with labels are matched.
            series: In a batch, the series that the values are for.
        """
        values = self.by_name(given)
        for name in values:
            if name not in self.known_keys:
                is_from_each = series is not None and name in series.from_each
                argument = "each" if is_from_each else self.argument
                raise unknown_name(f"name in {argument}:", name, self.known_keys)
        reader = ValueReader(
            argument=self.argument,
            complete=self.complete,
            rows=rows,
            time_points=index,
            series_names=self.series_names,
            series=series,
        )
        values = {
            name: reader.on_rows(value, name) if isinstance(value, DatedColumn) else value
            for name, value in values.items()
        }
        patches = {}
        for leaf in self.inputs:
            if leaf.field == "x":
                patch = read_regressors(reader, leaf, values)
            else:
                patch = self._read_parameter(reader, leaf, values)
            if patch is not None:
                patches[leaf.position] = patch
        return patches

    def _read_parameter(
        self, reader: ValueReader, leaf: Leaf, given: Mapping[str, Numbers]
    ) -> Patch | None:
        """Return the patch for an input other than regressors, or None if it is not given."""
        # A name that a regressor also has means the regressor, unless the input has no other.
        keys = [key for key in _keys(leaf) if key not in self.regressor_keys] or _keys(leaf)
        name = next((key for key in keys if key in given), None)
        if name is None:
            if self.complete and varies(leaf):
                raise reader.missing_error([keys[-1]])
            return None
        value = reader.in_series_order(with_date_index(given[name]), leaf.owner.series)
        array = reader.numbers(value, name)
        row_shape = with_time_axis(leaf, np.zeros(leaf.value.shape)).shape[1:]
        if is_state_variance(leaf):
            return Patch(values=_variance_rows(reader, name, array, row_shape))
        return Patch(values=_parameter_rows(reader, leaf, name, array, row_shape))

    def _warn_of_spelling(self, columns: Sequence[str]) -> None:
        """Warn of an unused column of a frame whose name is close to that of a constant input.

        A frame may have other columns, and a constant input needs no values, so nothing else
        would reveal the mistake.
        """
        unused = {name.lower(): name for name in columns if name not in self.known_keys}
        for leaf in self.inputs:
            for name in _optional_keys(leaf):
                if name in columns:
                    continue
                matches = difflib.get_close_matches(
                    name.lower(), unused, n=1, cutoff=_MISSPELLING_SIMILARITY
                )
                if matches:
                    column = unused.pop(matches[0])
                    warn(
                        f"The column {column!r} of {self.argument} has no effect. If it "
                        f"holds the values of {name!r}, rename it, and otherwise drop it."
                    )


def _keys(leaf: Leaf) -> list[str]:
    """Return the names under which values for an input may be given, in order of precedence."""
    owner = leaf.owner
    if leaf.field == "x":
        return [*design_of(leaf).variables, owner.name]
    qualified = f"{owner.name}.{leaf.field}"
    if is_state_variance(leaf):
        # It goes by the name that it would have as an unknown, such as "level.variance".
        role = owner.part._role(leaf.field, leaf.entry, Free(), leaf.width)
        name = full_name(leaf, role)
        return [qualified, name] if leaf.entry is None else [name]
    return [qualified, leaf.field] if owner.name else [leaf.field]


def _optional_keys(leaf: Leaf) -> Sequence[str]:
    """Return those names of an input that need no values, because it is constant."""
    if leaf.field == "x":
        return design_of(leaf).constant
    return () if varies(leaf) else _keys(leaf)


def _variance_rows(reader: ValueReader, name: str, array: Tensor, row_shape: Shape) -> Tensor:
    """Return a component's variance on every row, in the form that it has in the model.

    `row_shape` is (1, 1) for a number, (size, 1) for a vector, and (size, size) for a covariance.
    """
    size, columns = row_shape
    has_time_axis = array.shape[:1] == (reader.rows,)
    values = to_standard_shape(array if has_time_axis else array[None])
    if values.shape[1:] not in ((1, 1), (size, 1), row_shape):
        long_axes = sum(length > 1 for length in row_shape)
        raise reader.shape_error(name, array.shape, row_shape[:long_axes])
    check_varying_variance(values, reader.title(name))
    if columns > 1:
        values = as_covariance(values, size)
    return numpy_unless_traced(values).broadcast_to(values, (reader.rows, *row_shape))


def _parameter_rows(
    reader: ValueReader, leaf: Leaf, name: str, array: Tensor, row_shape: Shape
) -> Tensor:
    """Return a matrix or a family's parameter on every row, from a constant or a value for each."""
    rows_are_numbers = leaf.width == 1 and all(length == 1 for length in row_shape)
    if array.ndim == 1 and rows_are_numbers:
        # Here a vector can only run over time.
        if len(array) != reader.rows:
            raise reader.shape_error(name, array.shape)
        array = array.reshape(-1, *row_shape)
    values = with_time_axis(leaf, array)
    broadcasts_over_series = len(row_shape) == 1 and 1 in (row_shape[0], values.shape[1])
    rows_fit = values.shape[1:] == row_shape or broadcasts_over_series
    expected_length = reader.rows if array.ndim == values.ndim else 1
    if not rows_fit or len(values) != expected_length:
        raise reader.shape_error(name, array.shape, row_shape)
    _check_range(reader, leaf, name, values)
    return numpy_unless_traced(values).broadcast_to(values, (reader.rows, *values.shape[1:]))


def _check_range(reader: ValueReader, leaf: Leaf, name: str, values: Tensor) -> None:
    """Raise if known values are not valid for a covariance, or for a family's parameter."""
    title = reader.title(name)
    part = leaf.owner.part
    if leaf.field in ("Q", "H", "cov"):
        check_variance(values, title)
    elif hasattr(part, "_parameters_in_range") and concrete(values) is not None:

        def is_valid(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(replace(part, **{leaf.field: x})._parameters_in_range(), x.shape)

        # In a batch the title names a series, so a column must not be called one too.
        cells = reader.series is None
        check(values, title, is_valid, f"in the range of {leaf_title(leaf)}", cells=cells)
