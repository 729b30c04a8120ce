"""Find the arrays and unknowns of a model, and what each belongs to."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax

from .._base.labels import unknown_name
from .._components.component import Component
from .._families.family import Family
from .._inputs.kinds import Names
from .._jax.trees import replace
from .._unknowns.free import PerSeries, StoredValue, is_unknown
from .._unknowns.part import Part
from .._unknowns.roles import Role
from .forms import ByComponents, ByMatrices, Form, SomeForm

# A part that has states.
Stateful: TypeAlias = Component | ByMatrices


class Owner(NamedTuple):
    """A part of a model, with its name and the series it concerns."""

    part: Part
    name: str
    series: tuple[int, ...]


class Leaf(NamedTuple):
    """An array or an unknown.

    Attributes:
        position: Its place among the model's leaves, counting each unknown as one.
        member: Its place in a field that holds several.
        wrapped: Whether its first axis runs over series.
    """

    position: int
    owner: Owner
    field: str
    entry: int | None
    value: Any
    wrapped: bool

    @property
    def width(self) -> int:
        """How many series it concerns."""
        return len(self.owner.series)


def component_names(model: Form) -> tuple[str, ...]:
    """A distinct name for each component."""
    if not isinstance(model, ByComponents):
        return ("state",)
    taken, names = {part.name for part in model.components}, []
    for part in model.components:
        name = stem = part.name or type(part).__name__.lower()
        copy = 1
        while part.name is None and name in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name)
        names.append(name)
    return tuple(names)


def positions(series: Sequence[int | str] | None, p: int, names: Names = None) -> tuple[int, ...]:
    """The positions of a component's `series` among p."""
    for s in series or ():
        if isinstance(s, str) and s not in (names or ()):
            raise unknown_name("series (a column of y)", s, names or ())
        if not isinstance(s, str) and s >= p:
            raise ValueError(f"series={s} does not exist: y has {p} series, counted from 0.")
    return tuple((names or ()).index(s) if isinstance(s, str) else s for s in series or range(p))


def owners(model: Form, p: int, names: Names = None) -> list[Owner]:
    """The parts of a model, in the order of their leaves."""
    everything = tuple(range(p))
    if isinstance(model, ByComponents):
        pairs = zip(model.components, component_names(model), strict=True)
        found = [Owner(part, name, positions(part.series, p, names)) for part, name in pairs]
    else:
        found = [Owner(model, "", everything)]
    if isinstance(model.family, tuple):
        if len(model.family) != p:
            raise ValueError(f"family lists {len(model.family)} families, but y has {p} series.")
        found += [Owner(f, f"observation_{i}", (i,)) for i, f in enumerate(model.family)]
    elif model.family is not None:
        found.append(Owner(model.family, "observation", everything))
    return found


def with_parts(model: SomeForm, parts: Sequence[Part]) -> SomeForm:
    """The model with other parts, in the order of `owners`."""
    count = len(model.components) if isinstance(model, ByComponents) else 1
    family = tuple(parts[count:]) if isinstance(model.family, tuple) else (*parts, None)[count]
    if isinstance(model, ByComponents):
        return replace(model, components=tuple(parts[:count]), family=family)
    return cast(SomeForm, replace(parts[0], family=family))


def leaves(model: Form, p: int, names: Names = None) -> Iterator[Leaf]:
    """Every array and unknown of a model for p series."""
    position = 0
    for owner in owners(model, p, names):
        for field in dataclasses.fields(owner.part):
            if field.metadata.get("static") or field.name == "family":
                continue
            held = getattr(owner.part, field.name)
            if held is None:
                continue
            inner = held.values if isinstance(held, PerSeries) else held
            found = jax.tree.leaves(inner, is_leaf=is_unknown)
            several = not (len(found) == 1 and found[0] is inner)
            wrapped = isinstance(held, PerSeries) and not several
            for entry, value in enumerate(found):
                yield Leaf(position, owner, field.name, entry if several else None, value, wrapped)
                position += 1


def inputs(model: Form, p: int, names: Names = None) -> Iterator[Leaf]:
    """The arrays that may vary in time."""
    for leaf in leaves(model, p, names):
        nested = leaf.entry is not None and isinstance(leaf.owner.part, Family)
        if hasattr(leaf.value, "dtype") and not (leaf.wrapped or nested):
            part: Part = leaf.owner.part
            if part._is_input(leaf.field, leaf.value, leaf.width):
                yield leaf


def varies(leaf: Leaf) -> bool:
    """Whether an input has a time axis."""
    return leaf.owner.part._varies(leaf.field, leaf.value, leaf.width)


def substitute(model: SomeForm, values: Mapping[int, StoredValue]) -> SomeForm:
    """The model with new values at some positions."""
    if not values:
        return model
    old, tree = jax.tree.flatten(model, is_leaf=is_unknown)
    return jax.tree.unflatten(tree, [values.get(i, x) for i, x in enumerate(old)])


def title(leaf: Leaf) -> str:
    """An input, for a message."""
    part = leaf.owner.part
    return leaf.field if isinstance(part, ByMatrices) else f"{type(part).__name__}'s {leaf.field}"


def is_state_variance(leaf: Leaf) -> bool:
    """Whether an input is the `variance` of a component."""
    return leaf.field == "variance" and isinstance(leaf.owner.part, Component)


def full_name(leaf: Leaf, role: Role) -> str:
    """What the parameter in this place is called."""
    owner = leaf.owner
    # A role may carry its own prefix, which stands alone in a part with its default name.
    plain = owner.name == type(owner.part).__name__.lower() and "." in role.name
    return role.name if plain or not owner.name else f"{owner.name}.{role.name}"
