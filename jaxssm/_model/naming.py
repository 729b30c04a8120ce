"""Readable names for states, disturbances and series."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .._base.labels import StaticRecord, choose
from .._components.matrices import HoldsMatrices
from .._components.var import VAR
from .._inputs.data_labels import DataLabels
from .._inputs.series import as_columns
from .._jax.control import in_any_mode
from .._jax.trees import Tensor
from .._unknowns.part import Part
from .assembly import Layout, in_common_precision, pieces_of
from .binding import BoundModel
from .forms import Form
from .leaves import component_names, owners

_MOST_COLUMNS = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelLabels(StaticRecord):
    """The names of a model's parts.

    Attributes:
        components: The name of each component.
        states: The name of each state.
        disturbances: The name of each column of R.
        groups: The positions of the states that each name selects. A name is that of a component,
            of one state, or of one state over all series.
    """

    components: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    groups: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)


def name_states(model: Form, layout: Layout, labels: DataLabels) -> ModelLabels:
    """Name the components, states and disturbances of a model for data with these labels."""
    names = component_names(model)
    series = labels.series_names
    p = labels.width
    entries: list[tuple[str, str, str]] = []
    disturbances: list[str] = []
    parts = owners(model, p, labels.series)
    for owner, name, sets, k in zip(parts, names, layout.names, layout.disturbances, strict=False):
        own = []
        for i, each in enumerate(sets):
            suffix = (
                f"[{series[owner.series[i]]}]"
                if len(sets) > 1 or len(owner.series) == 1 < p
                else ""
            )
            each = (
                getattr(owner.part, "state_names", None)
                if isinstance(owner.part, HoldsMatrices)
                else None
            ) or each
            stems = [_name(owner.part, name, state, i) for state in each]
            if isinstance(owner.part, VAR):
                ends = itertools.cycle(f"[{series[s]}]" for s in owner.series)
                own += [(name, stem, next(ends) * (p > 1)) for stem in stems]
            else:
                own += [(name, stem, suffix) for stem in stems]
        entries += own
        if k == len(own) or getattr(owner.part, "_joint", False):
            disturbances += [f"#{len(entries) - len(own) + j}" for j in range(k)]
        elif k == len(sets):
            disturbances += [name + suffix for suffix in dict.fromkeys(e[2] for e in own)]
        else:
            disturbances += [f"{name}.eta{j + 1}" for j in range(k)]
    # A name that two components use is told apart by theirs.
    users = Counter(stem for _, stem in {(owner, stem) for owner, stem, _ in entries})
    repeats = Counter(stem + suffix for _, stem, suffix in entries)
    states: list[str] = []
    groups: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
    for j, (name, stem, suffix) in enumerate(entries):
        clash = users[stem] > 1 and repeats[stem + suffix] > 1
        stem = f"{name}.{stem}" if clash else stem
        states.append(stem + suffix)
        for key in {name} | ({stem, states[-1]} - set(names)):
            groups[key] = (*groups.get(key, ()), j)
    disturbances = [states[int(d[1:])] if d.startswith("#") else d for d in disturbances]
    return ModelLabels(
        components=names,
        states=tuple(states),
        groups=groups,
        disturbances=tuple(disturbances),
    )


def _name(part: Part, component: str, state: str | int, entry: int) -> str:
    if isinstance(state, int):
        columns = part._labels["columns"]
        return columns[entry % len(columns)].names[state] if columns else f"x{state}"
    return (component + state).rstrip(".") if state.startswith(".") else state


def states_named(labels: ModelLabels, names: str | Sequence[str]) -> Bool[np.ndarray, " m"]:
    """The states that are named, or belong to a named component, in the labels of a model."""
    groups, states = labels.groups, np.zeros(len(labels.states), bool)
    for name in [names] if isinstance(names, str) else names:
        choose("component", name, groups)
        states[list(groups[name])] = True
    return states


def states_of(
    bound: BoundModel, names: str | Sequence[str] | None
) -> Bool[np.ndarray, " m"] | None:
    """`states_named`, before anything has run. None stands for all."""
    if names is None:
        return None
    return states_named(name_states(bound.source, layout_of(bound), bound.labels), names)


def layout_of(bound: BoundModel) -> Layout:
    """The layout of the states, found without compiling."""
    return eqx.filter_eval_shape(_layout, bound.model, bound.y)


@eqx.filter_jit
@in_any_mode
def _layout(model: Form, y: Tensor) -> Layout:
    model, y = in_common_precision(model, y)
    return pieces_of(model, as_columns(y))[1]


def signal_groups(layout: Layout) -> Bool[np.ndarray, "groups m"]:
    """The states of each component, and in a small regression those of each column."""
    keys = []
    for i, sets in enumerate(layout.names):
        few = max(map(len, sets)) <= _MOST_COLUMNS
        keys += [(i, x if few and isinstance(x, int) else -1) for each in sets for x in each]
    return np.array([[key == group for key in keys] for group in dict.fromkeys(keys)])
