"""Put a model's inputs on the rows and columns of y, and set the labels that match them to it."""

from collections.abc import Mapping
from typing import TypeAlias, cast

import jax
import numpy as np

from .._base.extras import Index
from .._base.labels import Labels
from .._base.notices import warn
from .._components.matrices import matrix_sizes
from .._components.regression import Regression
from .._components.variances import to_standard_shape
from .._inputs.arrays import to_leaf
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names
from .._inputs.series import Data, as_columns, take_rows, wanted_times, was_reordered
from .._inputs.time.clock import is_dated
from .._inputs.time.matching import Stamps, locate, warn_of_order
from .._jax.trees import Tensor, is_traced, replace
from .._unknowns.free import Free, is_unknown
from .._unknowns.part import Part
from .forms import ByComponents, ByMatrices, Form, SomeForm
from .leaves import (
    Leaf,
    Owner,
    design_of,
    inputs,
    is_state_variance,
    leaf_title,
    owners,
    substitute,
    varies,
    with_parts,
)

# The name of a regression, and the index of one of its design matrices.
_DesignKey: TypeAlias = tuple[str, int]


def align(model: SomeForm, n: int, p: int, labels: DataLabels) -> SomeForm:
    """Return the model with its inputs on the n rows and p columns of a y with these labels.

    Inputs that have labels are matched by them, and others by position. The result has no indexes.
    """
    _check_rows_of_Z(model, p)
    _check_series_order(model, p, labels.series)
    time_points = wanted_times(labels)
    changed = {}
    seen: dict[_DesignKey, int | None] = {}
    first_index = None
    for leaf in inputs(model, p, labels.series):
        value = _in_series_order(leaf, labels.series)
        if varies(leaf):
            stamps = row_labels(leaf)
            rows = None
            if time_points is not None:
                rows = locate(stamps, len(value), time_points, leaf_title(leaf))
            elif stamps.index is not None:
                first_index = stamps.index if first_index is None else first_index
                _check_same_index(leaf, stamps.index, first_index)
            if not is_dated(labels.index) and not _is_only_regression(model):
                warn_of_order(stamps, rows, leaf_title(leaf))
            if leaf.field == "x":
                seen[leaf.owner.name, leaf.entry or 0] = _sample_rows_seen(leaf, rows)
            if rows is not None:
                value = _take_rows(leaf, value, rows)
            _check_length(leaf, value, n, p)
            if is_state_variance(leaf):
                value = to_standard_shape(value)
        if value is not leaf.value:
            changed[leaf.position] = to_leaf(value, leaf_title(leaf))
    return without_indexes(substitute(model, changed), p, labels.series, seen)


def row_labels(leaf: Leaf) -> Stamps:
    """Return the labels that the rows of an input came with."""
    labels = leaf.owner.part._labels
    if is_state_variance(leaf):
        indexes = labels["variances"]
        return Stamps(index=indexes[leaf.entry or 0] if indexes else None)
    if labels["columns"]:
        design = design_of(leaf)
        return Stamps(index=design.index, columns=design.dates)
    return Stamps(index=labels[leaf.field])


def row_index(leaf: Leaf) -> Index | None:
    """Return the pandas index that an input came with, or else its first column of dates."""
    stamps = row_labels(leaf)
    if stamps.index is None and stamps.columns:
        return stamps.columns[0]
    return stamps.index


def without_filled_gaps(model: Form, data: Data) -> Data:
    """Undo the filling of gaps in y's index if the model has a transition for each given row.

    That is how uneven steps are modelled. It does not apply to real dates, whose gaps always count.
    """
    labels = data.labels
    if labels.rows is None or is_dated(labels.given):
        return data
    is_given = labels.rows >= 0
    if is_given.all() or np.any(np.diff(labels.rows[is_given]) != 1):
        return data
    for leaf in inputs(model, as_columns(data.values).shape[1], labels.series):
        if _is_needed_in_gaps(leaf) and varies(leaf) and len(leaf.value) == is_given.sum():
            warn(
                f"The index of y has gaps, but {leaf_title(leaf)} has one value for each given "
                "row, so the gaps are not filled. If that is meant, pass the values of y alone."
            )
            index = cast(Index, labels.index)[is_given]
            labels = labels.replace(index=index, calendar=None, rows=None)
            return Data(values=data.values[is_given], labels=labels)
    return data


def without_indexes(
    model: SomeForm, p: int, names: Names, seen: Mapping[_DesignKey, int | None] | None = None
) -> SomeForm:
    """Return the model without the labels of its rows, so that they are matched by position.

    Regressors keep their names and formulas. `seen` gives `Columns.seen` for each design matrix.
    """
    parts = owners(model, p, names)
    if not any(owner.part._labels.entries for owner in parts):
        return model
    seen = seen or {}

    def without_index(owner: Owner) -> Part:
        designs = tuple(
            design._replace(index=None, dates=(), order=None, seen=seen.get((owner.name, j)))
            for j, design in enumerate(owner.part._labels["columns"] or ())
        )
        return replace(owner.part, _labels=Labels(columns=designs or None))

    return with_parts(model, [without_index(owner) for owner in parts])


def with_series_names(model: SomeForm, p: int, names: Names) -> SomeForm:
    """Label a model with the names of its series, so that it refuses them in another order."""
    if names is None or p == 1:
        return model
    parts = []
    for owner in owners(model, p, names):
        order = tuple(names[i] for i in owner.series)
        parts.append(replace(owner.part, _labels=owner.part._labels.updated(orders=(order,))))
    return with_parts(model, parts)


