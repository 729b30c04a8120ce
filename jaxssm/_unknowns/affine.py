"""Arithmetic between an unknown and numbers, as in `1 - 0.5 * Free()`."""

from typing import Self, cast

import equinox as eqx
import numpy as np

from .._inputs.arrays import to_leaf
from .._inputs.checks import check, check_finite
from .._inputs.kinds import Numbers
from .._jax.trees import Restorable, Tensor, concrete, replace


class Affine(eqx.Module):
    """The map `scale * x + shift`, from a parameter x to the value that the model uses.

    Attributes:
        scale: A finite number other than 0.
        shift: A number, or None if it is 0.
        rising: Whether the scale is positive. A traced factor is assumed to be positive.
    """

    scale: Tensor
    shift: Tensor | None
    rising: bool = eqx.field(static=True)

    def __call__(self, x: Tensor) -> Tensor:
        scaled = x * self.scale
        return scaled if self.shift is None else scaled + self.shift

    def parameter_for(self, value: Tensor | float) -> Tensor | float:
        """Return the parameter x that is mapped to `value`."""
        shift = 0.0 if self.shift is None else _float_if_concrete(self.shift)
        return (value - shift) / _float_if_concrete(self.scale)

    def describe(self, unknown: str) -> str:
        """Return the expression as text, with the text `unknown` in place of x."""
        scaled = f"{self.scale} * {unknown}"
        return scaled if self.shift is None else f"{scaled} + {self.shift}"


class Scalable(Restorable):
    """The base of unknowns that can be scaled and shifted by numbers.

    Each operation returns a copy of the unknown whose `affine` records the whole expression.
    """

    affine: Affine | None = eqx.field(default=None, kw_only=True)

    # This makes NumPy defer to the methods below, as in `np.float64(2) * Free()`.
    __array_ufunc__ = None

    def _transform(self, factor: Tensor | float = 1.0, term: Tensor | float = 0.0) -> Self:
        """Return the unknown that stands for `factor * self + term`."""
        inner = self.affine or Affine(scale=np.ones(()), shift=None, rising=True)
        scale = to_leaf(_float_if_concrete(inner.scale) * factor, "An unknown's factor")
        check(scale, "An unknown's factor", lambda x: (x != 0) & np.isfinite(x), "finite and not 0")
        shift = term if inner.shift is None else _float_if_concrete(inner.shift) * factor + term
        shift_is_zero = isinstance(shift, float) and shift == 0
        changes_sign = isinstance(factor, float) and factor < 0
        affine = Affine(
            scale=scale,
            shift=None if shift_is_zero else to_leaf(shift, "An unknown's shift"),
            rising=not inner.rising if changes_sign else inner.rising,
        )
        return replace(self, affine=affine)

    def __mul__(self, number: Numbers) -> Self:
        return self._transform(factor=_read_operand(number))

    def __truediv__(self, number: Numbers) -> Self:
        divisor = _read_operand(number)
        if isinstance(divisor, float) and divisor == 0:
            raise ValueError("An unknown cannot be divided by 0.")
        return self._transform(factor=1 / divisor)

    def __add__(self, number: Numbers) -> Self:
        return self._transform(term=_read_operand(number))

    def __sub__(self, number: Numbers) -> Self:
        return self._transform(term=-_read_operand(number))

    def __rsub__(self, number: Numbers) -> Self:
        return self._transform(factor=-1.0, term=_read_operand(number))

    def __neg__(self) -> Self:
        return self._transform(factor=-1.0)

    __rmul__ = __mul__
    __radd__ = __add__


def _read_operand(number: Numbers) -> Tensor | float:
    """Return the other operand of an arithmetic operation, which must be one finite number."""
    if isinstance(number, Scalable) or np.ndim(cast(Tensor, number)) > 0:
        raise TypeError(
            "An unknown can only be scaled or shifted by one number. For several entries, list "
            "them with one name, as in [Free(name='g'), 2 * Free(name='g')]. For anything else, "
            "fit a function that builds the model."
        )
    leaf = to_leaf(number, "The number beside an unknown")
    check_finite(leaf, "The number beside an unknown")
    return _float_if_concrete(leaf)


def _float_if_concrete(number: Tensor) -> Tensor | float:
    """Return a Python float unless `number` is traced, so that arithmetic compiles nothing."""
    known = concrete(number)
    return number if known is None else float(known)
