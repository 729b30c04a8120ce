"""New rows for a model's inputs: over a forecast horizon, or for one series of a batch."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._base.trees import Tensor, extended
from .._inputs.kinds import Names
from .._structure.forms import SomeForm
from .._structure.leaves import inputs, substitute, varies


class Patch(NamedTuple):
    """Rows for one input. If they replace only some regressors, `given` marks those."""

    values: Tensor
    given: Tensor | None = None


def placeholders(
    model: SomeForm, p: int, patches: Mapping[int, Patch], names: Names = None
) -> SomeForm:
    """The model with a constant for each input that is patched whole, whatever its length."""
    constants = {
        leaf.position: leaf.owner.part._timed(leaf.field, leaf.value, leaf.width)[0]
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
    time, changed = jnp.arange(n), {}
    for leaf in inputs(model, p):
        patch = patches.get(leaf.position)
        if patch is None and not varies(leaf):
            continue
        value = extended(leaf.owner.part._timed(leaf.field, leaf.value, leaf.width), n)
        if patch is not None:
            rows = jnp.asarray(patch.values)[jnp.clip(time - origin, 0, len(patch.values) - 1)]
            later = (time >= origin).reshape(-1, *(1,) * (value.ndim - 1))
            later = later if patch.given is None else later & patch.given[None]
            value = jnp.where(later, rows.astype(value.dtype), value)
        changed[leaf.position] = value
    return substitute(model, changed)
