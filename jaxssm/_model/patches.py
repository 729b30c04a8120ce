"""Put new rows into a model's inputs: over a forecast horizon, or for one series of a batch.

Patches are keyed by the `Leaf.position` of the input that they are for.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._inputs.kinds import Names
from .._inputs.series import as_columns
from .._jax.trees import Tensor, extend_rows, numpy_unless_traced
from .forms import SomeForm
from .leaves import inputs, is_state_variance, substitute, varies, with_time_axis


class Patch(NamedTuple):
    """New rows for one input.

    Attributes:
        values: The rows, with time as the first axis.
        given: A mask of the regressors that they replace, or None if they replace the whole input.
    """

    values: Tensor
    given: Tensor | None = None


def placeholders(
    model: SomeForm, p: int, patches: Mapping[int, Patch], names: Names = None
) -> SomeForm:
    """Return the model with a constant in place of each varying input that a patch replaces whole.

    The values of such an input are never used, so its length need not match the data.
    """
    constants = {}
    for leaf in inputs(model, p, names):
        patch = patches.get(leaf.position)
        if patch is not None and patch.given is None and varies(leaf):
            value = with_time_axis(leaf, leaf.value)
            # A component's variance counts as an input only while it has a time axis.
            constants[leaf.position] = value[:1] if is_state_variance(leaf) else value[0]
    return substitute(model, constants)


def splice(
    model: SomeForm, p: int, patches: Mapping[int, Patch], origin: Array | int, n: int
) -> SomeForm:
    """Return the model over n time points, with the patches applied from row `origin` on.

    Inputs and patches that are too short repeat their last row. `origin` may be traced.
    """
    changed = {}
    for leaf in inputs(model, p):
        patch = patches.get(leaf.position)
        if patch is None and not varies(leaf):
            continue
        xp = numpy_unless_traced(leaf.value, patch, origin)
        value = extend_rows(with_time_axis(leaf, xp.asarray(leaf.value)), n)
        if patch is not None:
            time = xp.arange(n)
            rows = xp.asarray(patch.values)[xp.clip(time - origin, 0, len(patch.values) - 1)]
            is_patched = (time >= origin).reshape(-1, *(1,) * (value.ndim - 1))
            if patch.given is not None:
                is_patched = is_patched & patch.given[None]
            value = xp.where(is_patched, rows.astype(value.dtype), value)
        changed[leaf.position] = value
    return substitute(model, changed)


def with_future(
    model: SomeForm, y: Tensor, patches: Mapping[int, Patch], origin: Array | int, steps: int
) -> tuple[SomeForm, Tensor]:
    """Extend a bound model and its data by `steps` time points, at which y is missing."""
    n = len(y) + steps
    p = as_columns(y).shape[1]
    return splice(model, p, patches, origin, n), extend_rows(y, n, np.nan)
