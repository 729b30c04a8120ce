"""Put a model's inputs on the rows and columns of y."""

from collections.abc import Mapping
from typing import cast

import jax
import numpy as np

from .._base.extras import Index
from .._base.labels import Labels
from .._base.notices import warn
from .._components.matrices import sizes
from .._components.regression import Regression
from .._components.variances import over_time
from .._inputs.arrays import to_leaf
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names
from .._inputs.series import Data, as_columns, reordered, take, wanted
from .._inputs.time.clock import is_dated
from .._inputs.time.matching import Stamps, locate, warn_of_order
from .._jax.trees import Tensor, is_traced, replace
from .._unknowns.free import Free, is_unknown
from .._unknowns.part import Part
from .forms import ByMatrices, Form, SomeForm
from .leaves import (
    Leaf,
    Owner,
    inputs,
    is_state_variance,
    owners,
    substitute,
    title,
    varies,
    with_parts,
)


def _always_needed(leaf: Leaf) -> bool:
    """Whether an input cannot be absent, even where y is."""
    return leaf.field in ("T", "R", "Q", "c", "H", "cov") or is_state_variance(leaf)


def own_stamps(leaf: Leaf) -> Stamps:
    """The labels that the rows of an input came with."""
    labels = leaf.owner.part._labels
    if is_state_variance(leaf):
        return Stamps(labels["variances"] and labels["variances"][leaf.entry or 0])
    if labels["columns"]:
        columns = labels["columns"][leaf.entry or 0]
        return Stamps(columns.index, columns.dates)
    return Stamps(labels[leaf.field])


def own_index(leaf: Leaf) -> Index | None:
    """The pandas index that an input came with, or else its column of dates, if any."""
    index, dates = own_stamps(leaf)
    return next(iter(dates), None) if index is None else index


def align(model: SomeForm, n: int, p: int, labels: DataLabels) -> SomeForm:
    """The model with every time-varying input on the rows of y."""
    if isinstance(model, ByMatrices) and not isinstance(model.Z, Free):
        count = sizes(model)["p"]
        if count != p:
            raise ValueError(f"Z has {count} rows, one a series, but y has {p} series (columns).")
    _check_series_order(model, p, labels.series)
    changed, seen, points, first = {}, {}, wanted(labels), None
    for leaf in inputs(model, p, labels.series):
        value = _in_series_order(leaf, labels.series)
        if varies(leaf):
            own, rows = own_stamps(leaf), None
            if points is not None:
                rows = locate(own, len(value), points, title(leaf))
            elif own.index is not None:
                first = own.index if first is None else first
                if not own.index.equals(first):
                    raise ValueError(
                        f"{title(leaf)} has a different index from another input, and y has none "
                        "to line them up by. Give y an index."
                    )
            if not is_dated(labels.index) and not _is_static(model):
                warn_of_order(own, rows, title(leaf))
            if leaf.field == "x":
                seen[leaf.owner.name, leaf.entry or 0] = _seen(leaf, rows)
            if rows is not None:
                value = _on_rows(leaf, value, rows)
            if len(value) != n and is_state_variance(leaf):
                raise ValueError(
                    f"{title(leaf)} has shape {value.shape}, but y has {n} time points and {p} "
                    "series. Give a number, one value a series, or a covariance across them, or "
                    "one of those for each time point."
                )
            if len(value) != n:
                raise ValueError(
                    f"{title(leaf)} has {len(value)} time points (shape {value.shape}), but y has "
                    f"{n}. Give one row for each; values for a forecast go in future=."
                )
            value = over_time(value) if is_state_variance(leaf) else value
        if value is not leaf.value:
            changed[leaf.position] = to_leaf(value, title(leaf))
    return without_indexes(substitute(model, changed), p, labels.series, seen)


def _is_static(model: Form) -> bool:
    """Whether the model is only a regression, which takes its rows in any order."""
    return all(isinstance(part, Regression) for part in getattr(model, "components", [None]))


def _seen(leaf: Leaf, rows: np.ndarray | None) -> int | None:
    """How many rows of a formula's sample lead up to the end of y, if y ends on one."""
    designs = leaf.owner.part._labels["columns"]
    columns = designs[leaf.entry or 0] if designs else None
    if columns is None or columns.order is None or len(columns.order) != len(leaf.value):
        return None
    rank = np.argsort(columns.order)
    rows = np.arange(len(rank)) if rows is None else rows
    if np.any(np.diff(rank[rows[rows >= 0]]) < 0):
        raise ValueError(
            f"The formula of {title(leaf)} makes a row from other rows, as with a lag, but its "
            "data are not in the order of y's time points. Sort both by time, or date both."
        )
    return int(rank[rows[-1]]) + 1 if len(rows) and rows[-1] >= 0 else None


