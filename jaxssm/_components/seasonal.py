"""Seasonal patterns, in dummy or trigonometric form."""

import math
import reprlib
from collections.abc import Sequence
from typing import ClassVar, cast

import equinox as eqx
import numpy as np

from .._base.labels import choose
from .._base.limits import MOST_STATES, check_limit
from .._inputs.arrays import to_count
from .._unknowns.free import Unknown
from .._unknowns.part import Converted, Param
from .._unknowns.roles import Role, variance_guess
from .component import Block, BlockSizes
from .variances import WithVariance

# The variance of a dummy seasonal starts at this fraction of the data's spread.
_VARIANCE_SHARE = 0.03


class Seasonal(WithVariance):
    """A repeating pattern that may change slowly, such as the effect of the month.

    Apart from its disturbances, it sums to zero over a period.

    Attributes:
        period: The length of the pattern in time points. In the trigonometric form it may be
            fractional.
        variance: The variance of every disturbance. It is estimated if left out, and 0 keeps the
            pattern fixed.
        kind: `"dummy"` or `"trigonometric"`. The default is dummy, unless `harmonics` is given
            or the period is fractional.
        harmonics: The number of harmonics to keep, or a list of them. By default, all are kept.
    """

    period: float = eqx.field(static=True)
    variance: Param = eqx.field(default=None)
    kind: str | None = eqx.field(static=True, default=None)
    harmonics: Converted[int | Sequence[int] | None, tuple[int, ...] | None] = eqx.field(
        static=True, default=None
    )
    _sized_by: ClassVar[str] = "period, unless harmonics= keeps only a few waves"

    def __post_init__(self) -> None:
        self._record_series_labels(self.variance)
        period = _to_period(self.period)
        can_be_dummy = period.is_integer() and self.harmonics is None
        kind = self.kind or ("dummy" if can_be_dummy else "trigonometric")
        choose("kind of Seasonal", kind, ("dummy", "trigonometric"))
        if kind == "dummy" and not can_be_dummy:
            raise ValueError(
                "A dummy Seasonal needs a whole period and takes no harmonics. Use "
                "kind='trigonometric'."
            )
        self._set(
            period=int(period) if period.is_integer() else period,
            variance=self._read_variance(self.variance),
            kind=kind,
        )
        if self.harmonics is not None:
            self._set(harmonics=_to_harmonics(self.harmonics, period))
        self._check_state_count(self._block_sizes(1).states)

    def block(self) -> Block:
        """Return the system matrices for one series."""
        return self._dummy_block() if self.kind == "dummy" else self._trigonometric_block()

    def _dummy_block(self) -> Block:
        """Return a block whose states are the latest effects. The next is minus their sum."""
        m = int(self.period) - 1
        T = np.eye(m, k=-1)
        T[0] = -1
        return Block(Z=np.eye(1, m), T=T, R=np.eye(m, 1), variance=self.variance)

    def _trigonometric_block(self) -> Block:
        """Return a block that has a rotating pair of states for each harmonic."""
        harmonics = self.harmonics or range(1, int(self.period // 2) + 1)
        m = 2 * len(harmonics)
        Z = np.zeros(m)
        T = np.zeros((m, m))
        names = []
        for i, harmonic in enumerate(harmonics):
            angle = 2 * math.pi * harmonic / self.period
            cos = math.cos(angle)
            sin = math.sin(angle)
            pair = slice(2 * i, 2 * i + 2)
            Z[pair] = [1, 0]
            T[pair, pair] = [[cos, sin], [-sin, cos]]
            names += [f".cos{harmonic}", f".sin{harmonic}"]
        # The harmonic at half the period only alternates in sign, so it needs one state.
        if 2 * harmonics[-1] == self.period:
            m -= 1
        return Block(Z=Z[:m], T=T[:m, :m], variance=self.variance, state_names=names[:m])

    def _block_sizes(self, width: int) -> BlockSizes:
        if self.harmonics is None:
            count = highest = int(self.period // 2)
        else:
            count = len(self.harmonics)
            highest = self.harmonics[-1]
        # With all harmonics this is the period less 1, as in the dummy form.
        m = 2 * count - 1 if 2 * highest == self.period else 2 * count
        return BlockSizes(states=m, disturbances=1 if self.kind == "dummy" else m)

    def _parameter_role(self, field: str, entry: int | None, unknown: Unknown, copies: int) -> Role:
        fraction = _VARIANCE_SHARE
        if self.kind != "dummy":
            # Every harmonic has its own disturbances, and their effects add up.
            harmonic_count = len(self.harmonics) if self.harmonics else self.period / 2
            fraction /= harmonic_count**2
        return Role(
            field, "variance", variance_guess(fraction, copies), copies=copies, wrapped=False
        )


def _to_period(value: float) -> float:
    """Convert `period` to a Python float. It sets the number of states, so it cannot be traced."""
    try:
        period = float(value)
    except TypeError as error:
        raise TypeError(
            "Seasonal's period must be a plain number. To estimate a period, use Cycle."
        ) from error
    except ValueError as error:
        raise ValueError(
            f"Seasonal's period must be a number of time points, such as 12, but is {value!r}."
        ) from error
    if not 2 <= period < math.inf:
        raise ValueError(f"Seasonal's period must be at least 2, but is {period:g}.")
    return period


def _to_harmonics(value: int | Sequence[int], period: float) -> tuple[int, ...]:
    """Convert `harmonics`, a count or a list, to a sorted tuple of distinct harmonics."""
    name = "Seasonal's harmonics"
    if np.ndim(value) == 0:
        count = to_count(cast(int, value), name, 1)
        check_limit(count, MOST_STATES // 2, name, "Each harmonic has two states.")
        harmonics = list(range(1, count + 1))
    else:
        harmonics = sorted(to_count(j, name, 1) for j in cast(Sequence[int], value))
    if not harmonics or len(set(harmonics)) < len(harmonics) or harmonics[-1] > period / 2:
        raise ValueError(
            f"{name} must be distinct, and from 1 to {int(period // 2)} (half the period), but "
            f"are {reprlib.repr(harmonics)}."
        )
    return tuple(harmonics)
