"""Read the arguments of a fit into a task and its settings."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._base.notices import warn
from .._inputs.arrays import to_count, to_leaf
from .._inputs.checks import check_finite
from .._inputs.kinds import Names, Series
from .._inputs.series import read_data
from .._jax.closures import as_pytree
from .._jax.trees import Key
from .._model.alignment import own_index
from .._model.assembly import common_precision
from .._model.binding import BoundModel, bind
from .._model.forms import is_gaussian, is_propagated
from .._model.leaves import inputs
from .._model.models import AnyModel
from .._model.parameters.assignment import check_params, check_sharing
from .._model.parameters.plans import find_parameters
from .._model.parameters.starts import searches
from .._model.parameters.unused import unused_start
from .._model.validation import check_model, warn_of_precision
from .._verbs.options import read_method
from .objective import Build, Penalty, Task
from .optimum import Settings
from .search.optimizers import Optimizer, check_optimizer

# The arguments of `read_method` that follow the model.
Options: TypeAlias = tuple[int, Key, bool, str, bool | None]


def read_init(init: PyTree) -> PyTree:
    """The first argument of a `build` function, with arrays for leaves."""
    if init is None:
        raise ValueError("A function that builds a model needs init=, its starting argument.")
    init = jax.tree.map(lambda x: to_leaf(x, "init"), getattr(init, "params", init))
    jax.tree.map(lambda x: check_finite(x, "init"), init)
    return init


def probe(build: Build, init: PyTree) -> AnyModel:
    """A model with the structure that `build` gives, found without computing anything."""
    shapes = eqx.filter_eval_shape(build, init)
    check_model(shapes)
    return jax.tree.map(
        lambda x: np.ones(x.shape, np.float32) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes
    )


def bind_to_fit(model: AnyModel | Build, y: Series, init: PyTree) -> BoundModel:
    """`bind`. For a `build` function the model in the result only shows its structure."""
    if not callable(model):
        return bind(model, y, unknowns=True)
    (values, labels), init = read_data(y), read_init(init)
    warn_of_precision((values, init))
    example = probe(model, init)
    return BoundModel(example, values, labels, example)


def _example(like: PyTree, model: PyTree, bound: BoundModel) -> PyTree:
    """The shapes of some parameters, in the precision that the search has."""
    dtype = common_precision(model, bound.y)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), like)


def _penalty(penalty: Penalty | None, example: Callable[[], PyTree]) -> Penalty | None:
    return None if penalty is None else as_pytree(penalty, example)


def make_task(
    model: AnyModel | Build,
    bound: BoundModel,
    init: PyTree,
    penalty: Penalty | None,
    options: Options,
) -> tuple[Task, Names]:
    """The task, and the names of its parameters."""
    method, key = read_method(bound.model, *options)
    kind, series = (is_gaussian(bound.model), is_propagated(bound.model)), bound.labels.series
    if callable(model):
        parts = getattr(bound.model, "components", ())
        labelled = bound.labels.given is not None or any(
            isinstance(s, str) for part in parts for s in part.series or ()
        )
        labelled |= any(
            own_index(leaf) is not None for leaf in inputs(bound.model, bound.p, series)
        )
        labels = bound.labels if labelled else None
        init = read_init(init)
        example = functools.partial(_example, init, init, bound)
        build, penalty = as_pytree(model, example), _penalty(penalty, example)
        task = Task(build, bound.y, init, method, key, *kind, penalty, labels=labels)
        return task, None
    check_sharing(found := find_parameters(bound.source, bound.p, series))
    names = found.names
    init = {} if init is None else getattr(init, "params", init)
    if not isinstance(init, Mapping):
        raise TypeError(f"init must map parameter names to values. The names are {names}.")
    given = {name: to_leaf(value, name) for name, value in init.items()}
    start = check_params(bound.source, given, bound.p, series)
    for parameter, value in zip(found.parameters, start, strict=True):
        for message in unused_start(parameter, value):
            warn(message)
    shapes = {each.name: np.empty(each.shape) for each in found.parameters}
    penalty = _penalty(penalty, lambda: _example(shapes, bound.model, bound))
    shown = None if penalty is None else names
    task = Task(bound.model, bound.y, start, method, key, *kind, penalty, names=shown)
    return task, names


def read_settings(
    task: Task, bound: BoundModel, starts: int | None, max_steps: int, optimizer: Optimizer | None
) -> Settings:
    """Checked settings."""
    if optimizer is not None:
        check_optimizer(optimizer)
    chosen = 1
    if not callable(task.model) and all(value is None for value in task.init):
        chosen = searches(find_parameters(task.model, bound.p))
    count = chosen if starts is None else to_count(starts, "starts", 1)
    steps = np.int32(to_count(max_steps, "max_steps"))
    return Settings(count, min(chosen, count), starts != 1, np.asarray(steps), optimizer)
