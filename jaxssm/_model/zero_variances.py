"""Tell which variances are known to be 0. The engines for ARIMA models and panels need some."""

import jax
import numpy as np

from .._jax.trees import concrete
from .._unknowns.free import is_unknown
from .._unknowns.part import Part


def _known_variances(part: Part) -> list[np.ndarray]:
    """Return the arrays in a part's `variance`, or none if any of them is unknown or traced."""
    leaves = jax.tree.leaves(getattr(part, "variance", None), is_leaf=is_unknown)
    known = [array for array in map(concrete, leaves) if array is not None]
    return known if len(known) == len(leaves) else []


def has_no_variance(part: Part) -> bool:
    """Return whether a part's variances are constant in time, and are all known to be 0."""
    variances = _known_variances(part)
    return bool(variances) and all(x.ndim < 2 and not x.any() for x in variances)


def may_be_exact(part: Part) -> bool:
    """Return whether each of a part's variances is known, and is 0 for some series or time."""
    variances = _known_variances(part)
    return bool(variances) and not any(x.all() for x in variances)