def with_sorted_index(model: SomeForm, p: int, labels: DataLabels) -> SomeForm:
    """Give the inputs of an aligned model the sorted index of y, if y came out of time order.

    Without an index, their rows would be paired with those of that y and sorted a second time.
    """
    if not was_reordered(labels):
        return model
    index = labels.index
    varying = [leaf for leaf in inputs(model, p, labels.series) if varies(leaf)]

    def with_index(owner: Owner) -> Part:
        part = owner.part
        indexes = {leaf.field: index for leaf in varying if leaf.owner.name == owner.name}
        designs = tuple(design._replace(index=index) for design in part._labels["columns"] or ())
        variances = None
        if "variance" in indexes:
            count = len(jax.tree.leaves(getattr(part, "variance", ()), is_leaf=is_unknown))
            variances = (index,) * count
        updated = part._labels.updated(**indexes, columns=designs or None, variances=variances)
        return replace(part, _labels=updated)

    return with_parts(model, [with_index(owner) for owner in owners(model, p, labels.series)])


def _is_needed_in_gaps(leaf: Leaf) -> bool:
    """Return whether an input needs a value even at time points where y is missing."""
    return leaf.field in ("T", "R", "Q", "c", "H", "cov") or is_state_variance(leaf)


def _is_only_regression(model: Form) -> bool:
    """Return whether a model has only regressions, which take their rows in any order."""
    return isinstance(model, ByComponents) and all(
        isinstance(part, Regression) for part in model.components
    )


def _in_series_order(leaf: Leaf, names: Names) -> Tensor:
    """Return an input in the order of y's columns, if it is labelled with their names."""
    value = leaf.value
    if not names:
        return value
    series = leaf.owner.series
    columns = leaf.owner.part._labels[f"{leaf.field}_columns"]
    if columns:
        if columns != names and set(names) <= set(columns):
            value = value if is_traced(value) else np.asarray(value)
            return value[:, [columns.index(names[i]) for i in series]]
        pairs = zip(columns, series, strict=False)
        if any(column in names and names.index(column) != i for column, i in pairs):
            raise ValueError(
                f"The columns of {leaf_title(leaf)}, {columns}, do not match y's, {names}."
            )
    if leaf.width > 1 and value.ndim == 1 and (index := row_index(leaf)) is not None:
        index_names = [str(label) for label in index]
        if set(index_names) == set(names):
            return np.asarray(value)[[index_names.index(name) for name in names]]
    return value


def _sample_rows_seen(leaf: Leaf, rows: np.ndarray | None) -> int | None:
    """Count the rows of a formula's sample up to the end of y, from which a lag continues.

    Return None if the design matrix has no such sample, or y does not end on one of its rows.
    """
    if not leaf.owner.part._labels["columns"]:
        return None
    order = design_of(leaf).order
    if order is None or len(order) != len(leaf.value):
        return None
    rank_in_time = np.argsort(order)
    if rows is None:
        rows = np.arange(len(order))
    if np.any(np.diff(rank_in_time[rows[rows >= 0]]) < 0):
        raise ValueError(
            f"The formula of {leaf_title(leaf)} makes a row from other rows, as with a lag, but "
            "its data are not in the order of y's time points. Sort both by time, or date both."
        )
    if not len(rows) or rows[-1] < 0:
        return None
    return int(rank_in_time[rows[-1]]) + 1


def _take_rows(leaf: Leaf, value: Tensor, rows: np.ndarray) -> Tensor:
    """Return these rows of an input. Row -1 gives NaN, or raises if the input cannot be absent."""
    if _is_needed_in_gaps(leaf) and np.any(rows < 0):
        raise ValueError(
            f"{leaf_title(leaf)} has no value for row {np.argmax(rows < 0)}, which the index of y "
            "skips or adds. Give it one for every time point."
        )
    return take_rows(value, rows)


def _check_rows_of_Z(model: Form, p: int) -> None:
    """Raise if the Z of a `StateSpace` does not have one row for each series."""
    if isinstance(model, ByMatrices) and not isinstance(model.Z, Free):
        count = matrix_sizes(model)["p"]
        if count != p:
            raise ValueError(f"Z has {count} rows, one a series, but y has {p} series (columns).")


def _check_series_order(model: Form, p: int, names: Names) -> None:
    """Raise if a parameter is labelled with the series' names in another order than y's."""
    if not names:
        return
    for owner in owners(model, p, names):
        expected = tuple(names[i] for i in owner.series)
        for order in owner.part._labels["orders"] or ():
            if order != expected and set(order) & set(expected):
                raise ValueError(
                    f"{type(owner.part).__name__} has values labelled {order}, but its series are "
                    f"{expected}. Put both in one order."
                )


def _check_same_index(leaf: Leaf, index: Index, other: Index) -> None:
    """Raise if two inputs have different indexes, where y has none to match them by."""
    if not index.equals(other):
        raise ValueError(
            f"{leaf_title(leaf)} has a different index from another input, and y has none "
            "to line them up by. Give y an index."
        )


def _check_length(leaf: Leaf, value: Tensor, n: int, p: int) -> None:
    """Raise unless a time-varying input has a row for each of the n time points."""
    if len(value) == n:
        return
    if is_state_variance(leaf):
        raise ValueError(
            f"{leaf_title(leaf)} has shape {value.shape}, but y has {n} time points and {p} "
            "series. Give a number, one value a series, or a covariance across them, or "
            "one of those for each time point."
        )
    raise ValueError(
        f"{leaf_title(leaf)} has {len(value)} time points (shape {value.shape}), but y has "
        f"{n}. Give one row for each; values for a forecast go in future=."
    )
