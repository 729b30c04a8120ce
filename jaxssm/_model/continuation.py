"""Check that a model gives its states the meaning that they had in an earlier run of the filter.

A filter result holds only numbers for the states. Parameters may change between runs, but a state
must still be the same level, season or coefficient. All of this runs on the host, without tracing.
"""

import dataclasses
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base.extras import Frame
from .._base.notices import warn
from .._components.component import Component
from .._inputs.columns import Columns
from .._inputs.encoding import encode
from .binding import BoundModel
from .leaves import Owner, owners

# The static arguments of the components that decide which states they have.
_DEFINING_FIELDS = ("degree", "period", "kind", "harmonics", "count", "order", "seasonal_order")

_SHARE_THE_REGRESSION = (
    "Build one Regression on all the dated rows, old and new, and use it in both runs"
)


class _Design(NamedTuple):
    """What the coefficients of one design matrix multiply.

    Attributes:
        names: The name of each column.
        levels: For each factor of a formula, its levels in order.
        learned: For each transform such as center(), what it has learned from its rows.
        constants: The numbers that a formula took from its caller, by name.
        sample: The variables of a formula that makes a row from other rows, and otherwise None.
    """

    names: tuple[str, ...]
    levels: dict[str, tuple[Hashable, ...]]
    learned: dict[str, str]
    constants: dict[str, object]
    sample: Frame | None


class StateDefinition(NamedTuple):
    """What the states of one component stand for. It does not depend on any parameter.

    Attributes:
        kind: The component's class, with the arguments that decide its states.
        name: The name that the component was given, if any.
        state_names: The names that its states were given, if any.
        designs: One for each design matrix of a regression.
    """

    kind: str
    name: str | None
    state_names: tuple[str, ...] | None
    designs: tuple[_Design, ...]


def define_states(bound: BoundModel) -> tuple[StateDefinition, ...]:
    """Return a definition for each component. A model written by its matrices has none."""
    parts = owners(bound.source, bound.p, bound.labels.series)
    return tuple(
        StateDefinition(
            kind=_describe(owner, bound.p),
            name=owner.part.name,
            state_names=getattr(owner.part, "state_names", None),
            designs=tuple(map(_design, owner.part._labels["columns"] or ())),
        )
        for owner in parts
        if isinstance(owner.part, Component)
    )


def check_same_states(
    bound: BoundModel, earlier: Sequence[StateDefinition], earlier_names: tuple[str, ...]
) -> None:
    """Raise if a model's states do not mean what those of `start` meant.

    Args:
        bound: The model that is to continue.
        earlier: The definitions that `start` holds.
        earlier_names: The names of the states of `start`.
    """
    _check_order("states", earlier_names, getattr(bound.source, "state_names", None))
    later = define_states(bound)
    if not earlier or not later:
        # Matrices do not say what their states are, so only their number can be checked.
        return
    old_kinds = " + ".join(x.kind for x in earlier)
    new_kinds = " + ".join(x.kind for x in later)
    if old_kinds != new_kinds:
        raise ValueError(
            f"start comes from a model with other states: it has {old_kinds}, but this model has "
            f"{new_kinds}. Pass the same components in the same order, or filter the whole series."
        )
    _check_order("components", [x.name for x in earlier], [x.name for x in later])
    parts = owners(bound.source, bound.p, bound.labels.series)
    for old, new, owner in zip(earlier, later, parts, strict=False):
        _check_order("states", old.state_names, new.state_names)
        if not old.designs or not new.designs:
            continue
        for i in range(max(len(old.designs), len(new.designs))):
            # A design that the series share stands for each of them.
            j = i % len(new.designs)
            columns = owner.part._labels["columns"][j]
            _check_design(old.designs[i % len(old.designs)], new.designs[j], columns)


def _describe(owner: Owner, p: int) -> str:
    """Write a component with only the arguments that decide its states, as in "Trend(degree=2)"."""
    part = owner.part
    arguments = [
        f"{field.name}={getattr(part, field.name)!r}"
        for field in dataclasses.fields(part)
        if field.name in _DEFINING_FIELDS
        and field.metadata.get("static")
        and getattr(part, field.name) is not None
    ]
    if owner.series != tuple(range(p)):
        arguments.append(f"series={list(owner.series)}")
    if getattr(part, "common", False) and len(owner.series) > 1:
        arguments.append("common=True")
    return f"{type(part).__name__}({', '.join(arguments)})"


