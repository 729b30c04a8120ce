"""Name the components, states and disturbances of a model, and select states by those names."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .._base.labels import StaticRecord, choose
from .._base.notices import warn
from .._components.factors import Factors
from .._components.matrices import HoldsMatrices
from .._components.var import VAR
from .._inputs.data_labels import DataLabels
from .._inputs.series import as_columns
from .._jax.control import in_any_mode
from .._jax.trees import Tensor, concrete
from .._unknowns.part import Part
from .assembly import Layout, in_common_precision, pieces_of
from .binding import BoundModel
from .continuation import StateDefinition
from .forms import Form
from .leaves import Owner, component_names, owners
from .pieces import StateNames

# In `signal_groups`, a regression with more columns than this is a single group.
_MOST_SEPARATE_COLUMNS = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelLabels(StaticRecord):
    """The names of a model's parts.

    Attributes:
        components: The name of each component.
        states: The name of each state.
        disturbances: The name of each column of R.
        groups: The positions of the states that each name selects. A name is that of a component,
            of one state, or of one state over all series.
        definitions: What each component's states stand for. Only a result of `filter` has them,
            to check the model that continues it.
    """

    components: tuple[str, ...] = ()
    states: tuple[str, ...] = ()
    disturbances: tuple[str, ...] = ()
    groups: dict[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    definitions: tuple[StateDefinition, ...] = ()


class _NamedState(NamedTuple):
    """A state's component, and the two parts of its name, such as "slope" and "[sales]"."""

    component: str
    stem: str
    suffix: str

    @property
    def name(self) -> str:
        return self.stem + self.suffix


def name_states(model: Form, layout: Layout, labels: DataLabels) -> ModelLabels:
    """Name the components, states and disturbances of a model for data with these labels."""
    components = component_names(model)
    parts = owners(model, labels.width, labels.series)
    by_component = [
        _states_of_component(owner, component, sets, labels)
        for owner, component, sets in zip(parts, components, layout.names, strict=False)
    ]
    by_component = _with_distinct_names(by_component)
    disturbances = []
    for i, component_states in enumerate(by_component):
        disturbances += _disturbance_names(
            parts[i].part,
            components[i],
            component_states,
            sets=len(layout.names[i]),
            count=layout.disturbances[i],
        )
    states = list(itertools.chain.from_iterable(by_component))
    return ModelLabels(
        components=components,
        states=tuple(state.name for state in states),
        disturbances=tuple(disturbances),
        groups=_positions_by_name(components, states),
    )


def _states_of_component(
    owner: Owner, component: str, sets: Sequence[StateNames], labels: DataLabels
) -> list[_NamedState]:
    """Name the states of one component, given the names that its blocks have for each set."""
    part = owner.part
    series_names = labels.series_names
    suffixes = [f"[{series_names[i]}]" for i in owner.series]
    is_multivariate = labels.width > 1
    names_its_series = len(sets) > 1 or (is_multivariate and len(owner.series) == 1)
    # Binding removes these names from the model that the layout is made from.
    given_names = getattr(part, "state_names", None) if isinstance(part, HoldsMatrices) else None
    states = []
    for i, block_names in enumerate(sets):
        for j, name in enumerate(given_names or block_names):
            if isinstance(part, VAR) and is_multivariate:
                # Its one set of states runs over the series once for each lag.
                suffix = suffixes[j % len(suffixes)]
            else:
                suffix = suffixes[i] if names_its_series else ""
            stem = _stem(part, component, name, i)
            states.append(_NamedState(component=component, stem=stem, suffix=suffix))
    return states


def _stem(part: Part, component: str, name: str | int, set_index: int) -> str:
    """Spell out one entry of `StateNames`."""
    if isinstance(name, int):
        designs = part._labels["columns"]
        return designs[set_index % len(designs)].names[name] if designs else f"x{name}"
    return (component + name).rstrip(".") if name.startswith(".") else name


def _with_distinct_names(by_component: list[list[_NamedState]]) -> list[list[_NamedState]]:
    """Put the component's name before the name of a state that another component also uses."""
    uses_of_name = Counter(state.name for states in by_component for state in states)
    users_of_stem = Counter(
        stem for states in by_component for stem in {state.stem for state in states}
    )

    def distinct(state: _NamedState) -> _NamedState:
        if users_of_stem[state.stem] > 1 and uses_of_name[state.name] > 1:
            return state._replace(stem=f"{state.component}.{state.stem}")
        return state

    return [[distinct(state) for state in states] for states in by_component]


def _disturbance_names(
    part: Part, component: str, states: Sequence[_NamedState], *, sets: int, count: int
) -> list[str]:
    """Name a component's `count` disturbances after its states or its sets, or else number them."""
    if count == len(states) or getattr(part, "_is_multivariate", False):
        return [state.name for state in states[:count]]
    if count == sets:
        suffixes = dict.fromkeys(state.suffix for state in states)
        return [component + suffix for suffix in suffixes]
    return [f"{component}.eta{j + 1}" for j in range(count)]


