"""Give values to a model's parameters by name, working out the number of series if need be."""

from collections.abc import Mapping

import jax

from ..._base.labels import choose
from ..._base.notices import warn
from ..._components.component import Component
from ..._components.matrices import matrix_sizes
from ..._inputs.arrays import to_leaf
from ..._inputs.checks import check, check_finite, check_variance
from ..._inputs.kinds import Names, Numbers, Series
from ..._inputs.series import as_columns, read_data
from ..._jax.trees import Shape, Tensor
from ..._unknowns.free import PerSeries
from ..forms import ByMatrices, Form, SomeForm
from .parameter import Parameter
from .table import ParameterTable, find_parameters


def with_params(model: SomeForm, params: Mapping[str, Numbers], y: Series | None) -> SomeForm:
    """Return the model with values for the named parameters, as `Model.with_params` does."""
    values = {name: to_leaf(value, name) for name, value in params.items()}
    if y is not None:
        data = read_data(y, empty=True)
        return _assign(model, values, as_columns(data.values).shape[1], data.labels.series)
    # Without data, take the first number of series for which the values have the right shapes.
    errors = []
    for p in _candidate_widths(model, values):
        try:
            return _assign(model, values, p, None)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def check_params(
    model: Form, values: Mapping[str, Tensor], p: int, names: Names
) -> list[Tensor | None]:
    """Check the names, shapes and ranges of values, and return each parameter's value or None."""
    return _in_table_order(find_parameters(model, p, names), values)


def check_unknowns(table: ParameterTable) -> None:
    """Raise for `shared=True` where it has no meaning, and warn of all else that a fit ignores."""
    names = [parameter.name for parameter in table.parameters if parameter.wrongly_shared]
    if names:
        raise ValueError(
            f"shared=True has no meaning for {', '.join(names)}. To make entries one parameter, "
            "give them the same name, as in Free(name='a')."
        )
    for message in table.unused:
        warn(message)


def implied_width(model: Form, n: int | None = None) -> int:
    """Return the fewest series that a model can describe.

    A vector of n variances is taken to run over time, and any other vector over series.
    """
    if isinstance(model.family, tuple):
        return len(model.family)
    if isinstance(model, ByMatrices):
        return matrix_sizes(model)["p"]
    widths = [_component_width(component, n) for component in model.components]
    for field in model.family._input_fields():
        shape = _shape_of(getattr(model.family, field))
        if len(shape) > 1:
            widths.append(shape[-1])
    return max([1, *widths])


def _component_width(component: Component, n: int | None) -> int:
    """Return the fewest series that one component needs."""
    if component.series is not None:
        return max((i + 1 for i in component.series if not isinstance(i, str)), default=1)
    nodes = jax.tree.leaves(component, is_leaf=lambda x: isinstance(x, PerSeries))
    widths = [len(node.values) for node in nodes if isinstance(node, PerSeries)]
    widths.append(component._implied_width() or 1)
    loadings_shape = _shape_of(getattr(component, "Z", None))
    if len(loadings_shape) > 1:
        widths.append(loadings_shape[-2])
    if component._is_multivariate or not component._variance_by_state:
        variance = getattr(component, "variance", ())
        variances = variance if isinstance(variance, tuple) else (variance,)
        widths += [_variance_width(_shape_of(value), n) for value in variances]
    return max(widths)


def _variance_width(shape: Shape, n: int | None) -> int:
    """Return the number of series that a variance of this shape is for."""
    has_time_axis = len(shape) == 3 or len(set(shape)) > 1 or shape == (n,)
    at_one_time = shape[1:] if has_time_axis else shape
    return at_one_time[0] if at_one_time else 1


def _shape_of(value: object) -> Shape:
    """Return the shape of an array, or () for a value that has none, such as `Free()`."""
    return getattr(value, "shape", ())


def _candidate_widths(model: Form, values: Mapping[str, Tensor]) -> list[int]:
    """Return the numbers of series that a model and these values may be for, likeliest first."""
    implied = implied_width(model)
    lengths = {length for value in values.values() for length in value.shape[:2]}
    wider = sorted(p for p in lengths if p > implied)
    # The model's longest vector of variances may run over time, and then there are fewer series.
    fewest = implied_width(model, implied)
    narrower = sorted(p for p in {fewest, *lengths} if fewest <= p < implied)
    return [implied, *wider, *narrower]


def _assign(model: SomeForm, values: Mapping[str, Tensor], p: int, names: Names) -> SomeForm:
    """Return the model for p series with these values, after checking them."""
    table = find_parameters(model, p, names)
    given = _in_table_order(table, values)
    for placement in table.placements:
        missing = [table.parameters[i].name for i in placement.parameters if given[i] is None]
        if 0 < len(missing) < len(placement.parameters):
            raise ValueError(f"Give all the unknowns of a matrix together: {missing} are lacking.")
    return table.assign(model, given)


def _in_table_order(table: ParameterTable, values: Mapping[str, Tensor]) -> list[Tensor | None]:
    """Check named values, and return them in the order of the parameters, with None for others."""
    names = table.names
    for name in values:
        choose("parameter", name, names)
    for parameter in table.parameters:
        value = values.get(parameter.name)
        if value is not None:
            _check_value(parameter, value)
    return [values.get(name) for name in names]


def _check_value(parameter: Parameter, value: Tensor) -> None:
    """Raise if a value has the wrong shape for a parameter, or is outside its range."""
    name = parameter.name
    broadcasts = value.ndim == 0 and parameter.kind != "covariance"
    if not broadcasts and value.shape not in (parameter.shape, parameter.unshared_shape):
        raise ValueError(f"{name} must have shape {parameter.shape}, but has {value.shape}.")
    check_finite(value, name)
    if parameter.kind == "covariance":
        check_variance(value, name)
    elif parameter.kind in ("variance", "positive", "damping", "period"):
        check(value, name, lambda x: x >= 0, "non-negative")
