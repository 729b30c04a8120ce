"""Read the arguments of a fit into an `Objective` and its `SearchOptions`."""

import functools
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.notices import warn
from .._inference.approximations import Method
from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check_finite
from .._inputs.data_labels import DataLabels
from .._inputs.kinds import Series
from .._inputs.series import read_data
from .._jax.closures import as_pytree
from .._jax.trees import Key, Tensor
from .._model.alignment import row_index
from .._model.assembly import common_precision
from .._model.binding import BoundModel, bind
from .._model.from_function import Build, FromFunction, example_of, names_of_leaves, sizes_of_starts
from .._model.from_unknowns import FromUnknowns
from .._model.leaves import inputs
from .._model.models import AnyModel
from .._model.parameterization import Parameterization
from .._model.parameters.assignment import check_params, check_unknowns
from .._model.parameters.table import find_parameters
from .._model.parameters.unused import start_warnings
from .._model.validation import check_model, warn_of_precision
from .feasibility import check_search_memory, read_starts
from .objective import Objective, Penalty
from .optimum import SearchOptions
from .search.optimizers import Optimizer, check_optimizer


def read_init(init: PyTree) -> PyTree:
    """Return the first argument of a `build` function, with checked arrays for leaves."""
    if init is None:
        raise ValueError("A function that builds a model needs init=, its starting argument.")
    init = jax.tree.map(lambda x: to_leaf(x, "init"), getattr(init, "params", init))
    for leaf in jax.tree.leaves(init):
        check_finite(leaf, "init")
    return init


def example_model(model: AnyModel | Build, init: PyTree) -> AnyModel:
    """Return the model, or for a `build` function one with the structure that it gives."""
    example = example_of(model, read_init(init)) if callable(model) else model
    check_model(example)
    return example


def bind_to_fit(model: AnyModel | Build, y: Series, init: PyTree) -> BoundModel:
    """Bind a model that has unknowns. For a function, the result only shows the structure."""
    if not callable(model):
        return bind(model, y, unknowns=True)
    values, labels = read_data(y)
    warn_of_precision((values, read_init(init)))
    example = example_model(model, init)
    return BoundModel(model=example, y=values, labels=labels, source=example)


def make_objective(
    model: AnyModel | Build,
    bound: BoundModel,
    method: Method,
    key: Key = None,
    *,
    init: PyTree = None,
    penalty: Penalty | None = None,
) -> Objective:
    """Make the objective of a model or a `build` function, which `bind_to_fit` has bound."""
    unknowns: Parameterization
    if callable(model):
        unknowns = _from_function(model, bound, read_init(init))
    else:
        unknowns = _from_unknowns(bound, init)
    if penalty is not None:
        penalty = as_pytree(penalty, functools.partial(_shapes_of_params, unknowns, bound.y))
    return Objective(unknowns, bound.y, method, key, penalty)


def _shapes_of_params(unknowns: Parameterization, y: Tensor) -> PyTree:
    dtype = unknowns.precision(y)
    return unknowns.to_params([jax.ShapeDtypeStruct(x.shape, dtype) for x in unknowns.parameters()])


def _from_function(build: Build, bound: BoundModel, init: PyTree) -> FromFunction:
    names = names_of_leaves(init)
    dtype = common_precision(init, bound.y)

    def shapes() -> PyTree:
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), init)

    return FromFunction(
        width=bound.p,
        names=names,
        pooled=(False,) * len(names),
        inputs=None,
        scales=sizes_of_starts(init).astype(dtype),
        build=as_pytree(build, shapes),
        init=init,
        labels=bound.labels if _needs_labels(bound) else DataLabels(width=bound.p),
    )


def _needs_labels(bound: BoundModel) -> bool:
    """Return whether a built model is aligned by y's labels. If not, they only cost programs."""
    if bound.labels.given is not None:
        return True
    for component in getattr(bound.model, "components", ()):
        if any(isinstance(series, str) for series in component.series or ()):
            return True
    found = inputs(bound.model, bound.p, bound.labels.series)
    return any(row_index(leaf) is not None for leaf in found)


def _from_unknowns(bound: BoundModel, init: PyTree) -> FromUnknowns:
    series = bound.labels.series
    table = find_parameters(bound.source, bound.p, series)
    check_unknowns(table)
    starts: list[Tensor | None] = [None] * len(table.names)
    if init is not None:
        by_name = getattr(init, "params", init)
        if not isinstance(by_name, Mapping):
            raise TypeError(
                f"init must map parameter names to values. The names are {table.names}."
            )
        given = {name: to_leaf(value, name) for name, value in by_name.items()}
        starts = check_params(bound.source, given, bound.p, series)
        for parameter, start in zip(table.parameters, starts, strict=True):
            for message in start_warnings(parameter, start):
                warn(message)
    return FromUnknowns(
        width=bound.p,
        names=table.names,
        pooled=(False,) * len(table.names),
        inputs=None,
        scales=None,
        template=bound.model,
        init=starts,
    )


def read_search_options(
    objective: Objective,
    starts: int | None = None,
    max_steps: int = 1000,
    optimizer: Optimizer | None = None,
) -> SearchOptions:
    """Check the arguments that say how to search."""
    if optimizer is not None:
        check_optimizer(optimizer)
    check_search_memory(objective.unknowns)
    most_steps = min(to_count(max_steps, "max_steps"), np.iinfo(np.int32).max)
    usual = objective.unknowns.default_searches()
    count = usual if starts is None else read_starts(starts)
    return SearchOptions(
        starts=count,
        chosen=min(usual, count),
        try_boundaries=starts != 1,
        max_steps=np.asarray(most_steps, np.int32),
        optimizer=optimizer,
    )
