"""Unknowns that are scaled or shifted by numbers."""

from typing import Self, cast

import equinox as eqx
import numpy as np

from .._inputs.arrays import to_leaf
from .._inputs.checks import check, check_finite
from .._inputs.kinds import Numbers
from .._jax.trees import Restorable, Tensor, concrete, replace


class Affine(eqx.Module):
    """What stands in the model for a parameter x: `scale * x + shift`.

    Attributes:
        shift: None if it is 0.
        rising: Whether the scale is positive. One that is traced is taken to be.
    """

    scale: Tensor
    shift: Tensor | None
    rising: bool = eqx.field(static=True)

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.scale if self.shift is None else x * self.scale + self.shift

    def parameter_for(self, value: Tensor | float) -> Tensor | float:
        """The inverse map."""
        return (value - _plain(self.shift)) / _plain(self.scale)

    def around(self, unknown: str) -> str:
        """The expression, given the text of its unknown."""
        return f"{self.scale} * {unknown}" + ("" if self.shift is None else f" + {self.shift}")


def _plain(number: Tensor | None) -> Tensor | float:
    """A Python number where it is known, with which arithmetic compiles nothing."""
    if number is None:
        return 0.0
    return number if (known := concrete(number)) is None else float(known)


def _read(number: Numbers) -> Tensor | float:
    if isinstance(number, Scalable) or np.ndim(cast(Tensor, number)):
        raise TypeError(
            "An unknown can only be scaled or shifted by one number. For several entries, list "
            "them with one name, as in [Free(name='g'), 2 * Free(name='g')]. For anything else, "
            "fit a function that builds the model."
        )
    leaf = to_leaf(number, "The number beside an unknown")
    check_finite(leaf, "The number beside an unknown")
    return _plain(leaf)


class Scalable(Restorable):
    """An unknown that takes part in arithmetic with numbers."""

    affine: Affine | None = eqx.field(default=None, kw_only=True)

    # NumPy must leave the arithmetic to the methods below.
    __array_ufunc__ = None

    def _then(self, factor: Tensor | float, term: Tensor | float) -> Self:
        old = self.affine or Affine(np.ones(()), None, True)
        scale = to_leaf(_plain(old.scale) * factor, "An unknown's factor")
        check(scale, "An unknown's factor", lambda x: (x != 0) & np.isfinite(x), "finite and not 0")
        shift = term if old.shift is None else _plain(old.shift) * factor + term
        absent = isinstance(shift, float) and shift == 0
        rising = old.rising != (isinstance(factor, float) and factor < 0)
        new = Affine(scale, None if absent else to_leaf(shift, "An unknown's shift"), rising)
        return replace(self, affine=new)

    def __mul__(self, number: Numbers) -> Self:
        return self._then(_read(number), 0.0)

    def __truediv__(self, number: Numbers) -> Self:
        return self._then(1 / _read(number), 0.0)

    def __add__(self, number: Numbers) -> Self:
        return self._then(1.0, _read(number))

    def __sub__(self, number: Numbers) -> Self:
        return self._then(1.0, -_read(number))

    def __rsub__(self, number: Numbers) -> Self:
        return self._then(-1.0, _read(number))

    def __neg__(self) -> Self:
        return self._then(-1.0, 0.0)

    __rmul__, __radd__ = __mul__, __add__
