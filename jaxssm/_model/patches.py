"""New rows for a model's inputs: over a forecast horizon, or for one series of a batch."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._inputs.kinds import Names
from .._inputs.series import as_columns
from .._jax.trees import Tensor, extended, namespace
from .forms import SomeForm
from .leaves import Leaf, inputs, is_state_variance, substitute, varies


class Patch(NamedTuple):
    """Rows for one input. If they replace only some regressors, `given` marks those."""

    values: Tensor
    given: Tensor | None = None


def placeholders(
    model: SomeForm, p: int, patches: Mapping[int, Patch], names: Names = None
) -> SomeForm:
    """The model with a constant for each input that is patched whole, whatever its length."""

    def constant(leaf: Leaf) -> Tensor:
        value = leaf.owner.part._timed(leaf.field, leaf.value, leaf.width)
        return value[:1] if is_state_variance(leaf) else value[0]

    constants = {
        leaf.position: constant(leaf)
        for leaf in inputs(model, p, names)
        if leaf.position in patches and patches[leaf.position].given is None and varies(leaf)
    }
    return substitute(model, constants)


def splice(
    model: SomeForm, p: int, patches: Mapping[int, Patch], origin: Array | int, n: int
) -> SomeForm:
    """The model over n time points, with the patches from `origin` on.

    Inputs and patches that are too short repeat their last row.
    """
    changed = {}
    for leaf in inputs(model, p):
        patch = patches.get(leaf.position)
        if patch is None and not varies(leaf):
            continue
        xp = namespace(leaf.value, patch, origin)
        value = extended(leaf.owner.part._timed(leaf.field, xp.asarray(leaf.value), leaf.width), n)
        if patch is not None:
            time = xp.arange(n)
            rows = xp.asarray(patch.values)[xp.clip(time - origin, 0, len(patch.values) - 1)]
            later = (time >= origin).reshape(-1, *(1,) * (value.ndim - 1))
            later = later if patch.given is None else later & patch.given[None]
            value = xp.where(later, rows.astype(value.dtype), value)
        changed[leaf.position] = value
    return substitute(model, changed)


def with_future(
    model: SomeForm, y: Tensor, patches: Mapping[int, Patch], origin: Array | int, steps: int
) -> tuple[SomeForm, Tensor]:
    """A bound model and its data, over so many more time points at which y is missing."""
    n = len(y) + steps
    return splice(model, as_columns(y).shape[1], patches, origin, n), extended(y, n, np.nan)
