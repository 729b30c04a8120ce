"""The parameters behind a model's unknowns: their names, shapes and constraints."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .leaves import Leaf, leaves, substitute
from .models import AnyModel
from .stationary import to_partial
from .unknowns import (
    Free,
    FreeCovariance,
    Guess,
    Kind,
    PartlyFree,
    PerSeries,
    Role,
    Scale,
    is_unknown,
)
from .values import is_traced


class Parameter(NamedTuple):
    """One named array to estimate. `guess` gives a start and a size that broadcast to it.

    For a covariance they are those of its diagonal.
    """

    name: str
    kind: Kind
    shape: tuple[int, ...]
    unknown: Any
    guess: Guess


class Site(NamedTuple):
    """Where an unknown stands, the parameters it takes, and how they make up its value."""

    position: int
    parameters: tuple[int, ...]
    fill: Callable[..., Any]


class Plan(NamedTuple):
    """All parameters of a model, and all the places that they go to."""

    parameters: tuple[Parameter, ...]
    sites: tuple[Site, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(parameter.name for parameter in self.parameters)

    def fillings(self, values: Sequence[Any]) -> dict[int, Any]:
        """What replaces each unknown whose parameters all have values."""
        chosen = {site: [values[i] for i in site.parameters] for site in self.sites}
        return {
            site.position: site.fill(*given)
            for site, given in chosen.items()
            if all(value is not None for value in given)
        }

    def assign(self, model: AnyModel, values: Sequence[Any]) -> AnyModel:
        """The model with these values for its parameters."""
        return substitute(model, self.fillings(values))


def plan(model: AnyModel, p: int, series_names: tuple[str, ...] | None = None) -> Plan:
    """The parameters of a model for p series. Unknowns with the same name are one."""
    parameters: list[Parameter] = []
    tied: dict[str, int] = {}
    sites = []
    for leaf in leaves(model, p, series_names):
        if not is_unknown(leaf.value):
            continue
        found, fill = _describe(leaf)
        places = []
        for parameter in found:
            name = parameter.unknown.name
            if name in tied:
                parameters[tied[name]] = _tie(parameters[tied[name]], parameter)
            else:
                parameters.append(parameter._replace(name=name or parameter.name))
                tied |= {} if name is None else {name: len(parameters) - 1}
            places.append(tied.get(name, len(parameters) - 1))
        sites.append(Site(leaf.position, tuple(places), fill))
    result = Plan(tuple(parameters), tuple(sites))
    for name in result.names:
        if result.names.count(name) > 1:
            raise ValueError(f"Two different parameters are called {name!r}. Rename one.")
    return result


def _tie(first: Parameter, second: Parameter) -> Parameter:
    """One parameter that serves both places."""
    if "covariance" in (first.kind, second.kind) or (first.shape and second.shape):
        agree = first.shape == second.shape
    else:
        agree = True
    if not agree or (first.kind != second.kind and "real" not in (first.kind, second.kind)):
        raise ValueError(
            f"The unknowns named {first.name!r} cannot be one parameter: one is a {first.kind} "
            f"of shape {first.shape}, another a {second.kind} of shape {second.shape}."
        )
    narrower = len(second.shape) < len(first.shape)
    kept = second._replace(name=first.name) if narrower else first
    kind = first.kind if second.kind == "real" else second.kind
    a, b = first.unknown, second.unknown
    if isinstance(a, FreeCovariance):
        if a.rank != b.rank:
            raise ValueError(f"The unknowns named {first.name!r} must have the same rank.")
        return kept
    start = b.start if a.start is None else a.start
    lower, upper = tighter(a.lower, b.lower, "maximum"), tighter(a.upper, b.upper, "minimum")
    return kept._replace(kind=kind, unknown=Free(start, a.name, lower, upper, a.shared))


def tighter(a: Any, b: Any, pick: str) -> Any:
    """The maximum or minimum of two bounds, either of which may be None."""
    if a is None or b is None:
        return b if a is None else a
    return getattr(jnp if is_traced((a, b)) else np, pick)(a, b)


def _describe(leaf: Leaf) -> tuple[list[Parameter], Callable[..., Any]]:
    owner, unknown = leaf.owner, leaf.value
    role: Role = owner.part._role(leaf.field, leaf.member, unknown, leaf.width)
    # A role may carry its own prefix, which stands alone in a part with its default name.
    plain = owner.name == type(owner.part).__name__.lower() and "." in role.name
    name = role.name if plain or not owner.name else f"{owner.name}.{role.name}"

    def guess(scale: Scale) -> tuple[Any, ...]:
        if owner.series != tuple(range(len(scale.spread))):
            scale = Scale(*(x[..., np.array(owner.series)] for x in scale))
        shape = (role.copies, *role.shape)
        return tuple(
            jnp.broadcast_to(x, shape).astype(scale.spread.dtype) for x in role.guess(scale)
        )

    if isinstance(unknown, FreeCovariance):
        return _covariance(name, role, unknown, guess)
    if isinstance(unknown, PartlyFree):
        return _entries(name, role, unknown, guess)
    parameter, own = _copies(Parameter(name, role.kind, role.shape, unknown, guess), role.copies)
    bounded = unknown.lower is not None or unknown.upper is not None
    if role.kind in ("ar", "ma") and bounded and role.shape != (1,):
        parameter = parameter._replace(kind="real")

    def fill(value: Any) -> Any:
        each = value.ndim > len(role.shape)
        if role.shape and value.shape != parameter.shape:
            value = jnp.broadcast_to(value, parameter.shape if each else role.shape)
        value = _guarded(value, role.kind) if parameter.kind != role.kind else value
        return PerSeries(value) if own and each and role.wrapped else value

    return [parameter], fill


def _copies(parameter: Parameter, copies: int) -> tuple[Parameter, bool]:
    """Give a parameter an axis over series, or pool its guesses if it needs none."""
    if copies > 1 and not parameter.unknown.shared:
        return parameter._replace(shape=(copies, *parameter.shape)), True
    guess = parameter.guess
    return parameter._replace(guess=lambda s: _pool(*guess(s))), False


def _pool(start: Any, unit: Any) -> tuple[Any, Any]:
    return jnp.mean(start, axis=0), jnp.mean(unit, axis=0)


def _covariance(name: str, role: Role, unknown: Any, guess: Any) -> tuple[list[Parameter], Any]:
    if role.kind != "variance":
        raise ValueError(f"{name} is not a variance, so it cannot be FreeCovariance(). Use Free().")
    across_series = not role.shape and not role.wrapped
    size = role.copies if across_series else (role.shape or (1,))[0]
    if (unknown.rank or size) > size:
        raise ValueError(f"{name} is {size} x {size}, so its rank cannot be {unknown.rank}.")

    def diagonal(scale: Scale) -> tuple[Any, Any]:
        start, unit = guess(scale) if across_series else _pool(*guess(scale))
        return start.reshape(size), unit.reshape(size)

    return [Parameter(name, "covariance", (size, size), unknown, diagonal)], lambda value: value


def _entries(name: str, role: Role, partly: PartlyFree, guess: Any) -> tuple[list[Parameter], Any]:
    """One parameter for each unknown entry, and one for each symmetric pair of a covariance."""
    square = role.kind == "variance" and len(partly.shape) == 2
    across_series = not role.shape and (not role.wrapped or partly.shape == (role.copies,))
    expected = (role.copies,) if across_series else role.shape or (1,) * len(partly.shape)
    if partly.shape != (expected[:1] * 2 if square else expected):
        raise ValueError(f"{name} has shape {partly.shape}, but needs {expected}.")
    copies = 1 if across_series else role.copies
    parameters, masks, each = [], [], False
    for place, unknown in zip(partly.places, partly.unknowns, strict=True):
        if square and place[0] < place[1]:
            continue
        cross = square and place[0] != place[1]

        def entry(scale: Scale, place: Any = place, cross: bool = cross) -> tuple[Any, Any]:
            start, unit = (x.reshape(copies, *expected) for x in guess(scale))
            if cross:
                return 0 * start[:, 0], jnp.sqrt(unit[:, place[0]] * unit[:, place[1]])
            index = (slice(None), *place[: len(expected)])
            return start.reshape(copies, *expected)[index], unit[index]

        kind = "real" if cross or role.kind in ("ar", "ma") else role.kind
        label = f"{name}[{','.join(map(str, place))}]"
        parameter, own = _copies(Parameter(label, kind, (), unknown, entry), copies)
        mask = np.zeros(partly.shape, bool)
        mask[place] = mask[place[::-1] if square else place] = True
        parameters.append(parameter)
        masks.append(mask)
        each |= own

    def fill(*values: Any) -> Any:
        result = partly.values[None]
        for mask, value in zip(masks, values, strict=True):
            result = jnp.where(mask[None], jnp.reshape(value, (-1,) + (1,) * mask.ndim), result)
        result = _guarded(result, role.kind)
        if each:
            return PerSeries(jnp.broadcast_to(result, (copies, *partly.shape)))
        return PerSeries(result[0]) if across_series and role.wrapped else result[0]

    return parameters, fill


def _guarded(value: Any, kind: Kind) -> Any:
    """NaN for coefficients that are not stationary or invertible, so a search backs off."""
    if kind not in ("ar", "ma"):
        return value
    inside = abs(to_partial(value if kind == "ar" else -value)) < 1
    return jnp.where(jnp.all(inside, axis=-1, keepdims=True), value, jnp.nan)
