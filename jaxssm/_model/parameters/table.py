"""List the parameters of a whole model, merging the unknowns that stand for the same one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._inputs.kinds import Names
from ..._jax.trees import Tensor, concrete, is_traced, replace
from ..._unknowns.free import Free, FreeCovariance, StoredValue, is_unknown, tighter
from ..forms import Form, SomeForm
from ..leaves import leaves, substitute
from .leaf_parameters import parameters_at
from .parameter import Fill, Parameter
from .unused import unused_at


class Placement(NamedTuple):
    """How one unknown of a model gets its value.

    Attributes:
        position: The `Leaf.position` of the unknown.
        parameters: The indexes of its parameters in the `ParameterTable`.
        fill: Makes its value from theirs.
    """

    position: int
    parameters: tuple[int, ...]
    fill: Fill


class ParameterTable(NamedTuple):
    """The parameters of a model, and where they go in it.

    Attributes:
        parameters: The distinct parameters, in the order in which they first appear.
        placements: One for each unknown.
        unused: A warning for each unknown, or argument of one, that a fit cannot follow.
    """

    parameters: tuple[Parameter, ...]
    placements: tuple[Placement, ...]
    unused: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(parameter.name for parameter in self.parameters)

    def fillings(self, values: Sequence[Tensor | None]) -> dict[int, StoredValue]:
        """Return, by position, the value of each unknown whose parameters all have values."""
        fillings: dict[int, StoredValue] = {}
        for placement in self.placements:
            given = [values[i] for i in placement.parameters]
            if all(value is not None for value in given):
                fillings[placement.position] = placement.fill(*given)
        return fillings

    def assign(self, model: SomeForm, values: Sequence[Tensor | None]) -> SomeForm:
        """Return the model with these values for its parameters. None leaves one unknown."""
        return substitute(model, self.fillings(values))


def find_parameters(model: Form, p: int, series_names: Names = None) -> ParameterTable:
    """Return the parameters of a model for p series. Unknowns with the same name are one."""
    parameters: list[Parameter] = []
    index_by_name: dict[str, int] = {}

    def add(parameter: Parameter) -> int:
        """Add a parameter, or tie it to an earlier one of the same name, and return its index."""
        name = parameter.unknown.name
        if name in index_by_name:
            index = index_by_name[name]
            parameters[index] = _tie(parameters[index], parameter)
            return index
        index = len(parameters)
        parameters.append(parameter._replace(name=name) if name else parameter)
        if name is not None:
            index_by_name[name] = index
        return index

    placements = []
    unused: list[str] = []
    for leaf in leaves(model, p, series_names):
        if not is_unknown(leaf.value):
            continue
        leaf_parameters, fill = parameters_at(leaf)
        unused += unused_at(leaf, leaf_parameters, p)
        indexes = [add(_merge_mirror(parameter)) for parameter in leaf_parameters]
        placements.append(Placement(position=leaf.position, parameters=tuple(indexes), fill=fill))
    unused += [message for parameter in parameters for message in parameter.unused]
    names = [parameter.name for parameter in parameters]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two different parameters are called {name!r}. Rename one.")
    return ParameterTable(
        parameters=tuple(parameters),
        placements=tuple(placements),
        unused=tuple(dict.fromkeys(unused)),
    )


def _tie(first: Parameter, second: Parameter) -> Parameter:
    """Return one parameter that serves the places of both, within the constraints of both."""
    kinds = (first.kind, second.kind)
    # A single number can serve an array, unless that is a covariance.
    may_broadcast = "covariance" not in kinds and not (first.shape and second.shape)
    shapes_agree = may_broadcast or first.shape == second.shape
    kinds_agree = first.kind == second.kind or "real" in kinds
    if not (shapes_agree and kinds_agree):
        raise ValueError(
            f"The unknowns named {first.name!r} cannot be one parameter: one is a {first.kind} "
            f"of shape {first.shape}, another a {second.kind} of shape {second.shape}."
        )
    narrower = second if len(second.shape) < len(first.shape) else first
    unused = first.unused + second.unused + _conflicting_start(first, second.unknown)
    tied = narrower._replace(name=first.name, unused=unused)
    kind = first.kind if second.kind == "real" else second.kind
    if kind == "covariance":
        if first.rank != second.rank:
            raise ValueError(f"The unknowns named {first.name!r} must have the same rank.")
        with_start = second if first.unknown.start is None else first
        return tied._replace(unknown=with_start.unknown)
    unknown = _merge_unknowns(first.free, second.free)
    return tied._replace(kind=kind, unknown=unknown, inert=first.inert and second.inert)


def _merge_mirror(parameter: Parameter) -> Parameter:
    """Give an entry of a covariance the start and the bounds of its mirror image too."""
    mirror = parameter.mirror
    if mirror is None:
        return parameter
    unknown = parameter.free
    ignored = []
    if mirror.name not in (None, unknown.name):
        ignored.append(f"name={mirror.name!r}")
    if not is_traced((mirror, unknown)) and mirror.affine != unknown.affine:
        ignored.append("Another factor or shift")
    if mirror.shared and parameter.shape:
        ignored.append("shared=True")
    unused = _conflicting_start(parameter, mirror) + tuple(
        f"{argument} has no effect above the diagonal, where the entry mirrors {parameter.name}. "
        "Give both entries the same Free."
        for argument in ignored
    )
    return parameter._replace(unknown=_merge_unknowns(unknown, mirror), unused=unused)


def _merge_unknowns(first: Free, second: Free) -> Free:
    """Return the first unknown with the bounds of both, and the second's start if it has none."""
    # The constructor checks the start against the new bounds.
    merged = Free(
        start=second.start if first.start is None else first.start,
        name=first.name,
        lower=tighter(first.lower, second.lower, "maximum"),
        upper=tighter(first.upper, second.upper, "minimum"),
        shared=first.shared,
    )
    return replace(merged, affine=first.affine)


def _conflicting_start(parameter: Parameter, other: Free | FreeCovariance) -> tuple[str, ...]:
    """Return a warning if another unknown for the same parameter is known to start elsewhere."""
    first = concrete(parameter.unknown.start)
    second = concrete(other.start)
    if first is None or second is None:
        return ()
    comparable = first.shape == second.shape or 1 in (first.size, second.size)
    if comparable and np.all(first == second):
        return ()
    return (
        f"{parameter.name} is one parameter with two values for start, {first} and {second}. The "
        "second has no effect. Give it one start.",
    )
