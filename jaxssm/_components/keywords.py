"""Convert and check the keyword arguments that every component takes."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import numpy as np

from .._inputs.arrays import to_count
from .._inputs.checks import check_finite
from .._unknowns.free import StoredValue, Value, to_parameter

# The series that a component loads on, by position or name.
Choice: TypeAlias = int | str | Sequence[int | str] | None
# Which states are diffuse: all or none, or one flag a state.
Flags: TypeAlias = bool | Sequence[bool] | np.ndarray | None


def to_series(series: Choice) -> tuple[int | str, ...] | None:
    """A checked `series`."""
    if series is None:
        return None
    single = isinstance(series, str) or np.ndim(series) == 0
    listed = list(cast(Sequence[int | str], [series] if single else series))
    if any(isinstance(s, bool | np.bool_) for s in listed):
        raise ValueError("series must list positions or names, not booleans.")
    chosen = tuple(s if isinstance(s, str) else to_count(s, "series") for s in listed)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"series must name at least one series, each once, but is {series!r}.")
    return chosen


def to_mean(a1: Value) -> StoredValue | None:
    """A checked `a1`."""
    a1 = None if a1 is None else to_parameter(a1, "a1")
    check_finite(a1, "a1")
    return a1


def flags(diffuse: Flags) -> bool | tuple[bool, ...] | None:
    """A checked `diffuse`."""
    if diffuse is None:
        return None
    array = None if isinstance(diffuse, jax.core.Tracer) else np.asarray(diffuse)
    if array is None or array.ndim > 1 or not np.isin(array, (0, 1)).all():
        raise ValueError("diffuse must be a bool or one bool a state, and cannot be traced.")
    return tuple(map(bool, array)) if array.ndim else bool(array)
