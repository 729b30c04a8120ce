"""Convert and check `series`, `common`, `a1` and `diffuse`, which every component takes."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import jax
import numpy as np

from .._inputs.arrays import to_count
from .._inputs.checks import check_finite
from .._unknowns.free import StoredValue, Value, known_entries, to_flag, to_parameter

# The series that a component loads on, by position or name. None means all of them.
SeriesChoice: TypeAlias = int | str | Sequence[int | str] | None

# Which states are diffuse: one bool for all of them, or one for each.
Flags: TypeAlias = bool | Sequence[bool] | np.ndarray | None


def to_series(series: SeriesChoice) -> tuple[int | str, ...] | None:
    """Convert `series` to a tuple of distinct positions or names."""
    if series is None:
        return None
    is_single = isinstance(series, str) or np.ndim(series) == 0
    listed = list(cast(Sequence[int | str], [series] if is_single else series))
    if any(isinstance(s, bool | np.bool_) for s in listed):
        raise ValueError("series must list positions or names, not booleans.")
    chosen = tuple(s if isinstance(s, str) else to_count(s, "series") for s in listed)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"series must name at least one series, each once, but is {series!r}.")
    return chosen


def to_common(common: bool) -> bool:
    """Convert `common` to a Python bool."""
    return to_flag(common, "common")


def to_mean(a1: Value) -> StoredValue | None:
    """Convert `a1`, the mean of the first state, to a finite array or an unknown."""
    if a1 is None:
        return None
    mean = to_parameter(a1, "a1")
    check_finite(known_entries(mean), "a1")
    return mean


def to_diffuse(diffuse: Flags) -> bool | tuple[bool, ...] | None:
    """Convert `diffuse` to Python bools, which a static field can hold."""
    if diffuse is None:
        return None
    array = None if isinstance(diffuse, jax.core.Tracer) else np.asarray(diffuse)
    if array is None or array.ndim > 1 or not np.isin(array, (0, 1)).all():
        raise ValueError("diffuse must be a bool or one bool a state, and cannot be traced.")
    return bool(array) if array.ndim == 0 else tuple(map(bool, array))
