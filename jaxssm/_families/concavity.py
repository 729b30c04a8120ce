"""Whether a family is log-concave, which decides the approximation that a model defaults to."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.control import in_any_mode
from .._unknowns.free import is_unknown
from .family import Family

# The values that all parameters take in turn, the observations, and the steps of the signal.
_PARAMETERS = np.array([0.5, 1.5, 3], np.float32)
_OBSERVED = np.array([[0, 1]], np.float32)
_STEPS = np.linspace(-8, 8, 33, dtype=np.float32)[:, None]


def is_smooth(family: Family) -> bool:
    """Whether its density is one of the built-in ones that are log-concave."""
    return family._defined_with_density("_log_density_change")


def is_log_concave(family: Family) -> bool:
    """What the class says, or else False if it bends upwards at each trial value of its parameters.

    Its own values are not used, so the answer is the same whether or not they are traced.
    """
    if family.log_concave is not None or is_smooth(family):
        return family.log_concave is not False
    leaves, tree = jax.tree.flatten(family, is_leaf=is_unknown)
    numbers = tuple(
        _NUMBER if is_unknown(x) or hasattr(x, "dtype") or type(x) is float else x for x in leaves
    )
    try:
        return not _bends_upwards(tree, numbers)
    except (TypeError, ValueError, IndexError):
        # Its parameters cannot be single numbers.
        return True


_NUMBER = object()


@functools.lru_cache(maxsize=256)
def _bends_upwards(tree: jax.tree_util.PyTreeDef, leaves: tuple[Hashable, ...]) -> bool:
    def at(value: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        cell = jnp.full((1, 1), value)
        family = jax.tree.unflatten(tree, [cell if x is _NUMBER else x for x in leaves])
        y, signal = jnp.broadcast_arrays(_OBSERVED, _STEPS)

        def slopes(signal: Array) -> Array:
            return jax.grad(lambda x: jnp.sum(family.log_density(y, x)))(signal)

        bend = jax.jvp(slopes, (signal,), (jnp.ones_like(signal),))[1]
        valid = jnp.isfinite(bend + family.log_density(y, signal))
        bend = jnp.where(valid, bend, 0)
        return valid.any(), jnp.any(bend > 0.01 * jnp.max(abs(bend), axis=0, keepdims=True) + 1e-3)

    with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
        valid, upwards = map(np.asarray, jax.jit(in_any_mode(jax.vmap(at)))(_PARAMETERS))
    return bool(valid.any() and upwards[valid].all())
