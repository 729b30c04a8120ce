"""From one form of a model to another."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._base.labels import Labels, choose
from .._base.linalg import diagonal_matrix
from .._base.programs import program
from .._base.system import System
from .binding import bind
from .data import read_data
from .matrices import sizes
from .models import AnyModel, StateSpace
from .naming import describe
from .parameters import plan
from .part import replace
from .resolution import resolve
from .unknowns import PerSeries
from .values import check, check_finite, check_variance, to_leaf


def as_columns(y: Any) -> Any:
    """y with a series axis."""
    return y[:, None] if y.ndim == 1 else y


def matrices_of(system: System, absent: Any = False) -> dict[str, Any]:
    """The arguments of `StateSpace` for a system, with time axes only where they are needed."""
    H = system.H if system.correlated else diagonal_matrix(system.H)
    Z = jnp.where(absent, jnp.nan, system.Z)
    timed = system._replace(H=H, Z=Z)._asdict()
    matrices = {
        name: timed[name][0] if len(timed[name]) == 1 else timed[name] for name in "ZTQRHcd"
    }
    return {**matrices, "a1": system.a1, "P1": system.P1, "diffuse": system.structure.diffuse}


def from_matrices(matrices: dict[str, Any], **fields: Any) -> StateSpace:
    """A `StateSpace` from matrices that need no more checks."""
    empty = object.__new__(StateSpace)
    defaults = {"family": None, "state_names": None, "_labels": Labels(), "_pattern": None}
    return replace(empty, **{**defaults, **matrices, **fields})


@program
def _assemble(model: AnyModel, y: Any) -> Any:
    resolved = resolve(model, as_columns(y))
    return matrices_of(resolved.system, resolved.absent), resolved.layout, resolved.gaussian


def state_space(model: AnyModel, y: Any) -> StateSpace:
    """`Model.state_space`."""
    bound = bind(model, y)
    matrices, layout, gaussian = _assemble(bound.model, bound.y)
    names = describe(bound.source, layout, bound.labels, bound.p)["states"]
    if gaussian:
        return from_matrices(matrices, state_names=names)
    return from_matrices(matrices, state_names=names, H=None, family=bound.model.family)


def implied_width(model: AnyModel) -> int:
    """The fewest series that a model can describe."""
    if isinstance(model.family, tuple):
        return len(model.family)
    if isinstance(model, StateSpace):
        return sizes(model)["p"]
    widths = [1]
    for part in model.components:
        if part.series is not None:
            widths += [s + 1 for s in part.series if not isinstance(s, str)]
            continue
        nodes = jax.tree.leaves(part, is_leaf=lambda x: isinstance(x, PerSeries))
        widths += [len(node.values) for node in nodes if isinstance(node, PerSeries)]
        widths += getattr(getattr(part, "Z", None), "shape", ())[-2:-1]
        if not part._variance_by_state:
            variances = getattr(part, "variance", ())
            variances = variances if isinstance(variances, tuple) else (variances,)
            widths += [v.shape[0] for v in variances if getattr(v, "shape", ())]
    for field in model.family._inputs():
        shape = getattr(getattr(model.family, field), "shape", ())
        widths += shape[-1:] if len(shape) > 1 else ()
    return max(widths)


def with_params(model: Any, params: Mapping[str, Any], y: Any) -> Any:
    """`Model.with_params`."""
    values = {name: to_leaf(value, name) for name, value in params.items()}
    if y is not None:
        data, labels = read_data(y, empty=True)
        return _assign(model, values, as_columns(data).shape[1], labels["series"])
    # The number of series is the first that gives the values their shapes.
    least = implied_width(model)
    lengths = {value.shape[0] for value in values.values() if value.ndim}
    errors = []
    for p in sorted({least} | {size for size in lengths if size > least}):
        try:
            return _assign(model, values, p, None)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def check_params(model: AnyModel, values: Mapping[str, Any], p: int, names: Any) -> list[Any]:
    """The value for each parameter or None, after checking names, shapes and ranges."""
    found = plan(model, p, names)
    for name in values:
        choose("parameter", name, found.names)
    for parameter in found.parameters:
        name, value = parameter.name, values.get(parameter.name)
        if value is None:
            continue
        if value.shape != parameter.shape and (value.ndim or parameter.kind == "covariance"):
            raise ValueError(f"{name} must have shape {parameter.shape}, but has {value.shape}.")
        check_finite(value, name)
        if parameter.kind == "covariance":
            check_variance(value, name)
        elif parameter.kind in ("variance", "positive", "damping", "period"):
            check(value, name, lambda x: x >= 0, "non-negative")
    return [values.get(name) for name in found.names]


def _assign(model: Any, values: Mapping[str, Any], p: int, names: Any) -> Any:
    given, found = check_params(model, values, p, names), plan(model, p, names)
    for site in found.sites:
        lacking = [found.names[i] for i in site.parameters if given[i] is None]
        if 0 < len(lacking) < len(site.parameters):
            raise ValueError(f"Give all the unknowns of a matrix together: {lacking} are lacking.")
    return found.assign(model, given)
