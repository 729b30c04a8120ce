"""Read the axes of a record's arrays from the annotations of its fields.

A result declares its axes once, as in `Float[Array, "n m"]`. Trimming padding, joining the members
of a panel and masking the end of a short series all follow from that. They know these names:

| axis | runs over |
|---|---|
| `n`, `n+1` | the time points, without and with the one after the last |
| `window` | the time points of a prediction |
| `p`, `m`, `k` | the series, the states and the disturbances |
| `own` | the states that one series can load on, which are all of them unless it is a panel's |
| `q`, `columns` | the diffuse states, without and with the column of the mean |
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
from jaxtyping import AbstractArray, Array, PyTree

from .._jax.signatures import is_array
from .._jax.trees import Tensor, Tree, replace

AxisNames: TypeAlias = tuple[str, ...]


class Renamed(dict[str, str]):
    """Annotates a field that holds another record, some of whose axes mean something else there.

    For example, `Annotated[Moments, Renamed(p="m")]` holds moments of the states.
    """

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@dataclasses.dataclass(frozen=True)
class EveryArray:
    """Annotates a field that holds a pytree, all of whose arrays begin with these axes."""

    names: AxisNames


def map_with_axes(
    function: Callable[[Array, AxisNames], Tensor], record: Tree, leading: int = 0
) -> Tree:
    """Replace each array of a record by `function(array, names of its axes)`.

    Args:
        function: Gets no names for the leading axes, and may get none for the last ones.
        record: A named tuple or an equinox module, whose fields may hold others.
        leading: How many axes each array has before the declared ones, as after `vmap`.
    """

    def visit(value: PyTree, annotation: object, renamed: Mapping[str, str]) -> PyTree:
        for marker in getattr(annotation, "__metadata__", ()):
            if isinstance(marker, EveryArray):
                return _map_arrays(function, value, marker.names)
            renamed = marker
        if is_array(value):
            names = _axis_names(annotation, value.ndim - leading)
            return function(value, tuple(renamed.get(name, name) for name in names))
        fields = {
            name: visit(getattr(value, name), declared, renamed)
            for name, declared in annotations_of(cast(type, type(value))).items()
        }
        return with_fields(value, **fields) if fields else value

    return visit(record, None, {})


def with_fields(record: Tree, **fields: object) -> Tree:
    """Return a copy of a named tuple or an equinox module with some fields changed."""
    if isinstance(record, eqx.Module):
        return replace(record, **fields)
    return cast(Tree, cast(NamedTuple, record)._replace(**cast(dict[str, Any], fields)))


@functools.cache
def annotations_of(cls: type) -> dict[str, object]:
    """Return the annotation of each field of a record that is not static. Other types have none."""
    if issubclass(cls, eqx.Module):
        fields = dataclasses.fields(cls)
        return {field.name: field.type for field in fields if not field.metadata.get("static")}
    return dict(cls.__annotations__) if hasattr(cls, "_fields") else {}


def _map_arrays(
    function: Callable[[Array, AxisNames], Tensor], tree: PyTree, names: AxisNames
) -> PyTree:
    return jax.tree.map(lambda x: function(x, names) if is_array(x) else x, tree)


@functools.cache
def _axis_names(annotation: object, rank: int) -> AxisNames:
    """Name the axes of an array by the first alternative of its annotation that has this rank."""
    if rank == 0:
        return ()
    for shape in _declared_shapes(annotation):
        spare = rank - sum(not axis.startswith("*") for axis in shape)
        if spare == 0 or (spare > 0 and any(axis.startswith("*") for axis in shape)):
            names: list[str] = []
            for axis in shape:
                names += [axis.lstrip("*#")] * (spare if axis.startswith("*") else 1)
            return tuple(names)
    raise TypeError(f"{annotation} does not declare the axes of an array of rank {rank}.")


def _declared_shapes(annotation: object) -> Iterator[list[str]]:
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        for alternative in typing.get_args(annotation):
            yield from _declared_shapes(alternative)
    elif isinstance(annotation, type) and issubclass(annotation, AbstractArray):
        yield annotation.dim_str.split()
