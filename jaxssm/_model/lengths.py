"""Classes of lengths, so that one compiled program serves series of many lengths."""

import jax
import numpy as np

from .._inputs.series import as_columns
from .._jax.trees import Tensor, extend_rows
from .._unknowns.free import PartlyFree, is_unknown
from .forms import SomeForm
from .leaves import owners
from .patches import splice

SHORT_SERIES = 1024


def length_class(n: int, least: int = 256) -> int:
    """Return the padded length. Short classes are wide, since their padding costs little."""
    size = least
    while size < n:
        size *= 4 if size < 4 * SHORT_SERIES else 2
    return size


def in_time_class(model: SomeForm, y: Tensor) -> tuple[SomeForm, Tensor]:
    """Lengthen a bound model and its data, so that one program assembles them at any length.

    A model is left as it is if it may hold arrays over time that are not known as inputs. That is
    so for a user's own part, and for a family parameter with unknown entries.
    """
    p = as_columns(y).shape[1]
    built_in = all(type(owner.part).__module__.startswith("jaxssm.") for owner in owners(model, p))
    family_leaves = jax.tree.leaves(model.family, is_leaf=is_unknown)
    if not built_in or any(isinstance(leaf, PartlyFree) for leaf in family_leaves):
        return model, y
    n = length_class(len(y))
    return splice(model, p, {}, 0, n), extend_rows(y, n, np.nan)
