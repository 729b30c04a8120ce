"""The parameters behind a model's unknowns: their names, shapes and constraints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._inputs.kinds import Names
from ..._jax.trees import Tensor, concrete, is_traced, replace
from ..._unknowns.free import Free, FreeCovariance, StoredValue, is_unknown, tighter
from ..forms import Form, SomeForm
from ..leaves import leaves, substitute
from .places import Fill, Parameter, parameters_at
from .unused import unused_at


class Placement(NamedTuple):
    """Where an unknown stands, the parameters it takes, and how they make up its value."""

    position: int
    parameters: tuple[int, ...]
    fill: Fill


class ParameterTable(NamedTuple):
    """All parameters of a model, the places that they go to, and what a fit cannot follow."""

    parameters: tuple[Parameter, ...]
    placements: tuple[Placement, ...]
    unused: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(parameter.name for parameter in self.parameters)

    def fillings(self, values: Sequence[Tensor | None]) -> dict[int, StoredValue]:
        """What replaces each unknown whose parameters all have values."""
        chosen = {
            placement: [values[i] for i in placement.parameters] for placement in self.placements
        }
        return {
            placement.position: placement.fill(*given)
            for placement, given in chosen.items()
            if all(value is not None for value in given)
        }

    def assign(self, model: SomeForm, values: Sequence[Tensor | None]) -> SomeForm:
        """The model with these values for its parameters."""
        return substitute(model, self.fillings(values))


def find_parameters(model: Form, p: int, series_names: Names = None) -> ParameterTable:
    """The parameters of a model for p series. Unknowns with the same name are one."""
    parameters: list[Parameter] = []
    tied: dict[str | None, int] = {}
    placements, unused = [], list[str]()
    for leaf in leaves(model, p, series_names):
        if not is_unknown(leaf.value):
            continue
        found, fill = parameters_at(leaf)
        unused += unused_at(leaf, found, p)
        places = []
        for parameter in map(_with_twin, found):
            name = parameter.unknown.name
            if name in tied:
                parameters[tied[name]] = _tie(parameters[tied[name]], parameter)
            else:
                parameters.append(parameter._replace(name=name or parameter.name))
                tied |= {} if name is None else {name: len(parameters) - 1}
            places.append(tied.get(name, len(parameters) - 1))
        placements.append(Placement(leaf.position, tuple(places), fill))
    unused += [message for parameter in parameters for message in parameter.unused]
    result = ParameterTable(tuple(parameters), tuple(placements), tuple(dict.fromkeys(unused)))
    for name in result.names:
        if result.names.count(name) > 1:
            raise ValueError(f"Two different parameters are called {name!r}. Rename one.")
    return result


def _tie(first: Parameter, second: Parameter) -> Parameter:
    """One parameter that serves both places."""
    if "covariance" in (first.kind, second.kind) or (first.shape and second.shape):
        agree = first.shape == second.shape
    else:
        agree = True
    if not agree or (first.kind != second.kind and "real" not in (first.kind, second.kind)):
        raise ValueError(
            f"The unknowns named {first.name!r} cannot be one parameter: one is a {first.kind} "
            f"of shape {first.shape}, another a {second.kind} of shape {second.shape}."
        )
    narrower = len(second.shape) < len(first.shape)
    kept = second._replace(name=first.name) if narrower else first
    kind = first.kind if second.kind == "real" else second.kind
    kept = kept._replace(unused=first.unused + second.unused + _second_start(first, second.unknown))
    if kind == "covariance":
        if first.rank != second.rank:
            raise ValueError(f"The unknowns named {first.name!r} must have the same rank.")
        return kept._replace(unknown=(second if first.unknown.start is None else first).unknown)
    unknown = _joined(first.free, second.free)
    return kept._replace(kind=kind, unknown=unknown, inert=first.inert and second.inert)


def _with_twin(parameter: Parameter) -> Parameter:
    """An entry of a covariance, with the start and bounds of its mirror image too."""
    own, twin = parameter.free, parameter.twin
    if twin is None:
        return parameter
    lost = [f"name={twin.name!r}"] * (twin.name not in (None, own.name))
    lost += ["Another factor or shift"] * (not is_traced((twin, own)) and twin.affine != own.affine)
    lost += ["shared=True"] * (twin.shared and bool(parameter.shape))
    unused = _second_start(parameter, twin) + tuple(
        f"{argument} has no effect above the diagonal, where the entry mirrors {parameter.name}. "
        "Give both entries the same Free."
        for argument in lost
    )
    return parameter._replace(unknown=_joined(own, twin), unused=unused)


def _joined(a: Free, b: Free) -> Free:
    """The first unknown within the bounds of both, and with the second's start if it has none."""
    start = b.start if a.start is None else a.start
    lower, upper = tighter(a.lower, b.lower, "maximum"), tighter(a.upper, b.upper, "minimum")
    return replace(Free(start, a.name, lower, upper, a.shared), affine=a.affine)


def _second_start(parameter: Parameter, other: Free | FreeCovariance) -> tuple[str, ...]:
    """A message if another unknown for the same parameter is known to start elsewhere."""
    a, b = concrete(parameter.unknown.start), concrete(other.start)
    if a is None or b is None:
        return ()
    if (a.shape == b.shape or 1 in (a.size, b.size)) and np.all(a == b):
        return ()
    return (
        f"{parameter.name} is one parameter with two values for start, {a} and {b}. The second "
        "has no effect. Give it one start.",
    )
