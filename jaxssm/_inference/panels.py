"""Run a panel one series at a time: they are independent, given the states that they share.

Those states have no disturbances, so they are a function of delta. The engine joins the members
where it estimates delta, and all else is each member's own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._components.component import Component, has_stationary_states
from .._families.family import Family
from .._jax.trees import Tensor, Tree, replace
from .._model.assembly import AssembledModel, Layout, assemble, in_common_precision
from .._model.forms import ByComponents, Form
from .._model.separable import FEWEST_MEMBERS, is_separable, member_of
from .._model.zero_variances import is_noiseless


def _is_fixed(part: Component) -> bool:
    """Whether all its states are diffuse, and nothing disturbs them."""
    if not is_noiseless(part) or part._prior() is not None or part.diffuse not in (None, True):
        return False
    return part.diffuse is True or not has_stationary_states(part)


def is_panel(model: Form, p: int) -> bool:
    """Whether a bound model has many series, which share nothing but fixed states."""
    if p < FEWEST_MEMBERS or not isinstance(model, ByComponents):
        return False
    if not isinstance(model.family, Family) or getattr(model.family, "cov", None) is not None:
        return False
    parts = model.components
    if any(part.series not in (None, tuple(range(p))) for part in parts):
        return False
    own, common = ([part for part in parts if part.common == flag] for flag in (False, True))
    # Profiled states must come after integrated ones, and common states after a member's own.
    if any(x._profiled(1) for x in own) and not all(x._profiled(1) for x in common):
        return False
    return bool(own) and all(is_separable(x, p) for x in parts) and all(map(_is_fixed, common))


class Places(NamedTuple):
    """Where the states and disturbances of each member stand among those of the whole model."""

    states: Int[np.ndarray, "p m"]
    disturbances: Int[np.ndarray, "p k"]
    layout: Layout


def _places(layout: Layout, common: list[bool], p: int) -> Places:
    def of(sizes: list[int]) -> np.ndarray:
        blocks, start = [], 0
        for size, shared in zip(sizes, common, strict=True):
            block = np.arange(size * (1 if shared else p)).reshape(1 if shared else p, size)
            blocks.append(start + np.broadcast_to(block, (p, size)))
            start += block.size
        return np.hstack(blocks)

    sets = [1 if shared else p for shared in common]
    whole = Layout(
        tuple(names * count for names, count in zip(layout.names, sets, strict=True)),
        tuple(k * count for k, count in zip(layout.disturbances, sets, strict=True)),
    )
    return Places(of([len(x[0]) for x in layout.names]), of(list(layout.disturbances)), whole)


def over_members(
    function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
) -> tuple[Tree, Places]:
    """`function` of each series of a panel, with a first axis for them."""
    (model, data), p, found = in_common_precision(model, y), y.shape[1], []
    whole = cast(ByComponents, model)
    common = [part.common for part in whole.components]

    def one(i: Array) -> Tree:
        parts = tuple(member_of(part, i, p) for part in whole.components)
        family = cast(Family, whole.family)._as_cells(p)
        family = family._map(lambda _, x: x if x.shape[1] == 1 else x[:, i, None])
        own = assemble(replace(whole, components=parts, family=family), data[:, i, None])
        found.append(places := _places(own.layout, common, p))
        shared = tuple(np.flatnonzero(places.states[0] == places.states[1]).tolist())
        structure = dataclasses.replace(own.system.structure, common=shared)
        system = own.system._replace(structure=structure, member=i)
        return function(own._replace(system=system, places=jnp.asarray(places.states)[i]))

    return jax.vmap(one)(jnp.arange(p, dtype=jnp.int32)), found[0]


def as_series(x: Array) -> Array:
    """An array over (member, time, 1, ...) as one over (time, series, ...)."""
    return x[:, :, 0].swapaxes(0, 1)


def placed(x: Array, places: Int[np.ndarray, "p own"]) -> Array:
    """An array over (member, time, own entries) as one over (time, all entries)."""
    first = np.unique(places, return_index=True)[1]
    return x.swapaxes(0, 1).reshape(x.shape[1], places.size)[:, first]


def worst(statuses: Int[Array, " p"]) -> Int[Array, ""]:
    """The failure that the whole model would report: the first in the order of `Status`."""
    return jnp.min(jnp.where(statuses == 0, jnp.max(statuses), statuses))
