"""Give values to a model's parameters, by name."""

from collections.abc import Mapping

import jax

from ..._base.labels import choose
from ..._base.notices import warn
from ..._components.matrices import sizes
from ..._inputs.arrays import to_leaf
from ..._inputs.checks import check, check_finite, check_variance
from ..._inputs.kinds import Names, Numbers, Series
from ..._inputs.series import as_columns, read_data
from ..._jax.trees import Tensor
from ..._unknowns.free import PerSeries
from ..forms import ByMatrices, Form, SomeForm
from .plans import ParameterTable, find_parameters


def implied_width(model: Form, n: int | None = None) -> int:
    """The fewest series that a model can describe, if a variance of n rows is over time."""
    if isinstance(model.family, tuple):
        return len(model.family)
    if isinstance(model, ByMatrices):
        return sizes(model)["p"]
    widths = [1]
    for part in model.components:
        if part.series is not None:
            widths += [s + 1 for s in part.series if not isinstance(s, str)]
            continue
        nodes = jax.tree.leaves(part, is_leaf=lambda x: isinstance(x, PerSeries))
        widths += [len(node.values) for node in nodes if isinstance(node, PerSeries)]
        widths += getattr(getattr(part, "Z", None), "shape", ())[-2:-1]
        widths.append(part._width() or 1)
        if part._joint or not part._variance_by_state:
            variances = getattr(part, "variance", ())
            variances = variances if isinstance(variances, tuple) else (variances,)
            for shape in (getattr(v, "shape", ()) for v in variances):
                timed = len(shape) == 3 or len(set(shape)) > 1 or shape == (n,)
                widths += shape[timed:][:1]
    for field in model.family._inputs():
        shape = getattr(getattr(model.family, field), "shape", ())
        widths += shape[-1:] if len(shape) > 1 else ()
    return max(widths)


def with_params(model: SomeForm, params: Mapping[str, Numbers], y: Series | None) -> SomeForm:
    """`Model.with_params`."""
    values = {name: to_leaf(value, name) for name, value in params.items()}
    if y is not None:
        data, labels = read_data(y, empty=True)
        return _assign(model, values, as_columns(data).shape[1], labels.series)
    # The number of series is the first that gives the values their shapes.
    least = implied_width(model)
    lengths = {size for value in values.values() for size in value.shape[:2]}
    # The longest vector of variances may run over time instead.
    fewest = implied_width(model, least)
    fewer = sorted(p for p in {fewest, *lengths} if fewest <= p < least)
    errors = []
    for p in sorted({least} | {size for size in lengths if size > least}) + fewer:
        try:
            return _assign(model, values, p, None)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def check_params(
    model: Form, values: Mapping[str, Tensor], p: int, names: Names
) -> list[Tensor | None]:
    """The value for each parameter or None, after checking names, shapes and ranges."""
    found = find_parameters(model, p, names)
    for name in values:
        choose("parameter", name, found.names)
    for parameter in found.parameters:
        name, value = parameter.name, values.get(parameter.name)
        if value is None:
            continue
        fits = value.shape in (parameter.shape, parameter.unshared)
        if not fits and (value.ndim or parameter.kind == "covariance"):
            raise ValueError(f"{name} must have shape {parameter.shape}, but has {value.shape}.")
        check_finite(value, name)
        if parameter.kind == "covariance":
            check_variance(value, name)
        elif parameter.kind in ("variance", "positive", "damping", "period"):
            check(value, name, lambda x: x >= 0, "non-negative")
    return [values.get(name) for name in found.names]


def _assign(model: SomeForm, values: Mapping[str, Tensor], p: int, names: Names) -> SomeForm:
    given, found = check_params(model, values, p, names), find_parameters(model, p, names)
    for placement in found.placements:
        lacking = [found.names[i] for i in placement.parameters if given[i] is None]
        if 0 < len(lacking) < len(placement.parameters):
            raise ValueError(f"Give all the unknowns of a matrix together: {lacking} are lacking.")
    return found.assign(model, given)


def check_sharing(found: ParameterTable) -> None:
    """Refuse `shared=True` where it has no meaning, and warn of all else that a fit ignores."""
    if names := [parameter.name for parameter in found.parameters if parameter.idle]:
        raise ValueError(
            f"shared=True has no meaning for {', '.join(names)}. To make entries one parameter, "
            "give them the same name, as in Free(name='a')."
        )
    for message in found.unused:
        warn(message)
