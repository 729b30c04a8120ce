"""Seasonal patterns, by dummies or by waves."""

import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import numpy as np

from .._base.labels import choose
from .._inputs.arrays import to_count
from .._unknowns.free import Unknown
from .._unknowns.part import Converted, Param
from .._unknowns.roles import Role, share
from .component import Block
from .variances import WithVariance


class Seasonal(WithVariance):
    """A pattern that repeats, and sums to zero over a period apart from its noise.

    Attributes:
        period: Its length in time points. A trigonometric period may be fractional.
        variance: One for the whole component. Estimated if left out.
        kind: `"dummy"` or `"trigonometric"`. The default is dummy, unless `harmonics` is given
            or the period is fractional.
        harmonics: How many to keep, or a list of them. By default, all.
    """

    period: float = eqx.field(static=True)
    variance: Param = eqx.field(default=None)
    kind: str | None = eqx.field(static=True, default=None)
    harmonics: Converted[int | Sequence[int] | None, tuple[int, ...] | None] = eqx.field(
        static=True, default=None
    )

    def __post_init__(self) -> None:
        self._remember_order(self.variance)
        try:
            period = float(self.period)
        except TypeError as error:
            raise TypeError(
                "Seasonal's period must be a plain number. To estimate a period, use Cycle."
            ) from error
        if not 2 <= period < math.inf:
            raise ValueError(f"Seasonal's period must be at least 2, but is {period:g}.")
        simple = period.is_integer() and self.harmonics is None
        kind = self.kind or ("dummy" if simple else "trigonometric")
        choose("kind of Seasonal", kind, ("dummy", "trigonometric"))
        if kind == "dummy" and not simple:
            raise ValueError(
                "A dummy Seasonal needs a whole period and takes no harmonics. Use "
                "kind='trigonometric'."
            )
        self._set(period=int(period) if period.is_integer() else period, kind=kind)
        self._set(variance=self._read_variances([self.variance])[0])
        if self.harmonics is not None:
            self._set(harmonics=_harmonics(self.harmonics, period))

    def block(self) -> Block:
        """The matrices for one series."""
        if self.kind == "dummy":
            m = int(self.period) - 1
            T = np.eye(m, k=-1) - np.eye(m, 1)
            return Block(Z=np.eye(1, m), T=T, R=np.eye(m, 1), variance=self.variance)
        harmonics = self.harmonics or range(1, int(self.period // 2) + 1)
        T, names = np.zeros((2 * len(harmonics),) * 2), []
        for i, j in enumerate(harmonics):
            angle = 2 * math.pi * j / self.period
            cos, sin = math.cos(angle), math.sin(angle)
            T[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = [[cos, sin], [-sin, cos]]
            names += [f".cos{j}", f".sin{j}"]
        # The harmonic at half the period only alternates, so it has one state.
        m = len(T) - (2 * harmonics[-1] == self.period)
        Z = 1.0 - np.arange(m) % 2
        return Block(Z=Z, T=T[:m, :m], variance=self.variance, state_names=names[:m])

    def _own_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        waves = len(self.harmonics) if self.harmonics else self.period / 2
        guess = share(0.03 if self.kind == "dummy" else 0.03 / waves**2, copies)
        return Role(field, "variance", guess, (), copies, wrapped=False)


def _harmonics(given: int | Sequence[int], period: float) -> tuple[int, ...]:
    if np.ndim(given) == 0:
        given = range(1, to_count(cast(int, given), "Seasonal's harmonics", 1) + 1)
    harmonics = sorted(to_count(j, "Seasonal's harmonics", 1) for j in cast(Sequence[int], given))
    if not harmonics or len(set(harmonics)) < len(harmonics) or harmonics[-1] > period / 2:
        raise ValueError(
            f"Seasonal's harmonics must be distinct, and from 1 to {int(period // 2)} (half the "
            f"period), but are {harmonics}."
        )
    return tuple(harmonics)
