"""What components, families and matrix models have in common."""

import dataclasses
from collections.abc import Container
from typing import Protocol, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._base.labels import Labels
from .._inputs.arrays import index_of
from .._jax.trees import Restorable, Tensor, concrete
from .free import PartlyFree, PerSeries, Unknown, Value, is_unknown
from .roles import Role

Given = TypeVar("Given", contravariant=True)
Kept = TypeVar("Kept", covariant=True)


class Converted(Protocol[Given, Kept]):
    """The type of a field that takes one thing and keeps another. It only informs the checker."""

    def __get__(self, part: object, owner: type) -> Kept: ...

    def __set__(self, part: object, value: Given) -> None: ...


# A field for a parameter. It holds an array once every unknown has its value.
Param: TypeAlias = Converted[Value, Array]


class Part(Restorable):
    """A piece of a model that holds arrays and unknowns.

    `_labels` holds what must not reach a compiled program: the pandas index of each field,
    and column names.
    """

    _labels: Labels = eqx.field(static=True, default=Labels(), kw_only=True, repr=False)

    # Equinox makes every bound method a pytree, which would be most of the cost of a small verb.
    __getattribute__ = object.__getattribute__

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        """What `unknown`, in a field or one member of it, means on `width` series."""
        raise NotImplementedError

    def _inputs(self) -> Container[str]:
        """The fields that may vary in time."""
        return ()

    def _is_input(self, field: str, value: Tensor, width: int) -> bool:
        """Whether this array is matched to the rows of y, and can be given for other rows."""
        return field in self._inputs()

    def _varies(self, field: str, value: Tensor, width: int) -> bool:
        """Whether an input was given a time axis."""
        raise NotImplementedError

    def _timed(self, field: str, value: Tensor, width: int) -> Tensor:
        """An input with a leading time axis, of length 1 if it is constant."""
        raise NotImplementedError

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _remember_order(self, *given: object) -> None:
        """Keep the labels of pandas parameters, which may name the series."""
        indexes = [i for x in jax.tree.leaves(given) if (i := index_of(x)) is not None]
        orders = tuple(tuple(map(str, index)) for index in indexes if index.dtype.kind not in "iuM")
        self._set(_labels=self._labels.updated(orders=orders or None))

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            default = type(value) is type(field.default) and value == field.default
            if not (field.name.startswith("_") or value is None or default):
                shown.append(
                    (field.kw_only is True, f"{field.name}={self._brief(field.name, value)}")
                )
        shown.sort(key=lambda pair: pair[0])
        return f"{type(self).__name__}({', '.join(text for _, text in shown)})"

    def _brief(self, field: str, value: object) -> str:
        if isinstance(value, PerSeries):
            return self._brief(field, value.values)
        if isinstance(value, tuple):
            return f"({', '.join(self._brief(field, x) for x in value)})"
        if isinstance(value, PartlyFree):
            return f"<{_size(value)}, {len(value.places)} free>"
        if is_unknown(value) or not hasattr(value, "shape"):
            return repr(value)
        return brief(cast(Tensor, value))


def brief(value: Tensor) -> str:
    """A few numbers, or the shape of many."""
    array = concrete(value)
    if array is None or array.size > 4 or array.ndim > 1:
        return f"<{_size(value)}>"
    return np.array2string(array, separator=", ", formatter={"all": "{:.5g}".format})


def _size(value: Tensor | PartlyFree) -> str:
    return " x ".join(map(str, value.shape)) or "scalar"
