"""`fit`."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.notices import warn
from .._base.status import Status, StatusError, check_status
from .._inference.approximations import Exact
from .._inference.routes import choose_execution
from .._inputs.kinds import Series
from .._inputs.series import Data
from .._jax.trees import Tensor, is_traced, stop_gradient
from .._jax.waiting import waiting
from .._model.alignment import with_series_names
from .._model.forms import Form
from .._model.from_function import Build
from .._model.models import AnyModel
from .._verbs.options import read_method
from .._verbs.result import warn_of_weights
from .._verbs.result_labels import ResultLabels
from .arguments import bind_to_fit, make_objective, read_search_options
from .estimation import Estimates, run_search, search_work
from .feasibility import refuse_too_few_observations
from .fit_result import Fit
from .messages import constant_columns, explain_fit, name_cases, name_columns, note_on_constants
from .objective import Objective, Penalty
from .optimum import USABLE, Optimum, SearchOptions
from .search.optimizers import Optimizer


class ConvergenceWarning(RuntimeWarning, UserWarning):
    """A fit returned without reaching an optimum."""


def fit(
    model: AnyModel | Build,
    y: Series,
    *,
    init: PyTree = None,
    draws: int = 0,
    key: PRNGKeyArray | None = None,
    optimizer: Optimizer | None = None,
    starts: int | None = None,
    max_steps: int = 1000,
    penalty: Penalty | None = None,
    marginal: bool | None = None,
    antithetic: bool = True,
    information: str = "observed",
    progress: bool | None = None,
    throw: bool = True,
) -> Fit:
    """Estimate a model's unknowns by maximum likelihood.

    Args:
        model: A model with unknowns, or a function from a pytree of numbers to a model.
        y: `(n,)` or `(n, p)`, with NaN where it is missing.
        init: For a function, its first argument. For a model, starting values by name, such as
            the `params` of an earlier fit. By default they come from the data.
        draws: Go on from the approximate optimum by importance sampling with so many draws, the
            same ones at every step.
        key: Needed with `draws`.
        optimizer: Any optax optimiser, in place of BFGS. It sees coordinates of order 1.
        starts: Search from so many points, and keep the best. By default the number suits the
            model. With 1, the search does not look beyond its first optimum.
        max_steps: The most steps from each start.
        penalty: A function of `params` to subtract from the log-likelihood, such as minus a
            log-prior.
        marginal: Maximise and report the marginal likelihood, or the diffuse one. By default the
            diffuse one is reported, and is maximised with any poles divided out.
        antithetic: As in `loglik`, like `information`.
        progress: Show how the search stands: by default on a terminal or in a notebook, once it
            has taken a few seconds. A long search stops at Ctrl-C either way.
        throw: When called eagerly, raise if the model or data allow no fit at all. A fit that
            merely did not converge warns and returns.
    """
    bound = bind_to_fit(model, y, init)
    method, key = read_method(
        bound.model,
        draws=draws,
        key=key,
        antithetic=antithetic,
        information=information,
        marginal=marginal,
    )
    objective = make_objective(model, bound, method, key, init=init, penalty=penalty)
    options = read_search_options(objective, starts, max_steps, optimizer)

    work = search_work("fit", objective, options)._replace(watched=bool(progress))
    if throw:
        refuse_too_few_observations(objective, work.model)
    with waiting("fit", progress):
        estimates = run_search(objective, options, choose_execution(work))

    result = make_fit(model, objective, estimates, Data(bound.y, bound.labels))
    if isinstance(result.status, Status):
        # Under `jax.grad` alone the status is concrete, but the estimates and y may be tracers.
        _report(
            stop_gradient(estimates.optimum),
            stop_gradient(objective),
            options,
            bound.labels.series,
            throw,
        )
        warn_of_weights(result.ess, method.draws)
    return result


def _report(
    optimum: Optimum,
    objective: Objective,
    options: SearchOptions,
    names: Sequence[str] | None,
    throw: bool,
) -> None:
    """Raise or warn if an eager fit did not end well, or if a constant column may distort it."""
    status = Status(int(optimum.status))
    if status == Status.OK:
        if _suffers_from_constants(objective):
            note = note_on_constants(objective.y, names, explained=False)
            if note:
                warn(note)
    elif status in USABLE:
        warn(explain_fit(optimum, objective, options, names), ConvergenceWarning)
    elif throw:
        error = StatusError(status)
        error._detail = note_on_constants(objective.y, names, explained=False)
        raise error


def _suffers_from_constants(objective: Objective) -> bool:
    """Return whether a model estimates something from several Gaussian series."""
    unknowns = objective.unknowns
    is_gaussian = isinstance(objective.method.approximation, Exact)
    return is_gaussian and unknowns.width > 1 and bool(unknowns.names)


def make_fit(model: Form | Build, objective: Objective, estimates: Estimates, data: Data) -> Fit:
    """Label the estimates, and put them into the model that the user gave."""
    unknowns = objective.unknowns
    optimum = estimates.optimum
    fitted = cast(AnyModel, unknowns.fitted_model(model, estimates.fillings))
    return Fit(
        model=with_series_names(fitted, unknowns.width, data.labels.series),
        params=unknowns.to_params(optimum.values),
        loglik=optimum.loglik,
        converged=estimates.converged if is_traced(optimum) else bool(estimates.converged),
        status=check_status(optimum.status, throw=False),
        aic=estimates.aic,
        bic=estimates.bic,
        iterations=optimum.steps,
        ess=optimum.ess if objective.method.draws else None,
        _objective=objective,
        _optimum=optimum,
        _y=data.values,
        _labels=ResultLabels(data=data.labels),
    )


def warn_of_failures(
    statuses: Tensor, what: str, name_of: Callable[[int], str], opening: str = ""
) -> None:
    """Warn once of all the bad statuses of a batch, with a count and the first few cases of each.

    Args:
        statuses: One for each case.
        what: The cases in the plural, such as "series".
        name_of: Names the case at a position.
        opening: The first sentence of the warning.
    """
    statuses = np.asarray(statuses)
    counts = Counter(statuses[statuses != Status.OK].tolist())
    if not counts:
        return
    groups = [
        f"{count} {Status(status).name}: {name_cases(statuses == status, name_of)}"
        for status, count in counts.most_common()
    ]
    warn(
        f"{opening}{counts.total()} of {len(statuses)} {what} did not converge "
        f"({'; '.join(groups)}). See .status, and Status(...).message for each cause.",
        ConvergenceWarning,
    )


def warn_of_batch(
    optima: Optimum,
    objective: Objective,
    ys: np.ndarray,
    ids: Sequence[Hashable],
    names: Sequence[str] | None,
    opening: str,
) -> None:
    """Warn of the series of a batch that did not end well, and name their constant columns.

    Args:
        optima: Those of all series.
        objective: What they share.
        ys: Their data, with a first axis over the batch.
        ids: Their names.
        names: Those of the columns of each.
        opening: As in `warn_of_failures`.
    """
    # The columns that are constant or fitted exactly. A single one needs no name.
    degenerate = np.zeros(optima.exact_series.shape, bool)
    if objective.unknowns.width > 1:
        degenerate = constant_columns(ys) | np.asarray(optima.exact_series)

    def name_of(i: int) -> str:
        label = repr(ids[i]) if isinstance(ids[i], str) else str(ids[i])
        return f"{label} in {name_columns(degenerate[i], names)}" if degenerate[i].any() else label

    warn_of_failures(optima.status, "series", name_of, opening)
    distorted = degenerate.any(axis=1) & (optima.status == Status.OK)
    if distorted.any() and _suffers_from_constants(objective):
        warn(
            "A column that is constant or fitted exactly can distort the estimates for the other "
            f"columns of its series: {name_cases(distorted, name_of)}. Fit those alone."
        )
