"""Check a model against its data and align the two, before a compiled program sees them."""

from typing import NamedTuple

import jax

from .._base.labels import Labels
from .._components.matrices import HoldsMatrices, sparsity_pattern
from .._inputs.arrays import to_leaf
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Names, Series
from .._inputs.series import Data, read_data
from .._jax.trees import Tensor, replace
from .._unknowns.part import Part
from .alignment import align, without_filled_gaps
from .forms import Form, SomeForm
from .leaves import Owner, owners, with_parts
from .validation import check_model, check_values, refuse_unknowns, warn_of_precision


class BoundModel(NamedTuple):
    """A model and its data, checked and aligned.

    Attributes:
        model: The aligned model without its labels, so that new labels never cause a compilation.
        y: The values of the data. They have a series axis only if they came with one.
        labels: The index and the column names of y.
        source: The aligned model with its labels, from which results take their names.
    """

    model: Form
    y: Tensor
    labels: DataLabels
    source: Form

    @property
    def p(self) -> int:
        """The number of series."""
        return 1 if self.y.ndim == 1 else self.y.shape[1]


def bind(
    model: Form, y: Series | Data, *, unknowns: bool = False, empty: bool = False
) -> BoundModel:
    """Read the data, check the model against them, and align its inputs with their rows.

    Args:
        model: The model as the user wrote it.
        y: The data, as the user passed them or as they were read earlier.
        unknowns: Whether the model may have unknown parameters.
        empty: Whether y may have no rows.
    """
    check_model(model)
    values, labels = without_filled_gaps(model, read_data(y, empty=empty))
    warn_of_precision((model, values))
    p = 1 if values.ndim == 1 else values.shape[1]
    if not unknowns:
        refuse_unknowns(model, p, labels.series)
    source = align(model, len(values), p, labels)
    check_values(source, values, labels)
    stripped = strip(source, p, labels.series)
    return BoundModel(model=stripped, y=values, labels=labels, source=source)


def strip(model: SomeForm, p: int, names: Names) -> SomeForm:
    """Return the model as compiled programs take it, without labels or Python floats.

    Either would be static, so a change in one would compile the program again.
    """
    stripped = with_parts(model, [_without_labels(owner) for owner in owners(model, p, names)])
    if any(type(x) is float for x in jax.tree.leaves(stripped)):
        return jax.tree.map(lambda x: to_leaf(x, "") if type(x) is float else x, stripped)
    return stripped


def _without_labels(owner: Owner) -> Part:
    """Return a part that chooses its series by position, and holds no other names or indexes."""
    part = owner.part
    fields: dict[str, object] = {"_labels": Labels()}
    if getattr(part, "series", None) is not None:
        fields["series"] = owner.series
    if isinstance(part, HoldsMatrices):
        fields["state_names"] = None
        # Within a program T is traced, so this is the last chance to see its zeros.
        fields["_pattern"] = sparsity_pattern(vars(part)["T"])
    return replace(part, **fields)
