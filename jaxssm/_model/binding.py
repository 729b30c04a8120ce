"""The checks and alignment that come before any compiled program sees a model and its data."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.labels import Labels
from .calendar import locate
from .data import place, read_data, take
from .families import Gaussian
from .family import Family
from .leaves import Leaf, Owner, inputs, owners, substitute, varies, with_parts
from .matrices import Custom, sizes, sparsity
from .models import AnyModel, Model, StateSpace
from .parameters import plan
from .part import replace
from .unknowns import Free, is_unknown
from .values import concrete, default_float, is_traced, to_leaf


class Bound(NamedTuple):
    """A model and its data.

    Attributes:
        model: Lined up with y, and without labels, so that they never cause a compilation.
        y: Without a series axis if it came without one.
        labels: Those of y.
        source: The model lined up with y, with its column names.
    """

    model: AnyModel
    y: Any
    labels: Labels
    source: AnyModel

    @property
    def p(self) -> int:
        """The number of series."""
        return 1 if self.y.ndim == 1 else self.y.shape[1]


def bind(model: Any, y: Any, *, unknowns: bool = False, empty: bool = False) -> Bound:
    """Check a model against its data. Unless `unknowns`, refuse a model that has any."""
    check_model(model)
    values, labels = read_data(y, empty=empty)
    warn_of_precision((model, values))
    p = 1 if values.ndim == 1 else values.shape[1]
    if not unknowns:
        refuse_unknowns(model, p, labels["series"])
    source = align(model, len(values), p, labels)
    check_values(source, values, labels)
    return Bound(strip(source, p, labels["series"]), values, labels, source)


def check_model(model: Any) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, Model | StateSpace):
        hint = "Use its .model." if hasattr(model, "model") else "Wrap components in Model(...)."
        raise TypeError(f"model must be a Model or StateSpace, not {type(model).__name__}. {hint}")


def refuse_unknowns(model: AnyModel, p: int, names: tuple[str, ...] | None) -> None:
    """Raise if the model has unknowns, and name them."""
    if any(map(is_unknown, jax.tree.leaves(model, is_leaf=is_unknown))):
        raise ValueError(
            f"The model has unknown parameters: {', '.join(plan(model, p, names).names)}. Give "
            "them values, or estimate them and use fit(model, y).model."
        )


def warn_of_precision(tree: Any) -> None:
    """Warn if JAX is about to cut float64 arrays to float32."""
    if default_float() == np.float32 and any(
        isinstance(x, np.ndarray) and x.dtype == np.float64 for x in jax.tree.leaves(tree)
    ):
        warnings.warn(
            "JAX will cut float64 input to float32. To keep its precision, run "
            'jax.config.update("jax_enable_x64", True) first. To compute in float32 without this '
            "warning, pass float32 arrays.",
            stacklevel=1,
        )


def title(leaf: Leaf) -> str:
    """An input, for a message."""
    part = leaf.owner.part
    return leaf.field if isinstance(part, StateSpace) else f"{type(part).__name__}'s {leaf.field}"


def own_index(leaf: Leaf) -> Any:
    """The pandas index that an input came with, if any."""
    labels = leaf.owner.part._labels
    return labels["columns"][leaf.member or 0].index if labels["columns"] else labels[leaf.field]


def align(model: AnyModel, n: int, p: int, labels: Labels) -> AnyModel:
    """The model with every time-varying input on the rows of y."""
    if isinstance(model, StateSpace) and not isinstance(model.Z, Free):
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


def _check_series_order(model: AnyModel, p: int, names: tuple[str, ...] | None) -> None:
    """Refuse a parameter that is labelled with the series' names in another order than y's."""
    for part, _, series in owners(model, p, names) if names else ():
        wanted = tuple((names or ())[s] for s in series)
        for order in part._labels["orders"] or ():
            if order != wanted and set(order) & set(wanted):
                raise ValueError(
                    f"{type(part).__name__} has values labelled {order}, but its series are "
                    f"{wanted}. Put both in one order."
                )


def for_these_series(model: AnyModel, p: int, names: tuple[str, ...] | None) -> AnyModel:
    """The model, marked so that it refuses the same series in another order."""
    if names is None or p == 1:
        return model
    parts = [
        replace(part, _labels=part._labels.updated(orders=(tuple(names[s] for s in series),)))
        for part, _, series in owners(model, p, names)
    ]
    return with_parts(model, parts)


def _on_rows(leaf: Leaf, value: Any, rows: np.ndarray) -> Any:
    if leaf.field in ("T", "R", "Q", "c", "H", "cov") and np.any(rows < 0):
        raise ValueError(
            f"{title(leaf)} has no value for row {np.argmax(rows < 0)}, which the index of y "
            "skips or adds. Give it one for every time point."
        )
    return take(value, rows)


def _in_series_order(leaf: Leaf, names: tuple[str, ...] | None) -> Any:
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
    if names and leaf.width > 1 and value.ndim == 1 and own_index(leaf) is not None:
        own = list(map(str, own_index(leaf)))
        if set(own) == set(names):
            return np.asarray(value)[[own.index(name) for name in names]]
    return value


def check_values(model: AnyModel, y: Any, labels: Labels) -> None:
    """Refuse known data that are infinite, outside the support, or lack an input."""
    y = concrete(y)
    if y is None:
        return
    y = y.reshape(len(y), -1) if y.ndim == 2 else y[:, None]
    p, names, seen = y.shape[1], labels["series"], ~np.isnan(y)

    def refuse(mask: Any, series: Any, problem: str) -> None:
        if np.any(mask):
            row, column = np.argwhere(mask)[0]
            cell = place(labels, row, series[column])
            raise ValueError(f"y is {y[row, series[column]]:g} in {cell}, but {problem}.")

    refuse(np.isinf(y), range(p), "cannot be infinite. Use NaN for a missing value")
    for leaf in inputs(model, p, names):
        value = concrete(leaf.value)
        if value is None or not np.isnan(value).any():
            continue
        series, part = list(leaf.owner.series), leaf.owner.part
        absent, what = np.isnan(part._timed(leaf.field, value, leaf.width)), title(leaf)
        if leaf.field == "x":
            series = series if leaf.member is None else series[leaf.member : leaf.member + 1]
            hits = np.argwhere(absent & seen[:, series].any(axis=1, keepdims=True))
            if len(hits) and part._labels["columns"]:
                design = part._labels["columns"][leaf.member or 0]
                what = f"the regressor {design.names[hits[0, 1]]!r}"
                what = f"one of {', '.join(design.variables)}" if design.coding else what
            absent = absent[:, None]
        absent = absent.any(axis=2) if absent.ndim == 3 else absent
        problem = f"{what} is NaN or absent there. Supply it, or set y to NaN"
        refuse(absent & seen[:, series], series, problem)
    for part, _, columns in owners(model, p, names):
        if isinstance(part, Family) and not (isinstance(part, Gaussian) or is_traced(part)):
            known = jax.tree.map(
                lambda x: np.ones(()) if is_unknown(x) else x, part, is_leaf=is_unknown
            )
            cells = known._map(lambda _, x: np.asarray(x))._as_cells(len(columns))
            for mask, problem in cells._faults(y[:, list(columns)]):
                refuse(mask, columns, problem)


def without_indexes(model: AnyModel, p: int, names: tuple[str, ...] | None) -> AnyModel:
    """The model with inputs that are matched to y by position."""

    def positional(owner: Owner) -> Any:
        columns = owner.part._labels["columns"] or ()
        kept = tuple(c._replace(index=None) for c in columns) or None
        return replace(owner.part, _labels=Labels(columns=kept))

    found = owners(model, p, names)
    if not any(owner.part._labels.entries for owner in found):
        return model
    return with_parts(model, [positional(owner) for owner in found])


def strip(model: AnyModel, p: int, names: tuple[str, ...] | None) -> AnyModel:
    """The model as compiled programs take it: no labels, and no numbers that are static."""

    def bare(owner: Owner) -> Any:
        part, fields = owner.part, dict[str, Any](_labels=Labels())
        if getattr(part, "series", None) is not None:
            fields["series"] = owner.series
        if isinstance(part, Custom | StateSpace):
            fields["_pattern"] = sparsity(part.T)
        return replace(part, **fields)

    stripped = with_parts(model, [bare(owner) for owner in owners(model, p, names)])
    if any(type(x) is float for x in jax.tree.leaves(stripped)):
        return jax.tree.map(lambda x: to_leaf(x, "") if type(x) is float else x, stripped)
    return stripped
