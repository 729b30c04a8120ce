"""Find out whether an unknown changes how the diffuse states reach the signal.

If one does, the diffuse likelihood has poles where those states fade out or become alike.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.linalg import first_reach
from .._base.system import System
from .dependence import watched


def moves_diffuse(
    system_at: Callable[[Array], System], start: Float[Array, " size"]
) -> Bool[Array, ""] | None:
    """Whether a coordinate does so, or None if the structure alone shows that none can."""
    moving, structures = set[str](), []

    def matrices(x: Array) -> dict[str, Array]:
        system = system_at(x)
        structures.append(system.structure)
        return watched({"Z": system.Z, "T": system.T}, moving)

    # A direction that nothing cancels by design or by chance, from a point that is not special.
    direction = (np.sqrt(np.arange(len(start)) + np.pi) % 1 / 100).astype(start.dtype)
    at, change = jax.jvp(matrices, (start + direction,), (direction,))
    diffuse = np.array(structures[0].diffuse, float)[None, None]
    pattern = np.frombuffer(structures[0].pattern).reshape(1, *at["T"].shape[1:])
    reached = first_reach(diffuse, 1.0 * (pattern != 0).mT)[0] > 0
    open_to = {"Z": reached.any(), "T": np.isnan(pattern[..., reached]).any()}
    if not any(open_to[name] for name in moving):
        return None
    links = ((at["T"] != 0) | (change["T"] != 0)).astype(start.dtype)
    reached = first_reach(jnp.asarray(diffuse, start.dtype), links.mT)[None] > 0
    return jnp.any((change["Z"] != 0) & reached) | jnp.any((change["T"] != 0) & reached)