def _design(columns: Columns) -> _Design:
    """Keep what decides the meaning of some regressors, and leave out their index."""
    levels = {}
    learned = {}
    if columns.coding is not None:
        for factor, (_, state) in columns.coding.encoder_state.items():
            if "categories" in state:
                levels[factor] = tuple(state["categories"])
        for transform, state in columns.coding.transform_state.items():
            learned[transform] = _as_text(state)
    scope: Mapping[str, object] = columns.scope or {}
    return _Design(
        names=columns.names,
        levels=levels,
        learned=learned,
        constants={name: x for name, x in scope.items() if isinstance(x, numbers.Real)},
        sample=columns.sample,
    )


def _as_text(state: object) -> str:
    """Write the state of a transform with every digit, so that states can be compared."""
    if isinstance(state, Mapping):
        return repr({key: _as_text(value) for key, value in state.items()})
    return repr(np.asarray(state).tolist())


def _check_order(
    what: str, old: Sequence[str | None] | None, new: Sequence[str | None] | None
) -> None:
    """Raise if a name has moved to another position. A mere renaming changes no meaning."""
    if not old or not new or len(old) != len(new):
        return
    old_names = set(old) - {None}
    if any(name != before and name in old_names for before, name in zip(old, new, strict=True)):
        raise ValueError(
            f"start has the {what} {list(old)}, but this model has {list(new)}. Give them in the "
            "same order."
        )


def _check_design(old: _Design, new: _Design, columns: Columns) -> None:
    """Raise if the coefficients of `old` are not those of `new`, which describes `columns`."""
    for factor, levels in new.levels.items():
        old_levels = old.levels.get(factor, levels)
        if old_levels != levels:
            raise ValueError(
                f"The factor {factor} has the levels {list(levels)}, but start has coefficients "
                f"for {list(old_levels)}. {_SHARE_THE_REGRESSION}, or make the column a pandas "
                "Categorical with all its levels."
            )
    if old.names != new.names and _are_named(old.names) and _are_named(new.names):
        if sorted(old.names) == sorted(new.names):
            remedy = "Put the columns in the same order."
        else:
            remedy = f"{_SHARE_THE_REGRESSION}."
        raise ValueError(
            f"Regression has the columns {list(new.names)}, but start has coefficients for "
            f"{list(old.names)}. {remedy}"
        )
    for transform, state in new.learned.items():
        if old.learned.get(transform, state) != state:
            raise ValueError(
                f"{transform} was fitted to other rows than in the model of start, so its "
                f"coefficient would change its meaning. {_SHARE_THE_REGRESSION}, or put the "
                "transformed variable in the data."
            )
    # The remaining differences may be intended, as with a lag over rows that overlap.
    for name, value in new.constants.items():
        if old.constants.get(name, value) != value:
            warn(
                f"The formula's {name} is {value}, but was {old.constants[name]} in the model of "
                f"start, so its coefficient may change its meaning. {_SHARE_THE_REGRESSION}."
            )
    if old.sample is not None and not _extends(old.sample, columns):
        warn(
            "The formula makes a row from other rows, as with a lag or a mean, and these are not "
            "the rows that it had in the model of start, so its coefficients may change their "
            f"meaning. {_SHARE_THE_REGRESSION}."
        )


def _are_named(names: tuple[str, ...]) -> bool:
    """Return whether columns have names of their own, rather than those that an array gets."""
    return names not in (("x",), tuple(f"x{j}" for j in range(len(names))))


def _extends(old_sample: Frame, columns: Columns) -> bool:
    """Return whether a formula's data begin with an earlier sample, and code it as it was coded."""
    if columns.coding is None:
        return True
    sample = columns.sample
    if sample is None or not sample.iloc[: len(old_sample)].equals(old_sample):
        return False
    if len(sample) == len(old_sample):
        return True
    before, _ = encode(columns.coding, old_sample, columns.scope)
    after, _ = encode(columns.coding, sample, columns.scope)
    known = np.isfinite(before)
    return bool(np.allclose(after[: len(before)][known], before[known], rtol=1e-9, atol=0))
