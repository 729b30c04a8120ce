"""Walk over the arrays and unknowns of a model, and say which part and field each belongs to.

Every eager call of a verb runs `owners` and `leaves` several times, so they must stay cheap.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax

from .._base.labels import unknown_name
from .._components.component import Component
from .._families.family import Family
from .._inputs.columns import Columns
from .._inputs.kinds import Names
from .._jax.trees import Tensor, replace
from .._unknowns.free import PerSeries, StoredValue, is_unknown
from .._unknowns.part import Part
from .._unknowns.roles import Role
from .forms import ByComponents, ByMatrices, Form, SomeForm

# A part that has states.
Stateful: TypeAlias = Component | ByMatrices


class Owner(NamedTuple):
    """A part of a model, with its name and the positions of the series that it applies to."""

    part: Part
    name: str
    series: tuple[int, ...]


class Leaf(NamedTuple):
    """An array or an unknown in a model.

    Attributes:
        position: Its index among the model's pytree leaves, where each unknown counts as one.
        owner: The part that holds it.
        field: The name of the field that holds it.
        entry: Its index in a field that holds several leaves, and None if it is the whole field.
        value: The array or the unknown.
        wrapped: Whether it is the array of a `PerSeries`, whose first axis runs over series.
    """

    position: int
    owner: Owner
    field: str
    entry: int | None
    value: Any
    wrapped: bool

    @property
    def width(self) -> int:
        """The number of series that it applies to."""
        return len(self.owner.series)


def component_names(model: Form) -> tuple[str, ...]:
    """Return a distinct name for each component, numbering those with the same default name."""
    if not isinstance(model, ByComponents):
        return ("state",)
    taken = {part.name for part in model.components}
    names = []
    for part in model.components:
        name = stem = part.name or type(part).__name__.lower()
        number = 1
        while part.name is None and name in taken:
            number += 1
            name = f"{stem}_{number}"
        taken.add(name)
        names.append(name)
    return tuple(names)


def _series_positions(series: Sequence[int | str] | None, p: int, names: Names) -> tuple[int, ...]:
    """Return the columns of y that a component's `series` selects. None selects all p."""
    if not series:
        return tuple(range(p))
    positions = []
    for choice in series:
        if isinstance(choice, str):
            if not names or choice not in names:
                raise unknown_name("series (a column of y)", choice, names or ())
            positions.append(names.index(choice))
        elif choice >= p:
            raise ValueError(f"series={choice} does not exist: y has {p} series, counted from 0.")
        else:
            positions.append(choice)
    return tuple(positions)


def owners(model: Form, p: int, names: Names = None) -> list[Owner]:
    """Return a model's parts in the order of their leaves: those with states, then families."""
    all_series = tuple(range(p))
    if isinstance(model, ByComponents):
        parts = [
            Owner(part, name, _series_positions(part.series, p, names))
            for part, name in zip(model.components, component_names(model), strict=True)
        ]
    else:
        parts = [Owner(model, "", all_series)]
    if isinstance(model.family, tuple):
        if len(model.family) != p:
            raise ValueError(f"family lists {len(model.family)} families, but y has {p} series.")
        parts += [Owner(family, f"observation_{i}", (i,)) for i, family in enumerate(model.family)]
    elif model.family is not None:
        parts.append(Owner(model.family, "observation", all_series))
    return parts


def with_parts(model: SomeForm, parts: Sequence[Part]) -> SomeForm:
    """Return the model with its parts replaced by `parts`, which are in the order of `owners`."""
    count = len(model.components) if isinstance(model, ByComponents) else 1
    family: Part | tuple[Part, ...] | None = None
    if isinstance(model.family, tuple):
        family = tuple(parts[count:])
    elif model.family is not None:
        family = parts[count]
    if isinstance(model, ByComponents):
        return replace(model, components=tuple(parts[:count]), family=family)
    return cast(SomeForm, replace(parts[0], family=family))


def leaves(model: Form, p: int, names: Names = None) -> Iterator[Leaf]:
    """Yield every array and unknown of a model for p series, in pytree order."""
    position = 0
    for owner in owners(model, p, names):
        for field in dataclasses.fields(owner.part):
            # The family of a `StateSpace` is an owner of its own.
            if field.metadata.get("static") or field.name == "family":
                continue
            content = getattr(owner.part, field.name)
            if content is None:
                continue
            per_series = isinstance(content, PerSeries)
            if per_series:
                content = content.values
            values = jax.tree.leaves(content, is_leaf=is_unknown)
            is_whole_field = len(values) == 1 and values[0] is content
            wrapped = per_series and is_whole_field
            for i, value in enumerate(values):
                entry = None if is_whole_field else i
                yield Leaf(position, owner, field.name, entry, value, wrapped)
                position += 1


def inputs(model: Form, p: int, names: Names = None) -> Iterator[Leaf]:
    """Yield the model's inputs: the known arrays that may have a value for each time point."""
    for leaf in leaves(model, p, names):
        part = leaf.owner.part
        nested_in_family = leaf.entry is not None and isinstance(part, Family)
        if leaf.wrapped or nested_in_family or not hasattr(leaf.value, "dtype"):
            continue
        if part._is_input(leaf.field, leaf.value, leaf.width):
            yield leaf


def varies(leaf: Leaf) -> bool:
    """Return whether an input has a time axis."""
    return leaf.owner.part._has_time_axis(leaf.field, leaf.value, leaf.width)


def with_time_axis(leaf: Leaf, value: Tensor) -> Tensor:
    """Return a value for an input with a leading time axis, of length 1 if it is constant."""
    return leaf.owner.part._with_time_axis(leaf.field, value, leaf.width)


def design_of(leaf: Leaf) -> Columns:
    """Return the labels of a regression's design matrix. The model must still have its labels."""
    return leaf.owner.part._labels["columns"][leaf.entry or 0]


def substitute(model: SomeForm, values: Mapping[int, StoredValue]) -> SomeForm:
    """Return the model with some leaves replaced. `values` is keyed by `Leaf.position`."""
    if not values:
        return model
    old, tree = jax.tree.flatten(model, is_leaf=is_unknown)
    return jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(old)])


def leaf_title(leaf: Leaf) -> str:
    """Return what messages call a leaf, such as "Trend's variance"."""
    part = leaf.owner.part
    return leaf.field if isinstance(part, ByMatrices) else f"{type(part).__name__}'s {leaf.field}"


def is_state_variance(leaf: Leaf) -> bool:
    """Return whether a leaf is the `variance` of a component, rather than of a family."""
    return leaf.field == "variance" and isinstance(leaf.owner.part, Component)


def full_name(leaf: Leaf, role: Role) -> str:
    """Return the name that the parameter at a leaf has in `Fit.params`."""
    owner = leaf.owner
    has_default_name = owner.name == type(owner.part).__name__.lower()
    # A role with a prefix of its own, such as "level.variance", needs no "trend." before it.
    if not owner.name or (has_default_name and "." in role.name):
        return role.name
    return f"{owner.name}.{role.name}"
