"""The base class of everything in a model that holds parameters."""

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

# A repr prints the entries of a vector up to this length, and otherwise its shape.
_MOST_PRINTED_ENTRIES = 4

Passed = TypeVar("Passed", contravariant=True)
Stored = TypeVar("Stored", covariant=True)


class Converted(Protocol[Passed, Stored]):
    """The annotation of a field that is passed as one type and stored as another.

    It only informs type checkers. The part's constructor does the conversion.
    """

    def __get__(self, part: object, owner: type) -> Stored: ...

    def __set__(self, part: object, value: Passed) -> None: ...


# The annotation of a parameter's field, which holds an array once every unknown has a value.
Param: TypeAlias = Converted[Value, Array]


class Part(Restorable):
    """A component, a family or a model given by its matrices: a holder of arrays and unknowns.

    The rest of the package finds the arrays and unknowns among a part's fields, and asks the
    part about them through the underscored methods:

    - `_role` says how to estimate an unknown.
    - `_input_fields`, `_is_input`, `_has_time_axis` and `_with_time_axis` describe the *inputs*.
      These are known arrays that may vary in time, such as regressors. They are aligned with the
      rows of y, and a forecast can be given their future values.

    In all these methods, `field` is the name of a field, and `width` is the number of series
    that the part applies to.

    Attributes:
        _labels: The pandas index of each field, and column names. They must not reach a compiled
            program.
    """

    _labels: Labels = eqx.field(static=True, default=Labels(), kw_only=True, repr=False)

    # `eqx.Module.__getattribute__` wraps a method in a pytree every time it is looked up. That
    # would take most of the time of a call on a small model, so parts use Python's own lookup.
    # The price is that a part's bound methods are not pytrees.
    __getattribute__ = object.__getattribute__

    def _role(self, field: str, entry: int | None, unknown: Unknown, width: int) -> Role:
        """Return the name, constraint, shape and starting values of an unknown.

        Every part that can hold an unknown must implement this. It is called before there are
        data, so whatever depends on them belongs in the role's `guess`.

        Args:
            field: The name of the field that holds the unknown.
            entry: The unknown's position if the field holds a tuple, and otherwise None.
            unknown: The unknown, whose entries or start may decide the shape.
            width: The number of series that the part applies to.
        """
        raise NotImplementedError

    def _input_fields(self) -> Container[str]:
        """Return the names of the fields that are inputs. By default, there are none."""
        return ()

    def _is_input(self, field: str, value: Tensor, width: int) -> bool:
        """Return whether the array `value` in `field` is an input.

        Override this if the answer depends on the array's shape, and not only on its field.
        """
        return field in self._input_fields()

    def _has_time_axis(self, field: str, value: Tensor, width: int) -> bool:
        """Return whether the input `value` was given with a time axis, judging by its shape.

        Every part that has inputs must implement this.
        """
        raise NotImplementedError

    def _with_time_axis(self, field: str, value: Tensor, width: int) -> Tensor:
        """Return the input `value` with a leading time axis, of length 1 if it is constant.

        Every part that has inputs must implement this, for NumPy and JAX arrays. Callers slice,
        pad or extend the result along time and put it back in the field, so the part must accept
        that form too.
        """
        raise NotImplementedError

    def _set(self, **fields: object) -> None:
        """Assign fields of this frozen module. Use it only on a part that is being built."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _record_series_labels(self, *arguments: object) -> None:
        """Record the row labels of pandas arguments, to compare later with the columns of y.

        Call this before the arguments are converted to arrays, which lose their labels.
        """
        orders = []
        for leaf in jax.tree.leaves(arguments):
            index = index_of(leaf)
            # Integers and dates count rows, so they do not name series.
            if index is not None and index.dtype.kind not in "iuM":
                orders.append(tuple(map(str, index)))
        self._set(_labels=self._labels.updated(orders=tuple(orders) or None))

    def __repr__(self) -> str:
        positional: list[str] = []
        keyword_only: list[str] = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_default = type(value) is type(field.default) and value == field.default
            if field.name.startswith("_") or value is None or is_default:
                continue
            arguments = keyword_only if field.kw_only is True else positional
            arguments.append(f"{field.name}={self._describe_field(field.name, value)}")
        return f"{type(self).__name__}({', '.join(positional + keyword_only)})"

    def _describe_field(self, field: str, value: object) -> str:
        """Return a short description of a field's value, for the part's repr."""
        if isinstance(value, PerSeries):
            return self._describe_field(field, value.values)
        if isinstance(value, tuple):
            return f"({', '.join(self._describe_field(field, x) for x in value)})"
        if isinstance(value, PartlyFree):
            return f"<{_describe_shape(value.shape)}, {len(value.places)} free>"
        if is_unknown(value) or not hasattr(value, "shape"):
            return repr(value)
        return describe_array(cast(Tensor, value))


def describe_array(value: Tensor) -> str:
    """Describe a number or a short vector by its entries, and any other array by its shape."""
    array = concrete(value)
    if array is None or array.size > _MOST_PRINTED_ENTRIES or array.ndim > 1:
        return f"<{_describe_shape(value.shape)}>"
    return np.array2string(array, separator=", ", formatter={"all": "{:.5g}".format})


def _describe_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) if shape else "scalar"
