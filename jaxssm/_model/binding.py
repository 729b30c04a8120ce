"""The checks and alignment that come before any compiled program sees a model and its data."""

from typing import Any, NamedTuple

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
    """A model and its data.

    Attributes:
        model: Lined up with y, and without labels, so that they never cause a compilation.
        y: Without a series axis if it came without one.
        labels: Those of y.
        source: The model lined up with y, with its column names.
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
    """Check a model against its data. Unless `unknowns`, refuse a model that has any."""
    check_model(model)
    values, labels = without_filled_gaps(model, read_data(y, empty=empty))
    warn_of_precision((model, values))
    p = 1 if values.ndim == 1 else values.shape[1]
    if not unknowns:
        refuse_unknowns(model, p, labels.series)
    source = align(model, len(values), p, labels)
    check_values(source, values, labels)
    return BoundModel(strip(source, p, labels.series), values, labels, source)


def strip(model: SomeForm, p: int, names: Names) -> SomeForm:
    """The model as compiled programs take it: no labels, and no static numbers."""

    def bare(owner: Owner) -> Part:
        part, fields = owner.part, dict[str, Any](_labels=Labels())
        if getattr(part, "series", None) is not None:
            fields["series"] = owner.series
        if isinstance(part, HoldsMatrices):
            fields["state_names"] = None
            fields["_pattern"] = sparsity_pattern(vars(part)["T"])
        return replace(part, **fields)

    stripped = with_parts(model, [bare(owner) for owner in owners(model, p, names)])
    if any(type(x) is float for x in jax.tree.leaves(stripped)):
        return jax.tree.map(lambda x: to_leaf(x, "") if type(x) is float else x, stripped)
    return stripped