def _positions_by_name(
    components: Sequence[str], states: Sequence[_NamedState]
) -> dict[str, tuple[int, ...]]:
    """Return `ModelLabels.groups`. A name that a component has never selects a single state."""
    groups: dict[str, tuple[int, ...]] = dict.fromkeys(components, ())
    for position, state in enumerate(states):
        names = [name for name in dict.fromkeys((state.stem, state.name)) if name not in components]
        for name in (state.component, *names):
            groups[name] = (*groups.get(name, ()), position)
    return groups


def states_named(labels: ModelLabels, names: str | Sequence[str]) -> Bool[np.ndarray, " m"]:
    """Return a mask of the states that are named, or that belong to a named component."""
    selected = np.zeros(len(labels.states), bool)
    for name in [names] if isinstance(names, str) else names:
        choose("component", name, labels.groups)
        selected[list(labels.groups[name])] = True
    return selected


def warn_of_unloaded(
    labels: ModelLabels, names: str | Sequence[str], loaded: Bool[np.ndarray, " m"]
) -> None:
    """Warn of a named state that adds nothing to the signal, such as a slope.

    `loaded` marks the states that do. Naming a slope beside its own level is taken as meant.
    """
    contributes = states_named(labels, names) & loaded
    for name in [names] if isinstance(names, str) else names:
        if name in labels.components:
            continue
        position = labels.groups[name][0]
        component = next(x for x in labels.components if position in labels.groups[x])
        if not contributes[[*labels.groups[component], *labels.groups[name]]].any():
            warn(
                f"The state {name!r} never enters the signal directly, so its part of the signal "
                f"is 0. The state itself is in smooth(...).state, as in .state.mean[:, {position}]"
                f". For the effect of its whole component, name {component!r}."
            )


def select_states(
    bound: BoundModel, names: str | Sequence[str] | None
) -> Bool[np.ndarray, " m"] | None:
    """Return a mask of the named states of a model that has not run yet. None stands for all."""
    if names is None:
        return None
    layout, loaded = trace_states(bound.model, bound.y)
    labels = name_states(bound.source, layout, bound.labels)
    warn_of_unloaded(labels, names, loaded)
    return states_named(labels, names)


def layout_of(bound: BoundModel) -> Layout:
    """Return the layout of a model's states, by tracing its assembly without compiling it."""
    layout, _ = eqx.filter_eval_shape(_layout_and_loaded, bound.model, bound.y)
    return layout


def trace_states(model: Form, y: Tensor) -> tuple[Layout, Bool[np.ndarray, " m"]]:
    """Return the layout of a model's states, and a mask of those that may enter the signal."""
    layout, by_component = eqx.filter_eval_shape(_layout_and_loaded, model, y)
    masks = []
    for part, flags in zip(getattr(model, "components", [model]), by_component, strict=True):
        loaded = np.array(flags, bool)
        # These parts hold their loadings as leaves, whose zeros a trace cannot see.
        Z = concrete(vars(part)["Z"]) if isinstance(part, HoldsMatrices) else None
        if Z is not None and Z.ndim:
            in_one_set = np.any(Z.reshape(-1, Z.shape[-1]) != 0, axis=0)
            loaded &= np.resize(in_one_set, len(loaded))
        if isinstance(part, Factors):
            loaded[part.count :] = False
        masks.append(loaded)
    return layout, np.concatenate(masks)


@eqx.filter_jit
@in_any_mode
def _layout_and_loaded(model: Form, y: Tensor) -> tuple[Layout, list[list[bool]]]:
    """Return the layout, and for each component which columns of its Z may be other than 0."""
    model, y = in_common_precision(model, y)
    pieces, layout = pieces_of(model, as_columns(y))
    loaded = []
    for piece in pieces:
        if isinstance(piece.Z, np.ndarray):
            loaded.append(np.any(piece.Z != 0, axis=(0, 1)).tolist())
        else:
            loaded.append([True] * piece.Z.shape[-1])
    return layout, loaded


def signal_groups(layout: Layout) -> Bool[np.ndarray, "groups m"]:
    """Return a mask of the states of each component, or of each column of a small regression."""
    # The group of a state is its component's index, and its column if that is kept separate.
    group_of_state: list[tuple[int, int | None]] = []
    for i, sets in enumerate(layout.names):
        is_small = max(map(len, sets)) <= _MOST_SEPARATE_COLUMNS
        for name in itertools.chain.from_iterable(sets):
            column = name if is_small and isinstance(name, int) else None
            group_of_state.append((i, column))
    groups = dict.fromkeys(group_of_state)
    return np.array([[other == group for other in group_of_state] for group in groups])
