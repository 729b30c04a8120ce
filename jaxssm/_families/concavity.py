"""Judge whether a family is log-concave, which decides a model's default approximation."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.control import in_any_mode
from .._jax.tracing import outside_tracing
from .._unknowns.free import is_unknown
from .family import Family

# A density is probed with all its parameters at each of these values in turn, on a grid of
# observations and signals.
_TRIAL_PARAMETERS = np.array([0.5, 1.5, 3], np.float32)
_TRIAL_OBSERVATIONS = np.array([[0, 1]], np.float32)
_TRIAL_SIGNALS = np.linspace(-8, 8, 33, dtype=np.float32)[:, None]

# A second derivative counts as positive above this share of the largest one, plus this margin.
_RELATIVE_TOLERANCE = 0.01
_ABSOLUTE_TOLERANCE = 1e-3

# Stands for a numeric leaf of a family, so that the leaves can be a cache key.
_PARAMETER = object()


def is_smooth(family: Family) -> bool:
    """Return whether a family has one of the built-in densities that are smooth and log-concave."""
    return family._defined_with_density("_log_density_change")


def is_log_concave(family: Family) -> bool:
    """Return what the class declares, or else probe its log-density.

    The probe does not use the family's own parameter values, so the answer is the same whether or
    not they are traced.
    """
    if family.log_concave is False:
        return False
    if family.log_concave is not None or is_smooth(family):
        return True
    leaves, treedef = jax.tree.flatten(family, is_leaf=is_unknown)
    template = tuple(_PARAMETER if _is_parameter(leaf) else leaf for leaf in leaves)
    try:
        return not _bends_upwards(treedef, template)
    except (TypeError, ValueError, IndexError):
        # Its parameters cannot be single numbers, so it cannot be probed.
        return True


def _is_parameter(leaf: object) -> bool:
    return is_unknown(leaf) or hasattr(leaf, "dtype") or type(leaf) is float


@functools.lru_cache(maxsize=256)
def _bends_upwards(treedef: jax.tree_util.PyTreeDef, template: tuple[Hashable, ...]) -> bool:
    """Return whether the log-density is convex somewhere, at every valid trial parameter."""

    def probe(value: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Return whether the log-density is finite anywhere, and whether it is convex anywhere."""
        parameter = jnp.full((1, 1), value)
        leaves = [parameter if leaf is _PARAMETER else leaf for leaf in template]
        family = jax.tree.unflatten(treedef, leaves)
        y, signal = jnp.broadcast_arrays(_TRIAL_OBSERVATIONS, _TRIAL_SIGNALS)

        first_derivative = jax.grad(lambda x: jnp.sum(family.log_density(y, x)))
        _, second_derivative = jax.jvp(first_derivative, (signal,), (jnp.ones_like(signal),))
        finite = jnp.isfinite(second_derivative + family.log_density(y, signal))
        second_derivative = jnp.where(finite, second_derivative, 0)
        largest = jnp.max(abs(second_derivative), axis=0, keepdims=True)
        convex = second_derivative > _RELATIVE_TOLERANCE * largest + _ABSOLUTE_TOLERANCE
        return finite.any(), convex.any()

    # The answer is needed at once even inside the user's `jit`, and trial points may give NaN.
    with outside_tracing(), jax.debug_nans(False), jax.debug_infs(False):
        results = jax.jit(in_any_mode(jax.vmap(probe)))(_TRIAL_PARAMETERS)
        valid, convex = map(np.asarray, results)
    return bool(valid.any() and convex[valid].all())
