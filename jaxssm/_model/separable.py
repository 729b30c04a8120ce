"""Split a component on many series into the same component for each one of them.

The index of the series may be traced. `vmap` can then build the blocks of all series in a program
whose size does not depend on their number.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._components.component import Component, for_series, state_count
from .._jax.trees import Tensor, replace, stack
from .._unknowns.free import PerSeries

# With fewer series, a Python loop over them compiles quickly enough.
FEWEST_MEMBERS = 12
_INITIAL_STATE_FIELDS = ("a1", "P1", "prior_cov")


def is_separable(component: Component, width: int) -> bool:
    """Return whether `member_of` can split a component on `width` series.

    The blocks of all series must have one shape, and no array may tie their states together. Only
    shapes and static fields are read, so the leaves may be `jax.ShapeDtypeStruct`s.
    """
    has_set_per_series = component._state_set_count(width) > 1
    # The arrays of a user's own component could mean anything, such as one value for each series.
    is_built_in = type(component).__module__.startswith("jaxssm.")
    if isinstance(component.diffuse, tuple) and _spans_series(component, len(component.diffuse)):
        return False
    # A Z that the user gave for common states may have a different row for each series.
    has_common_block = is_built_in and component.common and not hasattr(component, "Z")
    if not (has_set_per_series or has_common_block):
        return False

    def can_split(field: str, x: Tensor | PerSeries) -> bool:
        if isinstance(x, PerSeries):
            return len({np.shape(value) for value in jax.tree.leaves(x)}) == 1
        shape = np.shape(x)
        if not shape:
            return True
        if field.endswith("variance") and has_set_per_series:
            # Anything but a covariance across the series will do.
            return shape == (width,) or shape[1:] in ((1, 1), (width, 1))
        if field in _INITIAL_STATE_FIELDS:
            return not _spans_series(component, shape[0])
        return is_built_in

    return all(
        can_split(field, x)
        for field in _dynamic_fields(component)
        for x in jax.tree.leaves(getattr(component, field), is_leaf=_is_per_series)
    )


def member_of(component: Component, i: Int[Array, ""], width: int) -> Component:
    """Return a separable component as it applies to the i-th of its `width` series.

    Common states take the values of the first series, apart from the regressors.
    """

    def stacked(x: Tensor | PerSeries) -> Tensor | PerSeries:
        # A traced i can index only a JAX array.
        if not isinstance(x, PerSeries):
            return x
        values = stack(x.values) if isinstance(x.values, tuple) else x.values
        return PerSeries(jnp.asarray(values))

    def variance_of_series(x: Tensor) -> Tensor:
        if x.shape == (width,):
            return jnp.asarray(x)[i]
        if x.shape[1:] == (width, 1):
            return jnp.asarray(x)[:, i, None]
        return x

    component = jax.tree.map(stacked, component, is_leaf=_is_per_series)
    selected = for_series(component, i, width)
    if component.common:
        regressors = {"x": vars(selected)["x"]} if "x" in vars(selected) else {}
        return replace(for_series(component, 0, width), series=None, **regressors)
    variances = {
        field: jax.tree.map(variance_of_series, getattr(selected, field))
        for field in _dynamic_fields(selected)
        if field.endswith("variance")
    }
    return replace(selected, series=None, **variances)


def _is_per_series(x: object) -> bool:
    return isinstance(x, PerSeries)


def _dynamic_fields(component: Component) -> list[str]:
    """Return the names of the fields that hold pytree leaves."""
    fields = dataclasses.fields(component)
    return [field.name for field in fields if not field.metadata.get("static")]


def _spans_series(component: Component, size: int) -> bool:
    """Return whether this many values for the first state cover the states of all series."""
    return size > 1 and size != state_count(component)
