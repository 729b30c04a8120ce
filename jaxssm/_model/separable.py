"""A component on many series, as the same component for any one of them.

The series' number may be traced, so `vmap` builds all their blocks in one program of fixed size.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._components.component import Component, for_series, state_count
from .._jax.trees import Tensor, replace, stack
from .._unknowns.free import PerSeries

# With fewer series, a loop over them compiles soon enough.
FEWEST_MEMBERS = 12
_PRIORS = ("a1", "P1", "prior_cov")


def _arrays(component: Component) -> dict[str, list[Tensor | PerSeries]]:
    """The arrays in each field."""
    names = [x.name for x in dataclasses.fields(component) if not x.metadata.get("static")]
    return {
        name: jax.tree.leaves(getattr(component, name), lambda x: isinstance(x, PerSeries))
        for name in names
    }


def _spans_series(component: Component, size: int) -> bool:
    """Whether a first state's array of this size is for the states of all series at once."""
    return size > 1 and size != state_count(component)


def is_separable(component: Component, width: int) -> bool:
    """Whether its series have blocks of one shape, and nothing that ties their states together."""
    own, ours = component._copies(width) > 1, type(component).__module__.startswith("jaxssm.")
    if isinstance(component.diffuse, tuple) and _spans_series(component, len(component.diffuse)):
        return False

    def suits(field: str, x: Tensor | PerSeries) -> bool:
        if isinstance(x, PerSeries):
            return len({each.shape for each in jax.tree.leaves(x)}) == 1
        if not jnp.ndim(x):
            return True
        if field.endswith("variance") and own:
            return x.shape == (width,) or x.shape[1:] in ((1, 1), (width, 1))
        return not _spans_series(component, len(x)) if field in _PRIORS else ours

    alike = own or (ours and component.common and not hasattr(component, "Z"))
    return alike and all(suits(name, x) for name, xs in _arrays(component).items() for x in xs)


def member_of(component: Component, i: Int[Array, ""], width: int) -> Component:
    """A separable component for the i-th of its series. Common states take the first's values."""

    def stacked(x: Tensor | PerSeries) -> Tensor | PerSeries:
        if not isinstance(x, PerSeries):
            return x
        return PerSeries(jnp.asarray(stack(x.values) if isinstance(x.values, tuple) else x.values))

    def variance(x: Tensor) -> Tensor:
        if x.shape == (width,):
            return jnp.asarray(x)[i]
        return jnp.asarray(x)[:, i, None] if x.shape[1:] == (width, 1) else x

    whole = jax.tree.map(stacked, component, is_leaf=lambda x: isinstance(x, PerSeries))
    own = for_series(whole, i, width)
    if component.common:
        first = for_series(whole, 0, width)
        return replace(first, series=None, **{x: vars(own)[x] for x in {"x"} & vars(own).keys()})
    names = [name for name in _arrays(own) if name.endswith("variance")]
    return replace(own, series=None, **{x: jax.tree.map(variance, vars(own)[x]) for x in names})
