"""Match values that are given by name, as in `future=`, to a model's inputs."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from .._base.extras import Frame
from .._base.labels import unknown_name
from .._base.notices import warn
from .._components.variances import as_covariance, check_timed, over_time
from .._inputs.arrays import index_of, is_frame, to_numbers
from .._inputs.checks import check, check_variance
from .._inputs.columns import Columns
from .._inputs.encoding import refuse_traced
from .._inputs.formulas import recode
from .._inputs.kinds import Names, Numbers, Table
from .._inputs.regressors import is_listed
from .._inputs.tables import indexed
from .._inputs.time.matching import Wanted
from .._jax.trees import Tensor, concrete, is_traced, namespace, replace, stack
from .._unknowns.free import Free
from .forms import Form
from .leaves import Leaf, full_name, inputs, is_state_variance, title, varies
from .patches import Patch
from .rows import Column, columns_of, on_rows

# The time points that values are wanted for, if they have labels.
Rows: TypeAlias = Wanted | None


class Reader:
    """Matches named values to the inputs of a model.

    Args:
        model: With its labels.
        p: The number of series.
        names: Their names.
        argument: What the user called the mapping.
        complete: Whether every input that varies in time needs values.
    """

    def __init__(self, model: Form, p: int, names: Names, argument: str, *, complete: bool) -> None:
        self.inputs = list(inputs(model, p, names))
        self.names, self.argument, self.complete = names, argument, complete
        self.known = [key for leaf in self.inputs for key in _all_keys(leaf)]
        self.regressors = {key for x in self.inputs if x.field == "x" for key in _all_keys(x)}

    def by_name(self, given: Table | None) -> dict[str, Any]:
        """A mapping as it is, and of a frame the columns that the model has a use for."""
        if is_frame(given):
            self._warn_of_spelling([str(name) for name in given.columns])
            return columns_of(given, self.known)
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{self.argument} must map names to values, such as {{'law': 1}}.")
        return dict(given or {})

    def read(self, given: Table | None, rows: int, index: Rows = None) -> dict[int, Patch]:
        """A patch of `rows` rows for each input that `given` mentions."""
        given = self.by_name(given)
        for name in given:
            if name not in self.known:
                raise unknown_name(f"name in {self.argument}:", name, self.known)
        patches = {}
        given = {
            name: self._on_rows(value, name, rows, index) if isinstance(value, Column) else value
            for name, value in given.items()
        }
        for leaf in self.inputs:
            read = self._regressors if leaf.field == "x" else self._parameter
            if (patch := read(leaf, given, rows, index)) is not None:
                patches[leaf.position] = patch
        return patches

    def _warn_of_spelling(self, columns: Sequence[str]) -> None:
        """A frame may have other columns. An input that is constant would not miss its own."""
        spare = {name.lower(): name for name in columns if name not in self.known}
        for leaf in self.inputs:
            if leaf.field == "x":
                optional = leaf.owner.part._labels["columns"][leaf.entry or 0].constant
            else:
                optional = () if varies(leaf) else _keys(leaf)
            for name in (name for name in optional if name not in columns):
                for close in difflib.get_close_matches(name.lower(), spare, 1, 0.85):
                    warn(
                        f"The column {spare.pop(close)!r} of {self.argument} has no effect. If it "
                        f"holds the values of {name!r}, rename it, and otherwise drop it."
                    )

    def _lacking(self, names: Sequence[str]) -> ValueError:
        example = ", ".join(f"{name!r}: ..." for name in names)
        return ValueError(
            f"{self.argument} lacks values for {', '.join(map(repr, names))}, which the model "
            f"needs at every time point. Pass {self.argument}={{{example}}}."
        )

    def _on_rows(self, value: Numbers | Column, name: str, rows: int, index: Rows) -> Numbers:
        return on_rows(value, f"{self.argument}[{name!r}]", rows, index, complete=self.complete)

    def _by_series(self, value: Numbers, leaf: Leaf) -> Numbers:
        """A value that is labelled with the names of the series, in their order."""
        wanted = [self.names[s] for s in leaf.owner.series] if self.names else []
        labels = value.columns if is_frame(value) else index_of(value)
        own = {str(label): label for label in (() if labels is None else labels)}
        if not wanted or not set(wanted) & set(own):
            return value
        if not set(wanted) <= set(own):
            raise ValueError(f"{self.argument} has values for {list(own)}, but needs {wanted}.")
        chosen = cast(Frame, value)[[own[name] for name in wanted]]
        return chosen if is_frame(value) else chosen.to_numpy()

    def _numbers(self, value: Numbers, name: str, rows: int, index: Rows) -> Tensor:
        what = f"{self.argument}[{name!r}]"
        array = to_numbers(self._on_rows(value, name, rows, index), what)
        ok = np.isfinite if self.complete else lambda x: ~np.isinf(x)
        check(array, what, ok, "finite", cells=True)
        return array if is_traced(array) else np.asarray(array)

    def _wrong_shape(self, name: str, array: Tensor, wanted: tuple[int, ...]) -> ValueError:
        return ValueError(
            f"{self.argument}[{name!r}] has shape {array.shape}, but needs {wanted}: one row for "
            f"each of the {wanted[0]} steps. A single number is held constant."
        )

    def _parameter(
        self, leaf: Leaf, given: Mapping[str, Numbers], rows: int, index: Rows
    ) -> Patch | None:
        keys = [key for key in _keys(leaf) if key not in self.regressors] or _keys(leaf)
        name = next((key for key in keys if key in given), None)
        if name is None:
            if self.complete and varies(leaf):
                raise self._lacking(keys[-1:])
            return None
        part = leaf.owner.part
        array = self._numbers(self._by_series(indexed(given[name]), leaf), name, rows, index)
        shape = part._timed(leaf.field, np.zeros(leaf.value.shape), leaf.width).shape[1:]
        if is_state_variance(leaf):
            return Patch(self._variance(name, array, (rows, *shape)))
        if array.ndim == 1 and shape == (1,) * len(shape) and leaf.width == 1:
            array = array.reshape(-1, *shape)
            if len(array) != rows:
                raise self._wrong_shape(name, array.reshape(-1), (rows,))
        timed = part._timed(leaf.field, array, leaf.width)
        fits = timed.shape[1:] == shape or (len(shape) == 1 and 1 in (shape[0], timed.shape[1]))
        if not fits or len(timed) != (rows if array.ndim == timed.ndim else 1):
            raise self._wrong_shape(name, array, (rows, *shape))
        self._check(leaf, name, timed)
        xp = jnp if is_traced(timed) else np
        return Patch(xp.broadcast_to(timed, (rows, *timed.shape[1:])))

    def _variance(self, name: str, array: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A component's variance over these rows, in the form that the model's own has."""
        timed = over_time(array if array.shape[:1] == shape[:1] else array[None])
        if timed.shape[1:] not in ((1, 1), (shape[1], 1), shape[1:]):
            raise self._wrong_shape(name, array, shape[: 1 + sum(size > 1 for size in shape[1:])])
        check_timed(timed, f"{self.argument}[{name!r}]")
        timed = as_covariance(timed, shape[1]) if shape[2] > 1 else timed
        return namespace(timed).broadcast_to(timed, shape)

    def _check(self, leaf: Leaf, name: str, values: Tensor) -> None:
        what, part = f"{self.argument}[{name!r}]", leaf.owner.part
        if leaf.field in ("Q", "H", "cov"):
            check_variance(values, what)
        elif hasattr(part, "_valid") and concrete(values) is not None:

            def ok(x: np.ndarray) -> Any:
                return np.broadcast_to(replace(part, **{leaf.field: x})._valid(), x.shape)

            check(values, what, ok, f"in the range of {title(leaf)}", cells=True)

    def _regressors(
        self, leaf: Leaf, given: Mapping[str, Any], rows: int, index: Rows
    ) -> Patch | None:
        columns: Columns = leaf.owner.part._labels["columns"][leaf.entry or 0]
        k, whole = len(columns.names), given.get(leaf.owner.name)
        if whole is not None and leaf.owner.name not in columns.variables:
            whole = (
                whole[leaf.entry]
                if leaf.entry is not None and isinstance(whole, list | tuple)
                else whole
            )
            if is_frame(whole):
                own = columns_of(whole, columns.variables).items()
                whole = {name: self._on_rows(value, name, rows, index) for name, value in own}
            if not isinstance(whole, Mapping):
                array = self._numbers(whole, leaf.owner.name, rows, index)
                array = array[:, None] if array.ndim == 1 and k == 1 else array
                if array.shape not in ((), (rows, k)):
                    raise self._wrong_shape(leaf.owner.name, array, (rows, k))
                return Patch(array + np.zeros((rows, k), array.dtype))
            given = {**given, **whole}
        present = [name for name in columns.variables if name in given]
        lacking = [v for v in columns.variables if v not in (*present, *columns.constant)]
        if lacking and (self.complete or (present and columns.coding is not None)):
            raise self._lacking(lacking)
        if not present:
            return None
        values = {name: self._for_member(given[name], name, leaf, rows) for name in present}
        if columns.coding is not None:
            return Patch(self._coded(columns, values, rows, index))
        arrays = {name: self._numbers(value, name, rows, index) for name, value in values.items()}
        for name, array in arrays.items():
            if array.shape not in ((), (rows,)):
                raise self._wrong_shape(name, array, (rows,))
        xp = jnp if is_traced(arrays) else np
        matrix = [
            xp.broadcast_to(arrays.get(name, np.float32(0)), (rows,)) for name in columns.names
        ]
        return Patch(
            stack(matrix, axis=1), np.isin(columns.names, present) if len(present) < k else None
        )

    def _for_member(self, value: Numbers, name: str, leaf: Leaf, rows: int) -> Numbers:
        """One series' column, from values that may have a column or a list entry for each."""
        if leaf.entry is None:
            return value
        if is_listed(value) and len(value) == leaf.width:
            return value[leaf.entry]
        if is_frame(value):
            ordered = cast(Frame, self._by_series(indexed(value), leaf))
            return ordered[ordered.columns[leaf.entry]]
        shape = np.shape(cast(Tensor, value))
        if len(shape) != 2:
            return value
        if shape[1] != leaf.width:
            raise self._wrong_shape(name, np.empty(shape), (rows, leaf.width))
        return to_numbers(value, name)[:, leaf.entry]

    def _coded(
        self, columns: Columns, values: dict[str, Numbers], rows: int, index: Rows
    ) -> np.ndarray:
        refuse_traced(values)
        raw = {name: np.asarray(self._on_rows(v, name, rows, index)) for name, v in values.items()}
        for name, array in raw.items():
            if array.shape not in ((), (rows,)):
                raise self._wrong_shape(name, array, (rows,))
        matrix = recode(
            columns if self.complete else columns._replace(seen=None),
            {name: np.broadcast_to(x, rows) for name, x in raw.items()},
            rows,
        )
        if self.complete and not np.isfinite(matrix).all():
            raise ValueError(
                f"{self.argument} has a missing value, or one that the formula cannot take, in row "
                f"{np.argmin(np.isfinite(matrix).all(axis=1))} of {', '.join(values)}."
            )
        return matrix


def _keys(leaf: Leaf) -> list[str]:
    """The names that address an input, most specific first."""
    if is_state_variance(leaf):
        role = leaf.owner.part._role(leaf.field, leaf.entry, Free(), leaf.width)
        return [f"{leaf.owner.name}.variance"] * (leaf.entry is None) + [full_name(leaf, role)]
    return [f"{leaf.owner.name}.{leaf.field}"] * bool(leaf.owner.name) + [leaf.field]


def _all_keys(leaf: Leaf) -> list[str]:
    if leaf.field != "x":
        return _keys(leaf)
    return [*leaf.owner.part._labels["columns"][leaf.entry or 0].variables, leaf.owner.name]
