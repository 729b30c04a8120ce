"""Find out whether an unknown changes how the diffuse states reach the signal.

If one does, the diffuse likelihood has poles where those states fade out or become alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.linalg import first_reach
from .._base.system import Structure
from .._inference.engines import Engine, Panel
from .._inference.panels import over_members
from .._model.assembly import assemble
from .._model.forms import Form
from .dependence import note_dependence


class _Reach(NamedTuple):
    """The matrices that carry the states to the signal, and what is known of their structure."""

    Z: Float[Array, "_ p m"]
    T: Float[Array, "_ m m"]
    structure: Structure


def _matrices(model: Form, y: Array, engine: Engine) -> _Reach:
    if not isinstance(engine, Panel):
        system = assemble(model, y).system
        return _Reach(system.Z, system.T, system.structure)
    # The matrices of a panel's members stand in for time points.
    members, _ = over_members(lambda member: member.system, model, y)
    return _Reach(lax.collapse(members.Z, 0, 2), lax.collapse(members.T, 0, 2), members.structure)


def moves_diffuse_states(
    model_at: Callable[[Array], Form], y: Array, engine: Engine, start: Float[Array, " size"]
) -> Bool[Array, ""] | None:
    """Return whether a coordinate does so, or None if the structure alone shows that none can."""
    differentiated: set[str] = set()

    def matrices(x: Array) -> tuple[dict[str, Array], Structure]:
        Z, T, structure = _matrices(model_at(x), y, engine)
        return note_dependence({"Z": Z, "T": T}, differentiated), structure

    # A direction that nothing cancels by design or by chance, from a point that is not special.
    direction = (np.sqrt(np.arange(len(start)) + np.pi) % 1 / 100).astype(start.dtype)
    at, change, structure = jax.jvp(matrices, (start + direction,), (direction,), has_aux=True)

    diffuse = np.array(structure.diffuse, float)[None, None]
    pattern = np.frombuffer(structure.pattern).reshape(1, *at["T"].shape[1:])
    may_be_reached = first_reach(diffuse, 1.0 * (pattern != 0).mT)[0] > 0
    may_matter = {"Z": may_be_reached.any(), "T": np.isnan(pattern[..., may_be_reached]).any()}
    if not any(may_matter[name] for name in differentiated):
        return None

    links = ((at["T"] != 0) | (change["T"] != 0)).astype(start.dtype)
    reached = first_reach(jnp.asarray(diffuse, start.dtype), links.mT)[None] > 0
    return jnp.any((change["Z"] != 0) & reached) | jnp.any((change["T"] != 0) & reached)