def unfilled(model: Form, data: Data) -> Data:
    """The data, without the gaps filled if the model has its own transition for each given row.

    That is how uneven steps are modelled. It does not apply to real dates, whose gaps always count.
    """
    given, rows, names = data.labels.given, data.labels.rows, data.labels.series
    if (
        rows is None
        or is_dated(given)
        or not np.any(rows < 0)
        or np.any(np.diff(rows[rows >= 0]) != 1)
    ):
        return data
    for leaf in inputs(model, as_columns(data.values).shape[1], names):
        if _always_needed(leaf) and varies(leaf) and len(leaf.value) == np.sum(rows >= 0):
            warn(
                f"The index of y has gaps, but {title(leaf)} has one value for each given row, so "
                "the gaps are not filled. If that is meant, pass the values of y alone."
            )
            labels = data.labels.replace(calendar=None, rows=None, given=None)
            index = cast(Index, data.labels.index)[rows >= 0]
            return Data(data.values[rows >= 0], labels.replace(index=index, given=given))
    return data


def _check_series_order(model: Form, p: int, names: Names) -> None:
    """Refuse a parameter that is labelled with the series' names in another order than y's."""
    for part, _, series in owners(model, p, names) if names else ():
        wanted = tuple((names or ())[s] for s in series)
        for order in part._labels["orders"] or ():
            if order != wanted and set(order) & set(wanted):
                raise ValueError(
                    f"{type(part).__name__} has values labelled {order}, but its series are "
                    f"{wanted}. Put both in one order."
                )


def for_these_series(model: SomeForm, p: int, names: Names) -> SomeForm:
    """The model, marked so that it refuses the same series in another order."""
    if names is None or p == 1:
        return model
    parts = [
        replace(part, _labels=part._labels.updated(orders=(tuple(names[s] for s in series),)))
        for part, _, series in owners(model, p, names)
    ]
    return with_parts(model, parts)


def _on_rows(leaf: Leaf, value: Tensor, rows: np.ndarray) -> Tensor:
    if _always_needed(leaf) and np.any(rows < 0):
        raise ValueError(
            f"{title(leaf)} has no value for row {np.argmax(rows < 0)}, which the index of y "
            "skips or adds. Give it one for every time point."
        )
    return take(value, rows)


def _in_series_order(leaf: Leaf, names: Names) -> Tensor:
    """A frame of family parameters, with its columns in the order of y's if they are y's."""
    columns, value = leaf.owner.part._labels[f"{leaf.field}_columns"], leaf.value
    if columns and names and columns != names and set(names) <= set(columns):
        value = value if is_traced(value) else np.asarray(value)
        return value[:, [columns.index(names[s]) for s in leaf.owner.series]]
    if (
        columns
        and names
        and any(
            c in names and names.index(c) != s
            for c, s in zip(columns, leaf.owner.series, strict=False)
        )
    ):
        raise ValueError(f"The columns of {title(leaf)}, {columns}, do not match y's, {names}.")
    if names and leaf.width > 1 and value.ndim == 1 and (index := own_index(leaf)) is not None:
        own = list(map(str, index))
        if set(own) == set(names):
            return np.asarray(value)[[own.index(name) for name in names]]
    return value


def without_indexes(
    model: SomeForm, p: int, names: Names, seen: Mapping[tuple[str, int], int | None] | None = None
) -> SomeForm:
    """The model with inputs that are matched to y by position.

    `seen` holds that field of `Columns`, by the name of a component and the number of a design.
    """

    def positional(owner: Owner) -> Part:
        kept = tuple(
            c._replace(index=None, dates=(), order=None, seen=(seen or {}).get((owner.name, j)))
            for j, c in enumerate(owner.part._labels["columns"] or ())
        )
        return replace(owner.part, _labels=Labels(columns=kept or None))

    found = owners(model, p, names)
    if not any(owner.part._labels.entries for owner in found):
        return model
    return with_parts(model, [positional(owner) for owner in found])


def for_these_rows(model: SomeForm, p: int, labels: DataLabels) -> SomeForm:
    """A model whose inputs are in the order of time, marked so if y came in another order.

    Otherwise its rows would be paired with those of that y, and moved with them once more.
    """
    if not reordered(labels):
        return model
    index, names = labels.index, labels.series
    timed = {(x.owner.name, x.field) for x in inputs(model, p, names) if varies(x)}

    def dated(owner: Owner) -> Part:
        fields = {field: index for name, field in timed if name == owner.name}
        columns = tuple(c._replace(index=index) for c in owner.part._labels["columns"] or ())
        members = len(jax.tree.leaves(getattr(owner.part, "variance", ()), is_leaf=is_unknown))
        own = owner.part._labels.updated(**fields, columns=columns or None)
        own = own.updated(variances=(index,) * members if "variance" in fields else None)
        return replace(owner.part, _labels=own)

    return with_parts(model, [dated(owner) for owner in owners(model, p, names)])
