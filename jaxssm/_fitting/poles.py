"""Find out whether the diffuse likelihood may have poles, and which term should cancel them.

It has a pole where some diffuse states fade out or become alike, which takes an unknown that
changes how they reach the signal. If that is a loading, a period or a damping, the term is the
marginal likelihood's. If it moves the roots of T freely, that term would reward explosive roots,
and `pole_correction` takes its place.
"""

from collections.abc import Callable, Sequence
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
from .._jax.trees import Tensor
from .._model.assembly import assemble
from .._model.forms import Form
from .._model.parameterization import ParameterInfo
from .dependence import note_dependence


class Poles(NamedTuple):
    """Whether an unknown changes how diffuse states reach the signal, by the term that it needs.

    A field is None if the model's structure rules it out, and at least one of them is. So the
    choice of the term is static even where the answer is traced.

    Attributes:
        marginal: Whether one does so that needs the marginal likelihood's term.
        whitened: Whether one does so that needs `pole_correction`.
    """

    marginal: Bool[Tensor, "*batch"] | None = None
    whitened: Bool[Tensor, "*batch"] | None = None


class _Reach(NamedTuple):
    """The matrices that carry the states to the signal, and what is known of their structure."""

    Z: Float[Array, "_ p m"]
    T: Float[Array, "_ m m"]
    structure: Structure


def _matrices(model: Form, y: Array, engine: Engine) -> _Reach:
    """Assemble a model as its engine does, and return its Z and T."""
    if not isinstance(engine, Panel):
        system = assemble(model, y).system
        return _Reach(system.Z, system.T, system.structure)
    # The matrices of a panel's members stand in for time points.
    members, _ = over_members(lambda member: member.system, model, y)
    return _Reach(lax.collapse(members.Z, 0, 2), lax.collapse(members.T, 0, 2), members.structure)


def find_poles(
    model_at: Callable[[Array], Form],
    parameters: Sequence[ParameterInfo],
    y: Array,
    engine: Engine,
    start: Float[Array, " size"],
) -> Poles:
    """Find out whether a coordinate changes Z or T in a state that a diffuse state reaches.

    Args:
        model_at: Gives the model at some coordinates.
        parameters: What those coordinates stand for.
        y: The data.
        engine: The engine of the search.
        start: The coordinates near which the model is examined.
    """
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
        return Poles()

    links = ((at["T"] != 0) | (change["T"] != 0)).astype(start.dtype)
    reached = first_reach(jnp.asarray(diffuse, start.dtype), links.mT)[None] > 0
    moves = jnp.any((change["Z"] != 0) & reached) | jnp.any((change["T"] != 0) & reached)
    if "Z" in differentiated or _has_only_periods_and_dampings(parameters):
        return Poles(marginal=moves)
    return Poles(whitened=moves)


def _has_only_periods_and_dampings(parameters: Sequence[ParameterInfo]) -> bool:
    """Return whether there is a period or a damping, and no unknown that may be a free root."""
    kinds = {parameter.kind for parameter in parameters if not parameter.power_of}
    return "real" not in kinds and not kinds.isdisjoint(("period", "damping"))
