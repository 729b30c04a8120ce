"""`fit`."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base.labels import Labels
from .._base.programs import program
from .._base.status import Status, StatusError, settle
from .._model.binding import (
    Bound,
    bind,
    check_model,
    for_these_series,
    own_index,
    warn_of_precision,
)
from .._model.conversion import check_params
from .._model.data import Data, read_data
from .._model.leaves import inputs, substitute
from .._model.models import AnyModel
from .._model.parameters import plan
from .._model.part import replace
from .._model.values import check_finite, concrete, is_traced, to_count, to_leaf
from .._verbs.common import is_gaussian, read_method, warn_of_weights
from .objective import Objective, Task, measure_units
from .result import Fit, criteria, named
from .search import Optimum, Settings, search

# The statuses of a fit that is still worth returning.
USABLE = (Status.OK, Status.EXACT_FIT, Status.NOT_CONVERGED)


class ConvergenceWarning(RuntimeWarning, UserWarning):
    """A fit returned without reaching an optimum."""


def fit(
    model: AnyModel | Callable[[Any], AnyModel],
    y: Any,
    *,
    init: Any = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    optimizer: Any = None,
    starts: int | None = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    marginal: bool = False,
    antithetic: bool = True,
    information: str = "observed",
    throw: bool = True,
) -> Fit:
    """Estimate a model's unknowns by maximum likelihood.

    Args:
        model: A model with unknowns, or a function from a pytree of numbers to a model.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        init: For a function, its first argument. For a model, starting values by name, such as
            the `params` of an earlier fit. By default they come from the data.
        draws: Go on from the Laplace optimum by importance sampling with so many draws, the
            same ones at every step.
        key: Needed with `draws`.
        optimizer: Any optax optimiser, in place of BFGS. It sees coordinates of order 1.
        starts: Search from so many points around the first, and keep the best. By default 1,
            or 6 for a model with a free period or with both AR and MA terms.
        max_steps: The most steps from each start.
        penalty: A function of `params` to subtract from the log-likelihood, such as minus a
            log-prior.
        marginal: As in `loglik`, like `antithetic` and `information`.
        throw: When called eagerly, raise if the model or data allow no fit at all. A fit that
            merely did not converge warns and returns.
    """
    bound = bind_to_fit(model, y, init)
    options = draws, key, antithetic, information, marginal
    task, labels = make_task(model, bound, init, penalty, options)
    settings = read_settings(task, bound, starts, max_steps, optimizer)
    task = replace(task, units=units_for(task))
    optimum, extras = _fit(task, settings)
    result = make_fit(model, task, optimum, extras, Data(bound.y, labels))
    if isinstance(result.status, Status):
        if throw and result.status not in USABLE:
            raise StatusError(result.status)
        if result.status != Status.OK and result.status in USABLE:
            warnings.warn(result.status.message, ConvergenceWarning, stacklevel=2)
        warn_of_weights(result.ess, task.method.draws)
    return result


def read_init(init: Any) -> Any:
    """The first argument of a `build` function, with arrays for leaves."""
    if init is None:
        raise ValueError("A function that builds a model needs init=, its starting argument.")
    init = jax.tree.map(lambda x: to_leaf(x, "init"), getattr(init, "params", init))
    jax.tree.map(lambda x: check_finite(x, "init"), init)
    return init


def units_for(task: Task) -> Any:
    """The sizes of a `build` function's parameters, if their starts leave them in doubt."""
    starts = [concrete(x) for x in jax.tree.leaves(task.init)] if task.built else []
    doubtful = any(x is None or np.any((x != 0) & (abs(x) < 0.01)) for x in starts)
    return measure_units(task) if doubtful else None


def probe(build: Callable[[Any], AnyModel], init: Any) -> AnyModel:
    """A model with the structure that `build` gives, found without computing anything."""
    shapes = eqx.filter_eval_shape(build, init)
    check_model(shapes)
    return jax.tree.map(
        lambda x: np.ones(x.shape, np.float32) if isinstance(x, jax.ShapeDtypeStruct) else x, shapes
    )


def bind_to_fit(model: Any, y: Any, init: Any) -> Bound:
    """`bind`. For a `build` function the model in the result only shows its structure."""
    if not callable(model):
        return bind(model, y, unknowns=True)
    (values, labels), init = read_data(y), read_init(init)
    warn_of_precision((values, init))
    example = probe(model, init)
    return Bound(example, values, labels, example)


