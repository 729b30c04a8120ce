"""Run a panel one series at a time: they are independent, given the states that they share.

Each series with its own states is a *member*. The shared states have no disturbances, so they are
a function of the diffuse states, delta. The Kalman filter sums over the members where it estimates
delta, and all else is each member's own.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from .._base.axes import AxisNames, map_with_axes, with_fields
from .._components.component import Component, has_stationary_states
from .._families.family import Family
from .._families.gaussian import Gaussian
from .._jax.trees import Tensor, Tree, replace
from .._model.assembly import AssembledModel, Layout, assemble, in_common_precision
from .._model.forms import ByComponents, Form
from .._model.separable import FEWEST_MEMBERS, is_separable, member_of
from .._model.zero_variances import has_no_variance, may_be_exact


def is_panel(model: Form, p: int) -> bool:
    """Return whether a bound model has many series, which share nothing but constant states."""
    if p < FEWEST_MEMBERS or not isinstance(model, ByComponents):
        return False
    family = model.family
    if not isinstance(family, Family) or getattr(family, "cov", None) is not None:
        return False
    components = model.components
    if any(part.series not in (None, tuple(range(p))) for part in components):
        return False
    own = [part for part in components if not part.common]
    common = [part for part in components if part.common]
    # Profiled states must come after integrated ones, and common states after a member's own.
    if any(part._profiled_states(1) for part in own) and not all(
        part._profiled_states(1) for part in common
    ):
        return False
    # A series without any noise could pin down common states, which the members cannot follow.
    if common and isinstance(family, Gaussian) and all(map(may_be_exact, (*components, family))):
        return False
    separable = all(is_separable(part, p) for part in components)
    return bool(own) and separable and all(map(_is_function_of_delta, common))


def _is_function_of_delta(part: Component) -> bool:
    """Return whether all of a component's states are diffuse, and nothing disturbs them."""
    if (
        not has_no_variance(part)
        or part._prior_covariance() is not None
        or part.diffuse not in (None, True)
    ):
        return False
    return part.diffuse is True or not has_stationary_states(part)


class Places(NamedTuple):
    """Where the states and disturbances of each member stand among those of the whole model."""

    states: Int[np.ndarray, "p m"]
    disturbances: Int[np.ndarray, "p k"]
    layout: Layout


def _places(member: Layout, common: Sequence[bool], p: int) -> Places:
    """Find the places of p members that have this layout. `common` has a flag a component."""
    copies = [1 if is_common else p for is_common in common]

    def positions(sizes: Sequence[int]) -> np.ndarray:
        blocks = []
        start = 0
        for size, count in zip(sizes, copies, strict=True):
            block = start + np.arange(count * size).reshape(count, size)
            blocks.append(np.broadcast_to(block, (p, size)))
            start += block.size
        return np.hstack(blocks)

    whole = Layout(
        tuple(names * count for names, count in zip(member.names, copies, strict=True)),
        tuple(k * count for k, count in zip(member.disturbances, copies, strict=True)),
    )
    state_counts = [len(names[0]) for names in member.names]
    return Places(positions(state_counts), positions(member.disturbances), whole)


def over_members(
    function: Callable[[AssembledModel], Tree], model: Form, y: Tensor
) -> tuple[Tree, Places]:
    """Apply `function` to each member of a panel. The results get a first axis for the members."""
    p = y.shape[1]
    whole, data = in_common_precision(cast(ByComponents, model), y)
    common = [part.common for part in whole.components]

    def of_member(i: Array) -> tuple[Tree, Layout]:
        components = tuple(member_of(part, i, p) for part in whole.components)
        family = cast(Family, whole.family)._broadcastable(p)
        family = family._map_arrays(lambda _, x: x if x.shape[1] == 1 else x[:, i, None])
        member = assemble(replace(whole, components=components, family=family), data[:, i, None])
        states = _places(member.layout, common, p).states
        shared = tuple(np.flatnonzero(states[0] == states[1]).tolist())
        structure = dataclasses.replace(member.system.structure, common=shared)
        system = member.system._replace(structure=structure, member=i)
        member = member._replace(system=system, places=jnp.asarray(states)[i])
        return function(member), member.layout

    results, layout = jax.vmap(of_member)(jnp.arange(p, dtype=jnp.int32))
    return results, _places(layout, common, p)


def join_members(results: Tree, places: Places) -> Tree:
    """Make the result for a whole panel from its members' results, by their declared axes.

    An array that runs over neither series, states nor disturbances is the same in all members.
    """
    by_axis = {"m": places.states, "k": places.disturbances}

    def join(x: Array, axes: AxisNames) -> Array:
        for axis, name in enumerate(axes):
            if name in by_axis and "p" not in axes:
                return _gathered(x, axis, by_axis[name])
            if name in by_axis:
                x = _scattered(x, axis, by_axis[name])
        if "p" not in axes:
            return x[0]
        series = axes.index("p")
        return jnp.moveaxis(jnp.squeeze(x, 1 + series), 0, series)

    status = _first_status(cast(PyTree, results).status)
    return with_fields(map_with_axes(join, results, leading=1), status=status)


def _gathered(x: Array, axis: int, places: Int[np.ndarray, "p own"]) -> Array:
    """Merge the members' axis with that of their own entries. A common entry is taken once."""
    beside = jnp.moveaxis(x, 0, axis)
    first = np.unique(places, return_index=True)[1]
    return jnp.take(lax.collapse(beside, axis, axis + 2), first, axis)


def _scattered(x: Array, axis: int, places: Int[np.ndarray, "p own"]) -> Array:
    """Put each member's own entries among those of the whole model, with 0 for the others."""
    own = jnp.moveaxis(x, 1 + axis, 1)
    whole = jnp.zeros((len(own), places.max(initial=-1) + 1, *own.shape[2:]), x.dtype)
    whole = whole.at[np.arange(len(own))[:, None], places].set(own)
    return jnp.moveaxis(whole, 1, 1 + axis)


def _first_status(statuses: Int[Array, " p"]) -> Int[Array, ""]:
    """Return the failure that the whole model would report: the first in the order of `Status`."""
    return jnp.min(jnp.where(statuses == 0, jnp.max(statuses), statuses))
