"""Word the warnings about unknowns, and arguments of unknowns, that a fit cannot follow."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from ..._components.component import Component, has_stationary_states
from ..._components.matrices import HoldsMatrices
from ..._families.family import Family
from ..._jax.trees import Tensor, concrete
from ..._unknowns.partials import is_stable
from ..._unknowns.roles import RANGES, Kind
from ..leaves import Leaf, Stateful, leaf_title
from .parameter import Parameter

# Rounding moves a repeated root on the unit circle off it, by up to about this much.
_ROOT_TOLERANCE = 1e-3


def unused_at(leaf: Leaf, parameters: Sequence[Parameter], p: int) -> Iterator[str]:
    """Yield the warnings for one unknown, which has these parameters, in a model of p series."""
    part = leaf.owner.part
    if isinstance(part, Family):
        if leaf.width < p and getattr(leaf.value, "shared", False) and leaf.value.name is None:
            yield (
                "shared=True has no effect in a list of families, where each serves one series. "
                "Give the unknowns the same name, as in Free(name='a')."
            )
    elif leaf.field == "a1" and _is_all_diffuse(cast(Stateful, part)):
        yield (
            f"{leaf_title(leaf)} cannot be estimated, because its states are diffuse and the "
            "likelihood does not depend on it. Drop it, or pass diffuse=False or a P1."
        )
    for parameter in parameters:
        yield from start_warnings(parameter, parameter.unknown.start)


def start_warnings(parameter: Parameter, given: Tensor | None) -> Iterator[str]:
    """Yield a warning if the search for a parameter cannot begin at the given value."""
    start = concrete(given)
    if start is None:
        return
    requirement = (
        _unmet_sharing(parameter, start)
        or _unmet_bound(parameter, start)
        or _unmet_constraint(parameter.kind, start)
    )
    if requirement:
        yield (
            f"The search cannot begin at the start of {parameter.name}, {start}. Give a start "
            f"that is {requirement}, on the parameter's own scale."
        )


def _is_all_diffuse(part: Stateful) -> bool:
    """Return whether every state of a part starts diffuse."""
    if part.diffuse is not None:
        return bool(np.all(part.diffuse))
    if part._prior_covariance() is not None:
        return False
    return isinstance(part, HoldsMatrices) or not has_stationary_states(cast(Component, part))


def _unmet_sharing(parameter: Parameter, start: np.ndarray) -> str | None:
    """Return what is required of a start that differs between rows which share a value."""
    if start.ndim > len(parameter.shape) and np.any(start != start[:1]):
        return "the same in every row, as it is shared"
    return None


def _unmet_bound(parameter: Parameter, start: np.ndarray) -> str | None:
    """Return what is required of a start that is beyond a bound by more than rounding."""
    upper = concrete(getattr(parameter.unknown, "upper", None))
    if upper is not None and np.any((start > upper) & ~np.isclose(start, upper, atol=0)):
        return f"at most {upper}"
    lower = concrete(getattr(parameter.unknown, "lower", None))
    if lower is not None and np.any((start < lower) & ~np.isclose(start, lower, atol=0)):
        return f"at least {lower}"
    return None


def _unmet_constraint(kind: Kind, start: np.ndarray) -> str | None:
    """Return what is required of a start that breaks the constraint of its kind."""
    if kind == "ar":
        return "stationary" if _has_explosive_root(-start) else None
    if kind == "ma":
        return "invertible" if _has_explosive_root(start) else None
    if kind == "var" and start.ndim > 1:
        return None if is_stable(start.reshape(-1, *start.shape[-2:])) else "stationary"
    lower, upper = RANGES.get(kind, (None, None))
    if lower is None:
        return None
    if upper is None:
        return None if np.all(start >= lower) else f"at least {lower}"
    return None if np.all((start >= lower) & (start <= upper)) else f"between {lower} and {upper}"


def _has_explosive_root(coefficients: np.ndarray) -> bool:
    """Return whether z^k + c[0] z^(k-1) + ... has a root outside the unit circle, for any row c."""
    coefficients = np.atleast_1d(coefficients)
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    return any(np.any(abs(np.roots([1, *row])) > 1 + _ROOT_TOLERANCE) for row in rows)
