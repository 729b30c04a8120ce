"""Put a model's inputs on the rows and columns of y."""

import numpy as np

from .._base.extras import Index
from .._base.labels import Labels
from .._base.trees import Tensor, is_traced, replace
from .._components.matrices import sizes
from .._inputs.arrays import to_leaf
from .._inputs.calendar import locate
from .._inputs.kinds import Names
from .._inputs.series import take
from .._structure.forms import ByMatrices, Form, SomeForm
from .._structure.leaves import Leaf, Owner, inputs, owners, substitute, title, varies, with_parts
from .._unknowns.free import Free
from .._unknowns.part import Part


def own_index(leaf: Leaf) -> Index | None:
    """The pandas index that an input came with, if any."""
    labels = leaf.owner.part._labels
    return labels["columns"][leaf.member or 0].index if labels["columns"] else labels[leaf.field]


def align(model: SomeForm, n: int, p: int, labels: Labels) -> SomeForm:
    """The model with every time-varying input on the rows of y."""
    if isinstance(model, ByMatrices) and not isinstance(model.Z, Free):
        count = sizes(model)["p"]
        if count != p:
            raise ValueError(f"Z has {count} rows, one a series, but y has {p} series (columns).")
    _check_series_order(model, p, labels["series"])
    changed, index, given = {}, labels["index"], labels["given"]
    for leaf in inputs(model, p, labels["series"]):
        own, value = own_index(leaf), _in_series_order(leaf, labels["series"])
        if varies(leaf):
            rows = None
            if own is not None and index is None:
                index = own
            elif own is not None:
                rows = locate(own, index, title(leaf))
                if rows is not None and labels["index"] is None:
                    raise ValueError(
                        f"{title(leaf)} has a different index from another input, and y has none "
                        "to line them up by. Give y an index."
                    )
            elif given is not None and len(value) == len(given):
                rows = given.get_indexer(index)
            if rows is not None:
                value = _on_rows(leaf, value, rows)
            if len(value) != n:
                raise ValueError(
                    f"{title(leaf)} has {len(value)} time points (shape {value.shape}), but y has "
                    f"{n}. Give one row for each; values for a forecast go in future=."
                )
        if value is not leaf.value:
            changed[leaf.position] = to_leaf(value, title(leaf))
    return without_indexes(substitute(model, changed), p, labels["series"])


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
    if leaf.field in ("T", "R", "Q", "c", "H", "cov") and np.any(rows < 0):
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


def without_indexes(model: SomeForm, p: int, names: Names) -> SomeForm:
    """The model with inputs that are matched to y by position."""

    def positional(owner: Owner) -> Part:
        columns = owner.part._labels["columns"] or ()
        kept = tuple(c._replace(index=None) for c in columns) or None
        return replace(owner.part, _labels=Labels(columns=kept))

    found = owners(model, p, names)
    if not any(owner.part._labels.entries for owner in found):
        return model
    return with_parts(model, [positional(owner) for owner in found])
