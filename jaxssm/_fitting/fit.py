"""`fit`."""

import warnings
from collections import Counter
from typing import cast

from jaxtyping import PRNGKeyArray, PyTree

from .._base.status import Status, StatusError, check_status
from .._inputs.kinds import Names, Series
from .._inputs.series import Data
from .._jax.trees import Tensor, is_traced
from .._model.alignment import for_these_series
from .._model.forms import Form
from .._model.leaves import substitute
from .._model.models import AnyModel
from .._verbs.result import warn_of_weights
from .._verbs.result_labels import ResultLabels
from .arguments import bind_to_fit, make_task, read_settings
from .estimates import named
from .fit_result import Fit
from .objective import Build, Penalty, Task
from .optimum import Optimum
from .routing import Outcome, optimise
from .search.optimizers import Optimizer

# The statuses of a fit that is still worth returning.
USABLE = (Status.OK, Status.EXACT_FIT, Status.NOT_CONVERGED)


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
            diffuse one is reported, and is maximised unless an unknown changes how diffuse states
            reach the signal.
        antithetic: As in `loglik`, like `information`.
        progress: Show how the search stands: by default on a terminal or in a notebook, once it
            has taken a few seconds. A long search stops at Ctrl-C either way.
        throw: When called eagerly, raise if the model or data allow no fit at all. A fit that
            merely did not converge warns and returns.
    """
    bound = bind_to_fit(model, y, init)
    options = draws, key, antithetic, information, marginal
    task, names = make_task(model, bound, init, penalty, options)
    settings = read_settings(task, bound, starts, max_steps, optimizer)
    task, optimum, extras = optimise(task, settings, bound, progress)
    result = make_fit(model, task, optimum, extras, Data(bound.y, bound.labels), names)
    if isinstance(result.status, Status):
        if throw and result.status not in USABLE:
            raise StatusError(result.status)
        if result.status != Status.OK and result.status in USABLE:
            warnings.warn(result.status.message, ConvergenceWarning, stacklevel=2)
        warn_of_weights(result.ess, task.method.draws)
    return result


def make_fit(
    model: Form | Build, task: Task, optimum: Optimum, extras: Outcome, data: Data, names: Names
) -> Fit:
    """The public result."""
    (filled, aic, bic, converged), labels = extras, data.labels
    fitted = filled if task.built else substitute(cast(Form, model), filled)
    return Fit(
        model=for_these_series(cast(AnyModel, fitted), (*data.values.shape, 1)[1], labels.series),
        params=named(names, optimum.values),
        loglik=optimum.loglik,
        converged=converged if is_traced(converged) else bool(converged),
        status=check_status(optimum.status, False),
        aic=aic,
        bic=bic,
        iterations=optimum.steps,
        ess=optimum.ess if task.method.draws else None,
        _task=task,
        _optimum=optimum,
        _y=data.values,
        _labels=ResultLabels(data=labels),
        _names=names,
    )


def warn_of_failures(statuses: Tensor, what: str, opening: str = "") -> None:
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
