"""Find the series of a joint fit that have too few observations for parameters of their own.

Such a series is refused if it is fitted alone. Beside others the fit succeeds, and the parameters
of that series stay at their starting values, since the likelihood does not depend on them.
"""

import numpy as np
from jaxtyping import Bool

from .._jax.trees import Tensor, numpy_unless_traced
from .._model.forms import Form
from .._model.parameterization import Parameterization
from .optimum import Optimum


def unestimated_series(
    model: Form, unknowns: Parameterization, optimum: Optimum, y: Tensor
) -> Bool[Tensor, "*batch p"]:
    """Mark the series that have parameters of their own, and whose diffuse states use all of y.

    In a batch, `optimum` and y have a leading axis.
    """
    p = unknowns.width
    batch_axes = optimum.loglik.ndim
    if p == 1 or not _has_parameters_by_series(model, unknowns, optimum):
        return np.zeros((*optimum.loglik.shape, p), bool)

    xp = numpy_unless_traced(optimum, y)
    counts = (~xp.isnan(xp.asarray(y))).sum(axis=batch_axes, dtype=np.int32)
    # With k diffuse states a series, the data determine the sum of min(count, k) over the series.
    # So a count is at most k if that sum, with the count in place of k, is at most as large.
    ordered = xp.sort(counts, axis=-1)
    later_series = np.broadcast_to(np.arange(p - 1, -1, -1, dtype=np.int32), ordered.shape)
    sums = xp.cumsum(ordered, axis=-1, dtype=np.int32) + later_series * ordered
    is_used_up = sums <= xp.asarray(optimum.diffuse)[..., None]
    return counts <= xp.where(is_used_up, ordered, -1).max(axis=-1, keepdims=True)


def _has_parameters_by_series(model: Form, unknowns: Parameterization, optimum: Optimum) -> bool:
    """Return whether a parameter that is not pooled may belong to a single series."""
    batch_axes = optimum.loglik.ndim
    pairs = zip(optimum.values, unknowns.pooled, strict=True)
    shapes = [value.shape[batch_axes:] for value, is_pooled in pairs if not is_pooled]
    has_family_each = isinstance(model.family, tuple)
    if has_family_each and len(shapes) >= unknowns.width:
        return True
    return any(shape[:1] == (unknowns.width,) for shape in shapes)