def _as_pytree(function: Any) -> Any:
    """A function that can leave `jit` and `vmap` as part of a result."""
    return function if isinstance(function, eqx.Module) else jax.tree_util.Partial(function)


def make_task(
    model: Any, bound: Bound, init: Any, penalty: Any, options: Any
) -> tuple[Task, Labels]:
    """The task, and the labels of its result."""
    method, key = read_method(bound.model, *options)
    penalty = None if penalty is None else _as_pytree(penalty)
    gaussian, series = is_gaussian(bound.model), bound.labels["series"]
    if callable(model):
        parts = getattr(bound.model, "components", ())
        labelled = bound.labels["given"] is not None or any(
            isinstance(s, str) for part in parts for s in part.series or ()
        )
        labelled |= any(
            own_index(leaf) is not None for leaf in inputs(bound.model, bound.p, series)
        )
        labels = bound.labels if labelled else None
        task = Task(
            _as_pytree(model),
            bound.y,
            read_init(init),
            method,
            key,
            gaussian,
            penalty,
            labels=labels,
        )
        return task, bound.labels
    names = plan(bound.source, bound.p, series).names
    init = {} if init is None else getattr(init, "params", init)
    if not isinstance(init, Mapping):
        raise TypeError(f"init must map parameter names to values. The names are {names}.")
    given = {name: to_leaf(value, name) for name, value in init.items()}
    start = check_params(bound.source, given, bound.p, series)
    shown = None if penalty is None else names
    task = Task(bound.model, bound.y, start, method, key, gaussian, penalty, names=shown)
    return task, bound.labels.updated(parameters=names)


def read_settings(
    task: Task, bound: Bound, starts: Any, max_steps: Any, optimizer: Any
) -> Settings:
    """Checked settings."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be from optax, such as optax.lbfgs(), not {optimizer!r}.")
    if starts is None:
        kinds = set() if task.built else {p.kind for p in plan(task.model, bound.p).parameters}
        given = task.built or any(value is not None for value in task.init)
        starts = 6 if not given and ("period" in kinds or {"ar", "ma"} <= kinds) else 1
    steps = np.int32(to_count(max_steps, "max_steps"))
    return Settings(to_count(starts, "starts", 1), np.asarray(steps), optimizer)


def outcome(task: Task, optimum: Optimum) -> tuple[Any, ...]:
    """What a fit shows besides its optimum: what fills the model, AIC, BIC and convergence."""
    if task.built:
        filled = task.model(optimum.values)
    else:
        filled = Objective(task).plan.fillings(optimum.values)
    return filled, *criteria(optimum), optimum.status == 0


@program
def _fit(task: Task, settings: Settings) -> tuple[Optimum, Any]:
    optimum = search(task, settings)
    return optimum, outcome(task, optimum)


def make_fit(model: Any, task: Task, optimum: Optimum, extras: Any, data: Data) -> Fit:
    """The public result."""
    (filled, aic, bic, converged), labels = extras, data.labels
    fitted = filled if task.built else substitute(model, filled)
    return Fit(
        model=for_these_series(fitted, (*data.values.shape, 1)[1], labels["series"]),
        params=named(labels["parameters"], optimum.values),
        loglik=optimum.loglik,
        converged=converged if is_traced(converged) else bool(converged),
        status=settle(optimum.status, False),
        aic=aic,
        bic=bic,
        iterations=optimum.steps,
        ess=optimum.ess if task.method.draws else None,
        _task=task,
        _optimum=optimum,
        _y=data.values,
        _labels=labels,
    )


def warn_of_failures(statuses: Any, what: str, opening: str = "") -> None:
    """One warning that counts the bad statuses of a batch."""
    counts = Counter(Status(int(status)).name for status in statuses[statuses != Status.OK])
    if counts:
        listed = ", ".join(f"{count} {name}" for name, count in counts.most_common())
        warnings.warn(
            f"{opening}{counts.total()} of {len(statuses)} {what} did not converge ({listed}). See "
            ".status, and Status(...).message for each cause.",
            ConvergenceWarning,
            stacklevel=3,
        )
