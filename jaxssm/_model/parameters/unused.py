"""Find the unknowns, and the arguments of unknowns, that a fit has no use for."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from ..._components.component import Component, has_stationary_states
from ..._components.matrices import HoldsMatrices
from ..._families.family import Family
from ..._jax.trees import Tensor, concrete
from ..._unknowns.partials import is_stable
from ..._unknowns.roles import RANGES
from ..leaves import Leaf, Stateful, title
from .places import Parameter


def unused_at(leaf: Leaf, parameters: Sequence[Parameter], p: int) -> Iterator[str]:
    """A message for each such thing in one unknown of a model for p series."""
    part = leaf.owner.part
    if isinstance(part, Family):
        if leaf.width < p and getattr(leaf.value, "shared", False) and leaf.value.name is None:
            yield (
                "shared=True has no effect in a list of families, where each serves one series. "
                "Give the unknowns the same name, as in Free(name='a')."
            )
    elif leaf.field == "a1" and _all_diffuse(cast(Stateful, part)):
        yield (
            f"{title(leaf)} cannot be estimated, because its states are diffuse and the "
            "likelihood does not depend on it. Drop it, or pass diffuse=False or a P1."
        )
    for parameter in parameters:
        yield from unused_start(parameter, parameter.unknown.start)


def unused_start(parameter: Parameter, given: Tensor | None) -> Iterator[str]:
    """A message if a search cannot begin at this value."""
    if (start := concrete(given)) is None:
        return
    wanted = _outside(start, parameter.kind)
    for side, limit, beyond in (("least", "lower", np.less), ("most", "upper", np.greater)):
        bound = concrete(getattr(parameter.unknown, limit, None))
        if bound is not None and np.any(beyond(start, bound) & ~np.isclose(start, bound, atol=0)):
            wanted = f"at {side} {bound}"
    if start.ndim > len(parameter.shape) and np.any(start != start[:1]):
        wanted = "the same in every row, as it is shared"
    if wanted:
        yield (
            f"The search cannot begin at the start of {parameter.name}, {start}. Give a start "
            f"that is {wanted}, on the parameter's own scale."
        )


def _all_diffuse(part: Stateful) -> bool:
    if part.diffuse is not None:
        return bool(np.all(part.diffuse))
    if part._prior() is not None:
        return False
    return isinstance(part, HoldsMatrices) or not has_stationary_states(cast(Component, part))


def _outside(start: np.ndarray, kind: str) -> str | None:
    """What a start must be, if it is not."""
    if kind in ("ar", "ma"):
        rows = np.reshape(start if kind == "ma" else -start, (-1, *(start.shape[-1:] or (1,))))
        # The margin is for repeated roots on the circle, which rounding moves off it.
        if any(np.any(abs(np.roots([1, *row])) > 1 + 1e-3) for row in rows):
            return "stationary" if kind == "ar" else "invertible"
        return None
    if kind == "var" and start.ndim > 1:
        return None if is_stable(start.reshape(-1, *start.shape[-2:])) else "stationary"
    lower, upper = RANGES.get(kind, (None, None))
    if lower is None or np.all((start >= lower) & (start <= (upper or np.inf))):
        return None
    return f"at least {lower}" if upper is None else f"between {lower} and {upper}"
